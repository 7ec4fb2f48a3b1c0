"""Functions that know only the data's own condition codes."""

import numpy as np
import pytest
from scipy import stats

import pymc_npsml as npsml

from ..common import REAL

PARAMS = dict.fromkeys("abc", REAL)
WHICH = np.tile([0, 1, 2], 10)
Y = WHICH + np.random.default_rng(0).normal(size=30)
OFFSETS = {10: 0, 20: 1, 30: 2}


def by_branches(theta, x, eps):
    if x[0] == 10:
        mean = theta.a
    elif x[0] == 20:
        mean = theta.b
    elif x[0] == 30:
        mean = theta.c
    return mean + eps[0]


def by_returns(theta, x, eps):
    for code, mean in zip((10, 20, 30), theta):  # noqa: B905 (numba's zip takes no keyword)
        if x[0] == code:
            return mean + eps[0]


def by_lookup(theta, x, eps):
    return theta[OFFSETS[int(x[0])]] + eps[0]


def by_position(theta, x, eps):
    return (theta.a, theta.b, theta.c)[int(x[0] - 10) // 10 + 9 * (x[0] < 10)] + eps[0]


@pytest.mark.filterwarnings("ignore:numba cannot compile")
@pytest.mark.parametrize("step", [by_branches, by_returns, by_lookup, by_position])
def test_known_codes_work_and_another_is_named(step):
    model = npsml.Transition(step, PARAMS, lags=0)
    codes = 10.0 * WHICH + 10
    found = npsml.NPSML(model, Y, covariates=codes)([0, 1, 2])
    assert found == pytest.approx(stats.norm.logpdf(Y - WHICH).sum(), abs=0.01)
    codes[17] = 40
    with pytest.raises(ValueError, match=r"row 17, where x ends in \[40.0\]"):
        npsml.NPSML(model, Y, covariates=codes)


def test_a_hidden_state_with_codes():
    model = npsml.StateSpace(
        lambda theta, state, eps: eps[1],
        lambda theta, state, eps, x: state + by_branches(theta, x, eps),
        PARAMS,
    )
    found = npsml.ParticleFilter(model, Y, covariates=10 * WHICH + 10)([0, 1, 2])
    assert found == pytest.approx(stats.norm.logpdf(Y, WHICH, 2**0.5).sum(), abs=0.01)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda theta, x, eps: theta.a[int(x[0])] + eps[0], "each is one number"),
        (lambda theta, x, eps: (theta.a, theta.b)[x[0]] + eps[0], r"write int\(x\[0\]\)"),
        (lambda theta, x, eps: {"a": theta.a}[x[0]] + eps[0], "tried on made-up arguments"),
    ],
)
def test_mistakes_in_picking_a_parameter_are_explained(step, message):
    with pytest.raises(ValueError, match=message):
        npsml.Transition(step, PARAMS, lags=0)
