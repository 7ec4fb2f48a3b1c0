"""Compile a graph into a loop over draws (see ``interface``), by llvmlite's documented builder.

The loop takes four draws at a time, and what all draws share is worked out before it. That takes
milliseconds, so nothing is kept on disk. The arithmetic is Python's to the last digit: only the
package's own series may fuse a product with a sum.
"""

import ctypes
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir
from scipy import special
from scipy.special import cython_special

from .._compile import intrinsics, quads, simd
from .._compile.interface import CompiledLoop, FunctionPointer
from .._compile.jit import address_of
from .._compile.quad_type import LANES, VECTOR
from .nodes import (
    COMPARISONS,
    CONSTANT,
    INPUT,
    LOOKUP,
    ROUNDINGS,
    Node,
    Operation,
    input_node,
    larger,
    make,
    smaller,
    walk,
    where,
)
from .trace import OpaqueError, trace

_DOUBLE = ir.DoubleType()
_WORD = ir.IntType(64)
_INT = ir.IntType(32)
_WORDS = ir.VectorType(_WORD, LANES)
_ADDRESS = _DOUBLE.as_pointer()
_BYTES = 8

# numba passes an array as these words, and then its shape and its strides.
_ARRAY = [_ADDRESS, _ADDRESS, _WORD, _WORD, _ADDRESS]
_DATA = 4
_ROW_STRIDE = 7
_VECTOR_WORDS = [*_ARRAY, _WORD, _WORD]
_MATRIX_WORDS = [*_ARRAY, _WORD, _WORD, _WORD, _WORD]
_ARGUMENTS = {
    "result and exception": [_ADDRESS, _ADDRESS],
    "handle": [_WORD],
    "theta": _VECTOR_WORDS,
    "shared": _VECTOR_WORDS,
    "columns": _MATRIX_WORDS,
    "n": [_WORD],
    "out": _MATRIX_WORDS,
}
_OF_A_DRAW = ("columns", "out")  # the kinds of input that differ between draws

_ARITHMETIC = {np.add: "fadd", np.subtract: "fsub", np.multiply: "fmul", np.divide: "fdiv"}
_RELATIONS = dict(zip(COMPARISONS, ("<", "<=", "=="), strict=True))
_INTRINSICS = {op: op.__name__ for op in (*ROUNDINGS, np.sqrt, np.copysign)} | {np.absolute: "fabs"}
_SERIES = {np.exp: simd.exp, np.log: simd.log, np.expm1: simd.expm1, np.log1p: simd.log1p}
_IN_C = "exp expm1 log log1p log2 log10 cbrt sin cos tan sinh cosh tanh fmod hypot exp2 fmax fmin"
_C_NAMES = {getattr(np, name): name for name in _IN_C.split()} | {np.power: "pow"}
_C_NAMES |= {
    getattr(np, f"arc{f}"): f"a{f}" for f in ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]
}
_MOST_FACTORS = 8  # of a power that is a product

# Operations on the bits of floats, which the series need.
_ON_BITS = {Operation(name): name for name in ("add", "sub", "shl", "ashr")}
_ADD, _SUBTRACT, _LEFT, _RIGHT = _ON_BITS
_kernels: dict[Operation, Any] = {}
_bodies: dict[Any, Callable[[], Node]] = {}


def in_kernel(name: str, kernel: Any) -> Operation:
    """Return an operation that ``kernel(values, n)`` does for the first n of four draws.

    The values are four for each argument, and the results take the place of the first.
    """
    op = Operation(name)
    _kernels[op] = kernel
    return op


def defined_by(op: Any, function: Any, own: dict[Any, Any]) -> None:
    """Have an operation compiled as a function's graph, with ``own`` as for ``trace``."""
    function = getattr(function, "py_func", function)
    inputs = [input_node("argument", k) for k in range(function.__code__.co_argcount)]
    _bodies[op] = functools.cache(lambda: trace(function, lambda: inputs, own)[0])


