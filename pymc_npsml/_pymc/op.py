"""The one PyTensor Op: any criterion's terms, and their finite-difference Jacobian.

The Jacobian is a second application of the Op, so a graph that asks for no gradient holds none.
That gives the terms too, and a rewrite then drops the first.

The Op runs on one thread, since samplers give each chain a core. On the numba backend it calls a
criterion that is ``compiled`` without the GIL, which lets nutpie's chains run side by side.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.raise_op import CheckAndRaise

from .._arrays import Floats
from .._compile.jit import link
from .._criterion.core import CompiledTerms, Criterion, Terms, difference_rule
from .._criterion.inspection import is_rough
from .._criterion.protocols import NO_GRADIENT, Filter, Likelihood
from .._numerics.differences import differentiate, finite_differences, within
from .._numerics.table import is_own_work
from .carried import CarriedGradientOp
from .compat import DifferentiableOp
from .hessians import slope_along, step_sizes
from .reader import Reader
from .stand_ins import Smoother

_AFTER_MERGING = 49.05  # a position among PyTensor's rewrites, at which equal inputs are one
_UNCHANGED = CheckAndRaise(ValueError, "The data has changed. Compile the gradient again.")


class CriterionOp(DifferentiableOp):
    """Maps ``(theta, table)`` to the terms and, if it is asked for, their ``jacobian``.

    A ``Likelihood`` is of the table, which ``pm.set_data`` may change. Any other criterion is of
    its own data, and ignores the table. Only the ``wanted`` columns of ``theta`` are moved. With a
    ``reader``, another table gets a likelihood with draws and substeps of its own. A ``smoother``
    has the surface whose Jacobian, and whose value with it, replace a noisy filter's.
    """

    __props__ = ("criterion", "wanted", "jacobian", "reader", "smoother")

    def __init__(
        self,
        criterion: Criterion,
        wanted: tuple[bool, ...],
        jacobian: bool = False,
        reader: Reader | None = None,
        smoother: Smoother | None = None,
    ) -> None:
        self.criterion = criterion
        self.wanted = wanted
        self.jacobian = jacobian
        self.reader = reader
        self.smoother = smoother
        self.reads_table = isinstance(criterion, Likelihood)
        terms = "n" if self.reads_table else "t"
        self.gufunc_signature = f"(r,p),(n,c)->({terms})" + (f",({terms},p)" if jacobian else "")

    def __str__(self) -> str:
        return f"{self.criterion.description.name}{'Jacobian' if self.jacobian else 'Terms'}"

    def with_jacobian(self, jacobian: bool = True) -> "CriterionOp":
        """Return the Op that gives the Jacobian too, or the one that does not."""
        if self.smoother and (surface := self.smoother.surface()):
            return CriterionOp(surface, self.wanted, jacobian)
        return CriterionOp(self.criterion, self.wanted, jacobian, self.reader)

    def criterion_on(self, table: Floats) -> Criterion:
        """Return the criterion that serves a table."""
        if self.reader is None or np.array_equal(table, self.criterion.data.table, equal_nan=True):
            return self.criterion
        return self.reader.likelihood_on(table) or self.criterion

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the Op to float64 tensors."""
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        shapes = self.output_shapes([tensor.type.shape for tensor in tensors])
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        """Return the shape of the terms, and of any Jacobian."""
        n_terms = shapes[1][0] if self.reads_table else self.criterion.n_terms
        return [(n_terms,), (n_terms, len(self.wanted))][: 1 + self.jacobian]

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        """Evaluate from Python, as the C backend does."""
        results = self.evaluate(np.array(inputs[0], order="C"), inputs[1])
        for storage, result in zip(output_storage, results, strict=True):
            storage[0] = result

    def evaluate(self, theta: Floats, table: Floats) -> list[Floats]:
        """Return the outputs."""
        criterion = self.criterion_on(table)
        if not within(theta, criterion.parameters.lower, criterion.parameters.upper):
            shape, *others = self.output_shapes([theta.shape, table.shape])
            return [np.full(shape, -np.inf), *map(np.zeros, others)]
        if not self.jacobian:
            return [_terms_on(criterion, table, theta)(theta)]
        rule = difference_rule(criterion, self.wanted)
        if isinstance(criterion, Filter):
            function = criterion.terms_batched(table, theta, rule)
        else:
            function = _terms_on(criterion, table, theta)
        terms = function(theta)
        return [terms, differentiate(function, theta, terms, rule)]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        """Return the gradient in ``theta``. There is none in the data."""
        theta, table = inputs
        in_data = grad_not_implemented(self, 1, table, "A criterion has no gradient in its data.")
        if is_rough(self.with_jacobian().criterion):  # PyMC then takes steps that need none
            return [grad_not_implemented(self, 0, theta, NO_GRADIENT), in_data]
        if self.smoother:
            is_same = pt.allclose(table, np.array(self.criterion.data.table), equal_nan=True)
            slopes = self.with_jacobian()(theta, table)[1] * (cotangents[0] @ self.smoother.shares)
            return [slopes if isinstance(table, Constant) else _UNCHANGED(slopes, is_same), in_data]
        if self.jacobian:
            scores = self._second_derivatives(theta, table, outputs[1], cotangents[1])
        elif isinstance(self.criterion, Filter) and theta.type.shape[0] != 1:
            return [CarriedGradientOp(self)(theta, table, outputs[0], cotangents[0]), in_data]
        else:
            scores = cotangents[0][:, None] * self.with_jacobian()(theta, table)[1]
        if theta.type.shape[0] == 1:
            return [scores.sum(axis=0, keepdims=True), in_data]
        # theta has one row or one for each term, which may be known only when the graph runs.
        return [scores.reshape((-1, theta.shape[0], len(self.wanted))).sum(axis=0), in_data]

    def _second_derivatives(self, theta: Any, table: Any, scores: Any, weights: Any) -> Any:
        """Return the slopes of each term's weighted scores, in each parameter."""
        parameters = self.criterion.parameters
        sizes = step_sizes(parameters, theta, scores)
        slopes = pt.zeros_like(scores)
        for j in np.flatnonzero(self.wanted & ~parameters.held).tolist():
            move = pt.zeros_like(theta)[:, j].set(sizes[j])
            change = slope_along(lambda moved: self(moved, table)[1], parameters, theta, move)
            slopes = slopes[:, j].set((weights * change).sum(axis=1) / sizes[j])
        return slopes


