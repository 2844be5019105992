"""Intervals for the fits that are not Bayesian."""
