"""Keep Ctrl-C from arriving while compiled code hands a value to Python.

numba runs a little Python to build each array or tuple that it hands over, and does not expect an
exception there. A ``KeyboardInterrupt`` would turn into another error, or crash the process.
"""

import _signal  # type: ignore[import-not-found]  # signal's own wrappers cost eight times as much
import threading
from functools import cache
from types import FrameType
from typing import Any

# What compiled code calls that may take long, and that can safely be interrupted.
_INTERRUPTIBLE = ("_run_python_loop", "_compile_for_args")


def guarded(dispatcher: Any) -> Any:
    """Make a compiled function put off Ctrl-C until its call from Python has returned."""
    base: Any = type(dispatcher)
    dispatcher.__class__ = _guarded_class(base)
    return dispatcher


@cache
def _guarded_class(base: Any) -> type:
    def guarded_call(self: Any, *arguments: Any) -> Any:
        handler = _signal.getsignal(_signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            return base.__call__(self, *arguments)
        postponed = []

        def postpone(number: int, frame: FrameType | None) -> None:
            if _is_interruptible(frame):
                handler(number, frame)
            else:
                postponed.append(frame)

        try:
            _signal.signal(_signal.SIGINT, postpone)
            return base.__call__(self, *arguments)
        finally:
            _signal.signal(_signal.SIGINT, handler)
            if postponed:
                handler(_signal.SIGINT, postponed[0])

    return type(base.__name__, (base,), {"__call__": guarded_call})


def _is_interruptible(frame: FrameType | None) -> bool:
    """Return whether a user's Python code, or the compiler, runs inside the innermost guard."""
    while frame is not None and frame.f_code.co_name != "guarded_call":
        if frame.f_code.co_name in _INTERRUPTIBLE:
            return True
        frame = frame.f_back
    return False
