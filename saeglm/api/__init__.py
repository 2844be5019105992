"""The entry points: from a call or a saved file to a fit."""
