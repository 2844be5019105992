"""Indicators of a normal outcome's whole distribution, from a population's bins."""
