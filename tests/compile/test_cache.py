"""Models on disk: each is found again, and none in the place of another."""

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
from hypothesis import given
from hypothesis import strategies as st

import pymc_npsml as npsml
from pymc_npsml._compile.fingerprint import fingerprint
from pymc_npsml._compile.tuned import disk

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


KNOWN = {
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
}
UNKNOWN = {
    "attribute that raises": "class Lookup(dict): __getattr__ = dict.__getitem__\n"
    "c = Settings(k)\nc.unread = Lookup()\n" + STEP + "c.k",
    "module": "c = module_with(k)\n" + STEP + "c.k",
    "jitted helper": "helper = numba.njit(lambda: k)\n" + STEP + "helper()",
    "large array": "c = np.full(200_000, k)\n" + STEP + "c[0]",
}


@pytest.mark.slow
@pytest.mark.parametrize("way", KNOWN | UNKNOWN)
def test_models_that_differ_in_one_value_never_share_their_code(way):
    # So slight a change passes the comparison with plain Python, so only the digest can tell.
    values = (1.0, 2.0 if way == "library" else 1 + 1e-9, 1.0)
    steps = [defined((KNOWN | UNKNOWN)[way], k) for k in values]
    for k, step in zip(values, steps, strict=True):
        model = npsml.Transition(
            lambda theta, x, eps: step(theta, x, eps) + 1e-13 * eps[0],  # noqa: B023
            {"a": (None, None)},
            lags=0,
        )
        assert model.simulate([0.0], 1)[0] == pytest.approx(k, abs=1e-11)
    first, other, again = map(fingerprint, steps)
    assert first == again
    assert first != other if way in KNOWN else first is None


VALUES = st.recursive(
    st.sampled_from([None, True, 1, 1.0, 0.0, -0.0, "1", np.float32(1), np.float64(1), np.ones(1)]),
    lambda inner: st.lists(inner, max_size=2) | st.tuples(inner) | st.tuples(inner, inner),
    max_leaves=3,
)


@given(st.lists(VALUES, max_size=30))
def test_only_values_that_print_alike_have_one_digest(values):
    assert len({fingerprint(value) for value in values}) == len(set(map(repr, values)))


@pytest.mark.slow
def test_a_second_process_compiles_nothing_of_the_model():
    code = """
import math
import pymc_npsml as npsml
from numba.core import event
def drift(theta, y, t):
    return -theta.a * y if t in {0.5, 1.5} else 0.1 - math.exp(theta.a) * y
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


def test_the_oldest_models_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "_MOST_MODELS", 4)
    names = ["kernel", *(f"loop{disk.MODEL}{k}-7.py312" for k in range(5))]
    for age, name in enumerate(names):
        for ending in (".nbi", ".1.nbc"):
            (tmp_path / (name + ending)).touch()
            os.utime(tmp_path / (name + ending), (age, age))
    disk._remove_oldest(tmp_path)
    kept = {name + ending for name in ("kernel", *names[-2:]) for ending in (".nbi", ".1.nbc")}
    assert {path.name for path in tmp_path.iterdir()} == kept


def test_cached_built_ins_differ_by_their_arguments():
    for price in (0.8, 5.0):
        y = npsml.models.brock_hommes(price).simulate([1, 0], 2000)
        assert np.ptp(np.cumsum(y)) == pytest.approx(
            math.log((price + 0.5) / (price - 0.5)), rel=0.01
        )
