"""Global searches, and the search without gradients."""

import math

import numpy as np
import pytest

import pymc_npsml as npsml

from ..common import AR1, ar_data

Y = ar_data(200)


@pytest.fixture(scope="module")
def result():
    return npsml.fit(npsml.NPSML(AR1, Y))


@pytest.mark.parametrize("method", ["multistart", "annealing", "evolution"])
def test_global_searches_find_the_higher_peak_and_name_its_rival(method):
    y = np.random.default_rng(0).normal(size=(40, 2)) + np.array([4, 0.2])
    model = npsml.Transition(
        lambda t, x, eps: (t.a**2 + eps[0], 0.02 * t.a + eps[1]), {"a": (-4, 4)}, shocks=2, lags=0
    )
    lik = npsml.NPSML(model, y, n_sim=512, bandwidth=0.5)
    assert npsml.fit(lik, {"a": -2}).params["a"] < 0
    with pytest.warns(npsml.SimulationWarning, match="rival .* a=-"):
        found = npsml.fit(lik, {"a": -2}, method=method)
    assert found.params["a"] == pytest.approx(math.sqrt(y[:, 0].mean()), abs=0.05)


def test_the_search_without_gradients(result):
    found = npsml.fit(result.criterion, method="nelder-mead")
    assert found.converged
    assert ((found.params - result.params).abs() < 0.02 * result.std_errors).all()
