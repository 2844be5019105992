"""Indicators of a continuous outcome's whole distribution, from a population's bins."""
