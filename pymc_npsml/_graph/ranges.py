"""Interval arithmetic on a graph: the least and the greatest value that a node can take.

The ends are nodes too. They are numbers if every input has a range, and otherwise formulas in the
inputs that have none. They are exact if each input occurs once, and never too narrow.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .algebra import RISING, affine, branches, downstream, is_step, reads_only_parameters, slope
from .nodes import (
    CONSTANT,
    LOOKUP,
    ROUNDINGS,
    Node,
    as_node,
    is_constant,
    is_truth,
    larger,
    smaller,
    walk,
    where,
)
from .quantiles import BINOMIAL, GAMMA, POISSON


class Range(NamedTuple):
    """Two ends, of which either may be infinite."""

    low: Any
    high: Any


def between(low: Any, high: Any) -> Range:
    """Return the range of two numbers or nodes."""
    return Range(as_node(low), as_node(high))


LINE = between(-math.inf, math.inf)


def ranges(roots: Sequence[Node], known: Mapping[Node, Range]) -> list[Range]:
    """Return the ranges of some nodes, given those of some inputs."""
    found = dict(known)
    moved = downstream(roots, known)
    for node in walk(roots, lambda node: node not in moved or node in known):
        args = [_range_in(found, arg) for arg in node.args]
        if node.op is where:
            condition, yes, no = node.args
            args[1:] = _given(condition, True, yes, found), _given(condition, False, no, found)
        found[node] = between(*_apply(node, args))
    return [_range_in(found, root) for root in roots]


def is_monotone(root: Node, source: Node, known: Mapping[Node, Range]) -> bool | None:
    """Return whether a node only rises or only falls in an input; None if that cannot be told.

    All inputs must have a ``known`` range.
    """

    def keeps_sign(node: Node) -> bool:
        ((low, high),) = ranges([node], known)
        return bool(low.value >= 0 or high.value <= 0)

    def may_jump(node: Node) -> bool:
        if node.op is np.power:
            return not (_degree(node) > 0 or keeps_sign(node.args[0]))
        if node.op is np.divide:
            return node.args[1] in moved and not keeps_sign(node.args[1])
        return is_step(node) or node.op in (np.fmod, np.copysign, np.tan)

    moved = downstream([root], {source})
    while len(own := [k for k, arg in enumerate(root.args) if arg in moved]) == 1:
        is_split = len(branches(root, own[0])) > 1 and not keeps_sign(root.args[own[0]])
        is_odd = root.op is np.power and _degree(root) > 0 and _degree(root) % 2 == 1
        if (is_split and not is_odd) or root.op in (np.sin, np.cos):
            return False
        if not branches(root, own[0]):
            return None
        root = root.args[own[0]]
    if affine(root, {source}) is not None:
        return True
    if any(may_jump(node) for node in walk([root]) if node in moved):
        return None
    rate = slope(root, source)
    return True if rate is not None and keeps_sign(rate) else None


def _degree(power: Node) -> float:
    return float(power.args[1].value) if power.args[1].op is CONSTANT else math.nan


def _range_in(found: Mapping[Node, Range], node: Node) -> Range:
    return found.get(node, Range(node, node))


def _given(condition: Node, holds: bool, branch: Node, found: Mapping[Node, Range]) -> Range:
    """Return a branch's range where it is taken, as that of ``1 / v`` is if ``v > 0``."""
    narrowed = {}
    if condition.op in (np.less, np.less_equal):
        lesser, greater = condition.args if holds else condition.args[::-1]
        if lesser in found:
            narrowed[lesser] = Range(
                found[lesser].low, _least(found[lesser].high, _range_in(found, greater).high)
            )
        if greater in found:
            narrowed[greater] = Range(
                _most(found[greater].low, _range_in(found, lesser).low), found[greater].high
            )
    moved = downstream([branch], narrowed)
    for node in walk([branch], lambda node: node not in moved or node in narrowed):
        args = [narrowed.get(arg) or _range_in(found, arg) for arg in node.args]
        narrowed[node] = between(*_apply(node, args))
    return narrowed.get(branch) or _range_in(found, branch)


