"""Simulated replications of a data set, against the exact moments of their models."""

import numpy as np

import pymc_npsml as npsml

from ..common import AR1, assert_mean, paths


def test_paths_of_a_transition_start_at_the_data_and_restart_in_each_unit():
    y = paths(AR1, [1.0, 0.5, 2.0], [4.0, 0, 0, np.nan, -2.0, 0], groups=[0, 0, 0, 1, 1, 1])[0]
    assert (y[0] == 4).all()
    assert (y[4] == -2).all()
    assert_mean(y[2], 2.5)
    assert_mean((y[2] - 2.5) ** 2, 5.0)
    assert_mean(y[5], 0.0)


def test_paths_of_a_jump_diffusion_have_its_cumulants():
    theta = {"mu": 0.1, "sigma": 0.2, "intensity": 1.5, "jump_mean": -0.3, "jump_sd": 0.4}
    y = paths(npsml.models.merton(), theta, [1.0, 0, 0], n=20_000, dt=[1.0, 2.0])[0]
    centred = y[2] - (1 + 3 * (0.1 - 1.5 * 0.3))
    assert_mean(centred, 0.0)
    assert_mean(centred**2, 3 * (0.04 + 1.5 * 0.25))
    assert_mean(centred**3, 3 * 1.5 * (-0.027 - 3 * 0.3 * 0.16))


def test_a_negative_intensity_fails_a_path_whichever_component_is_observed():
    model = npsml.Diffusion(
        lambda theta, y, t: (-y[0], -y[1]),
        lambda theta, y, t: (1.0, 1.0),
        {"intensity": (None, None)},
        jumps=npsml.Jumps(lambda theta, y, t: theta.intensity, lambda theta, y, t, eps: (1.0, 1.0)),
        initial=(0.0, 0.0),
    ).observed_as(lambda theta, y, t: y[1], burn_in=2)
    assert np.isfinite(paths(model, [1.0], [0.0, 1.0, 0.0])).all()
    assert np.isnan(paths(model, [-1.0], [0.0, 1.0, 0.0])).all()
