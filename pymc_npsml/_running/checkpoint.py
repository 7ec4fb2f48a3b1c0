"""A journal of finished tasks, from which a killed run resumes.

It is text: a header, then a line for each task. Lines are only appended, which is safe on network
file systems too, and each starts with its own checksum, so a torn one costs one task.
"""

import base64
import functools
import hashlib
import json
import re
import zlib
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from .._checks import warn
from .._numerics.jit import Floats
from .storage import FORMAT, VERSION, Location, check_version


class Outcome(NamedTuple):
    """A task's numbers, or else why it has none."""

    values: Floats
    error: str = ""


def digest(value: Any) -> str:
    """Return a short text that differs if the value does. Arrays count to about 7 digits."""
    if isinstance(value, np.ndarray):
        mantissas, exponents = np.frexp(np.where(np.isfinite(value), value, np.pi))
        parts = mantissas.astype("<f4").tobytes(), exponents.astype("<i4").tobytes()
        return hashlib.sha256(repr(value.shape).encode() + b"".join(parts)).hexdigest()[:16]
    if isinstance(value, dict):
        return str({name: digest(item) for name, item in value.items()})
    if isinstance(value, functools.partial):
        return digest({"function": value.func, **dict(enumerate(value.args)), **value.keywords})
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        held = [
            *cells,
            *map(value.__globals__.get, value.__code__.co_names),
            *(value.__defaults__ or ()),
        ]
        return digest(value.__code__) + str(
            [item for item in held if isinstance(item, int | float)]
        )
    if isinstance(value, CodeType):  # its names and constants, which outlast a Python version
        return str([value.co_names, *map(digest, value.co_consts)])
    return re.sub(
        r" at 0x\w+", "", str(sorted(map(str, value)) if isinstance(value, frozenset) else value)
    )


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
            if other := [k for k in wanted if header["settings"].get(k) != wanted[k]]:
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
