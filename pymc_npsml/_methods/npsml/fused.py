"""A scalar diffusion's whole substep as one graph, with the model in it.

This does for the commonest case what ``integrate`` does for all, in one pass over the draws. Its
shared arguments are a ``weighted_paths`` program, and its one column is the shock.
"""

from typing import Any

import numpy as np

from ..._graph.nodes import Node, input_node, rewrite, where
from .kernels.weighted_paths import DRIFT_TIME, GUIDE, IS_LAST, LOWER, ROOT, UPPER


def substep(drift: Node, sigma: Node, guided: bool) -> list[Node]:
    """Return the next values of each draw's state and, if it is ``guided``, its weights."""
    state, log_weight, weight = (input_node("out", k) for k in range(3))
    program: Any = [input_node("shared", k) for k in range(GUIDE + 4)]
    z = input_node("columns", 0)
    drift, sigma = rewrite([drift, sigma], {z: state})
    move = drift * program[DRIFT_TIME]
    sd = sigma * program[ROOT]
    if not guided:
        moved = state + (move + sd * z)
        moved = where(moved < program[LOWER], 2 * program[LOWER] - moved, moved)
        return [where(moved > program[UPPER], 2 * program[UPPER] - moved, moved)]
    effect, aim, gain, narrowing = program[GUIDE:]
    is_last = program[IS_LAST]  # that step is the density at the observation, which is its aim
    mean = state + move
    shift = where(is_last, aim - mean, gain * aim - gain * effect * mean)
    z = where(is_last, 0.0, z)
    own = narrowing * z
    precision = 1.0 / abs(sd)
    log_ratio = 0.5 * (np.square(z) - np.square(shift * precision + own))
    moved = mean + (shift + abs(sd) * own)  # which is finite even if sd is 0
    return [moved, log_weight + log_ratio, weight * where(is_last, precision, 1.0)]
