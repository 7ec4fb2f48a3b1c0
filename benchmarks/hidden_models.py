"""Models with a hidden state, as users would write them, and their exact forms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

import pymc_npsml as npsml

from . import exact_filters
from .exact_filters import Array, Linear

REAL = (None, None)
POSITIVE = (0, None)
STABLE = (-1, 1)
VOLATILITY_TRUTH = {"phi": 0.95, "sigma_b": 0.7, "sigma_e": 0.25}

LEVERAGE = npsml.StateSpace(
    lambda theta, h, eps: theta.phi * h + theta.sigma_e * eps[0],
    lambda theta, h, eps: (
        theta.sigma_b
        * math.exp(h / 2)
        * (theta.rho * eps[0] + math.sqrt(1 - theta.rho**2) * eps[1])
    ),
    {"phi": STABLE, "sigma_b": POSITIVE, "sigma_e": POSITIVE, "rho": STABLE},
)
LEVERAGE_TRUTH = {**VOLATILITY_TRUTH, "rho": -0.6}

TWO_FACTORS = npsml.StateSpace(
    lambda theta, h, eps: (
        theta.phi1 * h[0] + theta.sigma1 * eps[0],
        theta.phi2 * h[1] + theta.sigma2 * eps[1],
    ),
    lambda theta, h, eps: theta.sigma_b * math.exp((h[0] + h[1]) / 2) * eps[2],
    {
        "sigma_b": POSITIVE,
        "phi1": (0.9, 1),
        "sigma1": POSITIVE,
        "phi2": (-0.9, 0.9),
        "sigma2": POSITIVE,
    },
    initial=(0.0, 0.0),
    shocks=3,
)
FACTORS_TRUTH = {"sigma_b": 1.0, "phi1": 0.98, "sigma1": 0.15, "phi2": 0.6, "sigma2": 0.5}

TWO_STATES = npsml.StateSpace(
    lambda theta, s, eps: (theta.a * s[0] + 0.3 * s[1] + theta.q * eps[0], theta.b * s[1] + eps[1]),
    lambda theta, s, eps: (s[0] + theta.r * eps[2], s[0] - s[1] + theta.r * eps[3]),
    {"a": STABLE, "b": STABLE, "q": POSITIVE, "r": POSITIVE},
    initial=(0.0, 0.0),
    shocks=4,
)
LINEAR_TRUTH = {"a": 0.8, "b": 0.5, "q": 0.6, "r": 0.7}


def two_states(a: float, b: float, q: float, r: float) -> Linear:
    """Return the matrices of ``TWO_STATES``."""
    loadings = np.array([[1.0, 0], [1, -1]])
    return Linear(
        np.array([[a, 0.3], [0, b]]), np.eye(2, 4) * [[q], [1]], loadings, r * np.eye(2, 4, 2)
    )


FOUR_STATES = npsml.StateSpace(
    lambda theta, s, eps: (
        theta.a * s[0] + 0.3 * s[1] + theta.q * eps[0],
        theta.b * s[1] + theta.q * eps[1],
        0.6 * s[2] - 0.5 * s[3] + 0.5 * eps[2],
        0.5 * s[2] + 0.6 * s[3] + 0.5 * eps[3],
    ),
    lambda theta, s, eps: (s[0] + s[2] + theta.r * eps[4], s[1] - s[3] + theta.r * eps[5]),
    {"a": STABLE, "b": STABLE, "q": POSITIVE, "r": POSITIVE},
    initial=(0.0, 0.0, 0.0, 0.0),
    shocks=6,
)


def four_states(a: float, b: float, q: float, r: float) -> Linear:
    """Return the matrices of ``FOUR_STATES``."""
    moves = np.array([[a, 0.3, 0, 0], [0, b, 0, 0], [0, 0, 0.6, -0.5], [0, 0, 0.5, 0.6]])
    loadings = np.array([[1.0, 0, 1, 0], [0, 1, 0, -1]])
    return Linear(moves, np.eye(4, 6) * [[q], [q], [0.5], [0.5]], loadings, r * np.eye(2, 6, 4))


def with_gaps(y: Array, seed: int = 0) -> Array:
    """Leave out single values here and there, and a run of whole rows."""
    y = np.where(np.random.default_rng(seed).random(y.shape) < 0.1, np.nan, y)
    y[20:26] = np.nan
    return y


def _panel(outcome: npsml.Family, link: Callable[[float], Any]) -> npsml.StateSpace:
    return npsml.StateSpace(
        lambda theta, effect, eps: effect,
        lambda theta, effect, eps, x: link(theta.a + theta.b * x[0] + effect),
        {"a": REAL, "b": REAL, "tau": POSITIVE},
        initial=lambda theta, eps: theta.tau * eps[0],
        shocks=1,
        outcomes=outcome,
    )


POISSON_PANEL = _panel(npsml.Family("poisson"), math.exp)
LOGIT_PANEL = _panel(npsml.Family("binomial"), lambda index: (1, 1 / (1 + math.exp(-index))))
PANEL_TRUTH = {"a": 0.5, "b": 0.6, "tau": 0.9}


def panel_data(
    model: Any, n_units: int = 150, n_rows: int = 5, seed: int = 0
) -> tuple[Array, dict[str, Array]]:
    """Return a sample, and its covariates and groups."""
    layout = {
        "covariates": np.random.default_rng(seed).normal(size=n_units * n_rows),
        "groups": np.repeat(np.arange(n_units), n_rows),
    }
    return model.simulate(PANEL_TRUTH, n_units * n_rows, **layout, random_seed=seed), layout


def panel_terms(
    is_poisson: bool, y: Array, covariates: Array, groups: Array
) -> Callable[..., Array]:
    """Return the function from parameters to each unit's log density, by quadrature."""

    def log_density(index: Array) -> Array:
        if is_poisson:
            return y * index - np.exp(index) - special.gammaln(y + 1)
        return special.log_expit((2 * y - 1) * index)

    def terms(a: float, b: float, tau: float) -> Array:
        return exact_filters.unit_effects(
            lambda z: log_density(a + b * covariates + tau * z), groups
        )

    return terms
