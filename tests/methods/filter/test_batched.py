"""A gradient's runs of the grid side by side, against the same runs one at a time."""

import math

import numpy as np
import pytensor
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_npsml as npsml
from benchmarks import exact, hidden_models
from benchmarks.hidden_models import POSITIVE, REAL, STABLE
from pymc_npsml._criterion.core import difference_rule
from pymc_npsml._criterion.public import core_of
from pymc_npsml._methods.filter.engine import FilterEngine
from pymc_npsml._numerics.differences import first_probes
from tests.common import NOISY
from tests.pymc_terms.common import MODES, C, graph

from .common import noisy_terms

Y = hidden_models.with_gaps(NOISY.simulate([0.7, 1, 1], 60, random_seed=1))
GRID = npsml.ParticleFilter(NOISY, Y)


def assert_same_terms(likelihood, theta, wanted=True):
    core = core_of(likelihood)
    theta = np.array([theta], float)
    rule = difference_rule(core, wanted, forward=True)
    batched = core.terms_batched(core.data.table, theta, rule)
    for probe in [*first_probes(theta, rule, 4)[0], 1.01 * theta[0]]:
        np.testing.assert_allclose(batched(probe[None]), core.terms(probe[None]), 0, 1e-10)


@given(st.floats(-0.95, 0.95), st.floats(0.4, 4), st.floats(0.02, 4))
def test_any_parameters_get_the_same_terms(phi, sigma, noise):
    assert_same_terms(GRID, [phi, sigma, noise])


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.07, 0.1])
def test_the_terms_are_the_same_where_a_crowded_grid_starts_to_fade(noise):
    likelihood = npsml.ParticleFilter(NOISY, NOISY.simulate([0.85, 1, 0.08], 60, random_seed=1))
    phis = 1 - np.geomspace(0.3, 0.01, 120)
    shares = [likelihood.report([phi, 1, noise]).grid_share.iloc[0] for phi in phis]
    assert shares[0] == 1 > shares[-1]
    for phi in phis:
        assert_same_terms(likelihood, [phi, 1, noise])


def test_a_panel_of_counts_gets_the_same_terms():
    y, layout = hidden_models.panel_data(hidden_models.POISSON_PANEL, 20, 4)
    likelihood = npsml.ParticleFilter(hidden_models.POISSON_PANEL, y, **layout)
    assert_same_terms(likelihood, list(hidden_models.PANEL_TRUTH.values()))


@pytest.mark.parametrize("wanted", [True, [True, False, True, True]])
def test_a_nonlinear_state_with_two_columns_and_a_covariate_gets_the_same_terms(wanted):
    model = npsml.StateSpace(
        lambda theta, s, x, eps: theta.phi * math.tanh(s) + theta.b * x[0] + theta.sigma * eps[0],
        lambda theta, s, eps: (s + theta.noise * eps[1], math.exp(s / 4) * eps[2]),
        {"phi": STABLE, "b": REAL, "sigma": POSITIVE, "noise": POSITIVE},
        shocks=3,
    )
    theta = [0.8, 0.5, 0.7, 1.0]
    x = np.sin(np.arange(50.0))
    y = hidden_models.with_gaps(model.simulate(theta, 50, covariates=x, random_seed=2))
    likelihood = npsml.ParticleFilter(model, y, covariates=x, groups=np.arange(50) // 25)
    assert (likelihood.report(theta).grid_share == 1).all()
    assert_same_terms(likelihood, theta, wanted)


def test_a_state_that_wanders_out_of_the_frame_gets_the_same_terms():
    model = npsml.StateSpace(
        lambda theta, s, eps: s + theta.drift + theta.sigma * eps[0],
        lambda theta, s, eps: s + theta.noise * eps[1],
        {"drift": REAL, "sigma": POSITIVE, "noise": POSITIVE},
        shocks=2,
        burn_in=0,
    )
    likelihood = npsml.ParticleFilter(model, model.simulate([50, 1, 2], 100, random_seed=3))
    assert (likelihood.report([50, 1, 2]).grid_share == 1).all()
    assert_same_terms(likelihood, [50, 1, 2])


@pytest.mark.slow
@MODES
def test_the_ops_gradient_is_kalmans_on_the_grid_and_where_particles_take_over(mode):
    theta, *outputs = graph(GRID)
    function = pytensor.function([theta], outputs, mode=mode)
    for point, tolerance in [([0.7, 1, 1], 1e-4), ([1e-6, 1, 1], 1e-4), ([0.7, 1, 0.02], 0.01)]:
        value, gradient = function([point])
        scores = exact.scores(lambda *values: noisy_terms(Y, *values), point)
        errors = (gradient[0] - scores.sum(axis=0)) / np.linalg.norm(scores, axis=0)
        assert value == pytest.approx(GRID(point), abs=1e-9)
        assert np.abs(errors).max() < tolerance  # in standard deviations of the score


def test_a_value_and_its_gradient_need_no_other_run(monkeypatch):
    likelihood = npsml.ParticleFilter(NOISY, Y)
    core = core_of(likelihood)
    core.options = {**core.options, "differences": "forward"}
    theta, *outputs = graph(likelihood)
    function = pytensor.function([theta], outputs, mode=C)
    expected = likelihood.gradient([0.7, 1, 1])
    monkeypatch.delattr(FilterEngine, "run")
    np.testing.assert_allclose(function([[0.7, 1, 1]])[1][0], expected, atol=1e-5)
