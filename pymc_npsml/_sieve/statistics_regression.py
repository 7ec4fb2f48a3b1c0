"""Regress the statistics of simulations on the parameters, and weight their misses.

With ``s`` the data's statistics, ``f(theta)`` the fitted ones and ``V`` the covariance of the
residuals, the criterion is ``-(f - s)' V^-1 (f - s) / 2``. That is the method of simulated moments
with its optimal weights, both learnt from the design. Unlike a fitted distance it cannot pass zero,
and it knows which statistics carry which parameter.

Most statistics carry nothing, and would add the noise of their fitted slopes. So they are taken one
at a time, each for what it says beyond those before it, and then reduced to their leading canonical
variates.
"""

import functools
import math

import numpy as np
from scipy import linalg

from .._arrays import Bools, Floats, frozen
from .._running.tasks import Runner
from .box_search import BoxRegression, BoxSearch
from .kernels.basis import expand
from .kernels.surface import Region, heights
from .least_squares import count_terms, make_surface, polynomial, regress
from .maximum import climb
from .regions import posterior
from .runs import Runs

_ROUNDS_AT_THE_END = 5  # whose worth of runs the last region must hold
_WEAK = 0.12  # the sd of a posterior as a share of its box, where a uniform law has 0.29
_ANCHOR = 1 / 3  # the same, of the observation that stands for the box
_SQUASH = 4.0  # median misses, beyond which a miss counts by its log, as an explosion's must
_OUTLYING = 2.5  # times the median, from which a point's squared residuals lower its weight
_POINTS_PER_CUBIC_TERM = 4
_MOST_CUBIC_TERMS = 300
_SIGNIFICANT = 3.0  # standard deviations of a sum of squares
_SIMULATIONS_PER_STATISTIC = 10  # with fewer, their covariance is too noisy to invert
# Shares of a statistic's variance over the region, which are added to its noise. While the data is
# far from every simulation, optimal weights would extrapolate, and could lead anywhere.
_RIDGES = (1e-8, 1.0)
_MISFIT = 8.0  # plus the number of variates: a distance that chance does not explain
_LEAST_NEW = 1e-4  # the share of a statistic's noise that others must leave unexplained


class StatisticsRegression(BoxRegression):
    """Of runs whose outputs are some copies of a vector, which the data has as ``observed``."""

    power = 0.35  # so that the region holds the estimates of other data, too

    def __init__(self, search: "StatisticsSearch", region: Region, runs: Runs) -> None:
        super().__init__(search, region, runs)
        self._observed = observed = search.observed
        box = search.parameters
        places = self._places
        copies = self.runs.outputs.reshape(len(places), -1, observed.size)
        sizes = np.abs(copies[:, 0] - observed)
        self._scales = _SQUASH * np.median(sizes, axis=0) + sizes.min(axis=0)
        self._scales = np.where(self._scales > 0, self._scales, sizes.max(axis=0) + 1.0)
        misses = self.squashed(copies)

        signal, residuals = _decompose(places, misses, self._errors)
        sds = self._errors * _outlying(residuals)
        signal, residuals = _decompose(places, misses, sds)
        for ridge in _RIDGES:
            self._is_far = ridge == _RIDGES[-1]
            self.loadings = _canonical_weights(signal, residuals[~runs.failed], len(box), ridge)
            self.responses = variates = misses.mean(axis=1) @ self.loadings
            self.fit = regress(search.space, places, variates, sds)
            coefficients = variates.T @ self.fit.projection
            surface = make_surface(region, self.fit.sieve, coefficients, 0, is_squared=True)
            height = functools.partial(heights, surface)
            level = height(climb(height, box, runs.points, runs.points.std(axis=0))[None])[0]
            if level > -_MISFIT - variates.shape[1]:
                break
        self.surface = surface._replace(level=level)
        self.weights = sds**-2

    def squashed(self, statistics: Floats) -> Floats:
        """Return how far some simulations' statistics are from the data's."""
        return np.asarray(np.arcsinh((statistics - self._observed) / self._scales))

    def values(self, runs: Runs) -> Floats:
        """Return the criterion for the mean of each run's own statistics."""
        copies = runs.outputs.reshape(len(runs.points), -1, self._observed.size)
        return np.asarray(-((self.squashed(copies).mean(axis=1) @ self.loadings) ** 2).sum(1) / 2)

    def describe_misfit(self) -> str:
        """Say so if nothing was learnt, or the data was not reached."""
        if not self.loadings.any():
            return "no statistic varies with the parameters. Check that the simulator uses them."
        if self._is_far:
            return (
                "nowhere in its region are the statistics like the data's. The model may lack "
                "something, as misses would show; or bounds that are very wide misled the search."
            )
        return ""


