"""Tests whose statistic is not chi-squared, and their p-values by simulation.

Wilks's theorem fails if the null leaves a parameter unidentified, as a jump rate of zero does
(Davies 1977), or if it is a unit root (Dickey and Fuller 1979). The first shows as a direction in
which the scores vanish. The second shows in data from the null, whose standardised scores do not
have mean zero. A distance or a bootstrap filter has no scores, so the simulator is asked instead:
whether a parameter leaves its data as they were, and whether they wander only at the null.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from scipy import optimize, stats

from .._arrays import Bools, Floats, Ints
from .._checks import seed_for, silenced, warn
from .._criterion.core import Criterion, evaluate, holding
from .._criterion.inspection import is_rough
from .._criterion.protocols import Likelihood
from .._data import Data
from .._models.absent import AbsentSimulator
from .._models.simulation import simulate_like
from .estimate import Estimate
from .refits import refit

_LEAST_SCORE = 0.01  # in the weakest direction and in standard errors, where 1 is usual
_N_SCORED = 20  # samples, which give a standardised score's mean to 0.22
_MOST_MEAN = 0.8  # of that. A unit root's is 1.5, with a constant in the model
# The variance of a sample's mean rank over that of its ranks. A random walk's is 1 or more, and
# that of an autoregression three standard errors short of one is under half of that.
_WANDERING = 0.6
_SHORT_OF_NULL = 3.0  # standard errors
_ENOUGH_EXCESSES = 10  # after which a p-value is known to a third (Besag and Clifford 1991)
_EMBEDDING_STEPS = 30
_NEAR_BOUND = 0.01  # standard errors
_MOST_FAILURES = 100
_LARGE_MISS = 1e3  # stands for that of a row with no density


def can_be_checked(estimate: Estimate) -> bool:
    """Return whether a fit has its simulator, which a loaded one may lack."""
    return estimate.core is not None and not isinstance(estimate.core.simulator, AbsentSimulator)


def is_regular(estimate: Estimate, theta: Floats, on_bounds: Bools) -> bool:
    """Return whether the usual laws hold at a null, of which some values are ``on_bounds``."""
    if _has_scores(estimate):
        return _has_regular_scores(estimate, theta, on_bounds)
    return _has_regular_samples(estimate, theta)


def _has_scores(estimate: Estimate) -> bool:
    return isinstance(estimate.core, Likelihood) and not is_rough(estimate.core)


def _has_regular_samples(estimate: Estimate, theta: Floats) -> bool:
    criterion = estimate.searched
    bounds = estimate.parameters.lower, estimate.parameters.upper
    errors = _units(estimate, theta)
    inward = np.where(theta < estimate.theta, errors, -errors)

    def values_at(point: Floats) -> Floats:
        samples = itertools.islice(_samples(criterion, np.clip(point, *bounds)), _N_SCORED)
        return np.array([data.frame.values for data in samples])

    at_null = values_at(theta)
    for move in np.diag(inward)[estimate.free]:
        if np.array_equal(at_null, values_at(theta + move), equal_nan=True):
            return False
    toward = estimate.theta - theta
    short = theta + _SHORT_OF_NULL * toward / max(np.abs(toward / errors).max(), _NEAR_BOUND)
    wandering = _wandering(at_null)
    return wandering < _WANDERING or _wandering(values_at(short)) > wandering / 2


def _wandering(samples: Floats) -> float:
    """Return the largest ratio of the variances between and within samples, of values or sizes."""
    if not samples.size:
        return 0.0
    if samples.shape[2] > 1:  # each column has its own gaps
        return max(map(_wandering, np.split(samples, samples.shape[2], axis=2)))
    samples = samples[:, ~np.isnan(samples).any(axis=(0, 2))]
    both = np.concatenate([samples, np.abs(samples - np.median(samples, axis=(0, 1)))], axis=2)
    ranks = stats.rankdata(both.reshape(-1, both.shape[2]), axis=0).reshape(both.shape)
    return float(np.max(ranks.mean(axis=1).var(axis=0) / (ranks.var(axis=1).mean(axis=0) + 1.0)))


def _has_regular_scores(estimate: Estimate, theta: Floats, on_bounds: Bools) -> bool:
    criterion = estimate.searched
    inside = (theta > estimate.parameters.lower) & (theta < estimate.parameters.upper)
    if not np.isfinite(evaluate(criterion, theta[None])).all():  # the null is refuted outright
        return True
    scores = holding(criterion, estimate.held()).row_scores(theta[None])
    others = estimate.free & ~on_bounds & (inside | (estimate.std_errors > 0))
    errors = _units(estimate, theta)
    sizes = np.linalg.svd((scores * errors)[:, others], compute_uv=False)
    if (sizes < _LEAST_SCORE).any():
        return False
    # A scale enters by its square, so its scores at zero are only rounding.
    scored = estimate.free & (np.linalg.norm(scores * errors, axis=0) > _LEAST_SCORE)
    tested = (scores * errors)[:, scored].sum(axis=0)  # which is zero in what the null leaves free
    standardised = []
    for data in itertools.islice(_samples(criterion, theta), _N_SCORED if tested.any() else 0):
        with silenced():
            other = holding(criterion.rebuilt(criterion.simulator, data), estimate.held())
            scores = (other.row_scores(theta[None]) * errors)[:, scored]
        direction = np.linalg.pinv(scores.T @ scores, hermitian=True) @ tested
        if (variance := direction @ tested) > 0:
            standardised.append(direction @ scores.sum(axis=0) / math.sqrt(variance))
    return not standardised or bool(abs(np.mean(standardised)) < _MOST_MEAN)


def is_regular_within(estimate: Estimate, null: Estimate) -> bool:
    """Return whether a smaller model is known to be a regular point inside a larger one."""
    if not (_has_scores(estimate) and _has_scores(null)):
        return False
    free = estimate.free
    rows = _paired_rows(estimate.searched)
    wanted = evaluate(null.searched, null.theta[None])[_paired_rows(null.searched)]
    lower, upper = estimate.parameters.lower, estimate.parameters.upper
    errors = _units(estimate, estimate.theta)
    theta = estimate.theta.copy()

    def misses(values: Floats) -> Floats:
        theta[free] = values
        own = evaluate(estimate.searched, theta[None])[rows]
        return np.asarray(np.clip(own - wanted, -_LARGE_MISS, _LARGE_MISS))

    theta[free] = optimize.least_squares(
        misses,
        theta[free],
        bounds=(lower[free], upper[free]),
        x_scale=errors[free],
        max_nfev=_EMBEDDING_STEPS,
    ).x
    is_inside = np.minimum(theta - lower, upper - theta) > _NEAR_BOUND * errors
    return bool(is_inside[free].all()) and is_regular(estimate, theta, ~free)


def pvalue_of_ratio(rise: float, larger: Estimate, smaller: Estimate, most: int) -> float:
    """Return the share of samples from the smaller fit on which the larger gains as much."""
    own, other = larger.searched, smaller.searched

    def is_less(data: Data) -> bool:
        criterion = nested = other.rebuilt(other.simulator, data)
        if own is not other:
            values = own.data.frame.values.copy()
            values[_paired_rows(own)] = data.frame.values[_paired_rows(other)]
            criterion = own.rebuilt(own.simulator, own.data.with_values(values))
        # A parameter that the null leaves open may have its maximum anywhere.
        starts = [larger.theta, larger.held()] if _has_scores(larger) else [larger.theta]
        top = max(refit(criterion, larger.held(), start, larger.cov)[1] for start in starts)
        gain = top - refit(nested, smaller.held(), smaller.theta, smaller.cov)[1]
        return math.isfinite(gain) and max(gain / own.description.unit, 0.0) < rise

    return _simulated_pvalue(is_less, larger, _samples(other, smaller.theta), most)


def pvalue_of_estimates(
    statistic: Callable[[Floats], float], estimate: Estimate, theta: Floats, most: int
) -> float:
    """Return the share of samples from a null whose estimates have as large a statistic."""
    own = estimate.searched

    def is_less(data: Data) -> bool:
        found, _, _ = refit(own.rebuilt(own.simulator, data), estimate.held(), theta, estimate.cov)
        return statistic(found) < statistic(estimate.theta)

    return _simulated_pvalue(is_less, estimate, _samples(own, theta), most)


def _simulated_pvalue(
    is_less: Callable[[Data], bool], estimate: Estimate, samples: Iterator[Data], most: int
) -> float:
    if _has_scores(estimate) and not estimate.trusts_curvature:
        warn("At this null the p-value is simulated from the model, and so is not a robust one.")
    n_tried = 0
    n_excesses = 0
    for n_tried, data in enumerate(itertools.islice(samples, most), 1):
        n_excesses += 1  # as which a sample counts if it cannot be fitted
        with silenced(), np.errstate(all="ignore"), contextlib.suppress(ValueError):
            n_excesses -= is_less(data)
        if n_excesses == _ENOUGH_EXCESSES:
            return n_excesses / n_tried
    if n_tried < most:
        raise ValueError(
            "The test's p-value needs samples from the null, but most of those are not finite. "
            "Check that the model can be simulated there."
        )
    return (n_excesses + 1) / (n_tried + 1)


def _units(estimate: Estimate, theta: Floats) -> Floats:
    """Return the standard errors, or a value's own size where there is none."""
    return np.where(estimate.std_errors > 0, estimate.std_errors, np.abs(theta) + 1.0)


def _samples(criterion: Criterion, theta: Floats) -> Iterator[Data]:
    """Yield data sets like the criterion's, until the model has failed too often."""
    rng = np.random.default_rng(seed_for("null", criterion.options["random_seed"]))
    for _ in range(_MOST_FAILURES):
        with contextlib.suppress(ArithmeticError):
            while True:
                yield simulate_like(criterion.simulator, criterion.data, theta[None].copy(), rng)


def _paired_rows(criterion: Criterion) -> Ints:
    """Return the rows that have a term, in an order which any model of those rows shares."""
    rows = np.asarray(cast(Likelihood, criterion).term_rows)
    return np.asarray(rows[np.lexsort(criterion.data.frame.values[rows].T)])
