"""A graph as mathematics: slopes, affine forms, and the inverses of single steps.

These ignore rounding, and take zero times anything for zero.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .nodes import (
    CONSTANT,
    ROUNDINGS,
    Node,
    as_node,
    is_constant,
    is_truth,
    larger,
    make,
    rebuilt,
    rewrite,
    smaller,
    walk,
    where,
)
from .quantiles import COUNTS, GAMMA

ZERO = as_node(0.0)
ONE = as_node(1.0)


def simplified(node: Node, args: Sequence[Node]) -> Node:
    """Return a node on other arguments, without a product that has a factor of zero."""
    factors = {np.multiply: args, np.divide: args[:1], GAMMA: args[1:]}.get(node.op, ())
    return ZERO if any(is_constant(arg, 0.0) for arg in factors) else rebuilt(node, args)


def substitute(roots: Sequence[Node], known: dict[Node, Any]) -> list[Node]:
    """Return some nodes with others put in the place of some of their parts."""
    return rewrite(roots, known, simplified)


def times(a: Node, b: Any) -> Node:
    """Return a product, or zero if a factor is."""
    return ZERO if is_constant(a, 0.0) or is_constant(as_node(b), 0.0) else make(np.multiply, a, b)


def downstream(roots: Sequence[Node], sources: Collection[Node]) -> set[Node]:
    """Return those of some sources that the roots depend on, and all that lies between."""
    found: set[Node] = set()
    for node in walk(roots):
        if node in sources or any(arg in found for arg in node.args):
            found.add(node)
    return found


def reads_only_parameters(node: Node) -> bool:
    """Return whether a node is the same in every row, so that no special value is likely."""
    return all(kind == "theta" for kind, _ in node.reads)


def is_step(node: Node) -> bool:
    """Return whether a node is a whole number, which moves only by jumps."""
    return node.op in (*ROUNDINGS, *COUNTS) or is_truth(node)


def is_discrete(root: Node, sources: Collection[Node]) -> bool:
    """Return whether some sources reach a node only by way of whole numbers."""
    return not any(node in sources for node in walk([root], is_step))


# The slope of a function of one argument u, whose value is v.
_SLOPES: dict[Any, Callable[[Any, Any], Any]] = {
    np.negative: lambda u, v: -1.0,
    np.absolute: lambda u, v: np.copysign(1.0, u),
    np.square: lambda u, v: 2.0 * u,
    np.sin: lambda u, v: np.cos(u),
    np.cos: lambda u, v: -np.sin(u),
    np.sqrt: lambda u, v: 0.5 / v,
    np.cbrt: lambda u, v: v / (3.0 * u),
    np.exp: lambda u, v: v,
    np.expm1: lambda u, v: np.exp(u),
    np.log: lambda u, v: 1.0 / u,
    np.log1p: lambda u, v: 1.0 / (1.0 + u),
    np.log2: lambda u, v: 1.0 / (math.log(2) * u),
    np.log10: lambda u, v: 1.0 / (math.log(10) * u),
    np.sinh: lambda u, v: np.cosh(u),
    np.tanh: lambda u, v: (1.0 - v) * (1.0 + v),
    np.arcsinh: lambda u, v: 1.0 / np.hypot(1.0, u),
    np.arctan: lambda u, v: 1.0 / (1.0 + u * u),
    np.arctanh: lambda u, v: 1.0 / ((1.0 - u) * (1.0 + u)),
    special.expit: lambda u, v: v * (1.0 - v),
    special.logit: lambda u, v: 1.0 / (u * (1.0 - u)),
    special.erf: lambda u, v: np.exp(-u * u) * (2 / math.sqrt(math.pi)),
    special.ndtr: lambda u, v: np.exp(-0.5 * u * u) / math.sqrt(2 * math.pi),
    special.ndtri: lambda u, v: np.exp(0.5 * v * v) * math.sqrt(2 * math.pi),
}
# The inverse of a function that rises, and the ends of its values.
RISING: dict[Any, tuple[Any, float, float]] = {
    np.sqrt: (np.square, 0.0, math.inf),
    np.cbrt: (lambda v: v * v * v, -math.inf, math.inf),
    np.exp: (np.log, 0.0, math.inf),
    np.expm1: (np.log1p, -1.0, math.inf),
    np.log: (np.exp, -math.inf, math.inf),
    np.log1p: (np.expm1, -math.inf, math.inf),
    np.log2: (np.exp2, -math.inf, math.inf),
    np.log10: (lambda v: np.exp(math.log(10) * v), -math.inf, math.inf),
    np.sinh: (np.arcsinh, -math.inf, math.inf),
    np.tanh: (np.arctanh, -1.0, 1.0),
    np.arcsinh: (np.sinh, -math.inf, math.inf),
    np.arctan: (np.tan, -math.pi / 2, math.pi / 2),
    np.arctanh: (np.tanh, -math.inf, math.inf),
    special.expit: (special.logit, 0.0, 1.0),
    special.logit: (special.expit, -math.inf, math.inf),
    special.erf: (special.erfinv, -1.0, 1.0),
    special.ndtr: (special.ndtri, 0.0, 1.0),
    special.ndtri: (special.ndtr, -math.inf, math.inf),
}


def partial_slope(node: Node, k: int, args: Sequence[Node], value: Node) -> Node | None:
    """Return the slope of a node's operation in argument k, at some arguments and their value."""
    op = node.op
    other = args[-1 - k]
    if op in _SLOPES:
        return as_node(_SLOPES[op](args[0], value))
    if op in (np.add, np.subtract):
        return as_node(-1.0 if k and op is np.subtract else 1.0)
    if op is np.multiply:
        return other
    if op is np.fmod:
        return as_node(-np.trunc(other / args[1]) if k else 1.0)
    if op is where:
        return as_node(where(args[0], k == 1, k == 2))
    if op is np.divide:
        return as_node(-value / args[1] if k else 1.0 / other)
    if op is np.power:
        return as_node(value * np.log(other) if k else other * args[0] ** (other - 1.0))
    return ZERO if op in ROUNDINGS or is_truth(node) else None


