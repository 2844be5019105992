"""What only the Fay-Herriot model has: its table of direct estimates, and its results."""
