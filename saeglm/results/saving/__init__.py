"""Fits to files, and back."""
