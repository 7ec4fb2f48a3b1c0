"""Exact log densities and a checked maximiser: the answers that tests and benchmarks hold us to.

Nothing here uses the package. Each density returns one term an observation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

Array = np.ndarray


def cir(y: Array, dt: Any, mu: Any, kappa: Any, sigma: Any) -> Array:
    """Return the CIR transition densities (Kristensen and Shin, eq. 24)."""
    c = 2 * kappa / (sigma**2 * -np.expm1(-kappa * dt))
    w, v, q = c * y[:-1] * np.exp(-kappa * dt), c * y[1:], 2 * kappa * mu / sigma**2 - 1
    bessel = special.ive(q, 2 * np.sqrt(w * v))
    return np.log(c * bessel) - (np.sqrt(w) - np.sqrt(v)) ** 2 + q / 2 * np.log(v / w)


def sample_cir(n: int, dt: float, mu: float, kappa: float, sigma: float, seed: int) -> Array:
    """Return a stationary CIR path, from its noncentral chi-squared transitions."""
    rng, c = np.random.default_rng(seed), 2 * kappa / (sigma**2 * -np.expm1(-kappa * dt))
    shape = 2 * kappa * mu / sigma**2
    y = [rng.gamma(shape, mu / shape)]
    for _ in range(n - 1):
        y.append(rng.noncentral_chisquare(2 * shape, 2 * c * y[-1] * np.exp(-kappa * dt)) / (2 * c))
    return np.array(y)


def vasicek(y: Array, dt: float, mu: float, kappa: float, sigma: float) -> Array:
    """Return Vasicek's transition densities."""
    variance = sigma**2 * -np.expm1(-2 * kappa * dt) / (2 * kappa)
    return stats.norm.logpdf(y[1:], mu + np.exp(-kappa * dt) * (y[:-1] - mu), np.sqrt(variance))


def ma1(y: Array, ma: float) -> Array:
    """Return the densities of a moving average of standard normals, from its innovations."""
    mean, variance, predictions = 0.0, 1 + ma**2, []
    for value in y.tolist():
        predictions.append((mean, variance))
        mean, variance = ma / variance * (value - mean), 1 + ma**2 - ma**2 / variance
    means, variances = np.transpose(predictions)
    return stats.norm.logpdf(y, means, np.sqrt(variances))


def euler_vasicek(
    y: Array, dt: Any, mu: float, kappa: float, sigma: float, steps: Any = 10
) -> Array:
    """Return the densities of Vasicek's model after this many Euler steps."""
    a = 1 - kappa * dt / steps
    variance = sigma**2 * dt / steps * (1 - a ** (2 * steps)) / (1 - a * a)
    return stats.norm.logpdf(y[1:], mu + a**steps * (y[:-1] - mu), np.sqrt(variance))


def merton(
    returns: Array, dt: float, mu: float, sigma: float, intensity: float, mean: float, sd: float
) -> Array:
    """Return the Poisson mixture of normals that Merton's model gives."""
    n = np.arange(60)[:, None]
    normal = stats.norm.logpdf(returns, mu * dt + n * mean, np.sqrt(sigma**2 * dt + n * sd**2))
    return special.logsumexp(stats.poisson.logpmf(n, intensity * dt) + normal, axis=0)


def noisy_ar1(y: Array, phi: float, sigma: float, noise: float) -> Array:
    """Return the densities of a stationary AR(1) seen with noise, by Kalman's filter."""
    mean, variance, predictions = 0.0, sigma**2 / (1 - phi**2), []
    for value in y.tolist():
        total = variance + noise**2
        predictions.append((mean, total))
        mean = phi * (mean + variance / total * (value - mean))
        variance = phi**2 * variance * noise**2 / total + sigma**2
    means, variances = np.transpose(predictions)
    return stats.norm.logpdf(y, means, np.sqrt(variances))


def stochastic_volatility(y: Array, phi: float, sigma_b: Any, sigma_e: float) -> Array:
    """Return the densities of returns that share a stochastic volatility, filtered on a grid."""
    u = np.linspace(-5, 5, 81)
    moves = np.exp(-0.5 * (u - phi * u[:, None]) ** 2 / (1 - phi**2))
    moves /= moves.sum(axis=1, keepdims=True)
    sd = np.multiply.outer(np.ravel(sigma_b), np.exp(u * abs(sigma_e) / np.sqrt(1 - phi**2) / 2))
    belief, densities = np.exp(-0.5 * u**2) / np.exp(-0.5 * u**2).sum(), []
    for fit in (
        np.exp(-0.5 * (y.reshape(len(y), -1, 1) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))
    ).prod(axis=1):
        densities.append(belief @ fit)
        belief = (belief * fit / densities[-1]) @ moves
    return np.log(densities)


