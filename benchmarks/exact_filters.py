"""Exact answers for models with a hidden state. Nothing here uses the package."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

Array = np.ndarray


class Linear(NamedTuple):
    """``s[t] = a s[t-1] + b e[t]`` and ``y[t] = c s[t] + d e[t]``, with one standard normal e."""

    a: Array
    b: Array
    c: Array
    d: Array

    def covariance_after(self, steps: int) -> Array:
        """Return the state's covariance this many steps after a known start."""
        covariance = np.zeros_like(self.a)
        for _ in range(steps):
            covariance = self.a @ covariance @ self.a.T + self.b @ self.b.T
        return covariance


class Filtered(NamedTuple):
    """Each row's log density, and the mean and covariance of its state given the rows up to it."""

    terms: Array
    means: Array
    covariances: Array


def kalman(y: Array, model: Linear, mean: Any = 0.0, covariance: Any = None) -> Filtered:
    """Filter from a state before the first row; by default, that after 200 steps from 0."""
    a, b, c, d = model
    mean = np.zeros(len(a)) + mean
    covariance = model.covariance_after(200) if covariance is None else covariance
    found = []
    for row in y.reshape(len(y), -1):
        seen = ~np.isnan(row)
        past = (c @ a)[seen]
        shock = (c @ b + d)[seen]
        spread = past @ covariance @ past.T + shock @ shock.T
        precision = np.linalg.inv(spread)
        gain = (a @ covariance @ past.T + b @ shock.T) @ precision
        surprise = row[seen] - past @ mean
        term = -(np.linalg.slogdet(2 * np.pi * spread)[1] + surprise @ precision @ surprise) / 2
        mean = a @ mean + gain @ surprise
        covariance = a @ covariance @ a.T + b @ b.T - gain @ spread @ gain.T
        found.append((term, mean, covariance))
    return Filtered(*map(np.array, zip(*found, strict=True)))


def smooth(filtered: Filtered, model: Linear) -> tuple[Array, Array]:
    """Return the states' means and covariances given all rows, if no shock is in both equations."""
    a, b = model[:2]
    means = filtered.means.copy()
    covariances = filtered.covariances.copy()
    for t in range(len(means) - 2, -1, -1):
        ahead = a @ covariances[t] @ a.T + b @ b.T
        gain = covariances[t] @ a.T @ np.linalg.pinv(ahead)
        means[t] += gain @ (means[t + 1] - a @ means[t])
        covariances[t] += gain @ (covariances[t + 1] - ahead) @ gain.T
    return means, covariances


def local_level(y: Array, sigma_level: float, sigma_noise: float) -> Array:
    """Return the densities of a noisy random walk's later rows, from a diffuse start."""
    noise = float(sigma_noise) ** 2
    step = float(sigma_level) ** 2
    mean = float(y[0])
    variance = noise
    predictions = []
    for value in y[1:].tolist():
        variance += step
        predictions.append((mean, variance + noise))
        if not math.isnan(value):
            mean += variance / (variance + noise) * (value - mean)
            variance *= noise / (variance + noise)
    means, variances = np.transpose(predictions)
    return np.nan_to_num(stats.norm.logpdf(y[1:], means, np.sqrt(variances)), neginf=-np.inf)


def garch(y: Array, mu: float, omega: float, alpha: float, beta: float) -> Array:
    """Return the densities of all returns but the first, whose variance is the long-run one."""
    variances = [omega / (1 - alpha - beta)]
    for value in y[:-1].tolist():
        variances.append(omega + alpha * (value - mu) ** 2 + beta * variances[-1])
    return stats.norm.logpdf(y[1:], mu, np.sqrt(variances[1:]))


def scalar_state(
    y: Array,
    phi: float,
    sigma: float,
    density: Callable[[float, Array, Array], Array],
    n: int = 161,
) -> Array:
    """Return the densities of rows that depend on a stationary Gaussian AR(1), on a fixed grid.

    ``density(value, state, shock)`` is given the state and the shock that brought it there.
    """
    sd = abs(sigma) / np.sqrt(1 - phi**2)
    states = sd * np.linspace(-8, 8, n)
    shocks = (states - phi * states[:, None]) / sigma
    moves = special.softmax(-(shocks**2) / 2, axis=1)
    belief = special.softmax(-((states / sd) ** 2) / 2)
    densities = []
    for value in y:
        fits = density(value, states, shocks)
        joint = (belief @ moves) * fits if np.ndim(fits) < 2 else belief @ (moves * fits)
        densities.append(joint.sum())
        belief = joint / joint.sum()
    return np.log(densities)


