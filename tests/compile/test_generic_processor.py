"""Compiled code does not depend on the processor's extensions."""

import os
import subprocess
import sys

import pytest

import pymc_npsml as npsml


@pytest.mark.slow
def test_a_generic_processor_gives_the_same_answer():
    value = "n.NPSML(n.models.ckls(), n.datasets.tbill(), dt=0.25)([0.04, 0.1, 0.1, 0.7])"
    command = [sys.executable, "-c", f"import pymc_npsml as n; print({value})"]
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    printed = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    assert float(printed) == pytest.approx(eval(value, {"n": npsml}), rel=1e-12)
