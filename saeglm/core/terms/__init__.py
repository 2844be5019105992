"""The kinds of random effect, one in each file."""
