"""What holds of the filter at any parameters."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_npsml as npsml
from benchmarks import exact, exact_filters, hidden_models
from benchmarks.hidden_models import LEVERAGE, LEVERAGE_TRUTH, LINEAR_TRUTH, TWO_STATES
from tests.common import NOISY

from .common import noisy_terms

Y = NOISY.simulate([0.7, 1, 1], 40, random_seed=1)
PAIRS = hidden_models.with_gaps(TWO_STATES.simulate(LINEAR_TRUTH, 40, random_seed=2))
GRID = npsml.ParticleFilter(NOISY, Y)
PARTICLES = npsml.ParticleFilter(TWO_STATES, PAIRS)
PERSISTENCE = st.floats(-0.95, 0.95)
SCALES = st.floats(0.4, 4)


@given(PERSISTENCE, SCALES, SCALES)
def test_a_grid_is_kalmans_filter(phi, sigma, noise):
    found = GRID.pointwise([phi, sigma, noise])
    np.testing.assert_allclose(found, noisy_terms(Y, phi, sigma, noise), atol=1e-3)


@given(PERSISTENCE, PERSISTENCE, SCALES, SCALES)
def test_particles_are_near_kalmans_filter(a, b, q, r):
    expected = exact_filters.kalman(PAIRS, hidden_models.two_states(a, b, q, r)).terms.sum()
    # Far from the data, an error counts beside the fall of the log-likelihood.
    fall = PARTICLES(LINEAR_TRUTH) - expected
    assert PARTICLES([a, b, q, r]) == pytest.approx(expected, abs=0.1 + 0.01 * abs(fall))


@pytest.mark.slow
@given(st.integers(-6, 6), st.sampled_from(["grid", "particles", "bootstrap"]))
def test_units_do_not_matter(power, method):
    def terms(unit):
        likelihood = npsml.ParticleFilter(NOISY, unit * Y, method=method, n_sim=128)
        return likelihood.pointwise([0.7, unit, unit]) + np.log(unit)

    np.testing.assert_allclose(terms(10.0**power), terms(1.0), atol=1e-6)


@pytest.mark.slow
@given(st.integers(3, 39), st.sampled_from(["particles", "bootstrap"]))
def test_a_term_does_not_depend_on_later_rows(n, method):
    whole, part = (
        npsml.ParticleFilter(NOISY, y, method=method, n_sim=128).pointwise([0.7, 1, 1])
        for y in (Y, Y[:n])
    )
    np.testing.assert_allclose(whole[:n], part, atol=1e-12)


@pytest.mark.slow
@given(st.permutations([0, 1, 2] * 8))
def test_a_panel_is_the_sum_of_its_units_however_they_are_interleaved(units):
    units = np.array(units)
    found = npsml.ParticleFilter(NOISY, Y[:24], groups=units).pointwise([0.7, 1, 1])
    for unit in range(3):
        own = units == unit
        np.testing.assert_allclose(found[own], noisy_terms(Y[:24][own], 0.7, 1, 1), atol=1e-4)


@pytest.mark.parametrize("method", ["grid", "particles"])
def test_parameters_may_differ_between_units_and_rows(method):
    units = np.arange(40) // 20
    noise = np.linspace(0.5, 2, 40)
    theta = {"phi": np.array([0.0, 0.0])[units], "sigma": 1.0 + units, "noise": noise}
    found = npsml.ParticleFilter(NOISY, Y, groups=units, method=method).pointwise(theta)
    variances = (1.0 + units) ** 2 + noise**2
    expected = -(np.log(2 * np.pi * variances) + Y**2 / variances) / 2
    np.testing.assert_allclose(found, expected, atol=5e-3)


def test_the_gradient_of_particles_is_the_exact_likelihoods():
    y = LEVERAGE.simulate(LEVERAGE_TRUTH, 200, random_seed=3)
    theta = list(LEVERAGE_TRUTH.values())
    scores = exact.scores(lambda *values: exact_filters.leverage(y, *values), theta)
    error = npsml.ParticleFilter(LEVERAGE, y).gradient(theta) - scores.sum(axis=0)
    assert error @ np.linalg.solve(scores.T @ scores, error) < 0.1**2  # in standard errors


@pytest.mark.slow
def test_the_likelihood_is_smooth_where_particles_take_over_from_the_grid():
    noises = np.geomspace(0.02, 0.3, 400)
    shares = [GRID.report([0.7, 1, noise]).grid_share.iloc[0] for noise in noises[[0, -1]]]
    assert shares == [0, 1]
    errors = [GRID([0.7, 1, noise]) - noisy_terms(Y, 0.7, 1, noise).sum() for noise in noises]
    assert np.abs(np.diff(errors)).max() < 1e-3


@pytest.mark.parametrize("method", ["grid", "particles", "bootstrap"])
def test_threads_and_pickling_change_nothing(method):
    options = {"groups": np.arange(40) % 5, "method": method, "random_seed": 4}
    one, two = (npsml.ParticleFilter(NOISY, Y, **options, threads=n) for n in (1, 2))
    assert one([0.7, 1, 1]) == two([0.7, 1, 1]) == pickle.loads(pickle.dumps(one))([0.7, 1, 1])


@pytest.mark.long
def test_the_bootstrap_filter_is_unbiased_for_the_likelihood():
    values = [
        npsml.ParticleFilter(NOISY, Y[:10], method="bootstrap", n_sim=16, random_seed=seed)(
            [0.7, 1, 1]
        )
        for seed in range(150)
    ]
    ratios = np.exp(values - noisy_terms(Y[:10], 0.7, 1, 1).sum())
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(ratios.size) < 0.5


@pytest.mark.slow
@given(st.floats(0.3, 0.9), st.floats(0.5, 1.5), st.floats(-18, 18))
def test_an_outlier_stays_on_the_grid(phi, noise, outlier):
    y = Y + outlier * (np.arange(Y.size) == 20)
    report = npsml.ParticleFilter(NOISY, y).report([phi, 1, noise])
    assert (report.grid_share == 1).all()
    np.testing.assert_allclose(report.log_density, noisy_terms(y, phi, 1, noise), atol=1e-3)
