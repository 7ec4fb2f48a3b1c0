"""Fits and posteriors for models that can be simulated but have no likelihood in closed form.

A *model* says how to simulate. A *criterion*, such as `NPSML`, is a model, data and a method. `fit`
maximises a criterion, and `SimulatedLikelihood` puts one in a PyMC model.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import datasets, models
from ._checks import SimulationWarning
from ._criteria.npsml import NPSML
from ._criteria.sne import SNE
from ._criteria.snm import SNM
from ._criteria.snpmd import SNPMD
from ._criteria.surrogate import Surrogate
from ._fitting.fit import fit
from ._fitting.result import Fit
from ._models.blackbox import BlackBox
from ._models.diffusion import Diffusion, Jumps
from ._models.latent import StateSpace
from ._models.outcomes import Choice, Continuous, Discrete, Outliers, Probabilities, Threshold
from ._models.transition import Transition

if TYPE_CHECKING:
    from ._pymc.likelihood import SimulatedLikelihood
    from ._pymc.quasi import QuasiLikelihood

__version__ = "0.1.0"

__all__ = [
    "NPSML",
    "SNE",
    "SNM",
    "SNPMD",
    "Surrogate",
    "StateSpace",
    "QuasiLikelihood",
    "BlackBox",
    "Choice",
    "Continuous",
    "Diffusion",
    "Discrete",
    "Fit",
    "Jumps",
    "Outliers",
    "Probabilities",
    "SimulatedLikelihood",
    "SimulationWarning",
    "Threshold",
    "Transition",
    "datasets",
    "fit",
    "models",
]

_LAZY = {"QuasiLikelihood": "._pymc.quasi", "SimulatedLikelihood": "._pymc.likelihood"}


def __getattr__(name: str) -> Any:
    # PyMC takes seconds to import, which fitting and worker processes need not pay.
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
