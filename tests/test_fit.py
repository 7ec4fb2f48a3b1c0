import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_npsml as npsml
from benchmarks import exact

from .common import (
    AR1,
    AR_PARAMS,
    AR_TRUTH,
    CIR_TRUTH,
    POSITIVE,
    REAL,
    ar_data,
    ar_step,
    ar_terms,
    assert_matches_mle,
    cir_data,
)

Y = ar_data(200)


@pytest.fixture(scope="module")
def result():
    return npsml.fit(npsml.NPSML(AR1, Y))


def test_the_fit_is_the_exact_one(result):
    assert_matches_mle(
        result, lambda *theta: ar_terms(Y, *theta), AR_TRUTH, within=0.03, errors=0.02
    )
    assert result.value == result.criterion(result.params)
    assert result.notes == ()


@pytest.mark.parametrize(
    "start",
    [{"sigma": 1e4}, {"mu": 300, "rho": -0.99, "sigma": 0.01}, {"mu": 0, "rho": 1, "sigma": 50}],
)
def test_far_and_partial_starts(result, start):
    other = npsml.fit(result.criterion, start)
    assert other.converged
    assert ((other.params - result.params).abs() < 0.02 * result.std_errors).all()


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"rh": 0}, "Did you mean 'rho'"),
        ({"rho": 2}, "rho=2 is outside"),
        ({"mu": np.nan}, "mu=nan"),
    ],
)
def test_starts_are_checked(result, start, message):
    with pytest.raises(ValueError, match=message):
        npsml.fit(result.criterion, start)


@pytest.mark.parametrize("unit", [1e-6, 100, 1e6])
def test_units_only_rescale_the_fit(result, unit):
    cir = npsml.fit(npsml.NPSML(npsml.models.cir(), cir_data(), dt=1 / 12))
    for base, y, dt, factors in [
        (result, Y, None, [unit, 1, unit]),
        (cir, cir_data(), 1 / 12, [unit, 1, unit**0.5]),
    ]:
        scaled = npsml.fit(npsml.NPSML(base.criterion.model, unit * y, dt=dt))
        assert ((scaled.params / factors - base.params).abs() < 0.02 * base.std_errors).all()
        np.testing.assert_allclose(scaled.std_errors / factors, base.std_errors, rtol=0.01)


def test_a_level_far_from_zero():
    y = Y + 1000
    slope, intercept = np.polyfit(y[:-1], y[1:], 1)
    result = npsml.fit(npsml.NPSML(AR1, y))
    assert result.converged
    assert (np.abs(result.params[:2] - [intercept, slope]) < 0.05 * result.std_errors[:2]).all()


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_cir_needs_no_start(seed):
    y = cir_data(seed=seed)
    result = npsml.fit(npsml.NPSML(npsml.models.cir(), y, dt=1 / 12))
    assert_matches_mle(result, lambda *theta: exact.cir(y, 1 / 12, *theta), CIR_TRUTH, within=0.3)


def test_trial_points_that_fail_are_survived():
    model = npsml.Transition(
        lambda theta, x, eps: theta.loc + math.sqrt(theta.variance) * eps[0],
        {"loc": REAL, "variance": REAL},
        lags=0,
    )
    y = 0.01 * Y
    for start in (None, {"loc": 1, "variance": 5}):
        result = npsml.fit(npsml.NPSML(model, y), start)
        assert_matches_mle(
            result,
            lambda loc, variance: stats.norm.logpdf(y, loc, variance**0.5),
            [y.mean(), y.var()],
        )


def test_an_estimate_at_a_bound_is_flagged():
    model = npsml.Transition(ar_step, AR_PARAMS | {"rho": (-1, 0.3)})
    with pytest.warns(npsml.SimulationWarning, match="At a bound.*: rho"):
        result = npsml.fit(npsml.NPSML(model, Y))
    reference = exact.mle(lambda mu, sigma: ar_terms(Y, mu, 0.3, sigma), [0.3, 1])
    assert result.converged
    assert result.params["rho"] == pytest.approx(0.3, abs=1e-4)
    np.testing.assert_allclose(
        result.std_errors, np.insert(reference.std_errors, 1, np.nan), rtol=0.02
    )


@pytest.mark.parametrize(
    ("step", "flat"),
    [
        (lambda theta, x, eps: theta.a + theta.b + theta.s * eps[0], "a, b"),
        (lambda theta, x, eps: theta.a + theta.s * eps[0], "b"),
    ],
)
def test_parameters_that_are_not_identified_are_named(step, flat):
    model = npsml.Transition(step, {"a": REAL, "b": REAL, "s": POSITIVE}, lags=0)
    with pytest.warns(npsml.SimulationWarning, match=f"Not identified.*: {flat}\\."):
        result = npsml.fit(npsml.NPSML(model, Y))
    assert ", ".join(result.params.index[result.std_errors.isna()]) == flat
    assert result.std_errors["s"] == pytest.approx(Y.std() / math.sqrt(400), rel=0.02)


def test_a_likelihood_without_a_maximum_is_not_called_converged():
    with pytest.warns(npsml.SimulationWarning) as caught:
        result = npsml.fit(npsml.NPSML(AR1, 0.5 ** np.arange(12)))
    assert not result.converged
    assert any("has not converged" in str(warning.message) for warning in caught)
    assert "NOT CONVERGED" in result.summary()


def test_intervals_and_summaries(result):
    ends = result.conf_int(0.1)
    np.testing.assert_allclose(ends.upper - ends.lower, 2 * 1.6448536 * result.std_errors)
    text = result.summary()
    assert f"{result.params['rho']:.5g}" in text
    assert repr(text) == repr(result) == text
    assert f"<td>{result.params['rho']:.5g}</td>" in result._repr_html_() == text._repr_html_()
    assert pickle.loads(pickle.dumps(result)).summary() == text


def test_trimming_does_not_lure_the_fit_away_from_the_data():
    result = npsml.fit(npsml.NPSML(AR1, Y, bandwidth=0.1, kernel_order=4, trim=1e-6))
    assert_matches_mle(result, lambda *theta: ar_terms(Y, *theta), AR_TRUTH)


def test_too_few_draws_are_reported():
    with pytest.warns(npsml.SimulationWarning, match="Raise n_sim"):
        npsml.fit(npsml.NPSML(AR1, ar_data(2000), n_sim=32, bandwidth=0.4, sampling="plain"))
