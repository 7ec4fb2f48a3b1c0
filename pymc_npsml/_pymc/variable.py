"""The random variable behind ``SimulatedLikelihood``: its density and its draws."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.gradient import disconnected_grad
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from .._arrays import Floats
from .._criterion.core import Criterion
from .._criterion.inspection import predict
from .._numerics.differences import within
from .op import CriterionOp

_NEGLIGIBLE = 1e-10  # of a log density


class SimulatedRV(RandomVariable):
    """A whole data set, given ``theta`` and a table that supplies its start and its covariates."""

    __props__ = (*RandomVariable.__props__, "likelihood", "wanted", "one_step")
    name = "simulated"
    dtype = "float64"
    _print_name = ("SimulatedLikelihood", r"\operatorname{SimulatedLikelihood}")

    def __init__(
        self, likelihood: Criterion, wanted: tuple[bool, ...], one_step: bool, **options: Any
    ) -> None:
        self.likelihood = likelihood
        self.wanted = wanted
        self.one_step = one_step
        super().__init__(**options)

    @property
    def n_columns(self) -> int:
        """The number of observed columns."""
        return self.likelihood.simulator.n_columns

    def values_in(self, table: Any) -> Any:
        """Return the observed columns of a table or a batch of them, in the variable's shape."""
        return table[..., 0] if self.ndim_supp == 1 else table[..., : self.n_columns]

    def draw_one(self, seed: int, theta: Floats, table: Floats) -> Floats:
        """Simulate one data set; NaN if ``theta`` is outside the model's bounds."""
        likelihood = self.likelihood
        theta = np.array(theta, order="C")
        table = np.array(table, order="C")
        rng = np.random.default_rng(seed)
        if not within(theta, likelihood.parameters.lower, likelihood.parameters.upper):
            table[:] = np.nan
        elif self.one_step:
            predict(likelihood, theta, table.copy(), table[None, :, : self.n_columns], rng)
        else:
            likelihood.simulator.fill(theta, table, table, likelihood.data.usual_dt, rng)
        return np.ascontiguousarray(self.values_in(table))

    def rng_fn(self, rng: np.random.Generator, theta: Floats, table: Floats, size: Any) -> Floats:
        """Simulate a batch of data sets."""
        batch = (
            np.broadcast_shapes(theta.shape[:-2], table.shape[:-2]) if size is None else tuple(size)
        )
        theta = np.broadcast_to(theta, batch + theta.shape[-2:])
        table = np.broadcast_to(table, batch + table.shape[-2:])
        draws = [
            self.draw_one(int(rng.integers(2**62)), theta[i], table[i]) for i in np.ndindex(batch)
        ]
        return np.reshape(draws, batch + np.shape(draws)[1:])


@numba_core_rv_funcify.register(SimulatedRV)
def _compile(op: SimulatedRV, node: Any) -> Any:
    result = numba.types.Array(numba.float64, op.ndim_supp, "C")

    def in_python(seed: int, theta: Floats, table: Floats) -> Floats:
        return op.draw_one(seed, theta, table)

    def simulate(rng: np.random.Generator, theta: Floats, table: Floats) -> Floats:
        seed = int(rng.integers(0, 2**62))
        with numba.objmode(draws=result):
            draws = in_python(seed, theta, table)
        return draws

    return numba.njit(simulate), None  # no key: it belongs to this process, and must not be cached


@_logprob.register(SimulatedRV)
def _log_density(
    op: SimulatedRV, values: Any, rng: Any, size: Any, theta: Any, table: Any, **_: Any
) -> Any:
    """Return one term a row. Lags come from the value, so it may be any data set."""
    value = values[0][..., None] if op.ndim_supp == 1 else values[0]

    def one_data_set(theta: Any, table: Any, value: Any) -> Any:
        table = pt.concatenate([value, table[:, op.n_columns :]], axis=1)
        return _without_constants(CriterionOp(op.likelihood, op.wanted)(theta, table))

    if value.ndim == theta.ndim == table.ndim == 2:
        return one_data_set(theta, table, value)
    return pt.vectorize(one_data_set, "(r,p),(n,c),(n,d)->(n)")(theta, table, value)


def _without_constants(terms: Any) -> Any:
    """Replace terms that are exactly zero by a negligible number that varies with the parameters.

    A row without a term, such as the first of a series, must stay so that ``dims`` fit. But ArviZ's
    LOO fits a tail to each row's values over the draws, and fails or warns if they are all equal.
    """
    total = disconnected_grad(terms).sum()
    filler = pt.switch(pt.isinf(total), 0.0, _NEGLIGIBLE * (total - pt.floor(total)))
    return terms + pt.switch(pt.eq(terms, 0.0), filler, 0.0)


@_support_point.register(SimulatedRV)
def _typical_value(op: SimulatedRV, rv: Any, rng: Any, size: Any, theta: Any, table: Any) -> Any:
    return op.values_in(table)
