"""Faults in users' functions are named, where possible when the model is built."""

import math
import random

import numpy as np
import pytest
from scipy import stats

import pymc_npsml as npsml

from ..common import AR_PARAMS, AR_TRUTH, LOCATION_SCALE, REAL, ar_data, ar_step


@pytest.mark.parametrize(
    ("advance", "options", "message"),
    [
        (lambda t, s, e: s + e[2], {}, r"eps\[2\]"),
        (lambda t, s, e: t.b * s, {}, "theta.b"),
        (lambda t, s, e: s[0], {"initial": (0.0, 0.0)}, "advance returns 1 value"),
        (lambda t, s, e: s, {"initial": math.nan}, "finite"),
        (lambda t, s: s, {}, "3 arguments"),
    ],
)
def test_faults_of_a_state_space_are_named(advance, options, message):
    with pytest.raises(ValueError, match=message):
        npsml.StateSpace(advance, lambda t, s, e: s, {"a": REAL}, **options)


Y = ar_data(40)


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (lambda theta, x: 0.0, {}, r"step\(theta, x, eps\)"),
        (lambda theta, x, eps: None, {}, "must return a number"),
        (lambda theta, x, eps: np.ones((2, 2)), {}, "not a matrix"),
        (lambda theta, x, eps: (1.0, 2.0) if eps[0] > 0 else 1.0, {}, "same number of values"),
        (lambda theta, x, eps: theta.sigam, {}, "Did you mean 'sigma'"),
        (lambda theta, x, eps: theta.rh0 if x[0] > 99 else eps[0], {}, "theta.rh0"),
        (lambda theta, x, eps: theta["mu"], {}, "theta.name"),
        (lambda theta, x, eps: eps[2], {"shocks": 2}, r"eps\[2\].*shocks=3"),
        (lambda theta, x, eps: np.random.normal(), {}, "its own random numbers"),  # noqa: NPY002
        (lambda theta, x, eps: eps[0] + (random.random() < 1e-9), {}, "its own random numbers"),
        (lambda theta, x, eps: np.random.default_rng().normal(), {}, "its own random numbers"),
        (ar_step, {"weighted": True}, "and then a weight"),
        (ar_step, {"outcomes": npsml.Choice(3)}, "3 are needed"),
        (ar_step, {"outcomes": "discrete"}, "outcomes must be"),
        (ar_step, {"shocks": ["gamma"]}, "not a kind of shock"),
        (ar_step, {"lags": -1}, "lags must be"),
        (ar_step, {"outliers": npsml.Outliers(0.1)}, "finite bounds"),
        (ar_step, {"outliers": npsml.Outliers("mu", (0, 1))}, "is a share"),
    ],
)
def test_faulty_steps_are_refused_when_the_model_is_built(step, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        npsml.Transition(step, AR_PARAMS, **options)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"lambda": REAL}, "cannot name"),
        ({"a); import os #": REAL}, "cannot name"),
        ({"a": (1, 0)}, "lower end below"),
        ({"a": 1.0}, r"\(lower, upper\)"),
        (["a"], "must map"),
    ],
)
def test_faulty_parameters_are_refused(params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        npsml.Transition(lambda theta, x, eps: eps[0], params)


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (lambda theta, y: y, lambda theta, y, t: 1.0, r"drift\(theta, y, t\)"),
        (lambda theta, y, t: -y, lambda theta, y, t: theta.sigm, "Did you mean 'sigma'"),
        (lambda theta, y, t: (y[1], -y[0]), lambda theta, y, t: 1.0, "diffusion must return 2"),
        (lambda theta, y, t: (y[2], -y[0]), lambda theta, y, t: 1.0, "y of any length"),
    ],
)
def test_faulty_diffusions_are_refused(drift, diffusion, message):
    with pytest.raises((TypeError, ValueError), match=message):
        npsml.Diffusion(drift, diffusion, AR_PARAMS)


def test_a_missing_lag_or_covariate_is_named():
    model = npsml.Transition(lambda theta, x, eps: x[0] + x[1] + eps[0], AR_PARAMS)
    with pytest.raises(ValueError, match=r"needs 2 value\(s\) in x, but gets 1"):
        npsml.NPSML(model, Y)


def test_a_rare_read_past_the_shocks_raises():
    model = npsml.Transition(lambda theta, x, eps: eps[5 if x[0] > 50 else 0], AR_PARAMS)
    with pytest.raises(IndexError):
        npsml.NPSML(model, [0.0, 99.0, 1.0])(AR_TRUTH)


def test_a_black_box_must_use_its_generator_and_return_its_rows():
    with pytest.raises(TypeError, match="in 37 rows"):
        npsml.BlackBox(lambda theta, size, rng: rng.normal(size=5), LOCATION_SCALE)
    model = npsml.BlackBox(lambda theta, size, rng: stats.norm.rvs(size=size), LOCATION_SCALE)
    with pytest.raises(ValueError, match="random_state=rng"):
        npsml.NPSML(model, Y)


def test_an_error_in_a_black_box_reaches_the_user():
    def simulate(theta, size, rng):
        return rng.normal(size=size) + {True: 0.0}[theta.loc < 10]

    with pytest.raises(KeyError):
        npsml.NPSML(npsml.BlackBox(simulate, LOCATION_SCALE), Y)({"loc": 11, "scale": 1})
