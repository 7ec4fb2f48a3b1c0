"""Exact laws of first passages. Nothing here uses the package.

``data`` has a time and a choice in each row, and the noise is 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, special

Array = np.ndarray
Boundary = Callable[[Array], Any]


def _standard_exit(u: Array, w: Any) -> Array:
    """Return the log density of leaving (0, 1) at 0 from w, with no drift (Feller 1968)."""
    k = np.arange(-7, 8)[:, None]
    short = np.minimum(u, 0.5)
    images = ((w + 2 * k) * np.exp(-2 * k * (k + w) / short)).sum(axis=0)
    by_images = np.log(images) - w**2 / (2 * short) - 0.5 * np.log(2 * np.pi * short**3)
    k = np.arange(1, 12)[:, None]
    long = np.maximum(u, 0.5)
    sines = (k * np.exp(-(k**2 - 1) * np.pi**2 * long / 2) * np.sin(k * np.pi * w)).sum(axis=0)
    return np.where(u < 0.5, by_images, np.log(np.pi * sines) - np.pi**2 * long / 2)


def wiener(data: Array, v: Any, a: Any, z: Any, t0: Any, sv: Any = 0.0) -> Array:
    """Return the drift-diffusion model's log densities. The start is ``z a``."""
    time, choice = data.T
    t = np.where(time > t0, time - t0, np.nan)
    v = np.where(choice == 1, -v, v)
    w = np.where(choice == 1, 1 - z, z)
    widening = 1 + sv**2 * t
    tilt = ((a * w * sv) ** 2 - 2 * a * v * w - v**2 * t) / (2 * widening) - np.log(widening) / 2
    return np.nan_to_num(_standard_exit(t / a**2, w) - 2 * np.log(a) + tilt, nan=-np.inf)


def full_ddm(
    data: Array, v: float, a: float, z: float, t0: float, sv: float, sz: float, st0: float
) -> Array:
    """Return those densities with a uniform start and delay, as `models.ddm` defines them."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    time, choice = data.T
    # In the fourth root of the time of passage, which spreads out its steep rise.
    low, high = np.maximum([time - t0 - st0, time - t0], 0) ** 0.25
    roots = low + (high - low) * (nodes[:, None] + 1) / 2
    rows = np.column_stack([roots.ravel() ** 4, np.tile(choice, nodes.size)])
    logs = [wiener(rows, v, a, z + sz * x / 2, 0, sv).reshape(roots.shape) for x in nodes]
    scales = weights[:, None, None] * weights[:, None] * roots**3 * (high - low) / st0
    return special.logsumexp(logs, axis=(0, 1), b=scales)


def wiener_survival(t: float, v: float, a: float, z: float) -> float:
    """Return the probability of no passage by a time that is not short."""
    k = np.arange(1, 200)
    rates = (v**2 + (k * np.pi / a) ** 2) / 2
    exits = np.exp(-v * a * z) - (-1.0) ** k * np.exp(v * a * (1 - z))
    return np.pi / a**2 * np.sum(k * np.sin(k * np.pi * z) * exits * np.exp(-rates * t) / rates)


def inverse_gaussian(t: Array, drift: Any, distance: Any) -> Array:
    """Return the log densities of covering a distance, with a drift toward it."""
    own = np.where(t > 0, t, np.nan)
    logs = np.log(distance / np.sqrt(2 * np.pi * own**3)) - (distance - drift * own) ** 2 / (
        2 * own
    )
    return np.nan_to_num(logs, nan=-np.inf)


def inverse_gaussian_survival(t: Any, drift: Any, distance: Any) -> Array:
    """Return the probability of not having covered it by a time."""
    root = np.sqrt(t)
    mirrored = np.exp(2 * drift * distance + special.log_ndtr(-(distance + drift * t) / root))
    return special.ndtr((distance - drift * t) / root) - mirrored


def by_integral_equation(
    v: float, leak: float, start: float, ends: tuple[Boundary, Boundary], end: float, n: int = 2000
) -> Callable[[Array, Array], Array]:
    """Return ``density(times, choices)`` for the drift ``v - leak y`` and two smooth boundaries.

    This solves Buonocore, Giorno, Nobile and Ricciardi's (1990) equations by the trapezoidal rule.
    """
    t = np.linspace(0, end, n + 1)
    levels = np.array([own(t) + 0 * t for own in ends])
    speeds = np.array([own(t + 1e-6) - own(t - 1e-6) + 0 * t for own in ends]) / 2e-6
    signs = np.array([-1.0, 1.0])

    def flux(k: int, y: Array, since: Array) -> Array:
        """Return twice the flow up through each boundary at the k-th time, from y."""
        level = levels[:, k, None]
        mean = y + (v - leak * y) * since * special.exprel(-leak * since)
        variance = since * special.exprel(-2 * leak * since)
        pull = v - leak * level - speeds[:, k, None] + (level - mean) / variance
        return (
            pull * np.exp(-((level - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        )

    densities = np.zeros((2, n + 1))
    for k in range(1, n + 1):
        since = t[k] - t[:k]
        returning = sum(flux(k, levels[j, :k], since) @ densities[j, :k] for j in range(2))
        densities[:, k] = signs * (
            flux(k, np.array([start]), t[k : k + 1])[:, 0] - t[1] * returning
        )
    lower, upper = (interpolate.CubicSpline(t, own) for own in densities)
    return lambda times, choices: np.where(choices == 1, upper(times), lower(times))