def _extreme(op: Any, decisive: float, *ends: Any) -> Any:
    """Return a minimum or a maximum that passes over NaN, and is a number if it can be."""
    nodes = list(dict.fromkeys(map(as_node, ends)))
    if any(is_constant(node, decisive) for node in nodes):
        return as_node(decisive)
    return functools.reduce(op, nodes)


_least = functools.partial(_extreme, np.fmin, -math.inf)
_most = functools.partial(_extreme, np.fmax, math.inf)


def _hull(*ends: Any) -> Range:
    return Range(_least(*ends), _most(*ends))


def _is_line(own: Range) -> bool:
    return own.low is LINE.low and own.high is LINE.high


def _sum(a: Range, b: Range) -> Range:
    low = LINE.low if LINE.low is a.low or LINE.low is b.low else a.low + b.low
    return Range(low, LINE.high if LINE.high is a.high or LINE.high is b.high else a.high + b.high)


def _product(a: Range, b: Range) -> Range:
    if _is_line(a) or _is_line(b):
        return LINE
    return _hull(*(where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))


def _reciprocal(own: Range) -> Range:
    low, high = own
    is_split = (low < 0) & (high > 0)
    return Range(
        where(is_split | (high == 0), -math.inf, 1.0 / high),
        where(is_split | (low == 0), math.inf, 1.0 / low),
    )


def _size(own: Range) -> Range:
    return Range(_most(own.low, -own.high, 0.0), _most(-own.low, own.high))


def _power(base: Range, exponent: Range, node: Node) -> Range:
    is_whole = node.args[1].op is CONSTANT and node.args[1].value.is_integer()
    if is_whole and node.args[1].value % 2:
        base = _reciprocal(base) if node.args[1].value < 0 else base
        return Range(*(end ** abs(node.args[1]) for end in base))
    if not reads_only_parameters(node.args[1]):  # so it may be whole, and odd
        low, high = _hull(*(x**y for x in _size(base) for y in exponent))
        return Range(where(base.low < 0, -high, low), high)
    # Under any other power a negative base fails, except at single values of a parameter.
    base = _size(base) if is_whole else Range(_most(base.low, 0.0), base.high)
    return _hull(*(x**y for x in base for y in exponent))


def _apply(node: Node, args: list[Range]) -> tuple[Any, Any]:
    op = node.op
    first, last = args[0], args[-1]
    if op in RISING:  # an end outside its domain gives NaN
        _, low, high = RISING[op]
        return _most(op(first.low), low), _least(op(first.high), high)
    if op in ROUNDINGS:
        return op(first.low), op(first.high)
    if op in (np.negative, np.subtract):
        opposite = Range(-last.high, -last.low)
        return opposite if op is np.negative else _sum(first, opposite)
    if op is np.add:
        return _sum(first, last)
    if op in (np.multiply, np.divide):
        return _product(first, last if op is np.multiply else _reciprocal(last))
    if op is np.absolute:
        return _size(first)
    if op is np.square:
        return np.square(_size(first).low), np.square(_size(first).high)
    if op is np.power:
        return _power(first, last, node)
    if op in (larger, np.maximum, smaller, np.minimum):
        extreme = _most if op in (larger, np.maximum) else _least
        return extreme(first.low, last.low), extreme(first.high, last.high)
    if op is where and first.low is first.high:
        return tuple(where(first.low, yes, no) for yes, no in zip(args[1], last, strict=True))
    if op is where:
        return _least(args[1].low, last.low), _most(args[1].high, last.high)
    if op is LOOKUP:
        return min(node.value), max(node.value)
    if op in (POISSON, GAMMA, BINOMIAL):
        return 0.0, args[1].high if op is BINOMIAL else math.inf
    if op in (np.sin, np.cos):
        return -1.0, 1.0
    return (0.0, 1.0) if is_truth(node) else LINE
