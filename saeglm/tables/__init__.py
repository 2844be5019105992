"""The columns and codes of a table."""
