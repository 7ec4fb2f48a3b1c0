"""State spaces, and diffusions that are seen through a function."""

import math
import pickle

import numpy as np
import pytest

import pymc_npsml as npsml

from ..common import NOISY, NOISY_TRUTH, POSITIVE, REAL, assert_mean, paths


def test_a_state_space_has_its_exact_autocovariances():
    y = paths(NOISY, NOISY_TRUTH, np.zeros(3))[0]
    for lag, expected in enumerate([1 / 0.36 + 1, 0.8 / 0.36, 0.64 / 0.36]):
        assert_mean(y[0] * y[lag], expected)


def test_both_functions_see_one_shock_and_the_new_state():
    model = npsml.StateSpace(
        lambda t, s, e: (e[0], s[1] + t.a),
        lambda t, s, e: (s[0] - e[0], s[1]),
        {"a": REAL},
        shocks=1,
        burn_in=2,
    )
    y = model.simulate({"a": 1.0}, 4, groups=["u", "v", "u", "v"])
    np.testing.assert_array_equal(y, [[0, 3], [0, 3], [0, 4], [0, 4]])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).simulate([2.0], 1), [[0, 6]])


def test_a_diffusion_can_be_seen_through_a_function_of_state_parameters_and_time():
    model = npsml.models.vasicek().observed_as(lambda t, y, time: (t.kappa * y, time))
    y, times = paths(model, [2.0, 0.5, 1.0], np.zeros((3, 2)), dt=[0.25, 0.75])
    np.testing.assert_allclose(times[:, 0], [0, 0.25, 1.0])
    assert_mean(y[0], 1.0)
    assert_mean((y[0] - 1) * (y[2] - 1), 0.25 * math.exp(-0.5))
    with pytest.raises(ValueError, match="initial state"):
        npsml.Diffusion(lambda t, y, _: -y, lambda t, y, _: t.s, {"s": POSITIVE}).observed_as(
            lambda t, y, _: y
        )


@pytest.mark.parametrize("chosen", [0, -1, [1, 0]])
def test_components_may_be_chosen_by_number(chosen):
    pair = npsml.Diffusion(
        lambda theta, y, t: (y[1] - y[0], -y[1]),
        lambda theta, y, t: (theta.sigma, 1.0),
        {"sigma": (0, None)},
        initial=(0.0, 0.0),
    )
    both = pair.observed_as(lambda theta, y, t: y).simulate([0.5], 20)
    np.testing.assert_array_equal(pair.observed_as(chosen).simulate([0.5], 20), both[:, chosen])
    with pytest.raises(ValueError, match="from -2 to 1"):
        pair.observed_as(2)


def test_a_start_with_its_own_random_numbers_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"initial\(theta, eps\)"):
        npsml.StateSpace(
            lambda theta, effect, eps: effect,
            lambda theta, effect, eps: effect + eps[0],
            {"tau": (0, None)},
            initial=lambda theta: theta.tau * rng.normal(),
        )