def _terms_on(criterion: Criterion, table: Floats, theta: Floats) -> Terms:
    """Return the function from parameters to terms, on one thread."""
    if isinstance(criterion, Likelihood):
        return criterion.terms_on(table, theta, threads=1)
    return criterion.terms


def own_table(criterion: Criterion) -> Floats:
    """Return the table with which the Op gives a criterion's terms for its own data."""
    return np.array(criterion.data.table) if isinstance(criterion, Likelihood) else np.empty((0, 0))


@numba_funcify.register(CriterionOp)
def _compile(op: CriterionOp, node: Apply, **_: Any) -> Any:
    """Return the Op for the numba backend. It holds addresses, so PyTensor must not cache it."""
    criterion = op.criterion
    rule = difference_rule(criterion, op.wanted)
    if op.jacobian and isinstance(criterion, Filter):
        prepare, evaluate = criterion.compiled_batched(rule)
    else:
        prepare, evaluate = criterion.compiled or _calling_back(op)
    reads_table = op.reads_table
    n_terms = criterion.n_terms
    matrix = np.zeros((1, 1))
    is_within = link(within, matrix, rule.lower, rule.upper)

    def terms(theta: Floats, table: Floats) -> Any:
        if not is_within(theta, rule.lower, rule.upper):
            return np.full(len(table) if reads_table else n_terms, -np.inf)
        return evaluate(prepare(theta, table), theta)

    def with_jacobian(theta: Floats, table: Floats) -> Any:
        if not is_within(theta, rule.lower, rule.upper):
            n = len(table) if reads_table else n_terms
            return np.full(n, -np.inf), np.zeros((n, theta.shape[1]))
        context = prepare(theta, table)
        values = evaluate(context, theta)
        return values, finite_differences(evaluate, context, theta, values, rule)

    function = numba.njit(with_jacobian if op.jacobian else terms, error_model="numpy")
    call = link(function, matrix, matrix)
    if op.reader is not None:
        call = _unless_changed(op, call)
    # The copies give the arrays the one layout that the kernels were compiled for.
    return numba.njit(lambda theta, table: call(theta.copy(), table.copy()))


def _unless_changed(op: CriterionOp, compiled: Any) -> Any:
    """Return a function that is the compiled one for its own table, and calls Python for others."""
    own = op.criterion.data.table
    shared = np.zeros((1, 1))
    is_own = link(is_own_work, own, shared, shared)
    terms = numba.float64[::1]
    kind = numba.types.Tuple((terms, numba.float64[:, ::1])) if op.jacobian else terms

    def in_python(theta: Floats, table: Floats) -> Any:
        results = tuple(map(np.ascontiguousarray, op.evaluate(theta, table)))
        return results if op.jacobian else results[0]

    @numba.njit
    def call_back(theta: Floats, table: Floats) -> Any:
        with numba.objmode(results=kind):
            results = in_python(theta, table)
        return results

    def either(theta: Floats, table: Floats) -> Any:
        return compiled(theta, table) if is_own(own, shared, table) else call_back(theta, table)

    return numba.njit(either)


def _calling_back(op: CriterionOp) -> CompiledTerms:
    """Return compiled functions that take the GIL and evaluate the criterion in Python."""

    def in_python(table: Floats, theta: Floats) -> Floats:
        return np.ascontiguousarray(_terms_on(op.criterion, table, theta)(theta))

    def evaluate(table: Floats, theta: Floats) -> Floats:
        with numba.objmode(terms="float64[::1]"):
            terms = in_python(table, theta)
        return terms

    return CompiledTerms(numba.njit(lambda theta, table: table), numba.njit(evaluate))


@node_rewriter([CriterionOp])
def _take_terms_from_jacobian(fgraph: Any, node: Apply) -> list[Any] | None:
    """Replace the terms by those that come with their Jacobian, if the graph has that."""
    op = node.op
    for other, _ in () if op.jacobian else fgraph.clients[node.inputs[0]]:
        is_jacobian = isinstance(other.op, CriterionOp) and other.op.jacobian
        if is_jacobian and other.inputs == node.inputs and other.op == op.with_jacobian():
            return [other.outputs[0] * op.smoother.shares if op.smoother else other.outputs[0]]
    return None


optdb.register(
    "pymc_npsml_take_terms_from_jacobian",
    in2out(_take_terms_from_jacobian),
    "fast_compile",
    "fast_run",
    position=_AFTER_MERGING,
)
