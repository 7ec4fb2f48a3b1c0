"""What a graph of data holds, and its value now."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.data import MinibatchOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from .._arrays import Floats

PYTHON = pytensor.compile.Mode(linker="py", optimizer=None)  # for graphs that run once


def present_values(graphs: Sequence[Any]) -> list[Floats]:
    """Return the values that graphs of constants and shared variables have now."""
    if all(isinstance(graph, Constant) for graph in graphs):
        return [graph.data for graph in graphs]
    return [unmasked(value) for value in pytensor.function([], list(graphs), mode=PYTHON)()]


def unmasked(values: Any) -> Floats:
    """Return an array with NaN where it is masked, as ``pm.set_data`` can leave it."""
    if isinstance(values, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))
    return np.asarray(values)


def is_constant(graphs: Sequence[Any]) -> bool:
    """Return whether the values can never change."""
    return all(isinstance(root, Constant) for root in graph_inputs(graphs))


def is_data(graphs: Sequence[Any]) -> bool:
    """Return whether the values can be known now, and stay until the user changes them."""
    return all(
        isinstance(root, Constant | SharedVariable) and not isinstance(root.type, RandomType)
        for root in graph_inputs(graphs)
    )


def minibatches(graphs: Sequence[Any]) -> list[Any]:
    """Return the results of ``pm.Minibatch`` that the graphs use."""
    return [v for v in ancestors(graphs) if v.owner and isinstance(v.owner.op, MinibatchOp)]


def whole(graphs: Sequence[Any]) -> list[Any]:
    """Return the graphs with each minibatch replaced by all the rows that it is drawn from."""
    batches = minibatches(graphs)
    if not batches:
        return list(graphs)
    sources = [batch.owner.inputs[batch.index] for batch in batches]
    replacements = dict(zip(batches, sources, strict=True))
    return list(clone_replace(list(graphs), replacements, rebuild_strict=False))
