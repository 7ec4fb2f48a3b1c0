"""Tests, profiles and information criteria, against least squares."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import pymc_npsml as npsml
from pymc_npsml import draws
from pymc_npsml._inference.irregular import is_regular
from pymc_npsml._inference.result import estimate_of

from ..common import AR1, POSITIVE, REAL, ar_data, assert_mean

Y = ar_data(200)
X, N = np.column_stack([np.ones(199), Y[:-1]]), 199
BETA = np.linalg.lstsq(X, Y[1:])[0]
E = Y[1:] - X @ BETA


@pytest.fixture(scope="module")
def result():
    return npsml.fit(npsml.NPSML(AR1, Y))


def ratio(rho):
    """The exact likelihood-ratio statistic for a value of rho."""
    return N * math.log(np.var(Y[1:] - rho * Y[:-1]) / E.var())


def test_tests_profiles_and_information_criteria(result):
    assert result.lr_test({"rho": 0.5}).statistic == pytest.approx(ratio(0.5), rel=0.005)
    held = npsml.fit(result.criterion, fixed={"rho": 0.5})
    assert held.std_errors.isna().tolist() == [False, True, False]
    assert result.lr_test(held).pvalue == pytest.approx(stats.chi2.sf(ratio(0.5), 1), rel=0.02)
    assert held.aic - result.aic == pytest.approx(ratio(0.5) - 2, abs=0.02)
    assert result.bic - result.aic == pytest.approx(3 * (math.log(N) - 2))
    wald = (BETA[1] - 0.5) ** 2 / (E.var() * np.linalg.inv(X.T @ X)[1, 1])
    for null in ({"rho": 0.5}, lambda theta: 2 * theta.rho - 1):
        assert result.wald_test(null).statistic == pytest.approx(wald, rel=0.01)
    ends = [optimize.brentq(lambda rho: ratio(rho) - 3.841459, BETA[1], end) for end in (0, 1)]
    np.testing.assert_allclose(result.conf_int(method="profile").loc["rho"], ends, atol=1e-3)
    np.testing.assert_allclose(
        result.profile("rho", [0.4, 0.7])["test statistic"], [ratio(0.4), ratio(0.7)], 0.01
    )


def test_what_would_be_wrong_for_a_distance_is_refused():
    sne = npsml.SNE(AR1, Y, n_sim=16)
    with pytest.raises(ValueError, match="would be wrong"):
        npsml.fit(sne, cov="hessian")
    found = npsml.fit(sne)
    with pytest.raises(TypeError, match="full likelihood"):
        _ = found.aic
    with pytest.raises(TypeError, match="moment conditions"):
        found.j_test()
    null = {"rho": found.params["rho"] - found.std_errors["rho"]}
    assert found.lr_test(null).statistic == pytest.approx(1, rel=0.25)


def regression_with_signs(x, coefficients):
    """Fit slopes that cannot be negative, to data whose least squares are these coefficients."""
    noise = np.random.default_rng(0).standard_normal(len(x))
    y = x @ coefficients + noise - x @ np.linalg.lstsq(x, noise)[0]
    model = npsml.Transition(
        lambda theta, x, eps: theta.a * x[0] + theta.b * x[1] + eps[0],
        {"a": (0, None), "b": (0, None)},
        lags=0,
    )
    with warnings.catch_warnings(action="ignore", category=npsml.SimulationWarning):
        return npsml.fit(npsml.NPSML(model, y, covariates=x))


DESIGN = np.column_stack([np.ones(100), np.linspace(0, 2, 100)])


def test_a_null_on_a_bound_has_half_the_p_value():
    result = regression_with_signs(DESIGN, [0.3, 1.0])
    z = 0.3 / math.sqrt(np.linalg.inv(DESIGN.T @ DESIGN)[0, 0])
    for test in (result.lr_test, result.wald_test):
        # A fit ends within 0.01 standard errors of the maximum.
        assert stats.norm.isf(test({"a": 0}).pvalue) == pytest.approx(z, abs=0.01)
    both = result.lr_test({"a": 0, "b": 1.1})
    assert both.pvalue == pytest.approx(stats.chi2.sf(both.statistic, [1, 2]).mean())
    assert regression_with_signs(DESIGN, [-0.3, 1.0]).lr_test({"a": 0}).pvalue == 1


@pytest.mark.parametrize("coefficients", [[0.1, 0.1], [-0.05, 0.2]], ids=["inside", "on a bound"])
def test_a_null_on_two_bounds_has_the_simulated_p_value(coefficients):
    test = regression_with_signs(DESIGN, coefficients).lr_test({"a": 0, "b": 0})
    samples = np.random.default_rng(1).standard_normal((20_000, 100))
    exceeds = [y @ y - optimize.nnls(DESIGN, y)[1] ** 2 >= test.statistic for y in samples]
    assert_mean(exceeds, test.pvalue)


def test_walds_test_of_a_scale_at_zero_has_the_exact_p_value():
    model = npsml.Transition(
        lambda theta, x, eps: np.sqrt(1 + theta.tau**2) * eps[0], {"tau": (0, None)}, lags=0
    )
    y = np.random.default_rng(0).standard_normal(2000)
    y *= np.sqrt(1.04 / np.mean(y**2))
    test = npsml.fit(npsml.NPSML(model, y)).wald_test({"tau": 0})
    assert test.pvalue == pytest.approx(stats.chi2.sf(2000 * 1.04, 2000), rel=0.05)


def test_a_robust_joint_test_with_a_bound_agrees_with_the_plain_one_if_the_model_is_right():
    x = np.column_stack([np.ones(4000), np.linspace(0, 2, 4000)])
    plain = regression_with_signs(x, [0.06, 1.0])
    robust = npsml.fit(plain.criterion, cov="sandwich")
    null = {"a": 0, "b": 1.03}
    # The two covariances differ by about 3%.
    assert robust.lr_test(null).pvalue == pytest.approx(plain.lr_test(null).pvalue, rel=0.15)


def assert_simulated(pvalue, exact):
    """A p-value from samples that end at the tenth excess has a relative error of a third."""
    assert abs(math.log(pvalue / exact)) < 3 * math.sqrt((1 - exact) / 10)


def test_a_unit_root_has_the_p_value_of_dickey_and_fuller():
    model = npsml.Transition(
        lambda theta, x, eps: theta.c + theta.rho * x[0] + eps[0], {"c": REAL, "rho": REAL}
    )

    def statistic(y):
        moves = np.diff(y)
        return np.corrcoef(y[:-1], moves)[0, 1] ** 2 * moves.var() * moves.size

    walks = np.random.default_rng(0).standard_normal((2000, 300)).cumsum(axis=1)
    y = min(walks[:50], key=lambda y: abs(statistic(y) - 5))  # chi-squared would give 0.025
    result = npsml.fit(npsml.NPSML(model, y))
    exact = np.mean([statistic(walk) > statistic(y) for walk in walks[50:]])
    for test in (result.lr_test, result.wald_test):
        assert_simulated(test({"rho": 1}).pvalue, exact)

    # A function's test compares the estimates themselves.
    def slope(y):
        return abs(np.polyfit(y[:-1], np.diff(y), 1)[0])

    exact = np.mean([slope(walk) > slope(y) for walk in walks[50:]])
    assert_simulated(result.wald_test(lambda theta: theta.rho - 1).pvalue, exact)


def test_a_function_that_puts_a_parameter_on_its_bound_has_the_one_sided_p_value():
    y = np.random.default_rng(0).standard_normal(100)
    model = npsml.Transition(lambda theta, x, eps: theta.m + eps[0], {"m": POSITIVE}, lags=0)
    result = npsml.fit(npsml.NPSML(model, y - y.mean() + 0.06))
    assert_simulated(result.wald_test(lambda theta: 2 * theta.m).pvalue, stats.norm.sf(0.6))


def test_the_simulator_shows_an_irregular_null_of_a_criterion_without_scores():
    def advance(theta, state, eps):
        jump = draws.poisson(eps[1], theta.size) if eps[2] < theta.rate else 0.0
        return np.round(theta.rho * state + 3 * eps[0]) + jump

    params = {"rho": (0, 1.1), "rate": (0, 1), "size": POSITIVE}
    model = npsml.StateSpace(
        advance,
        lambda theta, state, eps: state + eps[3],
        params,
        0.0,
        ["normal", "uniform", "uniform", "normal"],
        burn_in=0,
    )
    lik = npsml.ParticleFilter(model, model.simulate([0.9, 0.1, 2.0], 200, random_seed=0))
    with pytest.warns(npsml.SimulationWarning, match="max_time"):
        fitted = estimate_of(npsml.fit(lik, [0.9, 0.1, 2.0], max_time=1e-3))
    estimate = replace(fitted, theta=np.array([0.9, 0.1, 2.0]), cov=np.diag([0.03, 0.03, 0.5]) ** 2)
    inside = np.zeros(3, bool)
    assert is_regular(estimate, np.array([0.8, 0.1, 2.0]), inside)
    assert not is_regular(estimate, np.array([0.9, 0.0, 2.0]), inside)
    assert not is_regular(estimate, np.array([1.0, 0.001, 2.0]), inside)


def test_a_distance_has_a_simulated_p_value_at_a_null_that_hides_a_parameter():
    def step(theta, x, eps):
        return theta.a * math.tanh(theta.b * x[0]) + eps[0]

    model = npsml.Transition(step, {"a": (-3, 3), "b": (0.3, 3)})
    result = npsml.fit(npsml.SNM(model, model.simulate([1.0, 1.0], 500, random_seed=0)))
    assert result.lr_test({"a": 0}, n_boot=9).pvalue == 0.1


def test_a_null_that_leaves_a_frequency_unidentified_has_the_simulated_p_value():
    def wave(theta, x, eps):
        return theta.m + theta.a * math.cos(theta.w * x[0]) + eps[0]

    t = np.linspace(0, 1, 100)
    waves = np.cos(np.outer(np.linspace(3, 30, 500), t))
    waves -= waves.mean(axis=1, keepdims=True)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    samples = np.random.default_rng(0).standard_normal((5000, 100))
    statistics = ((samples @ waves.T) ** 2).max(axis=1)
    y = samples[np.abs(statistics - 5).argmin()]  # chi-squared would give 0.025
    model = npsml.Transition(wave, {"m": REAL, "a": REAL, "w": (3, 30)}, lags=0)
    level = npsml.Transition(lambda theta, x, eps: theta.m + eps[0], {"m": REAL}, lags=0)
    result = npsml.fit(npsml.NPSML(model, y, covariates=t))
    for null in ({"a": 0}, npsml.fit(npsml.NPSML(level, y))):
        test = result.lr_test(null)
        assert_simulated(test.pvalue, np.mean(statistics > test.statistic))


def test_a_smaller_model_at_a_regular_point_has_the_chi_squared_p_value(result):
    half = npsml.Transition(
        lambda theta, x, eps: theta.c + 0.5 * x[0] + theta.s * eps[0], {"c": REAL, "s": POSITIVE}
    )
    test = result.lr_test(npsml.fit(npsml.NPSML(half, Y)))
    assert test.pvalue == pytest.approx(stats.chi2.sf(ratio(0.5), 1), rel=0.02)
