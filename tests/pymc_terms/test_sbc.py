"""Simulation-based calibration tells a sound likelihood from a biased one."""

import pymc as pm
import pytest

import pymc_npsml as npsml

from ..common import AR1, ar_data

Y = ar_data(200)


@pytest.mark.slow
@pytest.mark.parametrize(("bandwidth", "passed"), [("auto", True), (1.0, False)])
def test_simulation_based_calibration(bandwidth, passed):
    with pm.Model():
        params = {"mu": 0.0, "rho": 0.5, "sigma": pm.LogNormal("sigma", 0, 0.3)}
        npsml.SimulatedLikelihood("y", AR1, params, observed=Y[:25], n_sim=64, bandwidth=bandwidth)
        assert npsml.sbc(n_samples=10, draws=80, tune=50, progressbar=False).passed == passed
