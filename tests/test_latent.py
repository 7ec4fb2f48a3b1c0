"""The limited-information likelihood, SNE and SNM, against exact answers."""

import functools
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_npsml as npsml
from benchmarks import exact
from pymc_npsml._criteria.scoring import score_up_and_off_bounds

from .common import AR1, AR_TRUTH, NOISY, NOISY_TRUTH, POSITIVE, REAL, ar_data, ar_terms

METHODS = pytest.mark.parametrize("method", [npsml.NPSML, npsml.SNE, npsml.SNM])
Y, SERIES = NOISY.simulate(NOISY_TRUTH, 1500, random_seed=1), ar_data(600)
LINE = npsml.Transition(
    lambda t, x, eps: t.a + t.b * x[0] + t.s * eps[0], {"a": REAL, "b": REAL, "s": POSITIVE}, lags=0
)


def assert_consistent(result, terms, truth, most=2.0):
    """Hausman's check: beside the efficient estimator, the variance is the excess over its own."""
    best = exact.mle(terms, list(truth.values()))
    assert result.converged
    ratios = result.std_errors / best.std_errors
    assert ratios.between(0.75, most).all(), ratios
    spread = np.sqrt(
        np.maximum(result.std_errors**2 - best.std_errors**2, (0.3 * best.std_errors) ** 2)
    )
    assert ((result.params - best.params).abs() < 4 * spread).all(), result


@METHODS
def test_a_noisy_ar1_agrees_with_kalmans_filter(method):
    criterion = method(NOISY, Y)
    result = npsml.fit(criterion)
    assert_consistent(result, functools.partial(exact.noisy_ar1, Y), NOISY_TRUTH)
    assert result.value == criterion(result.params) >= criterion(NOISY_TRUTH)
    assert pickle.loads(pickle.dumps(criterion))(result.params) == result.value
    np.testing.assert_allclose(result.sim_errors, result.std_errors / np.sqrt(1 + criterion.n_sim))


def test_stochastic_volatility_from_a_far_start_and_in_other_units():
    model = npsml.models.stochastic_volatility()
    truth = {"phi": 0.95, "sigma_b": 0.025, "sigma_e": 0.26}
    y = model.simulate(truth, 1000, random_seed=1)
    result = npsml.fit(npsml.SNE(model, y), {"phi": 0.0, "sigma_b": 1.0, "sigma_e": 2.0})
    assert_consistent(result, functools.partial(exact.stochastic_volatility, y), truth, most=3)
    scaled = npsml.fit(npsml.SNE(model, 1e6 * y))
    assert ((scaled.params / [1, 1e6, 1] - result.params).abs() < 0.05 * result.std_errors).all()


def test_a_noise_scale_does_not_stick_at_zero():
    sne, stuck = npsml.SNE(NOISY, Y), np.array([0.6, 1.5, 1e-9])
    assert score_up_and_off_bounds(sne, stuck, 0.05)[2] == pytest.approx(1, abs=0.3)


def test_a_fixed_bandwidth_gives_equation_4():
    h, n_sim = 0.4, 3000
    lik = npsml.NPSML(NOISY, Y[:60], lags=1, bandwidth=h, n_sim=n_sim)
    variance, covariance = 1 / 0.36 + 1 + h * h, 0.8 / 0.36
    expected = stats.norm(
        covariance / variance * Y[:59], np.sqrt(variance - covariance**2 / variance)
    )
    joint = expected.pdf(Y[1:60]) * stats.norm.pdf(Y[:59], 0, np.sqrt(variance))
    errors = 1 / np.sqrt(59 * n_sim * joint * 4 * np.pi * h * h)
    assert (np.abs(lik.pointwise(NOISY_TRUTH) - expected.logpdf(Y[1:60])) < 4.5 * errors).all()
    assert isinstance(lik, npsml.NPSML)
    assert "lags" in inspect.signature(npsml.NPSML).parameters


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (npsml.NPSML, {"lags": 1, "undersmooth": 3}),
        (npsml.SNE, {}),
        (npsml.SNE, {"kind": "joint", "weights": "density", "bandwidth": "silverman"}),
        (npsml.SNE, {"weights": "uniform", "bandwidth": "amse", "lags": [1, 3]}),
        (npsml.SNE, {"lags": 2, "split": False, "n_sim": 8}),
        (npsml.SNM, {"weights": "hac"}),
        (npsml.SNM, {"weights": "identity", "bandwidth": "scott", "trim": 1e-3}),
        (npsml.SNM, {"tests": "characteristic", "instruments": 2, "optimal_instruments": True}),
        (npsml.SNM, {"kind": "unbiased"}),
        (
            npsml.SNM,
            {
                "tests": lambda theta, y, x: (y, (y - theta.mu - theta.rho * x[0]) ** 2),
                "conditioning": lambda x: 2 * x[0],
                "instruments": lambda x: (1.0, np.tanh(x[0] / 4)),
            },
        ),
    ],
)
def test_each_option_is_consistent_for_an_ar1(method, options):
    result = npsml.fit(method(AR1, SERIES, **{"n_sim": 16} | options))
    assert_consistent(result, functools.partial(ar_terms, SERIES), AR_TRUTH)


