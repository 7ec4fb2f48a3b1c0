"""Simulated likelihoods as a skilled user would write them, for NumPy or JAX as ``xp``.

They take the package's own shocks, so that the answers can be checked against each other.
"""

import math
from typing import Any

import numpy as np

DT, SUBSTEPS, BANDWIDTH = 1 / 12, 10, 0.0035
H, LOG_ROOT_2PI = DT / SUBSTEPS, 0.5 * math.log(2 * math.pi)


def _sum_log_mean(xp: Any, logs: Any, weights: Any = None) -> Any:
    top = logs.max(axis=1)
    scaled = xp.exp(logs - top[:, None])
    return (top + xp.log(scaled.mean(axis=1) if weights is None else scaled @ weights)).sum()


def cir_kernel(xp: Any, theta: Any, y: Any, shocks: Any) -> Any:
    """Return the paper's CIR likelihood: Euler steps, then a Gaussian kernel."""
    (mu, kappa, sigma), u = theta, y[:-1, None]
    for z in shocks:
        u = (
            (1 - kappa * H) * u
            + kappa * H * mu
            + xp.sqrt(xp.maximum(u, 1e-300)) * (sigma * H**0.5 * z)
        )
    logs = (u - y[1:, None]) ** 2 * (-0.5 / BANDWIDTH**2)
    return _sum_log_mean(xp, logs) - (y.size - 1) * (LOG_ROOT_2PI + math.log(BANDWIDTH))


def cir_guided(xp: Any, theta: Any, y: Any, shocks: Any) -> Any:
    """Return our default CIR likelihood: guided Euler steps, the last being the kernel."""
    (mu, kappa, sigma), u, end, logs = theta, y[:-1, None], y[1:, None], 0.0
    for k, z in enumerate(shocks):
        effects = (1 - kappa * H) ** np.arange(SUBSTEPS - k)
        gain = effects[-1] / (effects @ effects)
        mean, sd = u + kappa * H * (mu - u), sigma * H**0.5 * xp.sqrt(xp.maximum(u, 1e-300))
        e = gain * (end - mu - effects[-1] * (mean - mu)) / sd
        if k < SUBSTEPS - 1:
            keep = xp.sqrt(1 - effects[-1] * gain)
            e = e + keep * z
            u, logs = mean + sd * e, logs + (0.5 * z * z + xp.log(keep)) - 0.5 * e * e
    return _sum_log_mean(xp, logs - 0.5 * e * e - xp.log(sd)) - (y.size - 1) * LOG_ROOT_2PI


def dense_jumps(draws: Any) -> tuple[np.ndarray, ...]:
    """Return the package's draws as shocks, jump counts, summed jump shocks and weights."""
    counts, sums = np.zeros((2, SUBSTEPS, draws.weights.shape[1]))
    place = (draws.jump_time * SUBSTEPS).astype(int), draws.jump_owner
    np.add.at(counts, place, 1)
    np.add.at(sums, place, draws.jump_shocks[0])
    return draws.shocks[0].reshape(SUBSTEPS, 2, -1), counts, sums, draws.weights[0]


def jump_kernel(xp: Any, theta: Any, y: Any, draws: Any, widths: Any) -> Any:
    """Return the paper's likelihood of the bivariate jump-diffusion, with a unit step."""
    mu, alpha0, alpha1, alpha2, jump_sd, rho, intensity = theta
    (shocks, counts, sums, weights), h = draws, 1 / SUBSTEPS
    price, log_variance = y[:-1, :1], y[:-1, 1:]
    for first, second in shocks:
        volatility = xp.exp(log_variance / 2)
        noise = h**0.5 * (xp.sqrt(1 - rho**2) * first + rho * second)
        price = price + volatility * (noise - h / 2 * volatility)
        log_variance = (1 - alpha1 * h) * log_variance + (alpha0 * h + alpha2 * h**0.5 * second)
    count = counts.sum(axis=0)
    price = price + (mu + jump_sd * (sums.sum(axis=0) - count * jump_sd / 2))
    logs = -0.5 * (
        ((price - y[1:, :1]) / widths[0]) ** 2 + ((log_variance - y[1:, 1:]) / widths[1]) ** 2
    )
    total = _sum_log_mean(xp, logs, weights * xp.exp(-intensity) * intensity**count)
    return total - (len(y) - 1) * (2 * LOG_ROOT_2PI + math.log(widths[0] * widths[1]))


def with_differences(function: Any, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a value and its gradient by central differences."""
    steps = np.diag(1e-5 * np.abs(theta))
    slopes = [float(function(theta + h) - function(theta - h)) / (2 * h.sum()) for h in steps]
    return float(function(theta)), np.array(slopes)
