"""The random variable behind ``SimulatedLikelihood``: its density and its draws."""

from typing import Any

import numba
import numpy as np
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor import tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from .._criteria.npsml import NPSML
from .._numerics.differences import within
from .._numerics.jit import Floats
from .op import CriterionOp


class SimulatedRV(RandomVariable):
    """A whole data set, given ``theta`` and a table that supplies its start and its covariates."""

    __props__ = (*RandomVariable.__props__, "likelihood", "wanted", "one_step")
    name = "simulated"
    dtype = "float64"
    _print_name = ("SimulatedLikelihood", r"\operatorname{SimulatedLikelihood}")

    def __init__(
        self, likelihood: NPSML, wanted: tuple[bool, ...], one_step: bool, **options: Any
    ) -> None:
        self.likelihood, self.wanted, self.one_step = likelihood, wanted, one_step
        super().__init__(**options)

    @property
    def n_values(self) -> int:
        """The number of observed columns."""
        return len(self.likelihood.model._outcomes)

    def draw_one(self, seed: int, theta: Floats, table: Floats) -> Floats:
        """Simulate one data set; NaN if ``theta`` is outside the model's bounds."""
        model = self.likelihood.model
        theta = np.array(theta, order="C")
        past = np.array(table, order="C")
        table = past.copy() if self.one_step else past
        if within(theta, model._parameters.lower, model._parameters.upper):
            model._fill(
                theta, past, table, self.likelihood._data.usual_dt, np.random.default_rng(seed)
            )
        else:
            table[:] = np.nan
        return np.ascontiguousarray(
            table[:, 0] if self.ndim_supp == 1 else table[:, : self.n_values]
        )

    def rng_fn(self, rng: np.random.Generator, theta: Floats, table: Floats, size: Any) -> Floats:
        """Simulate a batch of data sets."""
        batch = (
            np.broadcast_shapes(theta.shape[:-2], table.shape[:-2]) if size is None else tuple(size)
        )
        theta, table = (np.broadcast_to(a, batch + a.shape[-2:]) for a in (theta, table))
        draws = np.array(
            [self.draw_one(int(rng.integers(2**62)), theta[i], table[i]) for i in np.ndindex(batch)]
        )
        return draws.reshape(batch + draws.shape[1:])


@numba_core_rv_funcify.register(SimulatedRV)
def _compile(op: SimulatedRV, node: Any) -> Any:
    result = numba.types.Array(numba.float64, op.ndim_supp, "C")

    def call_back(seed: int, theta: Floats, table: Floats) -> Floats:
        return op.draw_one(seed, theta, table)

    def simulate(rng: np.random.Generator, theta: Floats, table: Floats) -> Floats:
        seed = int(rng.integers(0, 2**62))
        with numba.objmode(draws=result):
            draws = call_back(seed, theta, table)
        return draws

    return numba.njit(simulate), None  # no key: it belongs to this process, and must not be cached


@_logprob.register(SimulatedRV)
def _log_density(
    op: SimulatedRV, values: Any, rng: Any, size: Any, theta: Any, table: Any, **_: Any
) -> Any:
    """Return one term a row. Lags come from the value, so it may be any data set."""
    value = values[0][..., None] if op.ndim_supp == 1 else values[0]

    def one_data_set(theta: Any, table: Any, value: Any) -> Any:
        table = pt.concatenate([value, table[:, op.n_values :]], axis=1)
        return _without_constants(CriterionOp(op.likelihood, op.wanted)(theta, table))

    if value.ndim == theta.ndim == table.ndim == 2:
        return one_data_set(theta, table, value)
    return pt.vectorize(one_data_set, "(r,p),(n,c),(n,d)->(n)")(theta, table, value)


def _without_constants(terms: Any) -> Any:
    """Replace terms that are exactly zero by a number under 1e-10 that varies with the parameters.

    A row without a term, such as the first of a series, must stay so that ``dims`` fit. But ArviZ's
    LOO fits a tail to each row's values over the draws, and fails or warns if they are all equal.
    """
    total = disconnected_grad(terms).sum()
    filler = pt.switch(pt.isinf(total), 0.0, 1e-10 * (total - pt.floor(total)))
    return terms + pt.switch(pt.eq(terms, 0.0), filler, 0.0)


@_support_point.register(SimulatedRV)
def _typical_value(op: SimulatedRV, rv: Any, rng: Any, size: Any, theta: Any, table: Any) -> Any:
    return table[..., 0] if op.ndim_supp == 1 else table[..., : op.n_values]
