"""SNE, against exact answers."""

import functools

import numpy as np
import pytest
from scipy import stats

import pymc_npsml as npsml
from benchmarks import exact

from ..common import AR1, AR_TRUTH, ar_data, ar_terms
from .sampling import assert_near_mle

SERIES = ar_data(600)


def kernels(grid, points, h):
    return stats.norm.pdf(grid[:, None], points, h)


def fade_in(density, at_the_data):
    """Return the trimming: 1 above the 2% quantile of the density, and 0 under half of that."""
    x = np.clip(2 * density / np.quantile(at_the_data, 0.02) - 1, 0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)


def exact_distance(theta, kind, weights, h):
    """Return Altissimo and Mele's eq. 12 or 28 for an AR(1), whose smoothed densities are normal.

    Arrays have the lag down their rows, and the observation along them.
    """
    lag, now = SERIES[:-1], SERIES[1:]
    grid = np.linspace(-5, 6, 221)
    joint = kernels(grid, lag, h) @ kernels(grid, now, h).T / lag.size
    marginal = kernels(grid, lag, h).mean(axis=1, keepdims=True)
    w = fade_in(joint, (kernels(lag, lag, h) * kernels(now, now, h)).mean(axis=1))

    mu, rho, sigma = theta
    mean = mu / (1 - rho)
    cov = sigma**2 / (1 - rho**2) * np.array([[1, rho], [rho, 1]]) + h**2 * np.eye(2)
    model = stats.multivariate_normal.pdf(np.dstack(np.meshgrid(grid, grid)), [mean, mean], cov)

    data = joint
    if kind == "conditional":
        data = joint / marginal
        model /= stats.norm.pdf(grid, mean, np.sqrt(cov[0, 0]))[:, None]
        w *= fade_in(marginal, kernels(lag, lag, h).mean(axis=1)) ** 2
    w *= {"efficient": joint / data**2, "density": joint, "uniform": 1.0}[weights]
    return -lag.size / 2 * np.sum(w * (model - data) ** 2) / np.sum(w * data**2)


@pytest.mark.parametrize("weights", ["efficient", "density", "uniform"])
@pytest.mark.parametrize("kind", ["conditional", "joint"])
def test_the_distance_is_its_formula(kind, weights):
    theta = [0.4, 0.4, 1.0]
    options = {"kind": kind, "weights": weights, "bandwidth": 0.3, "n_sim": 256}
    found = [npsml.SNE(AR1, SERIES, **options, random_seed=seed)(theta) for seed in range(8)]
    expected = exact_distance(theta, kind, weights, 0.3)
    # The package's nodes are a bandwidth apart, which is coarse for the edge of the trimming.
    quadrature_error = 0.02 * abs(expected)
    assert abs(np.mean(found) - expected) < 4 * stats.sem(found) + quadrature_error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model has persistent volatility")
def test_stochastic_volatility_from_a_far_start_and_in_other_units():
    model = npsml.models.stochastic_volatility()
    truth = {"phi": 0.95, "sigma_b": 0.025, "sigma_e": 0.26}
    y = model.simulate(truth, 1000, random_seed=1)
    result = npsml.fit(npsml.SNE(model, y), {"phi": 0.0, "sigma_b": 1.0, "sigma_e": 2.0})
    assert_near_mle(result, functools.partial(exact.stochastic_volatility, y), truth, most=3)
    near = npsml.fit(result.criterion, truth)
    assert ((near.params - result.params).abs() < 0.05 * result.std_errors).all()
    scaled = npsml.fit(npsml.SNE(model, 1e6 * y))
    assert ((scaled.params / [1, 1e6, 1] - result.params).abs() < 0.05 * result.std_errors).all()


def test_the_papers_mean_of_ratios_warns_of_its_errors():
    sne = npsml.SNE(AR1, SERIES, pooled=False, n_sim=8, bandwidth="amse")
    with pytest.warns(npsml.SimulationWarning, match="pooled=False"):
        result = npsml.fit(sne, AR_TRUTH)
    best = exact.mle(functools.partial(ar_terms, SERIES), list(AR_TRUTH.values()))
    assert (np.abs(result.params - best.params) < 3 * best.std_errors).all()