def slope(root: Node, source: Node) -> Node | None:
    """Return a derivative, or None if that of some step on the way is not known."""
    moved = downstream([root], {source})
    slopes = {source: ONE}
    for node in walk([root], lambda node: node not in moved or node is source):
        total = ZERO
        for k, arg in enumerate(node.args):
            if arg in moved and not is_constant(slopes[arg], 0.0):
                if (own := partial_slope(node, k, node.args, node)) is None:
                    return None
                total = as_node(total + times(own, slopes[arg]))
        slopes[node] = total
    return slopes.get(root, ZERO)


def affine(root: Node, sources: Collection[Node]) -> dict[Node, Node] | None:
    """Return the coefficients of those sources that it reads, if a node is affine in them all."""
    moved = downstream([root], sources)
    forms = {source: {source: ONE} for source in sources}
    for node in walk([root], lambda node: node not in moved or node in sources):
        parts = [forms.get(arg, {}) for arg in node.args]
        is_linear = node.op in (np.add, np.subtract, np.negative)
        is_linear |= node.op is np.multiply and not all(parts)
        is_linear |= node.op is np.divide and not parts[1]
        form: dict[Node, Any] = {}
        if is_linear:
            for k, part in enumerate(parts):
                factor = partial_slope(node, k, node.args, node)
                form |= {key: form.get(key, ZERO) + times(own, factor) for key, own in part.items()}
        elif node.op is where and not parts[0]:
            condition, (_, yes, no) = node.args[0], parts
            form = {key: where(condition, yes.get(key, 0.0), no.get(key, 0.0)) for key in yes | no}
        else:
            return None
        forms[node] = form
    return forms.get(root, {})


class Branch(NamedTuple):
    """A part of an operation's domain, where it ``rises`` or falls through ``low`` to ``high``."""

    inverse: Callable[[Any], Any]
    rises: Any = True
    low: Any = -math.inf
    high: Any = math.inf


