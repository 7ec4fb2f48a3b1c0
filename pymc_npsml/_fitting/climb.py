"""Climb toward a maximum with scipy's optimisers. Whether one was reached is judged elsewhere."""

import numpy as np
from scipy import optimize

from .._criteria.base import Criterion
from .._numerics.jit import Floats

_ITERATIONS = 25


def climb(
    criterion: Criterion, theta: Floats, tolerance: float, rounds: int = 20, rough: bool = False
) -> Floats:
    """Run L-BFGS-B in rounds, each in units of the scores, until one gains under ``tolerance``.

    A ``rough`` climb starts far away, and so must not take a small gain for the top.
    """
    for _ in range(rounds):
        theta, gain, settled = _round(criterion, theta, tolerance, rough)
        if gain < tolerance or (settled and gain < 1.0):
            break
    return theta


def _round(
    criterion: Criterion, origin: Floats, tolerance: float, rough: bool
) -> tuple[Floats, float, bool]:
    lower, upper = criterion._parameters.lower, criterion._parameters.upper
    first = criterion._slope(origin[None])
    start, lengths = first.value, np.linalg.norm(first.root, axis=0)
    scale = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    # A parameter with almost no effect would otherwise be sent far away in one step.
    size = np.where(origin == 0, np.inf, 1e3 * np.abs(origin) + scale.min())
    scale = np.minimum(scale, np.minimum(upper - lower, size))
    best, most = origin, 0.0

    def loss(z: Floats) -> tuple[float, Floats]:
        nonlocal best, most
        theta = np.clip(origin + scale * z, lower, upper)
        slope = criterion._slope(theta[None]) if z.any() else first
        gain = slope.value - start
        if not gain > -1e6 * (1 + abs(start)):
            # L-BFGS-B gives up at an infinite loss. A moderate one makes it shorten the step.
            return 1.0 + most + float(np.abs(z).sum()), np.zeros_like(z)
        if gain > most:
            best, most = theta, gain
        return -gain, -slope.gradient * scale

    # Many models fail or go flat on a bound, so one round goes only most of the way to it.
    with np.errstate(all="ignore"):
        box = np.nan_to_num(
            0.9 * (np.array([lower, upper]) - origin) / scale, posinf=np.inf, neginf=-np.inf
        )
    options = {
        "maxiter": _ITERATIONS,
        "maxfun": 3 * _ITERATIONS,
        "maxcor": 25,
        "ftol": 0.0 if rough else 1e-4,
        "gtol": tolerance,
    }
    result = optimize.minimize(
        loss, np.zeros(origin.size), jac=True, method="L-BFGS-B", bounds=box.T, options=options
    )
    return best, most, result.nit < _ITERATIONS


def crawl(criterion: Criterion, theta: Floats, axes: Floats, tolerance: float) -> Floats:
    """Run Nelder and Mead's search, which needs no gradient, from a simplex along these axes."""
    k = axes.shape[1]
    if not k:
        return theta
    options = {
        "initial_simplex": np.vstack([np.zeros(k), np.eye(k)]),
        "xatol": tolerance,
        "fatol": np.inf,
        "maxfev": 100 * k,
    }
    result = optimize.minimize(
        lambda z: -max(criterion._terms((theta + axes @ z)[None]).sum(), -1e300),
        np.zeros(k),
        method="Nelder-Mead",
        options=options,
    )
    found: Floats = theta + axes @ result.x
    return found
