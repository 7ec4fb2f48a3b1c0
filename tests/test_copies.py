"""Hidden states, simulated copies of a data set, and the kernel sums over them."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_npsml as npsml
from pymc_npsml._numerics.gauss_transform import direct_sums, gauss_sums
from pymc_npsml._numerics.long_run import long_run_variance

from .common import AR1, NOISY, NOISY_TRUTH, POSITIVE, REAL, assert_mean


def copies(model, theta, data, n=4000, dt=None, covariates=None, groups=None):
    data = model._read(data, dt, covariates, groups)
    values = model._parameters.matrix(theta)
    return model._copies(values, np.array(data.table), data.usual_dt, n, np.random.default_rng(0))


def test_a_state_space_has_its_exact_autocovariances():
    y = copies(NOISY, NOISY_TRUTH, np.zeros(3))[0]
    for lag, expected in enumerate([1 / 0.36 + 1, 0.8 / 0.36, 0.64 / 0.36]):
        assert_mean(y[0] * y[lag], expected)


def test_both_functions_see_one_shock_and_the_new_state():
    model = npsml.StateSpace(
        lambda t, s, e: (e[0], s[1] + t.a),
        lambda t, s, e: (s[0] - e[0], s[1]),
        {"a": REAL},
        shocks=1,
        burn_in=2,
    )
    y = model.simulate({"a": 1.0}, 4, groups=["u", "v", "u", "v"])
    np.testing.assert_array_equal(y, [[0, 3], [0, 3], [0, 4], [0, 4]])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).simulate([2.0], 1), [[0, 6]])


@pytest.mark.parametrize(
    ("advance", "options", "message"),
    [
        (lambda t, s, e: s + e[2], {}, r"eps\[2\]"),
        (lambda t, s, e: t.b * s, {}, "theta.b"),
        (lambda t, s, e: s[0], {"initial": (0.0, 0.0)}, "advance returns 1 value"),
        (lambda t, s, e: s, {"initial": math.nan}, "finite"),
        (lambda t, s: s, {}, "3 arguments"),
    ],
)
def test_faults_of_a_state_space_are_named(advance, options, message):
    with pytest.raises(ValueError, match=message):
        npsml.StateSpace(advance, lambda t, s, e: s, {"a": REAL}, **options)


def test_copies_of_a_transition_start_at_the_data_and_restart_in_each_unit():
    y = copies(AR1, [1.0, 0.5, 2.0], [4.0, 0, 0, np.nan, -2.0, 0], groups=[0, 0, 0, 1, 1, 1])[0]
    assert (y[0] == 4).all()
    assert (y[4] == -2).all()
    assert_mean(y[2], 2.5)
    assert_mean((y[2] - 2.5) ** 2, 5.0)
    assert_mean(y[5], 0.0)


def test_copies_of_a_jump_diffusion_have_its_cumulants():
    theta = {"mu": 0.1, "sigma": 0.2, "intensity": 1.5, "jump_mean": -0.3, "jump_sd": 0.4}
    y = copies(npsml.models.merton(), theta, [1.0, 0, 0], n=20_000, dt=[1.0, 2.0])[0]
    centred = y[2] - (1 + 3 * (0.1 - 1.5 * 0.3))
    assert_mean(centred, 0.0)
    assert_mean(centred**2, 3 * (0.04 + 1.5 * 0.25))
    assert_mean(centred**3, 3 * 1.5 * (-0.027 - 3 * 0.3 * 0.16))


def test_a_diffusion_can_be_seen_through_a_function_of_state_parameters_and_time():
    model = npsml.models.vasicek().observed_as(lambda t, y, time: (t.kappa * y, time))
    y, times = copies(model, [2.0, 0.5, 1.0], np.zeros((3, 2)), dt=[0.25, 0.75])
    np.testing.assert_allclose(times[:, 0], [0, 0.25, 1.0])
    assert_mean(y[0], 1.0)
    assert_mean((y[0] - 1) * (y[2] - 1), 0.25 * math.exp(-0.5))
    with pytest.raises(ValueError, match="initial state"):
        npsml.Diffusion(lambda t, y, _: -y, lambda t, y, _: t.s, {"s": POSITIVE}).observed_as(
            lambda t, y, _: y
        )


def test_the_built_in_volatility_models():
    variance = 0.3**2 / (1 - 0.9**2)
    y = copies(npsml.models.stochastic_volatility(), [0.9, 2.0, 0.3], np.zeros(1))
    assert_mean(y**2, 4 * math.exp(variance / 2))
    y = copies(npsml.models.two_asset_volatility(), [0.9, 2.0, 3.0, 0.3], np.zeros((1, 2)))
    assert_mean(np.abs(y[0] * y[1]), 12 / math.pi * math.exp(variance / 2))
    y = copies(npsml.models.short_rate_volatility(), [3, 0.5, 3, 1, 0.3], np.zeros(2), dt=1 / 52)[0]
    assert_mean(y[0], 6.0)
    assert_mean((y[1] - y[0]) ** 2, 9 / 52 / (1 - 0.045))


@given(st.integers(0, 3), st.integers(1, 300), st.floats(0.2, 30), st.integers(0, 99))
def test_kernel_sums_equal_their_definition(d, n, spread, seed):
    rng = np.random.default_rng(seed)
    points = spread * rng.normal(size=(d, n))
    queries = spread * rng.normal(size=(d, 20))
    values = rng.random((1, n))
    values[0, 0] = np.nan
    kernels = stats.norm.pdf(queries[:, :, None] - points[:, None, 1:]).prod(axis=0)
    exact = np.array([kernels.sum(axis=1), kernels @ values[0, 1:]])
    np.testing.assert_allclose(direct_sums(points, queries, values), exact, 1e-12, 1e-300)
    np.testing.assert_allclose(gauss_sums(points, queries, values), exact, 1e-4, 1e-4)


def test_binned_sums_are_precise_and_smooth():
    rng = np.random.default_rng(0)
    points, queries = 5 * rng.normal(size=(2, 20_000)), 4 * rng.normal(size=(2, 200))
    exact = direct_sums(points, queries, np.empty((0, 20_000)))
    np.testing.assert_allclose(gauss_sums(points, queries), exact, rtol=1e-4)
    shifts = np.linspace(-1, 1, 401)
    path = [gauss_sums(np.full((2, 1), x), np.zeros((2, 1)))[0, 0] for x in shifts]
    bends = (4 * shifts**2 - 2) * np.exp(-(shifts**2)) / (2 * math.pi)
    np.testing.assert_allclose(np.diff(path, 2) / 0.005**2, bends[1:-1], atol=0.01)


@given(st.integers(0, 12), st.integers(0, 99))
def test_the_long_run_variance_is_newey_and_wests(lags, seed):
    rng = np.random.default_rng(seed)
    scores, units = rng.normal(size=(30, 2)), rng.integers(3, size=30)
    expected = 0
    for unit in range(3):
        own, t = scores[units == unit], np.arange((units == unit).sum())
        expected += own.T @ np.maximum(1 - np.abs(t - t[:, None]) / (lags + 1), 0) @ own
    np.testing.assert_allclose(long_run_variance(scores, units, lags), expected, atol=1e-10)
