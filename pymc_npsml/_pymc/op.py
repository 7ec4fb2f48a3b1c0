"""The one PyTensor Op: any criterion's terms, and their finite-difference Jacobian.

The Jacobian is a second application of the Op, which takes the terms as an input. So it reuses the
value's work, and a graph that asks for no gradient holds none.

The Op runs on one thread, since samplers give each chain a core. On the numba backend it calls the
criterion's kernels without the GIL, which lets nutpie's chains run side by side.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch import numba_funcify

from .._criteria.base import Criterion
from .._numerics import differences
from .._numerics.jit import Floats, by_address
from .compat import DifferentiableOp


class CriterionOp(DifferentiableOp):
    """Maps ``(theta, table)`` to the terms; with ``jacobian``, ``(theta, table, terms)`` to that.

    ``theta`` has one row, or one for each row of the table. Only the ``wanted`` columns are moved.
    """

    __props__ = ("criterion", "wanted", "jacobian")

    def __init__(
        self, criterion: Criterion, wanted: tuple[bool, ...], jacobian: bool = False
    ) -> None:
        self.criterion, self.wanted, self.jacobian = criterion, wanted, jacobian
        self.gufunc_signature = "(r,p),(n,c),(t)->(t,p)" if jacobian else "(r,p),(n,c)->(n)"

    def __str__(self) -> str:
        return f"{type(self.criterion).__name__}{'Jacobian' if self.jacobian else 'Terms'}"

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the Op to float64 tensors."""
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        n = tensors[-1].type.shape[0]
        return Apply(
            self,
            tensors,
            [pt.tensor(dtype="float64", shape=(n, len(self.wanted)) if self.jacobian else (n,))],
        )

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        """Return the shape of the terms or of their Jacobian."""
        return [(shapes[2][0], shapes[0][1]) if self.jacobian else (shapes[1][0],)]

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        """Evaluate from Python, as the C backend does."""
        criterion, theta, table = self.criterion, np.array(inputs[0], order="C"), inputs[1]
        if self.jacobian:
            rule = criterion._rule(self.wanted)
            output_storage[0][0] = criterion._jacobian(
                theta, np.array(inputs[2]), rule, table, threads=1
            )
        else:
            output_storage[0][0] = criterion._terms(theta, table, threads=1)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the Jacobian's values do not depend on the terms as an input."""
        return [[True], [True], [False]][: len(node.inputs)]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        """Return the gradient in ``theta``. There is none in the data, and no second derivative."""
        theta, table = inputs[:2]
        in_data = grad_not_implemented(self, 1, table, "A criterion has no gradient in its data.")
        if self.jacobian:
            return [
                grad_not_implemented(self, 0, theta, "Use fit for a Hessian."),
                in_data,
                DisconnectedType()(),
            ]
        scores = cotangents[0][:, None] * CriterionOp(self.criterion, self.wanted, True)(
            theta, table, outputs[0]
        )
        if theta.type.shape[0] == 1:
            return [scores.sum(axis=0, keepdims=True), in_data]
        return [scores.reshape((-1, theta.shape[0], len(self.wanted))).sum(axis=0), in_data]


@numba_funcify.register(CriterionOp)
def _compile(op: CriterionOp, node: Apply, **_: Any) -> Any:
    """Return the Op for the numba backend. It holds addresses, so PyTensor must not cache it."""
    criterion, rule = op.criterion, op.criterion._rule(op.wanted)
    prepare, evaluate = criterion._compiled
    matrix, vector = np.zeros((1, 1)), np.zeros(1)
    within = by_address(differences.within, matrix, rule.lower, rule.upper)

    def terms(theta: Floats, table: Floats) -> Any:
        if not within((theta, rule.lower, rule.upper)):
            return np.full(len(table), -np.inf)
        return evaluate(prepare(theta, table), theta)

    def jacobian(theta: Floats, table: Floats, values: Floats) -> Any:
        if not within((theta, rule.lower, rule.upper)):
            return np.zeros((values.size, theta.shape[1]))
        return differences.jacobian(evaluate, prepare(theta, table), theta, values, rule)

    if op.jacobian:
        call = by_address(numba.njit(jacobian, error_model="numpy"), matrix, matrix, vector)
        return numba.njit(
            lambda theta, table, values: call((theta.copy(), table.copy(), values.copy()))
        )
    call = by_address(numba.njit(terms), matrix, matrix)
    return numba.njit(lambda theta, table: call((theta.copy(), table.copy())))


@node_rewriter([CriterionOp])
def _refuse_jax(fgraph: Any, node: Apply) -> None:
    """Register a clear refusal when a graph is bound for JAX, which is not imported before."""
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(CriterionOp)
    def refuse(op: CriterionOp, **_: Any) -> None:
        raise NotImplementedError(
            "A simulated likelihood cannot run under JAX, which the numpyro and blackjax samplers "
            'need. Use pm.sample(nuts_sampler="nutpie") or pm.sample(nuts_sampler="pymc").'
        )


optdb.register("pymc_npsml_refuse_jax", in2out(_refuse_jax), "jax", position=100)
