"""The likelihood that a model gets when the user names no method."""

from typing import Any

from .._criterion.public import PublicCriterion
from .._models.api import Model
from .npsml.api import NPSML


def default_likelihood(model: Model, data: Any, **options: Any) -> PublicCriterion:
    """Return the criterion behind `SimulatedLikelihood` and `recover`. It is a ``Likelihood``."""
    return NPSML(model, data, **options)
