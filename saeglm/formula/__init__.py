"""From a formula and a frame to a `Problem`, and the same encoding on new data."""
