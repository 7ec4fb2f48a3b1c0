"""Models with a hidden state, as users would write them, and their exact likelihoods."""

import math

import numpy as np
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks import exact_filters
from benchmarks.exact_filters import Linear
from tests.common import POSITIVE, REAL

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

TWO_STATES = npsml.StateSpace(
    lambda theta, s, eps: (theta.a * s[0] + 0.3 * s[1] + theta.q * eps[0], theta.b * s[1] + eps[1]),
    lambda theta, s, eps: (s[0] + theta.r * eps[2], s[0] - s[1] + theta.r * eps[3]),
    {"a": STABLE, "b": STABLE, "q": POSITIVE, "r": POSITIVE},
    initial=(0.0, 0.0),
    shocks=4,
)
LINEAR_TRUTH = {"a": 0.8, "b": 0.5, "q": 0.6, "r": 0.7}


def two_states(a, b, q, r):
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


def four_states(a, b, q, r):
    moves = np.array([[a, 0.3, 0, 0], [0, b, 0, 0], [0, 0, 0.6, -0.5], [0, 0, 0.5, 0.6]])
    loadings = np.array([[1.0, 0, 1, 0], [0, 1, 0, -1]])
    return Linear(moves, np.eye(4, 6) * [[q], [q], [0.5], [0.5]], loadings, r * np.eye(2, 6, 4))


def with_gaps(y, seed=0):
    """Leave out single values here and there, and a run of whole rows."""
    y = np.where(np.random.default_rng(seed).random(y.shape) < 0.1, np.nan, y)
    y[20:26] = np.nan
    return y


def panel(outcome, link):
    return npsml.StateSpace(
        lambda theta, effect, eps: effect,
        lambda theta, effect, eps, x: link(theta.a + theta.b * x[0] + effect),
        {"a": REAL, "b": REAL, "tau": POSITIVE},
        initial=lambda theta, eps: theta.tau * eps[0],
        shocks=1,
        outcomes=outcome,
    )


POISSON_PANEL = panel(npsml.Family("poisson"), math.exp)
LOGIT_PANEL = panel(npsml.Family("binomial"), lambda index: (1, 1 / (1 + math.exp(-index))))
PANEL_TRUTH = {"a": 0.5, "b": 0.6, "tau": 0.9}


def panel_data(model, n_units=150, n_rows=5, seed=0):
    layout = {
        "covariates": np.random.default_rng(seed).normal(size=n_units * n_rows),
        "groups": np.repeat(np.arange(n_units), n_rows),
    }
    return model.simulate(PANEL_TRUTH, n_units * n_rows, **layout, random_seed=seed), layout


def panel_terms(model, y, covariates, groups):
    def log_density(index):
        if model is POISSON_PANEL:
            return y * index - np.exp(index) - special.gammaln(y + 1)
        return special.log_expit((2 * y - 1) * index)

    def terms(a, b, tau):
        return exact_filters.unit_effects(
            lambda z: log_density(a + b * covariates + tau * z), groups
        )

    return terms


def volatility_terms(y, phi, sigma_b, sigma_e):
    def density(value, state, shock):
        return stats.norm.pdf(value, 0, sigma_b * np.exp(state / 2))

    return exact_filters.scalar_state(y, phi, sigma_e, density)


def noisy_terms(y, phi, sigma, noise, covariance=None):
    model = Linear(np.array([[phi]]), np.array([[sigma, 0]]), np.eye(1), np.array([[0, noise]]))
    return exact_filters.kalman(y, model, covariance=covariance).terms


def on_ar1(observe, outcomes=None, shocks=2):
    """Return a model that sees a stationary AR(1) state in its own way."""
    return npsml.StateSpace(
        lambda theta, s, eps: theta.phi * s + theta.sigma * eps[0],
        observe,
        {"phi": STABLE, "sigma": POSITIVE},
        shocks=shocks,
        outcomes=outcomes,
    )


def assert_matches_terms(build, theta, terms, errors=4, n_seeds=6):
    """Check the log-likelihood to Monte Carlo standard errors, and that those are small.

    A twentieth is allowed for the bias of smoothing, which moves no inference.
    """
    values = np.array([build(random_seed=seed)(theta) for seed in range(n_seeds)])
    variance = values.var(ddof=1)
    assert variance < 1
    # The mean of a log-likelihood is low by half its variance.
    miss = values.mean() + variance / 2 - np.sum(terms)
    assert abs(miss) < 0.05 + errors * math.sqrt(variance / n_seeds), (miss, variance)
