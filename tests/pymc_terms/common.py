"""PyTensor's backends, a graph to run on them, and a posterior of given draws."""

import arviz as az
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_npsml._criterion.public import core_of
from pymc_npsml._pymc.op import CriterionOp, own_table

C = pytensor.compile.Mode(linker="cvm", optimizer="fast_run")
MODES = pytest.mark.parametrize("mode", [C, "NUMBA"], ids=["C", "numba"])


def graph(criterion, theta=None):
    p = len(criterion.model.params)
    theta = pt.tensor("theta", shape=(1, p)) if theta is None else theta
    core = core_of(criterion)
    value = CriterionOp(core, (True,) * p)(theta, own_table(core)).sum()
    return theta, value, pytensor.grad(value, theta)


def posterior_of(draws):
    is_first_generation = az.__version__.startswith("0.")
    return az.from_dict(draws if is_first_generation else {"posterior": draws})
