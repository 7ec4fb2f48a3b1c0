"""Exact likelihoods, and a check against them, that the filter's tests share."""

import math

import numpy as np
from scipy import stats

import pymc_npsml as npsml
from benchmarks import exact_filters
from benchmarks.exact_filters import Linear
from benchmarks.hidden_models import POSITIVE, STABLE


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


def assert_matches_terms(build, theta, terms, errors=4, n_seeds=12):
    """Check the log-likelihood to Monte Carlo standard errors, and that those are small.

    A twentieth is allowed for the bias of smoothing, which moves no inference.
    """
    values = np.array([build(random_seed=seed)(theta) for seed in range(n_seeds)])
    variance = values.var(ddof=1)
    assert variance < 1
    # The mean of a log-likelihood is low by half its variance.
    miss = values.mean() + variance / 2 - np.sum(terms)
    assert abs(miss) < 0.05 + errors * math.sqrt(variance / n_seeds), (miss, variance)