def short_rate_volatility(
    y: Array, dt: float, b1: float, b2: float, a1: float, b3: float, a2: float, burn_in: int = 200
) -> Array:
    """Return the densities of a short rate with hidden volatility, filtered on a grid.

    The rate starts at its mean and the volatility at 1, ``burn_in`` rows before the first. Within a
    row the volatility is held at its middle value, which is accurate while ``b3 dt`` is small.
    """
    if min(b2, a1, b3, a2) <= 0:
        return np.full(len(y), -np.inf)
    levels, moves = _volatility_chain(b3, a2, dt, (burn_in + len(y)) * dt)
    decay = np.exp(-b2 * dt)
    variances = (a1 * levels) ** 2 * (1 - decay**2) / (2 * b2)
    gaps = y - b1 / b2

    # The first row sums many shocks, so its density comes from its characteristic function.
    weights = decay ** (2 * np.arange(burn_in)[::-1])
    step = 0.4 / np.sqrt(weights.sum() * np.median(variances))
    frequencies = step * (np.arange(40) + 0.5)
    exponents = -np.outer(frequencies**2, variances) / 2
    transform = np.where(levels == 1, 1.0, 0.0)
    for weight in weights:
        transform = (transform @ moves) * np.exp(weight * exponents)
    joint = np.maximum(np.cos(frequencies * gaps[0]) @ transform * step / np.pi, 0)

    shocks = gaps[1:, None] - decay * gaps[:-1, None]
    densities = [joint.sum()]
    for fit in np.exp(-(shocks**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances):
        joint = (joint @ moves) * fit / densities[-1]
        densities.append(joint.sum())
    return np.log(densities)


def _volatility_chain(b3: float, a2: float, dt: float, span: float) -> tuple[Array, Array]:
    """Return the levels and moves of a birth-death chain for ``ds = b3 (1 - s) dt + a2 s dW``."""
    step = a2 * np.sqrt(-np.expm1(-2 * b3 * span) / (2 * b3)) / 6  # of log s, a sixth of its sd
    levels = np.exp(step * np.arange(-32, 33))
    log_tilt = (b3 * (1 / levels - 1) / a2**2 - 0.5) * step
    # Levels this low are left at once either way, and with faster rates `expm` returns nonsense.
    tilt = np.exp(np.minimum(log_tilt, 10))
    rates = (np.diag(tilt[:-1], 1) + np.diag(1 / tilt[1:], -1)) * a2**2 / (2 * step**2)
    return levels, linalg.expm(dt * (rates - np.diag(rates.sum(axis=1))))


def accumulator(
    t: Any,
    drift: Any,
    start_range: Any,
    gap: Any,
    pdf: Any = stats.norm.pdf,
    cdf: Any = special.ndtr,
) -> tuple[Any, Any]:
    """Return one accumulator's density and survival function (Brown and Heathcote 2008)."""
    near, far = gap / t - drift, (gap + start_range) / t - drift
    density = (drift * (cdf(-near) - cdf(-far)) + pdf(near) - pdf(far)) / start_range
    return density, t * (far * cdf(far) + pdf(far) - near * cdf(near) - pdf(near)) / start_range


def lba(
    y: Array,
    drift0: Any,
    drift1: Any,
    start_range: Any,
    gap: Any,
    t0: Any,
    deadline: float = np.inf,
) -> Array:
    """Return the accumulator model's densities of (time, choice); a late trial has no choice."""
    t = np.maximum(np.minimum(y[:, 0], deadline) - t0, 1e-9)
    (f0, s0), (f1, s1) = (accumulator(t, drift, start_range, gap) for drift in (drift0, drift1))
    return np.log(np.select([y[:, 0] >= deadline, y[:, 1] == 0], [s0 * s1, f0 * s1], f1 * s0))


class Estimate(NamedTuple):
    """An exact maximum-likelihood estimate."""

    params: Array
    std_errors: Array
    value: float


def mle(terms: Callable[..., Array], start: Sequence[float]) -> Estimate:
    """Maximise ``terms(*theta).sum()``, and raise an error unless the result is a maximum."""

    def loss(theta: Array) -> float:
        with np.errstate(all="ignore"):
            value = terms(*theta).sum()
        return -value if np.isfinite(value) else np.inf

    theta, options = np.array(start, float), {"xatol": 1e-7, "fatol": 1e-7, "maxfev": 20_000}
    for _ in range(2):
        theta = optimize.minimize(loss, theta, method="Nelder-Mead", options=options).x
    steps = 0.01 * np.diag(1 / np.linalg.norm(scores(terms, theta), axis=0))
    slope = np.array([loss(theta + a) - loss(theta - a) for a in steps]) / 2
    bend = (
        np.array(
            [
                [
                    loss(theta + a + b)
                    - loss(theta + a - b)
                    - loss(theta - a + b)
                    + loss(theta - a - b)
                    for a in steps
                ]
                for b in steps
            ]
        )
        / 4
    )
    if not (np.linalg.eigvalsh(bend).min() > 0 and slope @ np.linalg.solve(bend, slope) < 1e-4):
        raise RuntimeError(f"The exact likelihood has no checked maximum at {theta}.")
    return Estimate(theta, np.sqrt(np.diag(steps @ np.linalg.inv(bend) @ steps)), -loss(theta))


def scores(terms: Callable[..., Array], theta: Sequence[float]) -> Array:
    """Return the derivative of each term in each parameter."""
    steps = np.diag(1e-6 * np.maximum(np.abs(theta), 1e-3))
    return np.column_stack(
        [(terms(*(theta + h)) - terms(*(theta - h))) / (2 * h.max()) for h in steps]
    )
