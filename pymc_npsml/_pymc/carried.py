"""The gradient of a filter's terms in parameters that have one value a row.

A row's parameters act on its unit's later terms too, so the Jacobian is not one row a term. This Op
gives its product with the terms' weights, which is all that a gradient needs.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import numba_funcify

from .._arrays import Floats
from .._criterion.core import difference_rule, jacobian
from .._criterion.protocols import Filter
from .._numerics.carried import carried_gradient
from .._numerics.differences import within
from .._numerics.table import UNIT
from .compat import DifferentiableOp


class CarriedGradientOp(DifferentiableOp):
    """Maps ``(theta, table, terms, weights)`` to the gradient of ``weights @ terms`` in theta."""

    __props__ = ("criterion", "wanted")
    gufunc_signature = "(r,p),(n,c),(n),(n)->(r,p)"

    def __init__(self, criterion: Filter, wanted: tuple[bool, ...]) -> None:
        self.criterion = criterion
        self.wanted = wanted

    def __str__(self) -> str:
        return f"{self.criterion.description.name}Gradient"

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the Op to float64 tensors."""
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [tensors[0].type()])

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        """Return the shape of ``theta``."""
        return [shapes[0]]

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        """Evaluate from Python."""
        output_storage[0][0] = self.evaluate(*inputs)

    def evaluate(self, theta: Floats, table: Floats, terms: Floats, weights: Floats) -> Floats:
        """Return the gradient; zeros outside the bounds."""
        theta = np.array(theta, order="C")
        rule = difference_rule(self.criterion, self.wanted)
        if not within(theta, rule.lower, rule.upper):
            return np.zeros(theta.shape)
        function = self.criterion.terms_on(table, theta, threads=1)
        if len(theta) == 1:  # which a graph may learn only when it runs
            return weights[None] @ jacobian(function, theta, np.array(terms), rule)
        ties = [each for each in self.criterion.ties if each.shape == theta.shape]
        return carried_gradient(function, theta, terms, rule, table[:, UNIT], weights, ties)

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        """Say that there is no second derivative."""
        remedy = "Use fit for a Hessian."
        return [grad_not_implemented(self, k, value, remedy) for k, value in enumerate(inputs)]


@numba_funcify.register(CarriedGradientOp)
def _compile(op: CarriedGradientOp, node: Apply, **_: Any) -> Any:
    """Return the Op for the numba backend. It takes the GIL, which the filter gives back."""

    def in_python(theta: Floats, table: Floats, terms: Floats, weights: Floats) -> Floats:
        return op.evaluate(theta, table, terms, weights)

    def gradient(theta: Floats, table: Floats, terms: Floats, weights: Floats) -> Floats:
        with numba.objmode(result="float64[:, ::1]"):
            result = in_python(theta, table, terms, weights)
        return result

    return numba.njit(gradient)
