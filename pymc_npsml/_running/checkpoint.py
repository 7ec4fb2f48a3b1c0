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
from collections.abc import Collection
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._checks import warn
from .storage import FORMAT, NEWEST, Location, check_version

# Stored checkpoints depend on every byte of a digest and of a line, and so on all that makes them.
_DIGEST_LENGTH = 16  # hex digits: two different settings agree by chance once in 2**64
# These packages' functions count by name alone, so that an upgrade leaves a checkpoint valid.
_LIBRARIES = ("pymc_npsml", "numpy", "scipy", "pandas")
_TORN_ENDING = b"#\n"  # closes a line that a killed run left unfinished, which is not damage

# A setting of every run. It changes with each release whose tasks give other numbers.
_NUMERICS = {"approximations": 3}

_MAX_HEADER_BYTES = 2**24  # far above any header; a large file of another kind is not read whole
_COMPOSITE = (FunctionType, CodeType, functools.partial, dict, list, tuple, np.ndarray)


class TaskResult(NamedTuple):
    """A task's numbers, or else why it has none; and the ``item`` that it ran on, if any."""

    values: Floats
    error: str = ""
    item: Floats = np.empty(0)


def digest(value: Any) -> str:
    """Return a short text that differs if the value does. Arrays count to about 7 digits."""
    description = _describe(value, set())
    return hashlib.sha256(description.encode()).hexdigest()[:_DIGEST_LENGTH]


def _describe(value: Any, ancestors: set[int]) -> str:
    """Return a text for a value that is the same in every process.

    ``ancestors`` are the ids of the objects that hold it, which a recursive function is among.
    """
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return _describe_numbers(value)
    if isinstance(value, _COMPOSITE):
        if id(value) in ancestors:
            return "()"
        inner = [_describe(part, ancestors | {id(value)}) for part in _parts(value)]
        return f"({', '.join(inner)})"
    if isinstance(value, type | ModuleType):
        return value.__name__
    # A set's order and an object's address both change from one process to the next.
    if isinstance(value, frozenset):
        value = sorted(map(str, value))
    return re.sub(r" at 0x\w+", "", str(value))


def _describe_numbers(array: Any) -> str:
    """Return an array's shape and a hash of its values. All that are not finite count alike."""
    finite = np.where(np.isfinite(array), array, np.pi)
    # Single precision hides the last digits, in which machines differ. Only the mantissas are
    # rounded to it, so that very large and very small numbers stay distinct.
    mantissas, exponents = np.frexp(finite)
    content = mantissas.astype("<f4").tobytes() + exponents.astype("<i4").tobytes()
    return f"{array.shape}{hashlib.sha256(content).hexdigest()}"


def _parts(value: Any) -> list[Any]:
    """Return what a container holds, or what decides a function's results."""
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, dict):
        return list(value.items())
    return list(value)


def _function_parts(function: FunctionType) -> list[Any]:
    """Return a function's code and defaults, and the outside values that it refers to."""
    package = (function.__module__ or "").partition(".")[0]
    if package in _LIBRARIES:
        return [function.__name__]
    # A list that a function refers to is more often its log than its setting.
    settings = [item for item in _referred(function) if not isinstance(item, list)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *settings]


def _referred(function: FunctionType) -> list[Any]:
    referred = [cell.cell_contents for cell in function.__closure__ or ()]
    for instruction in dis.get_instructions(function):
        if instruction.opname == "LOAD_GLOBAL":
            referred.append(function.__globals__.get(instruction.argval))
    return referred


def lists_read(function: Any) -> list[Any]:
    """Return the lists that a function refers to, which its own digest leaves out."""
    referred = _referred(function) if isinstance(function, FunctionType) else []
    return [item for item in referred if isinstance(item, list)]


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)


def _encode_line(record: Any) -> bytes:
    text = json.dumps(record).encode()
    return b"%s %s\n" % (_checksum(text), text)


def _decode_line(line: bytes) -> Any:
    """Return a line's record, or None if it fails its checksum."""
    checksum, _, text = line.rstrip().partition(b" ")
    if not text or checksum != _checksum(text):
        return None
    return json.loads(text)


