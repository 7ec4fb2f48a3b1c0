"""The only code that uses numba's internals. ``pyproject.toml`` has a ceiling on numba for it."""

from .addresses import address_of, call_model, compile_loop, link, python_address
from .arguments import gatherer
from .substitution import INLINED, compile_function
from .whole_program import entry, subroutine, without_warnings

__all__ = [
    "INLINED",
    "address_of",
    "call_model",
    "compile_function",
    "compile_loop",
    "entry",
    "gatherer",
    "link",
    "python_address",
    "subroutine",
    "without_warnings",
]
