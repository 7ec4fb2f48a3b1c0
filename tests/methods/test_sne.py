"""SNE, against exact answers."""

import functools

import numpy as np
import pytest

import pymc_npsml as npsml
from benchmarks import exact

from ..common import AR1, AR_TRUTH, ar_data, ar_terms, assert_consistent

SERIES = ar_data(600)


def test_stochastic_volatility_from_a_far_start_and_in_other_units():
    model = npsml.models.stochastic_volatility()
    truth = {"phi": 0.95, "sigma_b": 0.025, "sigma_e": 0.26}
    y = model.simulate(truth, 1000, random_seed=1)
    result = npsml.fit(npsml.SNE(model, y), {"phi": 0.0, "sigma_b": 1.0, "sigma_e": 2.0})
    assert_consistent(result, functools.partial(exact.stochastic_volatility, y), truth, most=3)
    scaled = npsml.fit(npsml.SNE(model, 1e6 * y))
    assert ((scaled.params / [1, 1e6, 1] - result.params).abs() < 0.05 * result.std_errors).all()


def test_the_papers_mean_of_ratios_warns_of_its_errors():
    sne = npsml.SNE(AR1, SERIES, pooled=False, n_sim=8, bandwidth="amse")
    with pytest.warns(npsml.SimulationWarning, match="pooled=False"):
        result = npsml.fit(sne, AR_TRUTH)
    best = exact.mle(functools.partial(ar_terms, SERIES), list(AR_TRUTH.values()))
    assert (np.abs(result.params - best.params) < 3 * best.std_errors).all()