class _Bits:
    """A node as a 64-bit integer."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def _with(self, op: Operation, other: Any) -> "_Bits":
        own = other.node if isinstance(other, _Bits) else np.int64(other).view(np.float64)
        return _Bits(make(op, self.node, own))

    __add__ = functools.partialmethod(_with, _ADD)
    __sub__ = functools.partialmethod(_with, _SUBTRACT)
    __lshift__ = functools.partialmethod(_with, _LEFT)
    __rshift__ = functools.partialmethod(_with, _RIGHT)


_ON_NODES = {
    intrinsics.to_bits: _Bits,
    intrinsics.from_bits: lambda bits: bits.node,
    quads.shift_bits: lambda value, added, places: ((_Bits(value) + added) << places).node,
    quads.if_less: lambda a, b, then, otherwise: where(a < b, then, otherwise),
}
for _op, _series in _SERIES.items():
    defined_by(_op, _series, _ON_NODES)
defined_by(special.expit, lambda u: 1.0 / (1.0 + np.exp(-u)), {})
defined_by(special.logit, lambda u: np.log(u / (1.0 - u)), {})


def compile_graph(results: Sequence[Node], *, exact_steps: bool = True) -> CompiledLoop:
    """Return the loop of a graph whose inputs are ``theta``, ``shared``, ``columns`` and ``out``.

    Our series differ from the C library's in the last digit. With ``exact_steps``, a value that
    goes on to a comparison or is rounded gets the latter's.
    """
    module = ir.Module()
    module.triple = binding.get_process_triple()
    steps = (*COMPARISONS, *ROUNDINGS, np.fmod) if exact_steps else ()
    sensitive = [arg for node in walk(results) if node.op in steps for arg in node.args]
    _Emitter(module, {id(node) for node in walk(sensitive)}).write_loop(results)
    features = binding.get_host_cpu_features().flatten()
    machine = binding.Target.from_triple(module.triple).create_target_machine(
        binding.get_host_cpu_name(), features, opt=1, jit=True
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    return CompiledLoop(FunctionPointer(engine.get_function_address("loop")), engine)


def _spread(value: float) -> Any:
    return VECTOR([value] * LANES)


class _Emitter:
    """Writes one function. ``values`` has each node's vector, of floats or of truths."""

    def __init__(self, module: Any, exact: set[int]) -> None:
        kinds = list(itertools.chain(*_ARGUMENTS.values()))
        function = ir.Function(module, ir.FunctionType(_INT, kinds), "loop")
        words = iter(function.args)
        self.words = {name: [next(words) for _ in own] for name, own in _ARGUMENTS.items()}
        self.module = module
        self.exact = exact
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.scratch = self.builder.alloca(_DOUBLE, 8 * LANES)
        self.n_lanes = _WORD(1)  # that hold a draw

    def write_loop(self, results: Sequence[Node]) -> None:
        b = self.builder
        values: dict[int, Any] = {}
        own = []
        for node in walk(results):
            if any(kind in _OF_A_DRAW for kind, _ in node.reads):
                own.append(node)
            else:
                values[id(node)] = self.emit(node, values, False)
        n = self.words["n"][0]
        for i in self._count(n, LANES):
            left = b.sub(n, i)
            is_full = b.icmp_signed(">=", left, _WORD(LANES))
            self.n_lanes = b.select(is_full, _WORD(LANES), left)
            inputs = [node for node in own if node.op is INPUT]
            places = [self._place(node.value[0], node.value[1], i) for node in inputs]
            values |= dict(zip(map(id, inputs), self._load(places, is_full), strict=True))
            for node in own:
                if node.op is not INPUT:
                    values[id(node)] = self.emit(node, values, False)
            places = [self._place("out", k, i) for k in range(len(results))]
            self._store([self._number(values[id(node)]) for node in results], places, is_full)
        b.ret(_INT(0))

    def _count(self, end: Any, step: int) -> Any:
        """Yield the counter of a loop, whose body is what the caller then writes."""
        b = self.builder
        before = b.block
        head, body, after = (b.append_basic_block() for _ in range(3))
        b.branch(head)
        b.position_at_end(head)
        i = b.phi(_WORD)
        b.cbranch(b.icmp_signed("<", i, end), body, after)
        b.position_at_end(body)
        yield i
        i.add_incoming(_WORD(0), before)
        i.add_incoming(b.add(i, _WORD(step)), b.block)
        b.branch(head)
        b.position_at_end(after)

    def _either(self, condition: Any, yes: Any, no: Any) -> list[Any]:
        """Return the values that one of two functions writes."""
        b = self.builder
        ends = []
        with b.if_else(condition, likely=True) as branches:
            for branch, write in zip(branches, (yes, no), strict=True):
                with branch:
                    ends.append((write(), b.block))
        merged = [b.phi(VECTOR) for _ in ends[0][0]]
        for found, block in ends:
            for phi, value in zip(merged, found, strict=True):
                phi.add_incoming(value, block)
        return merged

    def _place(self, kind: str, row: int, i: Any) -> Any:
        b = self.builder
        words = self.words[kind]
        width = b.sdiv(words[_ROW_STRIDE], _WORD(_BYTES))
        return b.gep(words[_DATA], [b.add(b.mul(width, _WORD(row)), i)])

    def _whole(self, place: Any) -> Any:
        return self.builder.bitcast(place, VECTOR.as_pointer())

    def _last_lanes(self) -> list[Any]:
        """Return the lanes, with the last that holds a draw in place of those that do not."""
        b = self.builder
        last = b.sub(self.n_lanes, _WORD(1))
        return [
            b.select(b.icmp_signed("<", k, last), k, last) for k in map(_WORD, range(LANES - 1))
        ]

    def _load(self, places: list[Any], is_full: Any) -> list[Any]:
        b = self.builder

        def partly() -> list[Any]:
            lanes = self._last_lanes()
            vectors = []
            for place in places:
                vector = quads.widened(b, b.load(place))
                for k, lane in enumerate(lanes[1:], 1):
                    vector = b.insert_element(vector, b.load(b.gep(place, [lane])), _INT(k))
                vectors.append(vector)
            return vectors

        return self._either(
            is_full, lambda: [b.load(self._whole(place), align=_BYTES) for place in places], partly
        )

    def _store(self, vectors: list[Any], places: list[Any], is_full: Any) -> None:
        b = self.builder
        with b.if_else(is_full, likely=True) as (fully, partly):
            with fully:
                for vector, place in zip(vectors, places, strict=True):
                    b.store(vector, self._whole(place), align=_BYTES)
            with partly:  # from the last lane down, so that one with a draw has the last word
                lanes = list(enumerate(self._last_lanes()))[::-1]
                for (k, lane), vector_and_place in itertools.product(
                    lanes, zip(vectors, places, strict=True)
                ):
                    vector, place = vector_and_place
                    b.store(b.extract_element(vector, _INT(k)), b.gep(place, [lane]))

    def _number(self, value: Any) -> Any:
        return value if value.type == VECTOR else self.builder.uitofp(value, VECTOR)

    def _truth(self, value: Any) -> Any:
        return (
            self.builder.fcmp_unordered("!=", value, _spread(0.0))
            if value.type == VECTOR
            else value
        )

    def emit(self, node: Node, values: dict[int, Any], is_own: bool) -> Any:
        """Write a node whose arguments are written. It may be a part of one of our ``own``."""
        b = self.builder
        op = node.op
        given = [values[id(arg)] for arg in node.args]
        if op is CONSTANT:
            return b.bitcast(_WORDS([int(np.float64(node.value).view(np.int64))] * LANES), VECTOR)
        if op is INPUT:
            kind, k = node.value
            return quads.widened(b, b.load(b.gep(self.words[kind][_DATA], [_WORD(k)])))
        if op is where:
            return b.select(self._truth(given[0]), *map(self._number, given[1:]))
        if op in (np.logical_and, np.logical_or):
            return (b.and_ if op is np.logical_and else b.or_)(*map(self._truth, given))
        if op is np.logical_not:
            return b.not_(self._truth(given[0]))
        args = list(map(self._number, given))
        if op in _ARITHMETIC:
            return getattr(b, _ARITHMETIC[op])(*args, flags=("contract",) if is_own else ())
        if op is LOOKUP:
            return self._look_up(node.value, args[0])
        if op is np.power and id(node) not in self.exact:
            return self._power(args[0], args[1], node.args[1])
        if op in _bodies and not (isinstance(op, np.ufunc) and id(node) in self.exact):
            return self._expand(op, args)
        return self._apply(op, args)

    def _apply(self, op: Any, args: list[Any]) -> Any:
        b = self.builder
        if op in _RELATIONS:
            return b.fcmp_ordered(_RELATIONS[op], *args)
        if op in (larger, smaller, np.maximum, np.minimum):
            first, second = args
            wins = b.fcmp_ordered(">" if op in (larger, np.maximum) else "<", second, first)
            if isinstance(op, np.ufunc):
                wins = b.or_(wins, b.fcmp_unordered("uno", second, second))
            return b.select(wins, second, first)
        if op is np.negative:
            return b.fneg(args[0])
        if op is np.square:
            return b.fmul(args[0], args[0])
        if op in _ON_BITS:
            words = (b.bitcast(arg, _WORDS) for arg in args)
            return b.bitcast(getattr(b, _ON_BITS[op])(*words), VECTOR)
        if op in _INTRINSICS:
            kind = ir.FunctionType(VECTOR, [VECTOR] * len(args))
            name = f"llvm.{_INTRINSICS[op]}.v{LANES}f64"
            return b.call(self.module.declare_intrinsic(name, fnty=kind), args)
        return self._call(op, args)

    def _expand(self, op: Any, args: list[Any]) -> Any:
        body = _bodies[op]()
        values: dict[int, Any] = {}
        for node in walk([body]):
            is_input = node.op is INPUT
            values[id(node)] = args[node.value[1]] if is_input else self.emit(node, values, True)
        return values[id(body)]

    def _power(self, base: Any, exponent: Any, node: Node) -> Any:
        """Return a product for a small whole power, and the C library's for any other whole one."""
        b = self.builder
        if node.op is CONSTANT and node.value in range(1, _MOST_FACTORS):
            return functools.reduce(b.fmul, [base] * int(node.value))
        if node.op is CONSTANT and node.value == 0.5:
            return self._apply(np.sqrt, [base])
        is_broken = b.fcmp_ordered("!=", self._apply(np.floor, [exponent]), exponent)
        is_plain = b.and_(is_broken, b.fcmp_ordered("!=", base, _spread(1.0)))
        all_plain = b.icmp_signed(
            "==", b.bitcast(is_plain, ir.IntType(LANES)), ir.IntType(LANES)(-1)
        )
        fast = self._expand(np.exp, [b.fmul(exponent, self._expand(np.log, [base]))])
        return self._either(
            all_plain,
            lambda: [fast],
            lambda: [b.select(is_plain, fast, self._call(np.power, [base, exponent]))],
        )[0]

    def _look_up(self, table: tuple[float, ...], index: Any) -> Any:
        b = self.builder
        n = len(table)
        entries = ir.Constant.literal_array([_DOUBLE(each) for each in (*table, *table, math.nan)])
        stored = ir.GlobalVariable(self.module, entries.type, self.module.get_unique_name("table"))
        stored.initializer = entries
        stored.global_constant = True
        is_inside = b.and_(
            b.fcmp_ordered(">=", index, _spread(-n)), b.fcmp_ordered("<", index, _spread(n))
        )
        places = b.fptosi(b.select(is_inside, b.fadd(index, _spread(n)), _spread(2 * n)), _WORDS)
        found = index
        for k in map(_INT, range(LANES)):
            entry = b.load(b.gep(stored, [_WORD(0), b.extract_element(places, k)]))
            found = b.insert_element(found, entry, k)
        return found

    def _call(self, op: Any, args: list[Any]) -> Any:
        """Call a function for the lanes that hold draws, by way of the scratch memory."""
        b = self.builder
        places = [b.gep(self.scratch, [_WORD(LANES * k)]) for k in range(len(args))]
        for arg, place in zip(args, places, strict=True):
            b.store(arg, self._whole(place), align=_BYTES)
        if op in _kernels:
            size = _WORD(LANES * len(args))
            array = [
                _ADDRESS(None),
                _ADDRESS(None),
                size,
                _WORD(_BYTES),
                self.scratch,
                size,
                _WORD(_BYTES),
            ]
            address = address_of(_kernels[op], np.empty(1), 1)
            self._call_at(
                address, _INT, [*self.words["result and exception"], *array, self.n_lanes]
            )
        else:
            address, more = _c_function(op)
            for lane in self._count(self.n_lanes, 1):
                own = [b.gep(place, [lane]) for place in places]
                b.store(self._call_at(address, _DOUBLE, [*map(b.load, own), *more]), own[0])
        if isinstance(self.n_lanes, ir.Constant):
            return quads.widened(b, b.load(self.scratch))
        return b.load(self._whole(self.scratch), align=_BYTES)

    def _call_at(self, address: int, result: Any, args: list[Any]) -> Any:
        kind = ir.FunctionType(result, [arg.type for arg in args]).as_pointer()
        return self.builder.call(self.builder.inttoptr(_WORD(address), kind), args)


@functools.cache
def _c_function(op: Any) -> tuple[int, tuple[Any, ...]]:
    """Return the address of a ufunc for floats, and any further arguments that it takes."""
    if op in _C_NAMES:
        function = getattr(ctypes.CDLL(None), _C_NAMES[op])
        return int(ctypes.cast(function, ctypes.c_void_p).value or 0), ()
    # Cython exports a function once for each of its types, under the name of that signature.
    signature = f"double ({'double, ' * op.nin}int __pyx_skip_dispatch)".encode()
    for name, capsule in cython_special.__pyx_capi__.items():
        is_own = (
            getattr(special, name.removeprefix("__pyx_fuse_").lstrip("0123456789_"), None) is op
        )
        if is_own and f'"{signature.decode()}"' in repr(capsule):
            kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
            address = kind(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
            return int(address), (_INT(0),)
    raise OpaqueError(f"it calls {op.__name__}")
