"""One pass over each kind of population."""
