"""Fits and posteriors for models that can be simulated but have no likelihood in closed form.

A *model* says how to simulate. A *criterion* (`NPSML`, `SNE`, `SNM` or `SNPMD`) is a model, data
and a method. `fit` maximises a criterion. `SimulatedLikelihood` and `QuasiLikelihood` put one in a
PyMC model, and `diagnose` checks the result.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import datasets, models, plots
from ._checks import SimulationWarning
from ._criteria.npsml import NPSML
from ._criteria.sne import SNE
from ._criteria.snm import SNM
from ._criteria.snpmd import SNPMD
from ._criteria.surrogate import Surrogate
from ._diagnostics.diagnose import diagnose
from ._fitting.fit import fit
from ._fitting.loading import load
from ._fitting.result import Fit
from ._fitting.studies import recover
from ._models.blackbox import BlackBox
from ._models.diffusion import Diffusion, Jumps
from ._models.latent import StateSpace
from ._models.outcomes import Choice, Continuous, Discrete, Outliers, Probabilities, Threshold
from ._models.transition import Transition

if TYPE_CHECKING:
    from ._pymc.calibration import sbc
    from ._pymc.likelihood import SimulatedLikelihood
    from ._pymc.quasi import QuasiLikelihood

__version__ = "0.1.0"

__all__ = [
    "NPSML",
    "SNE",
    "SNM",
    "SNPMD",
    "BlackBox",
    "Choice",
    "Continuous",
    "Diffusion",
    "Discrete",
    "Fit",
    "Jumps",
    "Outliers",
    "Probabilities",
    "QuasiLikelihood",
    "SimulatedLikelihood",
    "SimulationWarning",
    "StateSpace",
    "Surrogate",
    "Threshold",
    "Transition",
    "datasets",
    "diagnose",
    "fit",
    "load",
    "models",
    "plots",
    "recover",
    "sbc",
]

_LAZY = {"QuasiLikelihood": "quasi", "SimulatedLikelihood": "likelihood", "sbc": "calibration"}


def __getattr__(name: str) -> Any:
    # PyMC takes seconds to import, which fitting and worker processes need not pay.
    if name in _LAZY:
        return getattr(importlib.import_module(f"._pymc.{_LAZY[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
