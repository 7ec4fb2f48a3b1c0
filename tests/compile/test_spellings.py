"""Everyday ways to write a simulator compile, and keep the values that they were built with."""

import dataclasses
import functools
import pickle
import types

import numpy as np
import pytest

import pymc_npsml as npsml
from pymc_npsml._criterion.public import core_of

from ..common import AR_PARAMS, AR_TRUTH, ar_data, opaque

Y = ar_data(40)
CONSTANTS = {
    "cap": 1.0,
    "nested": {"floor": -0.5},
    "label": "unused",
    "table": np.array([0.0, 1.0]),
}
LIMITS = [-0.5, 1.0]


def capped(theta, x, eps, cap, *, floor=-0.5):
    return theta.mu + theta.rho * min(max(x[0], floor), cap) + theta.sigma * eps[0]


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    cap: float


@dataclasses.dataclass
class Settings:
    cap: float


class Simulator:
    def __init__(self, cap):
        self.cap = cap
        self.rng = np.random.default_rng(0)  # which numba cannot hold, and nothing reads

    def step(self, theta, x, eps):
        return with_lag(theta, min(max(x[0], -0.5), self.cap), eps)

    __call__ = step


def with_lag(theta, lag, eps):
    return theta.mu + theta.rho * lag + theta.sigma * eps[0]


def loglik(step):
    return npsml.NPSML(npsml.Transition(step, AR_PARAMS), Y)


FROZEN = Frozen(1.0)
HELD = types.SimpleNamespace(finish=with_lag, cap=1.0)
EXPECTED = loglik(lambda theta, x, eps: with_lag(theta, min(max(x[0], -0.5), 1.0), eps))
SPELLINGS = {
    "where": lambda theta, x, eps: with_lag(theta, np.where(x[0] < 1, max(x[0], -0.5), 1), eps),
    "clip": lambda theta, x, eps: with_lag(theta, np.clip(x[0], -0.5, 1), eps),
    "clip on one side": lambda theta, x, eps: with_lag(
        theta, np.clip(min(x[0], 1), -0.5, None), eps
    ),
    "clip of an array": lambda theta, x, eps: with_lag(theta, np.clip(x, -0.5, 1.0)[0], eps),
    "partial": functools.partial(capped, cap=1.0),
    "partial by position": functools.partial(
        lambda cap, theta, x, eps: with_lag(theta, np.clip(x[0], -0.5, cap), eps), 1.0
    ),
    "partial with a dict": functools.partial(
        lambda theta, x, eps, c: with_lag(
            theta, np.clip(x[0], c["nested"]["floor"], c["table"][1]), eps
        ),
        c=CONSTANTS,
    ),
    "dict": lambda theta, x, eps: with_lag(theta, np.clip(x[0], -0.5, CONSTANTS["cap"]), eps),
    "dict that is searched": lambda theta, x, eps: with_lag(
        theta, np.clip(x[0], -0.5, 1.0 if "cap" in CONSTANTS else 9.0), eps
    ),
    "list": lambda theta, x, eps: with_lag(theta, np.clip(x[0], LIMITS[0], LIMITS[1]), eps),
    "dataclass": lambda theta, x, eps: with_lag(theta, np.clip(x[0], -0.5, FROZEN.cap), eps),
    "held helper": lambda theta, x, eps: HELD.finish(theta, np.clip(x[0], -0.5, HELD.cap), eps),
    "method": Simulator(1.0).step,
    "callable": Simulator(1.0),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_it_is_traced_and_agrees(name):
    lik = loglik(SPELLINGS[name])
    assert lik(AR_TRUTH) == pytest.approx(EXPECTED(AR_TRUTH), rel=1e-12)
    assert core_of(lik).description.facts["shocks solved for"] == "by formula"


@pytest.mark.parametrize("name", ["where", "clip on one side", "dict", "dataclass", "held helper"])
def test_numba_compiles_it_within_an_opaque_function(name):
    assert loglik(opaque(SPELLINGS[name]))(AR_TRUTH) == pytest.approx(EXPECTED(AR_TRUTH), rel=1e-9)


@pytest.mark.parametrize("holder", [dict, types.SimpleNamespace, Settings, Simulator])
def test_later_changes_to_settings_do_not_reach_the_model(holder):
    settings = holder(cap=1.0)

    def by_key(theta, x, eps):
        return with_lag(theta, np.clip(x[0], -0.5, settings["cap"]), eps)

    def by_attribute(theta, x, eps):
        return with_lag(theta, np.clip(x[0], -0.5, settings.cap), eps)

    model = npsml.Transition(by_key if holder is dict else by_attribute, AR_PARAMS)
    (settings if holder is dict else vars(settings))["cap"] = 0.0
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert npsml.NPSML(each, Y)(AR_TRUTH) == pytest.approx(EXPECTED(AR_TRUTH))
