"""The standing comparison with R. ``python -m r_compare`` refreshes it."""
