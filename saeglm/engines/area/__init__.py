"""The closed forms for one independent effect an area, with known sampling variances."""
