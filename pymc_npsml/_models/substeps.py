"""A diffusion's coefficients over a substep, in which they may change with the time or switch."""

import math
from typing import Any

import numpy as np

from .._arrays import Ints
from .._graph.algebra import ZERO, slope
from .._graph.nodes import Node, as_node, input_node, where
from .._graph.switches import pieces

_TIME = input_node("shared", 0)
_LENGTH = input_node("shared", 1)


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
    drifts = means[: len(loading)]
    for i in range(len(loading) if len(parts) > 1 else 0):
        if _TIME.value in coefficients[i].reads:
            early = sum(part.share * (0.5 - part.middle) * part.values[i] for part in parts)
            for j, drift in enumerate(drifts):
                rate = slope(drift, input_node("columns", i))
                if rate is not None and rate is not ZERO:
                    change = rate * _LENGTH * early
                    means[j] += where(abs(change) < math.inf, change, 0.0)
    return list(map(as_node, means))
