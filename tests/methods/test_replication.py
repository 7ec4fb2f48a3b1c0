"""What SNE, SNM and the limited-information likelihood share."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest

import pymc_npsml as npsml
from benchmarks import exact

from ..common import AR1, AR_TRUTH, NOISY, NOISY_TRUTH, ar_data, ar_terms, assert_consistent

METHODS = pytest.mark.parametrize("method", [npsml.NPSML, npsml.SNE, npsml.SNM])
Y = NOISY.simulate(NOISY_TRUTH, 1500, random_seed=1)
SERIES = ar_data(600)


@METHODS
def test_a_noisy_ar1_agrees_with_kalmans_filter(method):
    criterion = method(NOISY, Y)
    result = npsml.fit(criterion)
    assert_consistent(result, functools.partial(exact.noisy_ar1, Y), NOISY_TRUTH)
    assert result.value == criterion(result.params) >= criterion(NOISY_TRUTH)
    assert pickle.loads(pickle.dumps(criterion))(result.params) == result.value
    np.testing.assert_allclose(result.sim_errors, result.std_errors / np.sqrt(1 + criterion.n_sim))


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
