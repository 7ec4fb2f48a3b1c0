"""Shocks whose sign does not matter, beside a fixed grid that is given the measurement density."""

import math
import pickle

import numpy as np
import pytest
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks.exact_filters import scalar_state
from pymc_npsml._criterion.public import core_of

from ...common import assert_matches_mle, assert_mean, opaque
from .common import assert_matches_terms, on_ar1

THETA = [0.8, 0.5]
LOG_SQUARE = on_ar1(lambda theta, s, eps: s + math.log(eps[1] ** 2))


def log_square_density(y, s, _):
    return np.exp((y - s - np.exp(y - s)) / 2) / math.sqrt(2 * math.pi)


CASES = {
    "log square": (LOG_SQUARE, log_square_density),
    "square": (
        on_ar1(lambda theta, s, eps: math.exp(s) * eps[1] ** 2),
        lambda y, s, _: stats.chi2.pdf(y, 1, scale=np.exp(s)),
    ),
    "size of Student's t": (
        on_ar1(lambda theta, s, eps: abs(math.exp(s) * eps[1]), shocks=["normal", "t(4)"]),
        lambda y, s, _: 2 * stats.t.pdf(y, 4, scale=np.exp(s)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_filter_has_the_exact_likelihood(name):
    model, density = CASES[name]
    y = model.simulate(THETA, 100, random_seed=2)
    terms = scalar_state(y, *THETA, density)
    likelihood = npsml.ParticleFilter(model, y)
    assert likelihood.method == "grid"
    # A slope's central difference is off by (2 z step)**2 / 6: at z = -5, that is 1.7e-3.
    np.testing.assert_allclose(likelihood.pointwise(THETA), terms, atol=2e-3)
    assert pickle.loads(pickle.dumps(likelihood))(THETA) == likelihood(THETA)
    for method in ("particles", "bootstrap"):

        def build(random_seed, method=method):
            return npsml.ParticleFilter(model, y, method=method, random_seed=random_seed)

        assert_matches_terms(build, THETA, terms)


@pytest.mark.slow
def test_a_fit_of_log_squared_returns_is_exact_even_with_a_return_near_zero():
    y = LOG_SQUARE.simulate(THETA, 500, random_seed=3)
    y[200] = -40.0
    with pytest.warns(npsml.SimulationWarning, match="row 200"):
        result = npsml.fit(npsml.ParticleFilter(LOG_SQUARE, y))
    assert_matches_mle(result, lambda *theta: scalar_state(y, *theta, log_square_density), THETA)


@pytest.mark.slow
def test_a_forecast_has_the_models_law():
    y = LOG_SQUARE.simulate(THETA, 200, random_seed=4)
    result = npsml.fit(npsml.ParticleFilter(LOG_SQUARE, y), fixed={"phi": 0.0})
    mean_of_log_square = special.digamma(0.5) + math.log(2)
    assert_mean(npsml.forecast(result, 2, n_draws=4000).to_numpy(), mean_of_log_square)


@pytest.mark.slow
def test_a_fold_that_an_opaque_function_has_only_at_the_estimates_is_reported():
    model = on_ar1(opaque(lambda t, s, e: s + e[1] + (0.5 * e[1] ** 2 if t.phi > 0.95 else 0.0)))
    y = model.simulate([0.98, 0.3], 200, random_seed=5)
    notes = core_of(npsml.ParticleFilter(model, y)).notes(np.array([[0.98, 0.3]]))
    assert "both rises and falls with eps[1]" in " ".join(notes)


@pytest.mark.slow
def test_a_shock_that_an_opaque_step_reads_only_at_the_datas_level_is_reported():
    model = npsml.StateSpace(
        opaque(lambda t, s, e: t.mu + 0.5 * (s - t.mu) + e[0] + (e[1] if s > 50 else 0.0)),
        lambda theta, s, eps: s + eps[1],
        {"mu": (None, None)},
    )
    y = model.simulate([60.0], 30)
    notes = core_of(npsml.ParticleFilter(model, y)).notes(np.array([[60.0]]))
    assert "eps[1] moves the state too" in " ".join(notes)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_size_of_exactly_zero_has_its_density(unit):
    model = on_ar1(lambda theta, s, eps: unit * math.exp(s) * abs(eps[1]))
    y = model.simulate(THETA, 100, random_seed=6)
    y[40] = 0.0
    terms = scalar_state(y, *THETA, lambda y, s, _: stats.halfnorm.pdf(y, scale=unit * np.exp(s)))
    np.testing.assert_allclose(npsml.ParticleFilter(model, y).pointwise(THETA), terms, atol=2e-3)
