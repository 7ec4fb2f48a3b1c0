"""A diffusion's coefficients over a substep, and whether its steps come near an end."""

import math
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from .._graph.algebra import ZERO, slope, times
from .._graph.nodes import Node, as_node, input_node, where
from .._graph.switches import pieces

_TIME = input_node("shared", 0)
_LENGTH = input_node("shared", 1)
_NEAR_END = 0.005  # a share of the rows


def substep_means(coefficients: list[Node], loading: Ints) -> list[Node]:
    """Return the constant coefficients that do the most nearly the same in a substep.

    Those are the means, and for the noise the root mean squares. But a push that comes early has
    longer to decay, so the drift also gets the second term of Magnus's series.
    """
    parts = pieces(coefficients, _TIME, _LENGTH)
    means: list[Any] = []
    for row, node in enumerate(coefficients):
        mean = sum(part.share * part.values[row] for part in parts)
        if row in loading and len(parts) > 1:
            square = sum(part.share * np.square(part.values[row]) for part in parts)
            mean = np.copysign(np.sqrt(square), mean)
        means.append(mean if _TIME.value in node.reads else node)
    if len(parts) > 1:
        drifts = [as_node(mean) for mean in means[: len(loading)]]
        early = [
            as_node(sum(part.share * (0.5 - part.middle) * part.values[i] for part in parts))
            if _TIME.value in coefficients[i].reads
            else ZERO
            for i in range(len(loading))
        ]
        for j, (drift, own) in enumerate(zip(drifts, early, strict=True)):
            change = _LENGTH * (_along(drift, early) - _along(own, drifts))
            means[j] += where(abs(change) < math.inf, change, 0.0)
    return list(map(as_node, means))


def _along(node: Node, field: list[Node]) -> Any:
    """Return a node's derivative along a field of moves of the state."""
    rates = (slope(node, input_node("columns", i)) for i in range(len(field)))
    return sum(
        times(ZERO if rate is None else rate, move) for rate, move in zip(rates, field, strict=True)
    )


def are_near_end(distances: Floats) -> bool:
    """Return whether many rows are nearer to an end than their step is long, in some column."""
    with np.errstate(invalid="ignore"):  # a column with no end
        is_near = distances[1:] * distances[:-1] < np.diff(distances, axis=0) ** 2
    return bool(is_near.any(axis=1).sum() > _NEAR_END * len(distances))
