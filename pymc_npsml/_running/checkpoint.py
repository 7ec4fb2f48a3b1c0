"""A journal of finished tasks, from which a killed run resumes.

It is text: a header, then a line for each task. Lines are only appended, which is safe on network
file systems too, and each starts with its own checksum, so a torn one costs one task.
"""

import base64
import dis
import functools
import hashlib
import json
import re
import zlib
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import warn
from .._numerics.jit import Floats
from .storage import FORMAT, VERSION, Location, check_version


class Outcome(NamedTuple):
    """A task's numbers, or else why it has none."""

    values: Floats
    error: str = ""


def digest(value: Any) -> str:
    """Return a short text that differs if the value does. Arrays count to about 7 digits."""
    return hashlib.sha256(_describe(value, set()).encode()).hexdigest()[:16]


def _describe(value: Any, seen: set[int]) -> str:
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        mantissas, exponents = np.frexp(np.where(np.isfinite(value), value, np.pi))
        parts = mantissas.astype("<f4").tobytes(), exponents.astype("<i4").tobytes()
        return f"{value.shape}{hashlib.sha256(b''.join(parts)).hexdigest()}"
    if isinstance(
        value, FunctionType | CodeType | functools.partial | dict | list | tuple | np.ndarray
    ):
        inner = (
            []
            if id(value) in seen
            else [_describe(part, seen | {id(value)}) for part in _parts(value)]
        )
        return f"({', '.join(inner)})"
    if isinstance(value, type | ModuleType):
        return value.__name__
    return re.sub(
        r" at 0x\w+", "", str(sorted(map(str, value)) if isinstance(value, frozenset) else value)
    )


def _parts(value: Any) -> list[Any]:
    """Return what a container holds, or what decides a function's results."""
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if not isinstance(value, FunctionType):
        return list(value.items() if isinstance(value, dict) else value)
    if (value.__module__ or "").partition(".")[0] in ("pymc_npsml", "numpy", "scipy", "pandas"):
        return [value.__name__]
    names = [step.argval for step in dis.get_instructions(value) if step.opname == "LOAD_GLOBAL"]
    held = [
        *(cell.cell_contents for cell in value.__closure__ or ()),
        *map(value.__globals__.get, names),
    ]
    # A list that a function refers to is more often its log than its setting.
    kept = [item for item in held if not isinstance(item, list)]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, *kept]


def _line(record: Any) -> bytes:
    text = json.dumps(record).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _record(line: bytes) -> Any:
    check, _, text = line.rstrip().partition(b" ")
    return json.loads(text) if text and check == b"%08x" % zlib.crc32(text) else None


class Checkpoint:
    """The outcomes on record for a run with these settings."""

    def __init__(self, location: Location, settings: dict[str, Any]) -> None:
        self._path = Path(location).expanduser().absolute()
        self.outcomes: dict[tuple[str, int], Outcome] = {}
        wanted = {name: digest(value) for name, value in settings.items()}
        if not self._path.parent.is_dir():
            raise FileNotFoundError(
                f"The folder {self._path.parent} does not exist. Make it first."
            )
        if self._path.exists() and self._path.stat().st_size:
            self._resume(wanted)
        else:
            header = {
                "format": FORMAT,
                "version": VERSION,
                "kind": "checkpoint",
                "settings": wanted,
            }
            self._path.write_bytes(_line(header))

    def _resume(self, wanted: dict[str, str]) -> None:
        with self._path.open("rb") as file:
            last = file.readline(2**24)
            header = _record(last)
            if header is None:
                raise ValueError(
                    f"{self._path} is not a checkpoint, or its first line is damaged. It was left "
                    "as it is; choose another path."
                )
            check_version(self._path, header)
            # A setting that only one side knows came with another release, and has its default.
            if other := [k for k in wanted if header["settings"].get(k, wanted[k]) != wanted[k]]:
                raise ValueError(
                    f"The checkpoint {self._path} belongs to a run that differs in: "
                    f"{', '.join(other)}. Restore those, or choose another path."
                )
            spoilt = 0
            for last in file:
                if (record := _record(last)) is not None:
                    stage, index, values, error = record
                    numbers = np.frombuffer(base64.b64decode(values), "<f8")
                    self.outcomes[stage, index] = Outcome(numbers, error)
                spoilt += record is None and last.endswith(b"\n") and not last.endswith(b"#\n")
        if not last.endswith(b"\n"):  # the run was killed as it wrote
            with self._path.open("ab") as file:
                file.write(b"\n" if _record(last) else b"#\n")
        if spoilt:
            warn(f"{spoilt} line(s) of {self._path} are damaged. Their tasks will be run again.")

    def add(self, stage: str, index: int, outcome: Outcome) -> None:
        """Put an outcome on record, where it outlives this process."""
        values = base64.b64encode(outcome.values.astype("<f8").tobytes()).decode()
        with self._path.open("ab") as file:
            file.write(_line([stage, index, values, outcome.error]))