def _decompose(places: Floats, misses: Floats, sds: Floats) -> tuple[Floats, Floats]:
    """Return what the linear and quadratic terms explain, and each copy's residuals from a cubic.

    The former has a row for each of some orthonormal terms, the linear ones first. Where there is
    nothing to explain, its entries have the residuals' variance.
    """
    n, q = places.shape
    has_cubic = count_terms(q, 3) <= min(n / _POINTS_PER_CUBIC_TERM, _MOST_CUBIC_TERMS)
    sieve = polynomial(q, 2 + has_cubic)
    terms = expand(sieve, places)[:, np.argsort(sieve.orders.sum(axis=1), kind="stable")]
    basis = np.linalg.qr(terms / sds[:, None]).Q
    weighted = misses / sds[:, None, None]
    parts = basis.T @ weighted.mean(axis=1)
    n_copies = misses.shape[1]
    residuals = (weighted - (basis @ parts)[:, None]) / math.sqrt(1 - len(parts) / n / n_copies)
    return math.sqrt(n_copies) * parts[1 : count_terms(q, 2)], residuals


def _outlying(residuals: Floats) -> Floats:
    """Return 1 for most points, and more for those whose statistics scatter far more widely."""
    squares = (residuals**2).mean(axis=1)
    typical = squares.mean(axis=0)
    sizes = squares @ np.divide(1.0, typical, out=0 * typical, where=typical > 0)
    return np.asarray(np.sqrt(np.maximum(sizes / (_OUTLYING * np.median(sizes) or 1.0), 1.0)))


def _canonical_weights(signal: Floats, residuals: Floats, q: int, ridge: float) -> Floats:
    """Return the combinations of the statistics that vary most, each with a noise of 1."""
    residuals = residuals.reshape(-1, signal.shape[1])
    n = len(residuals)
    noise = residuals.T @ residuals / n + ridge * np.diag((signal**2).sum(axis=0) / n)
    chosen = _select(signal, noise, q, max(n // _SIMULATIONS_PER_STATISTIC, q))
    if not chosen:
        return np.zeros((len(noise), 1))
    gram = signal[:, chosen].T @ signal[:, chosen]
    strengths, variates = linalg.eigh(gram, noise[np.ix_(chosen, chosen)])
    by_chance = (math.sqrt(len(chosen)) + math.sqrt(len(signal))) ** 2  # Marchenko and Pastur
    variates = variates[:, -max((strengths > by_chance).sum(), q) :]
    weights = np.zeros((len(noise), variates.shape[1]))
    weights[chosen] = variates
    return weights


def _select(signal: Floats, noise: Floats, q: int, most: int) -> list[int]:
    """Return the statistics that add to those before them: Cholesky's method, with pivots."""
    signal = signal.copy()
    left = np.diag(noise).copy()
    factor = np.empty((0, len(left)))
    chosen: list[int] = []
    while len(chosen) < most and (is_new := left > _LEAST_NEW * np.diag(noise)).any():
        squares = signal**2 / np.where(is_new, left, np.inf)
        excess = [(squares[:k].sum(axis=0) - k) / math.sqrt(2 * k) for k in (q, len(signal))]
        scores = np.where(is_new, np.maximum(*excess), -np.inf)
        j = int(scores.argmax())
        if scores[j] < _SIGNIFICANT and len(chosen) >= q:
            break
        row = (noise[j] - factor[:, j] @ factor) / math.sqrt(left[j])
        signal -= np.outer(signal[:, j] / math.sqrt(left[j]), row)
        left -= row**2
        factor = np.vstack([factor, row])
        chosen.append(j)
    return chosen


class StatisticsSearch(BoxSearch):
    """For the parameters whose statistics are nearest to those ``observed``."""

    regression: StatisticsRegression
    observed: Floats
    is_weak: Bools
    _most_rounds = 30

    def _is_done(self) -> bool:
        return len(self.regression.runs.points) >= _ROUNDS_AT_THE_END * len(self.first)

    def run(self, runner: Runner) -> None:
        """Refine, and count the box as one more observation of each parameter that ``is_weak``.

        Noise would otherwise put its estimate on a bound, where this gives about the mean of its
        posterior. Each adds a polynomial to the surface.
        """
        super().run(runner)
        box = self.parameters
        regression = self.regression
        surface = regression.surface
        rng = np.random.default_rng(self.seed)
        density = functools.partial(heights, surface)
        sides = box.upper - box.lower
        scales = posterior(density, surface.region, box, self.spread, rng).scales
        self.is_weak = scales > _WEAK * sides
        misses = (regression.runs.points - box.lower - sides / 2) / (_ANCHOR * sides)
        rows = misses[:, self.is_weak].T @ regression.fit.projection
        coefficients = frozen(np.vstack([surface.coefficients, rows]))
        regression.surface = surface._replace(coefficients=coefficients)

    def notes(self) -> list[str]:
        """Name the weak parameters, too."""
        notes = super().notes()
        if names := ", ".join(np.array(self.parameters.names)[self.is_weak]):
            notes.append(
                f"The data says little of {names} within the bounds, which so shape those "
                "estimates and their standard errors. Fix some, or give a sum_stat that tells more "
                "of them."
            )
        return notes
