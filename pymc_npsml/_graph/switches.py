"""The pieces of an interval of time, between which a function switches.

A comparison, a rounding or a remainder that reads only the time and the parameters is a *switch*.
Its next time follows from its argument's slope, exactly so if that is piecewise linear. The
interval is cut at those times, and each piece is represented by its middle.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .algebra import slope, with_plain_choices
from .nodes import COMPARISONS, ROUNDINGS, Node, as_node, rewrite, walk, where

_MOST_PIECES = 4  # enough for a pulse and the start of its period. More call for shorter intervals
_PAST = 1e-7  # of the interval, by which a piece starts after a switch


class Piece(NamedTuple):
    """A ``share`` of an interval, the place of its ``middle`` from 0 to 1, and ``values`` there."""

    share: Any
    middle: Any
    values: list[Node]


def pieces(roots: Sequence[Node], time: Node, length: Node) -> list[Piece]:
    """Return the pieces of the interval that starts at ``time``, with the values of some nodes."""
    plain = with_plain_choices(roots, lambda node: time.value in node.reads)
    waits = [wait for node in walk(plain) if (wait := _wait(node, time)) is not None]
    found = []
    done: Any = as_node(0.0)
    for k in range(_MOST_PIECES if waits else 1):
        share = 1.0 - done
        if waits and k < _MOST_PIECES - 1:
            ahead = rewrite(waits, {time: time + (done + _PAST) * length})
            ahead = [where(wait > 0, wait / length + _PAST, math.inf) for wait in ahead]
            share = functools.reduce(np.minimum, ahead, share)
        middle = done + share / 2
        found.append(Piece(share, middle, rewrite(roots, {time: time + middle * length})))
        done = done + share
    return found


def _wait(node: Node, time: Node) -> Any:
    """Return the time until a node switches, which is not positive if it will not."""
    others = {kind for kind, _ in node.reads - {time.value}}
    if node.op not in (*COMPARISONS, *ROUNDINGS, np.fmod) or others - {"theta"}:
        return None
    if time.value not in node.reads:
        return None
    level = node.args[0] - node.args[1] if node.op in COMPARISONS else node.args[0]
    if node.op is np.fmod:
        level = level / node.args[1]
    if (rate := slope(level, time)) is None:
        return None
    if node.op in COMPARISONS:
        return -level / rate
    level = level + 0.5 * (node.op is np.rint)
    return (where(rate > 0, np.floor(level) + 1.0, np.ceil(level) - 1.0) - level) / rate
