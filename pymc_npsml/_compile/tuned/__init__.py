"""The fast backend, and the only code that uses numba's internals. ``plain`` has the same names."""

from .addresses import call_model, compile_loop, link, python_address
from .arguments import gatherer
from .lanes import in_lanes
from .substitution import INLINED, compile_function
from .whole_program import entry, subroutine, without_warnings

__all__ = [
    "INLINED",
    "call_model",
    "compile_function",
    "compile_loop",
    "entry",
    "gatherer",
    "in_lanes",
    "link",
    "python_address",
    "subroutine",
    "without_warnings",
]
