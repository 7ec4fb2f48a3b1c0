"""Symbols that record the arithmetic which is done with them.

A node is an operation on other nodes. The operation is a NumPy or SciPy ufunc, or an ``Operation``
of ours. Equal nodes are one object, so ``is`` compares whole expressions. Every value is a float,
and a truth is 0 or 1.
"""

import contextvars
import hashlib
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol
from weakref import WeakValueDictionary

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


@dataclass(frozen=True, eq=False)
class Operation:
    """A function of floats that is one node. ``evaluate`` takes arrays too."""

    name: str
    evaluate: Any = None

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *arguments: Any) -> Any:
        """Return a node if any argument has one, and otherwise the value."""
        if any(map(is_symbolic, arguments)):
            return elementwise(self, *arguments)
        return self.evaluate(*arguments)


CONSTANT = Operation("constant")
INPUT = Operation("input")
LOOKUP = Operation("lookup")  # of a whole number in a table of constants
where = Operation("where", np.where)
# Python's own, which pass on only a NaN that comes first.
larger = Operation("max", lambda a, b: np.where(b > a, b, a))
smaller = Operation("min", lambda a, b: np.where(b < a, b, a))

COMPARISONS = (np.less, np.less_equal, np.equal)
LOGIC = (np.logical_and, np.logical_or, np.logical_not)
ROUNDINGS = (np.floor, np.ceil, np.trunc, np.rint)


class Run(Protocol):
    """One run of a function that is being traced."""

    def count(self) -> None:
        """Note one more operation."""

    def decide(self, condition: "Node") -> bool:
        """Return which way an ``if`` goes in this run."""

    def choose(self, index: "Node") -> int:
        """Return the value of an index in this run."""


current_run: contextvars.ContextVar[Run] = contextvars.ContextVar("current_run")
_nodes: WeakValueDictionary[Any, "Node"] = WeakValueDictionary()


