"""The random variable behind ``SimulatedLikelihood``: its density and its draws."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.compile import optdb
from pytensor.gradient import disconnected_grad
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from .._arrays import Floats
from .._criterion.inspection import predict
from .._criterion.protocols import FullLikelihood, Likelihood
from .._numerics.differences import within
from .._running.generations import is_first_release
from .compat import model_at_work
from .graphs import is_constant, is_data, present_values, unmasked
from .op import CriterionOp
from .reader import Reader
from .table import TableOp

_FIRST = -1  # a position before all of PyTensor's own rewrites
_NEGLIGIBLE = 1e-10  # of a log density
# With this share of rows that have no term, their zeros would distort the standard error of LOO.
_MANY_WITHOUT_TERMS = 0.1


class SimulatedRV(RandomVariable):
    """A whole data set, given ``theta`` and the ``INPUTS``, which supply its start and its layout.

    If it ``has_dims``, its log density must have an entry for every row.
    """

    __props__ = (*RandomVariable.__props__, "reader", "wanted", "one_step", "has_dims")
    name = "simulated"
    dtype = "float64"
    _print_name = ("SimulatedLikelihood", r"\operatorname{SimulatedLikelihood}")

    def __init__(
        self,
        reader: Reader,
        wanted: tuple[bool, ...],
        one_step: bool,
        has_dims: bool,
        **options: Any,
    ) -> None:
        self.reader = reader
        self.wanted = wanted
        self.one_step = one_step
        self.has_dims = has_dims
        super().__init__(**options)

    def draw_one(self, seed: int, theta: Floats, *inputs: Floats) -> Floats:
        """Simulate one data set; NaN if ``theta`` is outside the model's bounds."""
        likelihood = self.reader.likelihood
        data = self.reader.read(*inputs).data
        theta = np.array(theta, order="C")
        if len(theta) not in (1, len(data.table)):
            raise ValueError(
                "A parameter must be a scalar or have one value for each row of the data."
            )
        table = np.array(data.table)
        values = table[:, : likelihood.simulator.n_columns]
        rng = np.random.default_rng(seed)
        if not within(theta, likelihood.parameters.lower, likelihood.parameters.upper):
            table[:] = np.nan
        elif self.one_step:
            predict(self.reader.likelihood_of(data), theta, table.copy(), values[None], rng)
        else:
            simulator = likelihood.simulator
            simulator = simulator.unadapted() if is_first_release() else simulator
            simulator.fill(theta, table, table, data.usual_dt, rng)
        return np.ascontiguousarray(values[:, 0] if self.ndim_supp == 1 else values)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Floats:
        """Simulate a batch of data sets."""
        *given, size = arguments
        given = list(map(unmasked, given))
        cores = [
            np.shape(v)[np.ndim(v) - rank :]
            for v, rank in zip(given, self.ndims_params, strict=True)
        ]
        batches = [
            np.shape(v)[: np.ndim(v) - len(core)] for v, core in zip(given, cores, strict=True)
        ]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        given = [np.broadcast_to(v, batch + core) for v, core in zip(given, cores, strict=True)]
        draws = [
            self.draw_one(int(rng.integers(2**62)), *(v[i] for v in given))
            for i in np.ndindex(batch)
        ]
        return np.reshape(draws, batch + np.shape(draws)[1:])


def signature(inputs: Sequence[Any]) -> str:
    """Return the signature of a variable with these ``INPUTS``."""
    shapes = [",".join(f"{axis}{k}" for axis in "nm"[: v.ndim]) for k, v in enumerate(inputs)]
    return f"(r,p),({'),('.join(shapes)})->({shapes[0]})"


@numba_core_rv_funcify.register(SimulatedRV)
def _compile(op: SimulatedRV, node: Any) -> Any:
    result = numba.types.Array(numba.float64, op.ndim_supp, "C")

    def in_python(seed: int, given: tuple[Floats, ...]) -> Floats:
        return op.draw_one(seed, *given)

    def simulate(
        rng: np.random.Generator,
        theta: Floats,
        observed: Floats,
        dt: Floats,
        covariates: Floats,
        groups: Floats,
    ) -> Floats:
        seed = int(rng.integers(0, 2**62))
        given = (theta, observed, dt, covariates, groups)
        with numba.objmode(draws=result):
            draws = in_python(seed, given)
        return draws

    return numba.njit(simulate), None  # no key: it belongs to this process, and must not be cached