def branches(node: Node, k: int) -> list[Branch]:
    """Return the inverses of a node's operation in argument k; none if they are not known."""
    op = node.op
    other = node.args[-1 - k]
    if op in RISING:
        inverse, low, high = RISING[op]
        return [Branch(inverse, True, low, high)]
    if op is np.negative:
        return [Branch(np.negative, False)]
    if op is np.absolute:
        return [Branch(lambda v: v, True, 0.0), Branch(np.negative, False, 0.0)]
    if op is np.square:
        return [Branch(np.sqrt, True, 0.0), Branch(lambda v: -np.sqrt(v), False, 0.0)]
    if op is np.add:
        return [Branch(lambda v: v - other)]
    if op is np.subtract:
        return [Branch(lambda v: other - v, False) if k else Branch(lambda v: v + other)]
    if op is np.multiply:
        return [Branch(lambda v: v / other, 1.0 / other > 0)]  # which tells the two zeros apart
    if op is np.divide and not k:
        return [Branch(lambda v: v * other, other >= 0)]
    if op is np.divide:  # by the sign of the value
        positive = Branch(lambda v: other / abs(v), other < 0, 0.0)
        return [positive, Branch(lambda v: other / -abs(v), other < 0, high=0.0)]
    if op is np.power and k:
        return [Branch(lambda v: np.log(v) / np.log(other), other >= 1, 0.0)]
    return _roots(other) if op is np.power else []


def _roots(exponent: Node) -> list[Branch]:
    """Return the branches of a power. A negative base has one only under a whole constant."""
    if not reads_only_parameters(exponent):  # data may be whole numbers
        return []
    found = [Branch(lambda v: abs(v) ** (1.0 / exponent), exponent > 0, 0.0)]
    if exponent.op is CONSTANT and exponent.value.is_integer():
        is_odd = bool(exponent.value % 2)
        ends = (-math.inf, 0.0) if is_odd else (0.0, math.inf)
        rises = is_odd == (exponent.value > 0)
        found.append(Branch(lambda v: -(abs(v) ** (1.0 / exponent)), rises, *ends))
    return found


def _read_once(op: Any, first: Node, last: Node) -> Any:
    """Return a usual spelling of a log odds or a share in a form that reads its argument once."""
    if op is np.divide and last is make(np.subtract, 1.0, first):
        return 1.0 / (1.0 / first - 1.0)
    if op is np.divide and first is make(np.subtract, 1.0, last):
        return 1.0 / last - 1.0
    if op is np.divide and last.op is np.add and any(first is arg for arg in last.args):
        return 1.0 / (1.0 + last.args[last.args[0] is first] / first)
    if op is np.subtract and first.op is np.log:
        share = first.args[0]
        is_odds = last is np.log(1.0 - share) or last is np.log1p(-share)
        return special.logit(share) if is_odds else None
    if op is not np.log:
        return None
    is_inverted = first.op is np.divide and is_constant(first.args[0], 1.0)
    against = first.args[1] if is_inverted else first
    share = against.args[0].args[-1] if against.args and against.args[0].args else ZERO
    if against is make(np.subtract, 1.0 / share, 1.0):
        return special.logit(share) * (1.0 if is_inverted else -1.0)
    return first.args[0] if first.op is np.exp else None


def with_plain_choices(roots: Sequence[Node], is_chosen: Callable[[Node], bool]) -> list[Node]:
    """Spell the chosen nodes' sizes, extremes and equalities by ``where``, ``<`` and ``<=``."""

    def spell(node: Node, args: list[Node]) -> Any:
        if not (args and is_chosen(node)):
            return rebuilt(node, args)
        first, last = args[0], args[-1]
        if node.op is np.absolute:
            return where(first < 0, -first, first)
        if node.op in (larger, np.maximum):
            return where(first < last, last, first)
        if node.op in (smaller, np.minimum):
            return where(last < first, last, first)
        if (once := _read_once(node.op, first, last)) is not None:
            return once
        if node.op is np.equal:
            return True if first is last else (first <= last) & (last <= first)
        return rebuilt(node, args)

    return rewrite(roots, {}, spell)
