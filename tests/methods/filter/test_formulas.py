"""Rows whose density comes from the graph's formulas, against Kalman's filter and quadrature."""

import functools
import math

import numpy as np
import pytest
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks.exact_filters import scalar_state
from benchmarks.hidden_models import POSITIVE, STABLE
from pymc_npsml._criterion.public import core_of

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


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.8, -0.8])
def test_a_column_that_reads_the_states_shock_keeps_its_correlation(rho):
    model = on_ar1(
        lambda theta, s, eps: (s + 0.5 * eps[1], math.exp(rho * eps[0] + 0.5 * eps[2])), shocks=3
    )
    y = np.array(model.simulate(THETA, 40, random_seed=4))
    lags = np.subtract.outer(range(40), range(40))
    cross = np.tril(rho * THETA[1] * THETA[0] ** lags)
    first = ar1_covariance(40, *THETA) + 0.25 * np.eye(40)
    covariance = np.block([[first, cross], [cross.T, (rho**2 + 0.25) * np.eye(40)]])
    logs = np.log(y[:, 1])
    exact = stats.multivariate_normal.logpdf(np.r_[y[:, 0], logs], cov=covariance) - logs.sum()
    assert_matches_terms(functools.partial(npsml.ParticleFilter, model, y), THETA, exact)


@pytest.mark.slow
def test_an_atom_of_some_particles_outweighs_the_density_of_others():
    model = npsml.StateSpace(
        lambda theta, s, eps: s if eps[0] < theta.stay else 1 - s,
        lambda theta, s, eps: s * (0.1 + 0.2 * eps[1]),
        {"stay": (0, 1)},
        initial=0.0,
        shocks=["uniform", "normal"],
        burn_in=0,
    )
    y = np.array(model.simulate([0.8], 60, random_seed=5))
    switches = np.diff(y != 0, prepend=False)
    exact = np.log(np.where(switches, 0.2, 0.8)) + (y != 0) * stats.norm.logpdf(y, 0.1, 0.2)
    assert_matches_terms(functools.partial(npsml.ParticleFilter, model, y), [0.8], exact)


def test_a_reflected_component_is_not_solved_for_near_its_end():
    process = npsml.Diffusion(
        lambda theta, y, t: theta.level - y,
        lambda theta, y, t: 1.0,
        {"level": POSITIVE},
        initial=1.0,
        support=(0, None),
    )
    for level, has_kernel in [(0.1, True), (20.0, False)]:
        y = process.simulate([level], 110, dt=1.0)[10:]
        assert core_of(npsml.ParticleFilter(process.observed_as(0), y)).has_kernel is has_kernel
