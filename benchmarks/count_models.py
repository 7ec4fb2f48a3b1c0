"""Models of counts as a user would write them, and likelihoods to hold their fits against."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

import pymc_npsml as npsml
from pymc_npsml import draws

from .exact_filters import Array

POSITIVE = (0, None)
RICKER_TRUTH = {"log_r": 3.8, "sigma": 0.3, "phi": 10.0}
# Near the estimates for the 763 boys of the British Medical Journal (1978), which no package ships.
SCHOOL = {"beta": 2.0, "gamma": 0.53, "rho": 1.0, "dispersion": 0.125}

POISSON_AR = npsml.Transition(
    lambda theta, x, eps: draws.poisson(eps[0], theta.a + theta.b * x[0]),
    {"a": POSITIVE, "b": (0, 1)},
    shocks=["uniform"],
    outcomes=npsml.Discrete(),
)

RICKER = npsml.StateSpace(
    lambda theta, n, eps: n * math.exp(theta.log_r - n + theta.sigma * eps[0]),
    lambda theta, n, eps: draws.poisson(eps[1], theta.phi * n),
    {"log_r": (None, None), "sigma": POSITIVE, "phi": POSITIVE},
    initial=1.0,
    shocks=["normal", "uniform"],
    burn_in=0,
    outcomes=npsml.Discrete(),
)


def chain_binomial(population: int, infected: int, all_reported: bool = False) -> npsml.StateSpace:
    """Return a daily SIR whose new cases are each reported with the probability ``rho``."""

    def spread(theta: Any, state: Any, eps: Any) -> Any:
        s, i, _ = state
        new = draws.binomial(eps[0], s, 1 - math.exp(-theta.beta * i / population))
        return s - new, i + new - draws.binomial(eps[1], i, 1 - math.exp(-theta.gamma)), new

    def some(theta: Any, state: Any, eps: Any) -> Any:
        return draws.binomial(eps[2], state[2], theta.rho)

    return npsml.StateSpace(
        spread,
        (lambda theta, state, eps: state[2]) if all_reported else some,
        {"beta": POSITIVE, "gamma": POSITIVE} | ({} if all_reported else {"rho": (0, 1)}),
        initial=(population - infected, infected, 0),
        shocks=["uniform"] * 3,
        burn_in=0,
        outcomes=npsml.Discrete(),
    )


def forward_algorithm(
    y: Array, population: int, infected: int, beta: float, gamma: float, rho: float = 1.0
) -> Array:
    """Return the exact terms of ``chain_binomial``, from every pair of susceptible and infected."""
    counts = np.arange(population + 1)
    staying = stats.binom.pmf(counts, counts[:, None], np.exp(-gamma))
    log_escapes = -beta * counts / population
    reporting = stats.binom.pmf(y[:, None], counts, rho)

    @functools.cache
    def infections(new: int) -> Array:
        escapes = np.exp(counts[: counts.size - new, None] * log_escapes)
        return special.comb(counts[new:, None], new) * escapes * (-np.expm1(log_escapes)) ** new

    mass = np.zeros((counts.size, counts.size))
    mass[population - infected, infected] = 1.0
    terms = np.empty(len(y))
    for t, chances in enumerate(reporting):
        moved = np.zeros_like(mass)
        most = np.flatnonzero(mass.any(axis=1)).max(initial=0)  # of the susceptible
        for new in np.flatnonzero(chances[: most + 1] > 1e-14):
            left = counts.size - new
            joint = mass[new : most + 1] * infections(new)[: most + 1 - new]
            moved[: most + 1 - new, new:] += chances[new] * (joint @ staying[:, :left])
        terms[t] = np.log(moved.sum())
        mass = moved / moved.sum()
    return terms


def ricker_on_grid(y: Array, log_r: float, sigma: float, phi: float, n: int = 120) -> Array:
    """Return the terms of Ricker's map from N = 1, by the trapezoidal rule in each log N.

    A row's nodes span its own posterior, which a coarse pass over the whole prediction locates.
    """
    means = np.array([log_r - 1.0])
    mass = np.ones(1)
    terms = np.empty(len(y))
    for t, count in enumerate(y):
        low = means.min() - 9 * sigma
        high = means.max() + 9 * sigma
        if count:
            centre = math.log(count / phi)
            low = (
                max(low, centre - 9 / math.sqrt(count) - 25 / count) if low < centre else centre - 2
            )
            high = centre + 8 / math.sqrt(count)
        if sigma < 0.02:  # for which the grid would not fit in memory
            return np.full(terms.size, -np.inf)
        spacing = min(sigma / 1.5, (high - low) / n)
        x = np.arange(low, high, spacing)
        z = (x[:, None] - means) / sigma
        log_joint = count * (x + math.log(phi)) - phi * np.exp(x) - math.lgamma(count + 1)
        joint = (
            np.exp(log_joint)
            * (np.exp(-z * z / 2) @ mass)
            * spacing
            / (sigma * math.sqrt(2 * math.pi))
        )
        terms[t] = np.log(joint.sum())
        if not joint.sum() > 0:
            return np.full(terms.size, -np.inf)
        kept = joint > 1e-13 * joint.max()
        mass = joint[kept] / joint.sum()
        means = (x + log_r - np.exp(x))[kept]
    return terms


def large_filter(y: Array, population: int, n: int, substeps: int = 4) -> Callable[..., float]:
    """Return a plain bootstrap filter of `models.sir` with n particles, on NumPy's binomials."""
    rng = np.random.default_rng(0)

    def log_likelihood(beta: float, gamma: float, rho: float, dispersion: float) -> float:
        s = np.full(n, population - 1)
        i = np.ones(n, int)
        size = dispersion**-2
        total = 0.0
        for count in y:
            for _ in range(substeps):
                new = rng.binomial(s, -np.expm1(-beta * i / population / substeps))
                i = i + new - rng.binomial(i, -math.expm1(-gamma / substeps))
                s = s - new
            values, which = np.unique(i, return_inverse=True)
            weights = stats.nbinom.pmf(count, size, size / (size + rho * values))[which]
            total += math.log(weights.mean())
            kept = np.cumsum(weights).searchsorted((np.arange(n) + rng.random()) * weights.mean())
            s = s.take(kept, mode="clip")
            i = i.take(kept, mode="clip")
        return total

    return log_likelihood
