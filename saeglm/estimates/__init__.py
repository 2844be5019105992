"""The published table of estimates."""
