"""Likelihood ratios whose law is not chi-squared, and their p-values by simulation.

Wilks's theorem fails if the null leaves a parameter unidentified, as a jump rate of zero does
(Davies 1977), or if it is a unit root (Dickey and Fuller 1979). The first shows as a direction in
which the scores vanish. The second shows in data from the null, whose standardised scores do not
have mean zero.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy import optimize

from .._arrays import Bools, Floats, Ints
from .._checks import seed_for, silenced, warn
from .._criterion.core import Criterion, evaluate, holding, value_at
from .._criterion.inspection import is_rough, row_scores
from .._criterion.protocols import Likelihood
from .._data import Data
from .._models.simulation import simulate_like
from .._optimize.maximise import maximise
from .._optimize.problem import Problem
from .estimate import Estimate

_LEAST_SCORE = 0.01  # in the weakest direction and in standard errors, where 1 is usual
_N_SCORED = 20  # samples, which give a standardised score's mean to 0.22
_MOST_MEAN = 0.8  # of that. A unit root's is 1.5, with a constant in the model
_ENOUGH_EXCESSES = 10  # after which a p-value is known to a third (Besag and Clifford 1991)
_EMBEDDING_STEPS = 30
_NEAR_BOUND = 0.01  # standard errors
_MOST_FAILURES = 100
_LARGE_MISS = 1e3  # stands for that of a row with no density


def can_be_checked(estimate: Estimate) -> bool:
    """Return whether a fit has the scores that the checks need."""
    return isinstance(estimate.core, Likelihood) and not is_rough(estimate.core)


def is_regular(estimate: Estimate, theta: Floats, on_bounds: Bools) -> bool:
    """Return whether the usual laws hold at a null, of which some values are ``on_bounds``."""
    criterion = estimate.searched
    inside = (theta > estimate.parameters.lower) & (theta < estimate.parameters.upper)
    if not np.isfinite(evaluate(criterion, theta[None])).all():  # the null is refuted outright
        return True
    scores = row_scores(holding(criterion, estimate.held()), theta[None])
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
            scores = (row_scores(other, theta[None]) * errors)[:, scored]
        direction = np.linalg.pinv(scores.T @ scores, hermitian=True) @ tested
        if (variance := direction @ tested) > 0:
            standardised.append(direction @ scores.sum(axis=0) / math.sqrt(variance))
    return not standardised or bool(abs(np.mean(standardised)) < _MOST_MEAN)


def is_regular_within(estimate: Estimate, null: Estimate) -> bool:
    """Return whether a smaller model is a regular point inside a larger one's bounds."""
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


def simulated_pvalue(statistic: float, larger: Estimate, smaller: Estimate, most: int) -> float:
    """Return the share of samples from the smaller fit whose likelihood ratio is as large."""
    if not larger.trusts_curvature:
        warn("At this null the p-value is simulated from the model, and so is not a robust one.")
    own, other = larger.searched, smaller.searched
    n_tried = 0
    n_excesses = 0
    for data in itertools.islice(_samples(other, smaller.theta), most):
        values = own.data.frame.values.copy()
        values[_paired_rows(own)] = data.frame.values[_paired_rows(other)]
        top = functools.partial(_top, larger, own.data.with_values(values))
        with silenced(), np.errstate(all="ignore"):
            # A parameter that the null leaves open may have its maximum anywhere.
            rise = max(top(larger.theta), top(larger.held())) - _top(smaller, data, smaller.theta)
        n_tried += 1
        n_excesses += not (math.isfinite(rise) and max(2 * rise, 0.0) < statistic)  # or it failed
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


def _top(estimate: Estimate, data: Data, start: Floats) -> float:
    criterion = estimate.searched.rebuilt(estimate.searched.simulator, data)
    if not estimate.free.any():
        return value_at(criterion, start[None])
    try:
        return maximise(Problem(holding(criterion, estimate.held())), start.copy()).value
    except ValueError:  # it has no likelihood there
        return -math.inf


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
