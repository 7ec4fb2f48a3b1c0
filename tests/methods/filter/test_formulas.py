"""Rows whose density comes from the graph's formulas, against Kalman's filter and quadrature."""

import functools
import math

import numpy as np
import pytest
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks.exact_filters import scalar_state
from benchmarks.hidden_models import POSITIVE, STABLE

from .common import assert_matches_terms, on_ar1

THETA = [0.8, 0.5]


def ar1_covariance(n, phi, sigma):
    return sigma**2 / (1 - phi**2) * phi ** np.abs(np.subtract.outer(range(n), range(n)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "particles", "bootstrap"])
def test_a_hurdle_has_an_atom_and_a_density(method):
    def observe(theta, s, eps):
        return math.exp(s + 0.5 * eps[1]) if eps[2] < s else 0.0

    def density(value, s, shock):
        size = stats.lognorm.pdf(value, 0.5, scale=np.exp(s))
        return special.ndtr(s) * size if value else special.ndtr(-s)

    model = on_ar1(observe, shocks=3)
    y = model.simulate(THETA, 40, random_seed=1)
    build = functools.partial(npsml.ParticleFilter, model, y, method=method)
    assert_matches_terms(build, THETA, scalar_state(y, *THETA, density))


@pytest.mark.slow
def test_many_columns_with_gaps_are_weighed_apart():
    loadings = np.linspace(0.5, 1.5, 9)
    model = on_ar1(
        lambda theta, s, eps: tuple(b * s + eps[1 + k] for k, b in enumerate(loadings)), shocks=10
    )
    y = np.array(model.simulate(THETA, 60, random_seed=2))
    y[np.random.default_rng(0).random(y.shape) < 0.4] = np.nan
    covariance = np.kron(ar1_covariance(60, *THETA), np.outer(loadings, loadings)) + np.eye(y.size)
    seen = ~np.isnan(y.ravel())
    exact = stats.multivariate_normal.logpdf(y.ravel()[seen], cov=covariance[np.ix_(seen, seen)])
    assert_matches_terms(functools.partial(npsml.ParticleFilter, model, y), THETA, exact)


@pytest.mark.slow
def test_a_missing_lag_is_drawn_beside_a_formula():
    model = npsml.StateSpace(
        lambda theta, s, eps: theta.phi * s + theta.sigma * eps[0],
        lambda theta, s, eps, x: 0.5 * x[0] + s + 0.7 * eps[1],
        {"phi": STABLE, "sigma": POSITIVE},
        initial=lambda theta, eps: theta.sigma / math.sqrt(1 - theta.phi**2) * eps[0],
        burn_in=0,
        lags=1,
    )
    y = np.array(model.simulate(THETA, 31, random_seed=3))
    y[[7, 8, 20]] = np.nan
    spread = np.linalg.inv(np.eye(30) - 0.5 * np.eye(30, k=-1))
    covariance = spread @ (ar1_covariance(30, *THETA) + 0.49 * np.eye(30)) @ spread.T
    seen = ~np.isnan(y[1:])
    residuals = (y[1:] - 0.5 * y[0] * spread[:, 0])[seen]
    exact = stats.multivariate_normal.logpdf(residuals, cov=covariance[np.ix_(seen, seen)])
    assert_matches_terms(functools.partial(npsml.ParticleFilter, model, y), THETA, exact)
