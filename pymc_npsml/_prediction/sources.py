"""The model, the data and the parameters' values behind a fit or a posterior."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from .._checks import MAX_ROWS, suggest, whole_number
from .._criterion.core import Criterion
from .._criterion.inspection import underlying
from .._criterion.protocols import Filter
from .._inference.result import Fit, estimate_of
from .._methods.filter.criterion import default_filter

_MOST_THETAS = 200  # of a posterior's draws, since each takes a run of the filter


class Source(NamedTuple):
    """A criterion, values of its parameters, and how many draws are to be made in all."""

    criterion: Criterion
    thetas: Floats
    n_draws: int

    def shares(self) -> Iterator[tuple[Floats, int]]:
        """Yield each value of the parameters, and its number of draws."""
        parts = np.array_split(np.arange(self.n_draws), len(self.thetas))
        for theta, part in zip(self.thetas, parts, strict=True):
            yield np.ascontiguousarray(theta), part.size

    def filter(self) -> Filter:
        """Return the criterion if it is a filter, or else one for its model and data."""
        criterion = self.criterion
        if isinstance(criterion, Filter):
            return criterion
        return default_filter(criterion.simulator, criterion.data)


def read_source(caller: str, result: Any, model: Any, name: str | None, n_draws: int) -> Source:
    """Return what a fit, or the term of this name in a posterior's model, was made from."""
    n = whole_number("n_draws", n_draws, 1, MAX_ROWS)
    if isinstance(result, Fit):
        estimate = estimate_of(result)
        return Source(underlying(estimate.criterion), estimate.theta[None, None].copy(), n)
    if not hasattr(result, "posterior"):
        raise TypeError(f"{caller} takes a Fit, or what pm.sample returned, not {result!r}.")
    from .._pymc.posterior import simulated_terms  # and so PyMC, which a fit does not need

    terms = {t.name: t for t in simulated_terms(model, result, min(n, _MOST_THETAS))}
    if not terms:
        raise ValueError("The model has no SimulatedLikelihood or QuasiLikelihood to draw from.")
    if name is None and len(terms) > 1:
        raise ValueError(f"The model has the terms {', '.join(terms)}. Choose one with name=.")
    if name is not None and name not in terms:
        raise ValueError(f"The model has no simulated term {name!r}. {suggest(name, terms)}")
    term = terms[name or next(iter(terms))]
    return Source(underlying(term.criterion), term.thetas, n)
