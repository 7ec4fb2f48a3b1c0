"""The bootstrap and the sensitivity table."""

import math

import numpy as np
import pytest

import pymc_npsml as npsml

from ..common import AR1, NOISY, NOISY_TRUTH, ar_data

Y = ar_data(200)


@pytest.fixture(scope="module")
def result():
    return npsml.fit(npsml.NPSML(AR1, Y))


def test_the_bootstrap_agrees_with_the_hessian(result):
    found = result.bootstrap(60, progressbar=False)
    np.testing.assert_allclose(found.std_errors, result.std_errors, rtol=3.5 / math.sqrt(2 * 60))
    assert found.cov_method == "bootstrap"


def test_the_sensitivity_table_shows_a_coarse_scheme():
    y = npsml.models.vasicek().simulate([0, 1, 1], 400)
    with pytest.warns(npsml.SimulationWarning, match="Euler steps"):
        table = npsml.fit(npsml.NPSML(npsml.models.vasicek(2), y)).sensitivity()
    assert table.loc["n_sim", "largest shift"].max() < 0.02
    assert table.loc[("substeps", 8), "largest shift"] > 1
    slope = np.polyfit(y[:-1], y[1:], 1)[0]
    for steps in (1, 8):
        assert table.loc[("substeps", steps), "kappa"] == pytest.approx(
            steps * (1 - slope ** (1 / steps)), rel=0.005
        )


@pytest.mark.slow
def test_a_hidden_state_can_be_held_and_resampled():
    y = NOISY.simulate(NOISY_TRUTH, 300)
    y[10] = np.nan
    found = npsml.fit(npsml.NPSML(NOISY, y, lags=1, n_sim=16), fixed={"noise": 1.0, "phi": 0.8})
    resampled = found.bootstrap(20, progressbar=False)
    assert resampled.std_errors["sigma"] == pytest.approx(
        found.std_errors["sigma"], rel=3.5 / math.sqrt(40)
    )
