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
from .._sieve.starts import Top, find_top, first_sample, height_of

_TIE = 0.5  # by which a checked maximum may be lower, and still come first
_APART = 2.0  # standard errors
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
        cost = best.effort.noise**2 * best.effort.particles * source.n_terms
        return self._finish(approaches) if cost < (_BEARABLE if theta is None else _CHEAP) else None

    def from_estimate(self, source: Criterion, theta: Floats, cov: Floats, name: str) -> Smoothed:
        """Search from a fit of much the same likelihood."""
        sample = sample_around(source.parameters, theta, cov)
        return self._finish([LikelihoodSearch(source, sample, self._seed, FOR_FIT, name)])

    def _approach_all(
        self, source: Criterion, given: Floats, first: Floats, n_starts: int
    ) -> list[LikelihoodSearch]:
        """Return the searches that are worth finishing, the highest first."""
        found = [self._approach(source, first, "search")]
        starts = _spread_starts(
            source.parameters, found[0], n_starts, np.random.default_rng(self._seed)
        )
        if not found[0].is_settled or found[0].effort.noise > _NOISY or found[0].maximum.flat.any():
            starts += _quieter_starts(source.parameters, given, found[0].sample.median)
        for k, start in enumerate(starts):
            with contextlib.suppress(NoLikelihoodError):
                found.append(self._approach(source, start, f"search {k + 2}"))
        if len(found) == 1:
            return found
        heights = np.array([height_of(each, self._runner) for each in found])
        kept: list[LikelihoodSearch] = []
        for k in np.argsort(-heights):
            is_rival = found[k].is_settled and heights[k] > heights.max() - RIVAL
            if not kept or (is_rival and all(_are_apart(found[k], each) for each in kept)):
                kept.append(found[k])
        return kept

    def _approach(self, source: Criterion, start: Floats, name: str) -> LikelihoodSearch:
        sample, particles = first_sample(source, start, self._runner, name)
        search = LikelihoodSearch(source, sample, self._seed, FOR_FIT, name, particles)
        search.approach(self._runner)
        return search

    def _finish(self, searches: list[LikelihoodSearch]) -> Smoothed:
        tops: list[Top] = []
        for search in searches:  # one on the same ridge as an earlier one would end where that did
            if all(top.surface.at_edge(search.sample.median[None])[0] for top in tops):
                tops.append(find_top(search, self._runner))
        return _conclude(_distinct(tops))


def _spread_starts(
    parameters: Parameters, first: LikelihoodSearch, n: int, rng: np.random.Generator
) -> list[Floats]:
    """Return starts anywhere between two bounds, and otherwise a factor from the first's end."""
    if not n:
        return []
    lower = parameters.lower
    upper = parameters.upper
    cube = unit_sobol(lower.size, n, rng)
    origin = np.select([np.isfinite(lower), np.isfinite(upper)], [lower, upper], 0.0)
    scaled = origin + (first.sample.median - origin) * _SPREAD ** (2 * cube - 1)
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


def _are_apart(one: LikelihoodSearch, other: LikelihoodSearch) -> bool:
    distances = np.abs(one.sample.median - other.sample.median)
    return bool((distances > _APART * other.maximum.scales).any())


def _distinct(tops: list[Top]) -> list[Top]:
    """Return the highest, and then each other maximum once. A checked one wins a near tie."""
    kept: list[Top] = []
    for top in sorted(tops, key=lambda top: -top.optimum.value - _TIE * top.converged):
        if not kept or (
            top.converged and is_new(top.optimum.theta, [each.optimum for each in kept])
        ):
            kept.append(top)
    return kept


def _conclude(tops: list[Top]) -> Smoothed:
    search, surface, _, converged = tops[0]
    facts = surface.description.facts | {"draws": search.effort.particles}
    value_error = search.maximum.errors.height
    optima = [top.optimum for top in tops]
    return Smoothed(surface, optima, converged, value_error, facts, search.notes())
