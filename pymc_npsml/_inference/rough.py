"""The optima of a rough filter, from a surface through its noisy values."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from .._checks import Seed, seed_for
from .._criterion.core import Criterion
from .._criterion.options import checkpoint_settings
from .._models.parameters import Parameters, inside
from .._numerics.sobol import unit_sobol
from .._optimize.curvature import Curvature
from .._optimize.maximise import RIVAL, is_new
from .._running.storage import Location
from .._running.tasks import Runner
from .._sieve.likelihood_search import FOR_FIT, LikelihoodSearch, NoLikelihoodError
from .._sieve.regions import sample_around
from .._sieve.starts import Top, find_top, height_at, search_from

_TIE = 0.5  # by which a checked maximum may be lower, and still come first
_RUNS_TO_COMPARE = 4
_SPREAD = 10.0
_NOISY = 1.0  # the sd of a log-likelihood after an approach, from which its end is in doubt
# The variance of one particle's log-likelihood, times the rows. A fit takes some 5,000 times as
# many steps of a particle.
_CHEAP = 1e5
_BEARABLE = 1e6  # if there is no other fit


class Tasks(NamedTuple):
    """How `fit` was asked to run a design."""

    n_jobs: int | None
    progressbar: bool
    checkpoint: Location | None
    random_seed: Seed


class Smoothed(NamedTuple):
    """The surface at the best of the ``optima``, and what a fit is to say of it."""

    surface: Criterion
    optima: list[Curvature]
    converged: bool
    value_error: float
    facts: dict[str, Any]
    notes: list[str]


class RoughSearch:
    """Searches of one filter, and of its refinements, that share a checkpoint."""

    def __init__(self, source: Criterion, given: Floats, tasks: Tasks) -> None:
        def settings() -> dict[str, Any]:  # checkpoints depend on these names and values
            held = np.where(source.parameters.held, given, np.nan)
            return checkpoint_settings(source) | {"kind": "fit", "start": given, "fixed": held}

        own_seed = seed_for("", source.options["random_seed"])
        self._seed = [*seed_for("search", tasks.random_seed), *own_seed]
        seed = int(np.random.default_rng(self._seed).integers(2**62))
        self._runner = Runner(tasks.n_jobs, tasks.progressbar, tasks.checkpoint, seed, settings)

    def from_start(self, source: Criterion, given: Floats, n_starts: int) -> Smoothed:
        """Search from start values, of which those that are NaN are found; and from n others."""
        return self._finish(self._approach_all(source, given, given, n_starts))

    def if_cheap(self, source: Criterion, given: Floats, theta: Floats | None) -> Smoothed | None:
        """Search from another filter's maximum, if it has one, unless the noise makes that slow."""
        try:
            approaches = self._approach_all(source, given, given if theta is None else theta, 0)
        except NoLikelihoodError:
            return None
        best = approaches[0]
        cost = best.noise**2 * best.effort * source.n_terms
        return self._finish(approaches) if cost < (_BEARABLE if theta is None else _CHEAP) else None

    def from_estimate(self, source: Criterion, theta: Floats, cov: Floats, name: str) -> Smoothed:
        """Search from a fit of much the same likelihood."""
        sample = sample_around(source.parameters, theta, cov)
        return self._finish([LikelihoodSearch(source, sample, self._seed, FOR_FIT, name)])

    def _approach_all(
        self, source: Criterion, given: Floats, first: Floats, n_starts: int
    ) -> list[LikelihoodSearch]:
        """Return the searches that are worth finishing, the highest first."""
        own = self._approach(source, first, "search")
        found = [own]
        starts = _spread_starts(source.parameters, own.sample.median, n_starts, self._seed)
        if not own.is_at_top or own.noise > _NOISY or own.maximum.flat.any():
            starts += _quieter_starts(source.parameters, given, own.sample.median)
        for k, start in enumerate(starts):
            with contextlib.suppress(NoLikelihoodError):
                found.append(self._approach(source, start, f"search {k + 2}"))
        if len(found) == 1:
            return found
        heights = np.array([self._height_of(each) for each in found])
        best, *others = np.argsort(-heights)
        rivals = [k for k in others if found[k].is_at_top and heights[k] > heights[best] - RIVAL]
        return [found[k] for k in (best, *rivals)]

    def _height_of(self, search: LikelihoodSearch) -> float:
        stage = f"{search.name}, height"
        return height_at(search.source, search.sample.median, _RUNS_TO_COMPARE, self._runner, stage)

    def _approach(self, source: Criterion, start: Floats, name: str) -> LikelihoodSearch:
        search = search_from(source, start, self._seed, FOR_FIT, self._runner, name)
        search.approach(self._runner)
        return search

    def _finish(self, searches: list[LikelihoodSearch]) -> Smoothed:
        tops: list[Top] = []
        for search in searches:  # one on the same ridge as an earlier one would end where that did
            if all(top.surface.at_edge(search.sample.median[None])[0] for top in tops):
                tops.append(find_top(search, self._runner))
        # The highest comes first, but a checked maximum wins a near tie.
        best, *others = sorted(tops, key=lambda top: -top.optimum.value - _TIE * top.converged)
        optima = [best.optimum]
        for top in others:
            if top.converged and is_new(top.optimum.theta, optima):
                optima.append(top.optimum)
        search = best.search
        facts = best.surface.description.facts | {"draws": search.effort}
        value_error = search.maximum.errors.height[0]
        return Smoothed(best.surface, optima, best.converged, value_error, facts, search.notes())


def _spread_starts(parameters: Parameters, theta: Floats, n: int, seed: list[int]) -> list[Floats]:
    """Return starts anywhere between two bounds, and otherwise a factor from theta."""
    if not n:
        return []
    lower = parameters.lower
    upper = parameters.upper
    cube = unit_sobol(lower.size, n, seed)
    origin = np.select([np.isfinite(lower), np.isfinite(upper)], [lower, upper], 0.0)
    scaled = origin + (theta - origin) * _SPREAD ** (2 * cube - 1)
    return list(np.where(np.isfinite(upper - lower), inside(lower, upper, cube), scaled))


def _quieter_starts(parameters: Parameters, given: Floats, theta: Floats) -> list[Floats]:
    """Return starts that each have one parameter far nearer to its lower bound, and NaN to find.

    A model with enough noise explains anything badly, which makes a maximum or a plateau.
    """
    starts = []
    for j in np.flatnonzero(np.isnan(given) & np.isfinite(parameters.lower)):
        start = given.copy()
        start[j] = parameters.lower[j] + (theta[j] - parameters.lower[j]) / _SPREAD
        starts.append(start)
    return starts
