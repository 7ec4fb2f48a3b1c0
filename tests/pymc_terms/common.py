"""PyTensor's backends, and a graph to run on them."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_npsml._pymc.op import CriterionOp

C = pytensor.compile.Mode(linker="cvm", optimizer="fast_run")
MODES = pytest.mark.parametrize("mode", [C, "NUMBA"], ids=["C", "numba"])


def graph(criterion, theta=None):
    p = len(criterion.model.params)
    theta = pt.tensor("theta", shape=(1, p)) if theta is None else theta
    value = CriterionOp(criterion, (True,) * p)(theta, np.array(criterion._data.table)).sum()
    return theta, value, pytensor.grad(value, theta)
