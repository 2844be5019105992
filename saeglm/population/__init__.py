"""Describes a population, and matches it to the survey."""
