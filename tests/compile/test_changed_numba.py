"""If numba's internals change, the package gives the same numbers, after one warning."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import pymc_npsml as npsml

# numba itself does not look these names up again, so only this package notices.
NAME_IS_GONE = """
import numba.core.codegen
del numba.core.codegen.JITCodeLibrary
"""
BEHAVIOUR_HAS_CHANGED = """
import numba.core.ir_utils as utils
import sys
original = utils.build_definitions
def changed(*arguments):
    if sys._getframe(1).f_globals["__name__"].startswith("pymc_npsml"):
        raise TypeError("it takes other arguments")
    return original(*arguments)
utils.build_definitions = changed
"""

WORK = """
import math
import numpy as np

def level(theta, y):
    return theta.kappa * (1.0 - y)

def numbers(npsml):
    model = npsml.Diffusion(
        lambda theta, y, t: level(theta, y),
        lambda theta, y, t: math.exp(0.1 * y),
        {"kappa": (0, None)},
        substeps=3,
        jumps=npsml.Jumps(lambda theta, y, t: 0.3, lambda theta, y, t, eps: eps.sum(), 2, 3),
    )
    y = model.simulate([0.5], 30, initial=1.0)
    result = npsml.fit(npsml.NPSML(model, y), [0.5], n_shock_sets=0)
    return [y[-1], result.value, result.params["kappa"], result.std_errors["kappa"]]
"""
REPORT = """
import json, warnings
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import pymc_npsml as npsml
    found = {work}
print(json.dumps([found, [str(warning.message) for warning in caught]]))
"""
FAULTS = """
def faults(npsml):
    # A read out of bounds in compiled code, and an error in Python that compiled code called.
    reader = npsml.Transition(lambda t, x, eps: eps[5 if x[0] > 50 else 0], {"a": (0, 1)})
    box = npsml.BlackBox(
        lambda t, n, rng: rng.normal(size=n) + {True: 0.0}[t.a < 10], {"a": (0, None)}
    )
    raised = []
    for model, theta in ((reader, [0.5]), (box, [11.0])):
        try:
            npsml.NPSML(model, [0.0, 99.0, 1.0])(theta)
        except LookupError as error:
            raised.append(type(error).__name__)
    return raised
"""


def run(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.long
def test_plain_compiled_code_gives_the_same_fit_and_the_same_errors():
    work = "numbers(npsml), faults(npsml)"
    (found, raised), warned = run(NAME_IS_GONE + WORK + FAULTS + REPORT.format(work=work))
    scope = {}
    exec(WORK, scope)
    np.testing.assert_allclose(found, scope["numbers"](npsml), rtol=1e-6)
    assert raised == ["IndexError", "KeyError"]
    assert len(warned) == 1  # so no function fell back to Python
    assert "has changed parts of its compiler" in warned[0]
    assert "JITCodeLibrary" in warned[0]


@pytest.mark.slow
@pytest.mark.parametrize(("change", "n_warnings"), [(BEHAVIOUR_HAS_CHANGED, 1), ("", 0)])
def test_a_change_that_shows_only_in_compiling_is_found_at_import(change, n_warnings, tmp_path):
    backend = "npsml._compile.backend.BACKEND.__name__"
    found, warned = run(change + REPORT.format(work=backend), NUMBA_CACHE_DIR=str(tmp_path))
    assert found.endswith("plain" if n_warnings else "tuned")
    assert len(warned) == n_warnings