class Node(NDArrayOperatorsMixin):
    """An ``op`` of some ``args``. It ``reads`` the inputs that have these keys.

    The ``value`` is a constant's number, an input's key ``(kind, index)``, or a lookup's table.
    """

    __slots__ = ("__weakref__", "args", "depth", "op", "reads", "value")
    ndim = 0
    shape = ()

    def __init__(self, op: Any, args: tuple["Node", ...], value: Any) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        own = frozenset([value] if op is INPUT else [])
        self.reads: frozenset[tuple[str, int]] = own.union(*(arg.reads for arg in args))

    def __repr__(self) -> str:
        if self.op is INPUT:
            return f"{self.value[0]}[{self.value[1]}]"
        return f"{self.value:g}" if self.op is CONSTANT else f"{self.op.__name__}(...)"

    def __hash__(self) -> int:
        if current_run.get(None) is not None:  # a set or a dict would never find its value
            raise TypeError("a value is looked up in a dict or a set")
        return id(self)

    def __bool__(self) -> bool:
        return bool(self.value) if self.op is CONSTANT else current_run.get().decide(truth(self))

    def __index__(self) -> int:
        if is_truth(self):
            return int(bool(self))
        return int(self.value) if self.op is CONSTANT else current_run.get().choose(self)

    def __float__(self) -> float:  # which Python would otherwise take from the index
        raise TypeError("a value is passed to a function that needs a plain number")

    __int__ = __complex__ = __float__

    def __round__(self, digits: int = 0) -> Any:
        unit = 10.0 ** abs(digits or 0)  # as NumPy rounds
        return np.rint(self * unit) / unit if (digits or 0) >= 0 else np.rint(self / unit) * unit

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _apply_function(function, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        """Give the methods by which ufuncs act on a plain array of objects, such as ``exp``."""
        ufunc = getattr(np, name, None)
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(name)
        return lambda *others: ufunc(self, *others)


class Symbols(np.ndarray):
    """An array that may hold nodes, and that a node may index."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _apply_function(function, args, kwargs)

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if not isinstance(first, Node):
            own = [index.__index__() if isinstance(index, Node) else index for index in rest]
            return super().__getitem__((first, *own) if rest else key)
        if is_symbolic(self) or rest or self.ndim > 1:
            return self[(first.__index__(), *rest)]
        return _intern(LOOKUP, (first,), tuple(self.astype(float).tolist()))

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the array as floats, which nodes are already."""
        if is_symbolic(self) and np.dtype(dtype) == float:
            return self.copy()
        return super().astype(dtype, *args, **kwargs)


def is_symbolic(value: Any) -> bool:
    """Return whether a value is a node, or may hold some."""
    if isinstance(value, tuple | list):
        return any(map(is_symbolic, value))
    return isinstance(value, Node) or (isinstance(value, np.ndarray) and value.dtype == object)


def symbols(values: Any) -> Any:
    """Return an array that can hold nodes."""
    return np.array(values, object).view(Symbols)


def _plain(value: Any) -> Any:
    return np.asarray(value, object if is_symbolic(value) else None)


def elementwise(op: Any, *arguments: Any) -> Any:
    """Apply an operation to nodes, numbers or arrays of them."""
    if all(isinstance(argument, Node | float | int) for argument in arguments):
        return make(op, *arguments)
    result = np.frompyfunc(lambda *own: make(op, *own), len(arguments), 1)(*map(_plain, arguments))
    return result.view(Symbols) if isinstance(result, np.ndarray) else result


def _apply_ufunc(ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    (out,) = options.pop("out", (None,))
    if not is_symbolic(inputs) or ufunc is np.matmul:
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
    elif method == "__call__" and not options:
        result = elementwise(ufunc, *inputs)
    else:
        each = np.frompyfunc(lambda *own: make(ufunc, *own), ufunc.nin, 1)
        result = getattr(each, method)(*map(_plain, inputs), **options | {"dtype": object})
    if isinstance(out, np.ndarray):
        out[...] = result
        return out
    return result.view(Symbols) if isinstance(result, np.ndarray) else result


def _clip(value: Any, lower: Any = None, upper: Any = None) -> Any:
    value = value if lower is None else np.maximum(value, lower)
    return value if upper is None else np.minimum(value, upper)


# NumPy's functions that do to an array of nodes what they do to one of floats.
_ON_OBJECTS = """sum prod mean average var std cumsum cumprod diff dot inner outer polyval max min
amax amin argmax argmin sort any all concatenate stack hstack vstack append reshape ravel transpose
roll flip tile repeat diag copy zeros_like ones_like atleast_1d broadcast_to ndim shape
size""".split()  # noqa: SIM905


def _apply_function(function: Any, args: Any, kwargs: Any) -> Any:
    if is_symbolic(args):
        if function is np.where:
            return where(*args)
        if function is np.clip:
            return _clip(*args, **kwargs)
        if function in (np.round, np.around):
            return np.frompyfunc(round, 2, 1)(_plain(args[0]), *args[1:] or [0], **kwargs)
        if function.__name__ not in _ON_OBJECTS:
            raise TypeError(f"it calls {function.__name__}")
    own = tuple(symbols(arg) if isinstance(arg, Node) else arg for arg in args)
    result = np.ndarray.__array_function__(np.empty(0), function, (np.ndarray,), own, kwargs)
    return result.view(Symbols) if isinstance(result, np.ndarray) else result


def _intern(op: Any, args: tuple[Node, ...], value: Any = None) -> Node:
    key = (op, value.hex() if op is CONSTANT else value, *map(id, args))
    return _nodes.get(key) if key in _nodes else _nodes.setdefault(key, Node(op, args, value))  # type: ignore[return-value]


def as_node(value: Any) -> Node:
    """Return a node as it is, and a number as a constant."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, Node):
        return value
    if not isinstance(value, numbers.Real | np.bool_):
        raise TypeError(f"{value!r} is not a number")
    return _intern(CONSTANT, (), float(value))


def input_node(kind: str, index: int) -> Node:
    """Return an input, such as ``("eps", 0)``."""
    return _intern(INPUT, (), (kind, index))


def is_constant(node: Node, value: float) -> bool:
    """Return whether a node is this number."""
    return node.op is CONSTANT and bool(node.value == value)


def is_truth(node: Node) -> bool:
    """Return whether a node is 0 or 1 by its nature."""
    return (
        node.op in COMPARISONS or node.op in LOGIC or (node.op is CONSTANT and node.value in (0, 1))
    )


def truth(node: Node) -> Node:
    """Return what ``bool`` makes of a node."""
    return node if is_truth(node) else make(np.logical_not, make(np.equal, node, 0.0))


def _of_truths(op: Any) -> Callable[..., Node]:
    def apply(*args: Node) -> Node:
        if not all(map(is_truth, args)):
            raise TypeError("a bitwise operator is applied to a number")
        return make(op, *args)

    return apply


def _remainder(a: Any, b: Any) -> Any:
    rest = np.fmod(a, b)
    return where((rest != 0) & ((rest < 0) != (b < 0)), rest + b, rest)


# Operations in terms of others, so that there are fewer to know.
_SPELLINGS: dict[Any, Callable[..., Any]] = {
    np.greater: lambda a, b: b < a,
    np.greater_equal: lambda a, b: b <= a,
    np.not_equal: lambda a, b: ~(a == b),
    np.bitwise_and: _of_truths(np.logical_and),
    np.bitwise_or: _of_truths(np.logical_or),
    np.bitwise_xor: _of_truths(np.not_equal),
    np.invert: _of_truths(np.logical_not),
    np.positive: lambda a: a,
    np.conjugate: lambda a: a,
    np.fabs: np.absolute,
    np.reciprocal: lambda a: 1.0 / a,
    np.float_power: np.power,
    np.remainder: _remainder,
    np.floor_divide: lambda a, b: np.rint((a - _remainder(a, b)) / b),
    np.isnan: lambda a: a != a,
    np.isinf: lambda a: abs(a) == math.inf,
    np.isfinite: lambda a: abs(a) < math.inf,
    np.sign: lambda a: where(a > 0, 1.0, where(a < 0, -1.0, 0.0 * a)),
    np.logaddexp: lambda a, b: np.maximum(a, b) + np.log1p(np.exp(where(a == b, 0.0, -abs(a - b)))),
}


def make(op: Any, *arguments: Any) -> Node:
    """Return an operation's node. It is simplified only in ways that keep every digit."""
    if (run := current_run.get(None)) is not None:
        run.count()
    args = tuple(map(as_node, arguments))
    if all(arg.op is CONSTANT for arg in args):
        with np.errstate(all="ignore"):
            values = (np.float64(arg.value) for arg in args)
            if op not in _SPELLINGS:
                return as_node(op(*values))
    if op in _SPELLINGS:
        return as_node(_SPELLINGS[op](*args))
    if op in LOGIC:
        args = tuple(map(truth, args))
    elif op is where:
        args = (truth(args[0]), *args[1:])
    shorter = _shorter(op, *args)
    return _intern(op, args) if shorter is None else shorter


def _shorter(op: Any, a: Node, b: Any = None, c: Any = None, *_: Node) -> Node | None:
    if op is where:
        if a.op is np.logical_not:
            return make(where, a.args[0], c, b)
        return (b if a.value else c) if a.op is CONSTANT or b is c else None
    if op is np.logical_not:
        return a.args[0] if a.op is np.logical_not else None
    if op in LOGIC:
        known, other = (a, b) if a.op is CONSTANT else (b, a)
        is_decisive = bool(known.value) == (op is np.logical_or)
        return (known if is_decisive else other) if known.op is CONSTANT else None
    if (op is np.multiply and a is b) or (op is np.power and is_constant(b, 2.0)):
        return make(np.square, a)
    neutral = {np.add: 0.0, np.subtract: 0.0, np.multiply: 1.0, np.divide: 1.0, np.power: 1.0}
    if op in neutral and is_constant(b, neutral[op]):
        return a
    return b if op in (np.add, np.multiply) and is_constant(a, neutral[op]) else None


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """Return a node's operation on other arguments."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    return _intern(LOOKUP, tuple(args), node.value) if node.op is LOOKUP else make(node.op, *args)


def walk(roots: Iterable[Node], skip: Callable[[Node], bool] | None = None) -> Iterator[Node]:
    """Yield each node once, after its arguments in their order. Those to ``skip`` are left out."""
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif id(node) not in seen and not (skip and skip(node)):
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))


def rewrite(
    roots: Sequence[Node],
    known: Mapping[Node, Any],
    rule: Callable[[Node, list[Node]], Any] = rebuilt,
) -> list[Node]:
    """Replace the ``known`` nodes, and each other by a rule's result for its new arguments."""
    new = {id(node): as_node(value) for node, value in known.items()}
    for node in walk(roots, lambda node: id(node) in new):
        new[id(node)] = as_node(rule(node, [new[id(arg)] for arg in node.args]))
    return [new[id(root)] for root in roots]


def digest(roots: Sequence[Node]) -> str:
    """Return a digest of a graph and its constants, which is the same in any process."""
    places = {id(node): (k, node) for k, node in enumerate(walk(roots))}
    lines: list[Any] = [[places[id(root)][0] for root in roots]]
    for _, node in places.values():
        # Machines may differ in the last digits of a constant that the function worked out.
        value = (
            node.value
            if node.op is INPUT
            else [f"{each:.11e}" for each in np.ravel(node.value or [])]
        )
        lines.append((node.op.__name__, value, [places[id(arg)][0] for arg in node.args]))
    return hashlib.sha256(repr(lines).encode()).hexdigest()
