"""Searches that meet a bound."""

import numpy as np
import pytest

import pymc_npsml as npsml
from benchmarks import exact
from pymc_npsml._criterion.public import core_of
from pymc_npsml._optimize.problem import Problem
from pymc_npsml._optimize.scoring import scoring_with_restarts

from ..common import AR_PARAMS, NOISY, NOISY_TRUTH, ar_data, ar_step, ar_terms

Y = ar_data(200)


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


def test_a_noise_scale_does_not_stick_at_zero():
    sne = npsml.SNE(NOISY, NOISY.simulate(NOISY_TRUTH, 1500, random_seed=1))
    stuck = np.array([0.6, 1.5, 1e-9])
    assert scoring_with_restarts(Problem(core_of(sne)), stuck, 0.05)[2] == pytest.approx(1, abs=0.3)
