"""Survey designs, and the direct estimates that they support."""
