"""A model is what its function reads, however it holds that."""

import dataclasses
import functools
import math
import os
import subprocess
import sys
import types
from typing import NamedTuple

import numba
import numpy as np
import pytest

import pymc_npsml as npsml
from pymc_npsml._graph.nodes import digest, input_node, rewrite
from pymc_npsml._graph.trace import trace

STEP = "step = lambda theta, x, eps: theta.a + "


@dataclasses.dataclass
class Settings:
    k: float

    def shift(self):
        return self.k


class Pair(NamedTuple):
    first: float
    k: float


def module_with(k):
    module = types.ModuleType("settings")
    module.k = k
    return module


def defined(source, k):
    """Return the step of some source, in which ``k`` is a global and ``K`` a literal."""
    scope = {"k": k, "np": np, "math": math, "functools": functools, "numba": numba}
    scope |= {"Settings": Settings, "Pair": Pair, "module_with": module_with, "__name__": "user"}
    exec(source.replace("K", repr(k)), scope)
    return scope["step"]


WAYS = {
    "literal": STEP + "K",
    "global": STEP + "k",
    "closure": "step = (lambda c: lambda theta, x, eps: theta.a + c)(k)",
    "default": "step = lambda theta, x, eps, c=k: theta.a + c",
    "keyword": "step = functools.partial(lambda theta, x, eps, *, c: theta.a + c, c=k)",
    "helper": "def helper(): return k\n" + STEP + "helper()",
    "inner function": STEP + "(lambda: k)()",
    "array": "c = np.append(np.zeros(2000), k)\n" + STEP + "c.sum()",
    "list": "c = [0.0, k]\n" + STEP + "c[1]",
    "dict": "c = {'k': k}\n" + STEP + "c['k']",
    "object": "c = Settings(k)\n" + STEP + "c.k",
    "method": "c = Settings(k).shift\n" + STEP + "c()",
    "named tuple": "c = Pair(0.0, k)\n" + STEP + "c.k",
    "library": "f = math.floor if k == 1 else math.ceil\n" + STEP + "f(1.5)",
    "attribute that raises": "class Lookup(dict): __getattr__ = dict.__getitem__\n"
    "c = Settings(k)\nc.unread = Lookup()\n" + STEP + "c.k",
    "module": "c = module_with(k)\n" + STEP + "c.k",
    "jitted helper": "helper = numba.njit(lambda: k)\n" + STEP + "helper()",
    "large array": "c = np.full(200_000, k)\n" + STEP + "c[0]",
}


@pytest.mark.parametrize("way", WAYS)
def test_models_that_differ_in_one_value_have_other_graphs(way):
    values = (1.0, 2.0 if way == "library" else 1 + 1e-9, 1.0)
    arguments = [types.SimpleNamespace(a=input_node("theta", 0)), None, None]
    graphs = [trace(defined(WAYS[way], k), lambda: arguments) for k in values]
    first, other, again = map(digest, graphs)
    assert first == again != other
    for k, graph in zip(values, graphs, strict=True):
        assert rewrite(graph, {arguments[0].a: 0.0})[0].value == pytest.approx(k, abs=1e-11)


@pytest.mark.slow
def test_a_second_process_compiles_nothing_of_the_model():
    code = """
import math
import pymc_npsml as npsml
from numba.core import event
def drift(theta, y, t):
    return -theta.a * y if t in (0.5, 1.5) else 0.1 - math.exp(theta.a) * y
model = npsml.Diffusion(drift, lambda theta, y, t: 1.0, {"a": (None, None)})
with event.install_recorder("numba:compile") as recorder:
    print(model.simulate([0.5], 3)[-1], len(recorder.buffer))
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed}
        ).split()
        for seed in "12"
    )
    assert second == [first[0], b"0"]


def test_built_ins_differ_by_their_arguments():
    for price in (0.8, 5.0):
        y = npsml.models.brock_hommes(price).simulate([1, 0], 2000)
        assert np.ptp(np.cumsum(y)) == pytest.approx(
            math.log((price + 0.5) / (price - 0.5)), rel=0.01
        )
