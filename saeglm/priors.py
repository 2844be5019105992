"""Priors for the variances (``prior=``) and for the coefficients (``coef_prior=``).

Examples
--------
>>> from saeglm import priors
>>> prior = {"ward": priors.HalfStudentT(df=3, scale=1), "household": priors.Shrinkage()}
>>> coef_prior = {"age": priors.Normal(0, 2.5)}
"""

from saeglm.core.priors import FlatSD, FlatVariance, HalfStudentT, InverseGamma, Normal, Shrinkage

__all__ = ["FlatSD", "FlatVariance", "HalfStudentT", "InverseGamma", "Normal", "Shrinkage"]
