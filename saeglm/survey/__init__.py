"""Survey designs, and the direct estimates that they support."""

from saeglm.survey._design import SurveyDesign
from saeglm.survey._direct import direct

__all__ = ["SurveyDesign", "direct"]
