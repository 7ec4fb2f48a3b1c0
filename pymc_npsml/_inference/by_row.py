"""Hold a likelihood whose parameters have one value a row to the error budget.

A hierarchy or a regression moves the rows' parameters along some *directions*, each a matrix like
``theta``. From a fit that pools the rows, the method of scoring climbs along those to a rough top.
The errors are then the Newton steps of finer likelihoods, as for any fit. They are taken for some
rows' own parameters, and for the means over all rows, which the data pin down best.
"""

import contextlib
from typing import cast

import numpy as np

from .._arrays import Bools, Floats
from .._criterion.core import Criterion, holding, value_at
from .._criterion.protocols import FullLikelihood, Reseedable
from .._optimize.maximise import maximise
from .._optimize.problem import Problem
from .budget import errors_by
from .errors import LEVEL_NAME, LEVEL_UNIT, Errors
from .refinement import refine, refined

_STEPS = 10
_HALVINGS = 8
_LEAST_GAIN = 0.1  # of the log-likelihood, for each direction
_TOWARD_BOUND = 0.7  # the share of the way that a step may go
_ROWS_SHOWN = 32
_REDUNDANT = 1e-2  # a singular value of the directions, beside the largest; jitter leaves less
_FLAT = 1e-6  # and one of their scores


def refined_by_row(
    likelihood: FullLikelihood, start: Floats, nearby: Floats
) -> tuple[Criterion, Floats, Errors]:
    """Return the likelihood with the settings that the estimates need, its top, and its errors.

    ``start`` is a value of ``theta``, and ``nearby`` has others that the model can reach from it.
    """
    directions = _span(nearby - start)
    theta = _pooled_top(likelihood, start, directions.any(axis=(0, 1)))

    def measure(current: Criterion) -> Errors:
        nonlocal theta
        if not np.isfinite(value_at(current, theta)):
            return Errors.none([])
        theta = _climb(current, theta, directions)
        return _errors_at(current, theta, directions)

    first = likelihood.with_enough_jumps(theta).suited_to(nearby[0])
    last, errors = refined(first, measure, lambda own, found: refine(own, found.of_estimates))
    return last, theta, errors


def _span(moves: Floats) -> Floats:
    """Return a basis for some moves, and for a shift of each parameter that they move."""
    sizes = np.sqrt((moves**2).mean(axis=(0, 1)))
    shifts = np.eye(sizes.size)[sizes > 0, None].repeat(moves.shape[1], axis=1)
    scaled = np.concatenate([moves / np.where(sizes > 0, sizes, 1.0), shifts])
    _, values, basis = np.linalg.svd(scaled.reshape(len(scaled), -1), full_matrices=False)
    return np.asarray(basis[values > _REDUNDANT * values[0]].reshape(-1, *moves.shape[1:]) * sizes)


def _pooled_top(likelihood: Criterion, start: Floats, is_free: Bools) -> Floats:
    """Return the start, with its free columns at the maximum for rows that are all alike."""
    held = np.where(is_free, np.nan, start.mean(axis=0))
    with contextlib.suppress(ValueError):  # a prior may make a posterior where there is no maximum
        top = maximise(Problem(holding(likelihood, held)), held).theta
        pooled = np.where(is_free, top, start)
        if not value_at(likelihood, pooled) < value_at(likelihood, start):
            return pooled
    return start


def _scores(likelihood: Criterion, theta: Floats, directions: Floats) -> tuple[float, Floats]:
    """Return the value, and each row's slope along each direction."""
    value, _, scores = likelihood.linearise(theta, forward=True)
    return value, np.einsum("rj,krj->rk", scores, directions)


def _climb(likelihood: Criterion, theta: Floats, directions: Floats) -> Floats:
    parameters = likelihood.parameters
    for _ in range(_STEPS):
        value, scores = _scores(likelihood, theta, directions)
        step = np.tensordot(np.linalg.pinv(scores, _FLAT).sum(axis=1), directions, 1)
        least = _TOWARD_BOUND * (parameters.lower - theta)
        most = _TOWARD_BOUND * (parameters.upper - theta)
        trials = (theta + np.clip(step / 2**k, least, most) for k in range(_HALVINGS))
        gains = ((trial, value_at(likelihood, trial) - value) for trial in trials)
        theta, gain = next((each for each in gains if each[1] > 0), (theta, 0.0))
        if gain < _LEAST_GAIN * len(directions):
            break
    return theta


def _errors_at(likelihood: Criterion, theta: Floats, directions: Floats) -> Errors:
    rows = np.linspace(0, len(theta) - 1, _ROWS_SHOWN).astype(int)
    shown = np.concatenate([directions.mean(axis=1, keepdims=True), directions[:, rows]], axis=1)
    influence = np.linalg.pinv(_scores(likelihood, theta, directions)[1], _FLAT)
    covariance = influence @ influence.T
    shown = shown.reshape(len(directions), -1).T
    units = np.sqrt(((shown @ covariance) * shown).sum(axis=1))
    newton = shown[units > 0] @ covariance / units[units > 0, None]
    names = np.resize(likelihood.parameters.names, units.size)[units > 0].tolist()

    def step(criterion: Criterion) -> Floats:
        value, scores = _scores(criterion, theta, directions)
        return np.append(newton @ scores.sum(axis=0), value / LEVEL_UNIT)

    return errors_by(cast(Reseedable, likelihood), [*names, LEVEL_NAME], step)