@_logprob.register(SimulatedRV)
def _log_density(
    op: SimulatedRV, values: Any, rng: Any, size: Any, theta: Any, _: Any, *others: Any, **__: Any
) -> Any:
    """Return one term a row. Lags come from the value, so it may be any data set."""
    inputs = [values[0], *others]
    is_batch = [graph.ndim for graph in (theta, *inputs)] != list(op.ndims_params)
    reading = op.reader.first
    if is_data(inputs) and not is_batch:
        reading = op.reader.read(*present_values(inputs))
    likelihood = op.reader.likelihood_of(reading.data, is_batch or not is_constant(inputs))
    ranks = op.ndims_params[1:]

    def computed(table_op: TableOp, inputs: Sequence[Any]) -> Any:
        if is_constant(inputs) and not is_batch:
            return pt.constant(np.array(table_op.expected_result))
        return table_op(*inputs)

    def terms(theta: Any, *inputs: Any) -> Any:
        table = computed(TableOp(op.reader, reading, ranks), inputs)
        return _without_constants(CriterionOp(likelihood, op.wanted)(theta, table))

    if is_batch:
        return pt.vectorize(terms, f"{op.signature.partition('->')[0]}->(n0)")(theta, *inputs)
    if op.has_dims or not _lacks_many_terms(likelihood):
        return terms(theta, *inputs)
    rows = computed(TableOp(op.reader, reading, ranks, likelihood.term_rows), inputs)
    return terms(theta, *inputs)[rows]


def _lacks_many_terms(likelihood: Likelihood) -> bool:
    """Return whether many rows have no term, besides those that start one series."""
    n_without = likelihood.n_terms - likelihood.term_rows.size
    n_starting = max(likelihood.simulator.lags, 1)
    is_many = n_without > n_starting and n_without >= _MANY_WITHOUT_TERMS * likelihood.n_terms
    return is_many and isinstance(likelihood, FullLikelihood)


def _without_constants(terms: Any) -> Any:
    """Replace terms that are exactly zero by a negligible number that varies with the parameters.

    A row without a term, such as the first of a series, must stay so that ``dims`` fit. But ArviZ's
    LOO fits a tail to each row's values over the draws, and fails or warns if they are all equal.
    """
    total = disconnected_grad(terms).sum()
    filler = pt.switch(pt.isinf(total), 0.0, _NEGLIGIBLE * (total - pt.floor(total)))
    return terms + pt.switch(pt.eq(terms, 0.0), filler, 0.0)


@_support_point.register(SimulatedRV)
def _typical_value(op: SimulatedRV, rv: Any, rng: Any, size: Any, theta: Any, *inputs: Any) -> Any:
    return inputs[0]


@node_rewriter([SimulatedRV])
def _start_from_the_observed(fgraph: Any, node: Any) -> list[Any] | None:
    """Give the variable the data that its model observes, which ``pm.observe`` does not do."""
    model = model_at_work()
    if model is None:
        return None
    rng, size, theta, own, *others = node.inputs
    for rv in model.root.observed_RVs:
        if getattr(rv.owner.op, "reader", None) is not node.op.reader:
            continue
        value = model.root.rvs_to_values[rv]
        if not is_data([value, own]) or value.ndim != own.ndim:
            return None
        found, started = present_values([value, rv.owner.inputs[3]])
        if np.array_equal(found, started, equal_nan=True):
            return None
        observed = pt.constant(np.array(found, np.float64))
        return list(node.op.make_node(rng, size, theta, observed, *others).outputs)
    return None


optdb.register(
    "pymc_npsml_start_from_the_observed",
    in2out(_start_from_the_observed, ignore_newtrees=True),
    "fast_compile",
    "fast_run",
    position=_FIRST,
)
