"""Fits and posteriors for models that can be simulated but have no likelihood in closed form.

A *model* says how to simulate. A *criterion* (`NPSML`, `ParticleFilter`, `SNE`, `SNM` or
`SNPMD`) is a model, data and a method. `fit` maximises a criterion. `SimulatedLikelihood` and
`QuasiLikelihood` put one in a PyMC model. `diagnose` checks the result, and `states` and `forecast`
draw from it.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import datasets, draws, models, plots
from ._checks import SimulationWarning
from ._diagnostics.diagnose import diagnose
from ._inference.fit import fit
from ._inference.loading import load
from ._inference.result import Fit
from ._inference.studies import recover
from ._methods.filter.api import ParticleFilter
from ._methods.npsml.api import NPSML
from ._methods.sne.api import SNE
from ._methods.snm.api import SNM
from ._methods.snpmd.api import SNPMD
from ._methods.surrogate.api import Surrogate
from ._models.api import BlackBox, Diffusion, StateSpace, Transition
from ._models.diffusion import Jumps
from ._models.outcomes import (
    Choice,
    Continuous,
    Discrete,
    Family,
    Outliers,
    Probabilities,
    Threshold,
)
from ._prediction.forecast import forecast
from ._prediction.states import states

if TYPE_CHECKING:
    from ._pymc.calibration import sbc
    from ._pymc.likelihood import SimulatedLikelihood
    from ._pymc.quasi import QuasiLikelihood
    from ._pymc.reweighting import reweight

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
    "Family",
    "Fit",
    "Jumps",
    "Outliers",
    "ParticleFilter",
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
    "draws",
    "fit",
    "forecast",
    "load",
    "models",
    "plots",
    "recover",
    "reweight",
    "sbc",
    "states",
]

_LAZY = {
    "QuasiLikelihood": "quasi",
    "SimulatedLikelihood": "likelihood",
    "reweight": "reweighting",
    "sbc": "calibration",
}


def __getattr__(name: str) -> Any:
    # PyMC takes seconds to import, which fitting and worker processes need not pay.
    if name in _LAZY:
        return getattr(importlib.import_module(f"._pymc.{_LAZY[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