def was_begun_without(location: Location, setting: str) -> bool:
    """Return whether there is a checkpoint here, from a run that did not know this setting."""
    path = Path(location).expanduser()
    if not path.is_file():
        return False
    with path.open("rb") as file:
        header = _decode_line(file.readline(_MAX_HEADER_BYTES))
    return isinstance(header, dict) and setting not in header.get("settings", [setting])


class Checkpoint:
    """The results on record for a run with these settings, in ``outcomes[stage, index]``.

    The ``computed`` settings are results themselves, which another release or machine may round
    otherwise. If only those differ they are listed in ``in_doubt``, and the caller decides. It
    ``is_older`` if an earlier release began it, whose approximations were not today's.
    """

    def __init__(
        self, location: Location, settings: dict[str, Any], computed: Collection[str] = ()
    ) -> None:
        self._path = Path(location).expanduser().absolute()
        self._computed = computed
        self.in_doubt: list[str] = []
        self.is_older = False
        self.outcomes: dict[tuple[str, int], TaskResult] = {}
        digests = {name: digest(value) for name, value in (settings | _NUMERICS).items()}
        if not self._path.parent.is_dir():
            raise FileNotFoundError(
                f"The folder {self._path.parent} does not exist. Make it first."
            )
        if self._path.exists() and self._path.stat().st_size > 0:
            self._resume(digests)
        else:
            self._start(digests)

    def add(self, stage: str, index: int, outcome: TaskResult) -> None:
        """Put a task's result on record, where it outlives this process."""
        values, item = (
            base64.b64encode(each.astype("<f8").tobytes()).decode() for each in outcome[::2]
        )
        self._append(_encode_line([stage, index, values, outcome.error, item]))

    def refuse(self, differing: list[str]) -> NoReturn:
        """Raise the error of a checkpoint that belongs to another run."""
        raise ValueError(
            f"The checkpoint {self._path} belongs to a run that differs in: "
            f"{', '.join(differing)}. Restore those, or choose another path."
        )

    def _append(self, text: bytes) -> None:
        with self._path.open("ab") as file:
            file.write(text)

    def _start(self, digests: dict[str, str]) -> None:
        header = {"format": FORMAT, "version": NEWEST, "kind": "checkpoint", "settings": digests}
        self._path.write_bytes(_encode_line(header))

    def _resume(self, digests: dict[str, str]) -> None:
        n_damaged = 0
        with self._path.open("rb") as file:
            line = file.readline(_MAX_HEADER_BYTES)
            self._check_header(_decode_line(line), digests)
            for line in file:
                record = _decode_line(line)
                if record is not None:
                    stage, index, encoded, error, *rest = record
                    texts = encoded, "".join(rest)  # format 1 has no item
                    values, item = (np.frombuffer(base64.b64decode(e), "<f8") for e in texts)
                    self.outcomes[stage, index] = TaskResult(values, error, item)
                elif line.endswith(b"\n") and not line.endswith(_TORN_ENDING):
                    n_damaged += 1
        # A run that was killed as it wrote leaves its last line open. The next must not join it.
        if not line.endswith(b"\n"):
            self._append(b"\n" if _decode_line(line) else _TORN_ENDING)
        if n_damaged:
            warn(f"{n_damaged} line(s) of {self._path} are damaged. Their tasks will be run again.")

    def _check_header(self, header: Any, digests: dict[str, str]) -> None:
        """Refuse a file that is not a checkpoint, or that belongs to another run."""
        if header is None:
            raise ValueError(
                f"{self._path} is not a checkpoint, or its first line is damaged. It was left "
                "as it is; choose another path."
            )
        check_version(self._path, header)
        # A setting that only one of the two knows came with another release, and has its default.
        stored = header["settings"]
        self.is_older = any(stored.pop(name, None) != digests[name] for name in _NUMERICS)
        differing = [name for name in digests if name in stored and stored[name] != digests[name]]
        if any(name not in self._computed for name in differing):
            self.refuse(differing)
        self.in_doubt = differing