def test_the_papers_mean_of_ratios_warns_of_its_errors():
    sne = npsml.SNE(AR1, SERIES, pooled=False, n_sim=8, bandwidth="amse")
    with pytest.warns(npsml.SimulationWarning, match="pooled=False"):
        result = npsml.fit(sne, AR_TRUTH)
    best = exact.mle(functools.partial(ar_terms, SERIES), list(AR_TRUTH.values()))
    assert (np.abs(result.params - best.params) < 3 * best.std_errors).all()


def test_the_nonstationary_variant_fits_a_random_walk():
    walk = npsml.Transition(
        lambda t, x, eps: x[0] + t.drift + t.sd * eps[0], {"drift": REAL, "sd": POSITIVE}
    )
    y = walk.simulate([0.1, 1.0], 100, initial=0.0)
    result = npsml.fit(npsml.SNM(walk, y, kind="nonstationary", n_sim=128, weights="hac"))
    assert_consistent(
        result, lambda a, s: stats.norm.logpdf(np.diff(y), a, s), {"drift": 0.1, "sd": 1}
    )


@pytest.mark.parametrize("variant", ["stationary", "unbiased"])
def test_moments_given_a_covariate_are_least_squares(variant):
    x = np.random.default_rng(0).random(200)
    y = LINE.simulate([10, 1, 1], 200, covariates=x)
    result = npsml.fit(npsml.SNM(LINE, y, covariates=x, kind=variant))
    assert_consistent(
        result, lambda a, b, s: stats.norm.logpdf(y, a + b * x, s), {"a": 10, "b": 1, "s": 1}
    )


def test_the_j_test_tells_a_wrong_model():
    assert npsml.fit(npsml.SNM(AR1, SERIES, lags=2, n_sim=16)).j_test().pvalue > 0.001
    test = npsml.fit(npsml.SNM(AR1, Y, lags=2, n_sim=16, degree=2)).j_test()
    assert test.df == 3
    assert test.pvalue < 1e-6


@METHODS
def test_gaps_and_interleaved_panels(method):
    options = {"pilot": NOISY_TRUTH} if method is npsml.SNM else {}
    y, units = Y[:200].copy(), np.repeat([0, 1], 100)
    y[50] = np.nan
    mixed = np.arange(200).reshape(2, -1).T.ravel()
    a, b = (method(NOISY, y[k], groups=units[k], n_sim=8, **options) for k in (slice(None), mixed))
    assert a(NOISY_TRUTH) == pytest.approx(b(NOISY_TRUTH), rel=1e-9)
    assert "196 terms" in repr(a)


def test_a_black_box_series_and_a_vector_of_prices():
    def simulate(theta, size, rng):
        shocks = rng.standard_normal(size + 1)
        return shocks[1:] + theta.ma * shocks[:-1]

    box = npsml.BlackBox(simulate, {"ma": (-1, 1)})
    y = box.simulate([0.5], 800)
    assert_consistent(
        npsml.fit(npsml.SNE(box, y, n_sim=16)), functools.partial(exact.ma1, y), {"ma": 0.5}
    )
    model, truth = npsml.models.two_asset_volatility(), np.array([0.9, 1.0, 2.0, 0.4])
    lik = npsml.NPSML(model, model.simulate(truth, 1000), n_sim=16)
    assert all(lik(truth) > lik(truth * factor) for factor in 1 - 0.5 * np.eye(4))


@METHODS
def test_far_and_failing_parameters(method):
    criterion = method(NOISY, Y[:300], **({"pilot": NOISY_TRUTH} if method is npsml.SNM else {}))
    values = [criterion([0.8, scale, scale]) for scale in (1, 1e2, 1e4)]
    assert values[0] > values[1] > values[2]
    assert criterion.gradient([0.8, 1e3, 1e3])[1] < 0
    assert criterion([1.5, 1, 1]) == criterion([0.5, 1e308, 1e308]) == -np.inf


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (npsml.SNE, {"kind": "join"}, "Did you mean 'joint'"),
        (npsml.SNE, {"n_sim": 10**12}, "GiB"),
        (npsml.SNE, {"lags": 299}, "Only 1 row"),
        (npsml.SNE, {"bandwidth": 0.1}, "give lags="),
        (npsml.SNE, {"conditioning": lambda x: x[0]}, "also give the lags"),
        (npsml.SNE, {"lags": 1, "conditioning": lambda x: x[0] - x[0].mean()}, "mixes rows"),
        (npsml.SNE, {"lags": 1, "conditioning": lambda x: x[1]}, "conditioning failed"),
        (npsml.SNM, {"lags": 1, "conditioning": lambda x: (x[0], 2 * x[0])}, "linear function"),
        (npsml.SNM, {"tests": lambda theta, y, x: np.log(y)}, "not finite at row"),
        (npsml.SNM, {"kind": "unbiased", "trim": 0.1}, "Leave trim out"),
        (npsml.NPSML, {"sampling": "plain"}, "only without a hidden state"),
    ],
)
def test_faults_are_named(method, options, message):
    with pytest.raises(ValueError, match=message):
        method(NOISY, Y[:300], **options)


@METHODS
def test_bad_data_is_refused(method):
    with pytest.raises(ValueError, match="constant"):
        method(NOISY, np.ones(50))
    with pytest.raises(ValueError, match="not sorted"):
        method(NOISY, pd.Series(Y[:50], pd.date_range("2020", periods=50)[::-1]))
