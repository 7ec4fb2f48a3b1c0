"""The PyTensor Op, on the backends that PyMC uses."""

import gc
import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import pymc_npsml as npsml
from pymc_npsml._criterion.core import Criterion, Description
from pymc_npsml._criterion.public import PublicCriterion, core_of
from pymc_npsml._models.api import simulator_of
from pymc_npsml._pymc.op import CriterionOp

from ..common import AR1, LOCATION_SCALE, ar_data
from .common import MODES, graph

THETA = np.array([[0.2, 0.6, 0.8]])


@pytest.mark.slow
@MODES
@pytest.mark.parametrize("differences", ["central", "forward"])
def test_value_and_gradient_equal_the_criterions_also_after_pickling(mode, differences):
    lik = npsml.NPSML(AR1, ar_data(50), differences=differences)
    theta, *outputs = graph(lik)
    function = pytensor.function([theta], outputs, mode=mode)
    for call in (function, pickle.loads(pickle.dumps(function))):
        value, gradient = call(THETA)
        assert value == pytest.approx(lik(THETA[0]), rel=1e-13)
        np.testing.assert_allclose(gradient[0], lik.gradient(THETA[0]), rtol=1e-10)
    value, gradient = function(THETA * 2)
    assert value == -np.inf
    assert not gradient.any()


@pytest.mark.slow
@MODES
def test_a_parameter_for_each_row(mode):
    lik = npsml.NPSML(AR1, ar_data(50))
    theta, _, gradient = graph(lik, pt.matrix())
    function = pytensor.function([theta], gradient, mode=mode)
    rows = THETA * np.linspace(0.9, 1.1, 50)[:, None]
    np.testing.assert_allclose(
        function(rows), lik.gradient(dict(zip(AR1.params, rows.T, strict=True))), rtol=1e-10
    )
    np.testing.assert_allclose(function(THETA)[0], lik.gradient(THETA[0]), rtol=1e-10)
    with pytest.raises(ValueError, match="one value for each row"):
        function(rows[:7])


@pytest.mark.slow
@MODES
def test_it_vectorises(mode):
    lik = npsml.NPSML(AR1, ar_data(50))
    theta, *outputs = graph(lik)
    batch, points = pt.tensor(shape=(None, 1, 3)), np.stack([THETA, 1.1 * THETA])
    values, gradients = pytensor.function(
        [batch], vectorize_graph(outputs, {theta: batch}), mode=mode
    )(points)
    np.testing.assert_allclose(values, [lik(point[0]) for point in points])
    np.testing.assert_allclose(gradients[:, 0], [lik.gradient(point[0]) for point in points])


@pytest.mark.slow
@MODES
@pytest.mark.parametrize(("differences", "extra"), [("central", 4), ("forward", 2)])
def test_no_simulation_is_wasted(mode, differences, extra):
    calls = []

    def simulate(theta, size, rng):
        calls.append(theta)
        return rng.normal(theta.loc, theta.scale, size)

    lik = npsml.NPSML(
        npsml.BlackBox(simulate, LOCATION_SCALE), ar_data(50), n_sim=1000, differences=differences
    )
    theta, value, gradient = graph(lik)
    for outputs, expected in [(value, 1), ([value, gradient], 1 + extra)]:
        function = pytensor.function([theta], outputs, mode=mode)
        calls.clear()
        function([[0.5, 1.0]])
        assert len(calls) == expected


class Bowl(Criterion):
    """A method that implements only what it must."""

    description = Description("Bowl")

    def terms(self, theta):
        return -((theta[0] - self.data.table[:, 0] / 10) ** 2)


@MODES
def test_any_criterion_works(mode):
    simulator = simulator_of(AR1)
    bowl = Bowl(simulator, simulator.read([1.0, 2.0, 4.0]), {})
    theta, _, gradient = graph(PublicCriterion(AR1, bowl))
    np.testing.assert_allclose(
        pytensor.function([theta], gradient, mode=mode)(THETA),
        -2 * (THETA - [0.1, 0.2, 0.4]),
        rtol=1e-7,
    )


@MODES
def test_a_table_of_another_width_is_refused(mode):
    table, lik = pt.matrix(), npsml.NPSML(AR1, ar_data(50))
    function = pytensor.function(
        [table], CriterionOp(core_of(lik), (True,) * 3)(THETA, table), mode=mode
    )
    with pytest.raises(ValueError, match="as many columns"):
        function(np.ones((50, 3)))


@pytest.mark.slow
def test_a_call_back_into_python_survives_garbage_collection():
    criterion = npsml.SNE(AR1, ar_data(50), n_sim=4)
    theta, *outputs = graph(criterion)
    function = pytensor.function([theta], outputs, mode="NUMBA")
    function(THETA)  # numba compiles at the first call
    gc.collect()
    value, gradient = function(THETA)
    np.testing.assert_allclose(
        gradient[0] / value, criterion.gradient(THETA[0]) / criterion(THETA[0])
    )
