"""Repeated sampling from a known population, to see how estimators really behave.

``python -m saeglm.studies --help`` lists the published studies that can be rerun.
"""

from saeglm.studies._designs import SimpleSampling, StratifiedSampling, TwoStagePPS
from saeglm.studies._estimators import Replicate, direct_estimator, model_estimator
from saeglm.studies._populations import ModelPopulation
from saeglm.studies._results import StudyResults
from saeglm.studies._run import run_study

__all__ = [
    "ModelPopulation",
    "Replicate",
    "SimpleSampling",
    "StratifiedSampling",
    "StudyResults",
    "TwoStagePPS",
    "direct_estimator",
    "model_estimator",
    "run_study",
]
