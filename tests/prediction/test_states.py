"""Draws of hidden states, beside Kalman's filter and smoother."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks import exact_filters, hidden_models
from tests.common import AR1, NOISY, NOISY_TRUTH, ar_data

N = 4000  # draws, whose own error is a sixth of the tolerances


def assert_moments(draws, means, variances, axis=0):
    """Check means to a tenth of a standard deviation, and those to a tenth of themselves."""
    draws = np.asarray(draws)
    sds = np.sqrt(variances)
    assert (np.abs(draws.mean(axis) - means) / sds).max() < 0.1
    np.testing.assert_allclose(draws.std(axis), np.broadcast_to(sds, means.shape), rtol=0.1)


@functools.cache
def linear_fit(n_states):
    model, linear = {
        2: (hidden_models.TWO_STATES, hidden_models.two_states),
        4: (hidden_models.FOUR_STATES, hidden_models.four_states),
    }[n_states]
    y = hidden_models.with_gaps(model.simulate(hidden_models.LINEAR_TRUTH, 100, random_seed=1))
    result = npsml.fit(npsml.ParticleFilter(model, y), fixed={"a": 0.8, "b": 0.5, "r": 0.7})
    return result, linear(*result.params), y


@pytest.mark.slow
@pytest.mark.parametrize("n_states", [2, 4])
@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_linear_states(n_states, kind):
    result, linear, y = linear_fit(n_states)
    filtered = exact_filters.kalman(y, linear)
    means, covariances = (
        filtered[1:] if kind == "filtered" else exact_filters.smooth(filtered, linear)
    )
    draws = npsml.states(result, kind=kind, n_draws=N)
    assert draws.dims == ("draw", "row", "component")
    assert_moments(draws, means, np.diagonal(covariances, axis1=1, axis2=2))


def test_smoothed_draws_are_whole_paths():
    y = NOISY.simulate([0.95, 0.3, 1.0], 60, random_seed=2)
    result = npsml.fit(npsml.ParticleFilter(NOISY, y), fixed={"phi": 0.95, "sigma": 0.3})
    prior = 0.09 / (1 - 0.95**2) * 0.95 ** np.abs(np.arange(60) - np.arange(60)[:, None])
    gain = prior @ np.linalg.inv(prior + result.params["noise"] ** 2 * np.eye(60))
    change = np.diff(np.eye(60), axis=0)
    variances = np.diag(change @ (prior - gain @ prior) @ change.T)
    paths = npsml.states(result, n_draws=N)[:, :, 0]
    assert_moments(np.diff(paths), change @ gain @ y, variances)


def test_smoothed_volatility():
    model = npsml.models.stochastic_volatility()
    y = model.simulate(hidden_models.VOLATILITY_TRUTH, 150, random_seed=3)
    result = npsml.fit(npsml.ParticleFilter(model, y), fixed={"phi": 0.95, "sigma_e": 0.25})
    h = np.linspace(-5, 5, 201)
    moves = special.softmax(-(((h - 0.95 * h[:, None]) / 0.25) ** 2) / 2, axis=1)
    fits = stats.norm.pdf(y[:, None], 0, result.params["sigma_b"] * np.exp(h / 2))
    forward = [stats.norm.pdf(h, 0, 0.25 / np.sqrt(1 - 0.95**2)) * fits[0]]
    backward = [np.ones(h.size)]
    for t in range(1, y.size):
        forward.append(forward[-1] @ moves * fits[t])
        backward.append(moves @ (backward[-1] * fits[-t]))
    mass = np.multiply(forward, backward[::-1])
    mass /= mass.sum(axis=1, keepdims=True)
    draws = npsml.states(result, n_draws=N)[:, :, 0]
    assert_moments(draws, mass @ h, mass @ h**2 - (mass @ h) ** 2)


def test_a_units_effect_is_one_draw_for_all_its_rows():
    y, layout = hidden_models.panel_data(hidden_models.POISSON_PANEL, 20, 4)
    layout["groups"] = pd.Series(layout["groups"]).map("clinic {}".format)
    result = npsml.fit(npsml.ParticleFilter(hidden_models.POISSON_PANEL, y, **layout))
    a, b, tau = result.params
    effects = tau * np.linspace(-8, 8, 801)[:, None]
    rows = stats.poisson.logpmf(y, np.exp(a + b * layout["covariates"] + effects))
    mass = special.softmax(rows.reshape(-1, 20, 4).sum(axis=2) - (effects / tau) ** 2 / 2, axis=0)
    means = (mass * effects).sum(axis=0)
    draws = npsml.states(result, n_draws=N)[:, :, 0]
    assert list(draws.unit[3:5]) == ["clinic 0", "clinic 1"]
    np.testing.assert_allclose(draws[:, ::4], draws[:, 3::4], atol=1e-6)
    assert_moments(draws[:, ::4], means, (mass * effects**2).sum(axis=0) - means**2)


def test_a_state_that_the_data_determines_has_no_spread():
    model = npsml.models.garch()
    y = pd.Series(model.simulate([0.0, 0.1, 0.15, 0.75], 300, random_seed=4))
    y.index = pd.bdate_range("2020-01-01", periods=300)
    result = npsml.fit(npsml.ParticleFilter(model, y), fixed={"mu": 0, "alpha": 0.15, "beta": 0.75})
    variances = [result.params["omega"] / 0.1]
    for value in y[:-1]:
        variances.append(result.params["omega"] + 0.15 * value**2 + 0.75 * variances[-1])
    draws = npsml.states(result, n_draws=3)[:, :, 0]
    assert draws.indexes["row"].equals(y.index)
    np.testing.assert_allclose(draws, [variances] * 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* moves mu by about")
def test_a_hidden_variance_is_found_and_stays_positive():
    model = npsml.models.heston(substeps=2)
    truth = {"mu": 0.05, "kappa": 4.0, "level": 0.04, "xi": 0.5, "rho": -0.7}
    y = model.simulate(truth, 200, dt=1 / 252, random_seed=5)
    y[50:53] = np.nan
    held = {name: value for name, value in truth.items() if name != "mu"}
    result = npsml.fit(npsml.ParticleFilter(model, y, dt=1 / 252, n_sim=2048), fixed=held)
    draws = npsml.states(result, n_draws=500).to_numpy()
    np.testing.assert_allclose(draws[:, 53:, 0], [y[53:]] * 500, atol=1e-6)
    assert (draws[:, :, 1] > 0).all()
    # Given the right paths, returns over their volatility are standard normal.
    shocks = np.diff(draws[:, :, 0]) / np.sqrt((draws[:, 1:, 1] + draws[:, :-1, 1]) / 2 / 252)
    assert (shocks**2).mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 199))


def test_a_fit_by_another_method_has_states_too():
    y = NOISY.simulate(NOISY_TRUTH, 300, random_seed=6)
    result = npsml.fit(npsml.SNE(NOISY, y))
    phi, sigma, noise = result.params
    linear = exact_filters.Linear(*map(np.atleast_2d, (phi, [sigma, 0], 1.0, [0, noise])))
    _, means, covariances = exact_filters.kalman(y, linear)
    assert_moments(npsml.states(result, kind="filtered", n_draws=N), means, covariances[:, 0])


def test_a_model_without_a_hidden_state_is_refused():
    with pytest.raises(TypeError, match="Transition has no hidden state"):
        npsml.states(npsml.fit(npsml.NPSML(AR1, ar_data(50))))