def volatility_by_scale(y: Array, phi: float, scales: Array, sigma: float) -> Array:
    """Return the log-likelihood of stationary stochastic volatility at each of some scales.

    The grid is of the log variance itself, so that it stays fine as phi nears 1.
    """
    h = np.log(np.mean(y**2)) + np.arange(-5, 5, 0.9 * sigma)
    means = 2 * np.log(scales)[:, None]
    centres = phi * h + (1 - phi) * means
    step = h[1] - h[0]
    moves = step * stats.norm.pdf(h, centres[:, :, None], sigma)
    belief = step * stats.norm.pdf(h, means, sigma / np.sqrt(1 - phi**2))
    total = np.zeros(scales.size)
    for fit in stats.norm.pdf(y[:, None], 0, np.exp(h / 2)):
        density = belief @ fit
        total += np.log(density)
        belief = ((belief * fit / density[:, None])[:, None] @ moves)[:, 0]
    return total


def leverage(y: Array, phi: float, sigma_b: float, sigma_e: float, rho: float) -> Array:
    """Return the densities of returns whose shock is correlated with their log variance's."""

    def density(value: float, state: Array, shock: Array) -> Array:
        sd = sigma_b * np.exp(state / 2)
        own = sd * np.sqrt(1 - rho**2)
        return np.exp(-(((value - sd * rho * shock) / own) ** 2) / 2) / (own * np.sqrt(2 * np.pi))

    return scalar_state(y, phi, sigma_e, density, n=121)


def two_factors(
    y: Array, sigma_b: float, phi1: float, sigma1: float, phi2: float, sigma2: float
) -> Array:
    """Return the densities of returns whose log variance is a sum of two stationary AR(1)s."""
    u = np.linspace(-6, 6, 101)
    moves = [
        special.softmax(-((u - phi * u[:, None]) ** 2) / (2 * (1 - phi**2)), axis=1)
        for phi in (phi1, phi2)
    ]
    sds = sigma1 / np.sqrt(1 - phi1**2), sigma2 / np.sqrt(1 - phi2**2)
    precision = np.exp(-sds[0] * u[:, None] - sds[1] * u) / sigma_b**2
    height = np.sqrt(precision / (2 * np.pi))
    belief = special.softmax(-(u[:, None] ** 2 + u**2) / 2)
    densities = []
    for value in y:
        joint = belief * height * np.exp(-(value**2) / 2 * precision)
        densities.append(joint.sum())
        belief = moves[0].T @ (joint / joint.sum()) @ moves[1]
    return np.log(densities)


def euler_heston(
    returns: Array, dt: float, mu: float, kappa: float, level: float, xi: float, rho: float
) -> Array:
    """Return Heston's densities with one Euler step a row, which is reflected at zero variance.

    The variance starts at its level 500 steps before the first price. The grid is of its root.
    """
    root = np.arange(0.002, 0.9, 0.004)
    v = root**2
    drifted = v + kappa * (level - v) * dt

    def moves(means: Array, variances: Array) -> Array:
        ends = [-((end - means[:, None]) ** 2) / (2 * variances[:, None]) for end in (v, -v)]
        return special.softmax(np.logaddexp(*ends) + np.log(root), axis=1)

    first = moves(np.array([level]), np.array([xi**2 * level * dt]))[0]
    belief = first @ np.linalg.matrix_power(moves(drifted, xi**2 * v * dt), 499)
    densities = []
    for value in returns:
        surprise = value - (mu - v / 2) * dt
        joint = belief * np.exp(-(surprise**2) / (2 * v * dt)) / np.sqrt(2 * np.pi * v * dt)
        densities.append(joint.sum())
        live = joint > 1e-14 * joint.sum()
        step = moves((drifted + xi * rho * surprise)[live], xi**2 * (1 - rho**2) * dt * v[live])
        belief = joint[live] / joint.sum() @ step
    return np.log(densities)


def unit_effects(log_density: Callable[[Array], Array], units: Array) -> Array:
    """Return each unit's log density. ``log_density(z)`` is its rows' at a column of effects."""
    z = np.linspace(-8, 8, 321)
    by_row = log_density(z[:, None])
    by_unit = np.array([np.bincount(units, row) for row in by_row])
    return special.logsumexp(by_unit + special.log_softmax(-(z**2) / 2)[:, None], axis=0)
