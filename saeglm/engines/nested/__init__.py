"""The methods for one chain of nested groupings, and what they share."""
