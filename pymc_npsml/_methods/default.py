"""The likelihood that a model gets when the user names no method."""

import contextlib
import inspect
from typing import Any

from .._criterion.public import PublicCriterion
from .._models.api import Model, simulator_of
from .._models.simulator import Memory
from .filter.api import ParticleFilter
from .filter.structure import NoDensityError
from .npsml.api import NPSML
from .reports import under_a_prior

__all__ = ["default_likelihood", "under_a_prior", "unfiltered_likelihood"]

_ONLY_NPSML = set(inspect.signature(NPSML).parameters) - set(
    inspect.signature(ParticleFilter).parameters
)


def default_likelihood(model: Model, data: Any, **options: Any) -> PublicCriterion:
    """Return the criterion behind `SimulatedLikelihood` and `recover`. It is a ``Likelihood``.

    A hidden state is filtered, unless an option asks for the limited-information likelihood or the
    model has no other.
    """
    if simulator_of(model).memory is Memory.HIDDEN_STATE and _ONLY_NPSML.isdisjoint(options):
        with contextlib.suppress(NoDensityError):
            return ParticleFilter(model, data, **options)
    return NPSML(model, data, **options)


def unfiltered_likelihood(model: Model, data: Any, **options: Any) -> PublicCriterion:
    """Return the criterion behind a checkpoint of `recover` that names no default."""
    return NPSML(model, data, **options)
