"""Stored results: a zip archive of one JSON header and NumPy arrays, with no pickle."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import MAX_BYTES

FORMAT, VERSION = "pymc-npsml", 1
Location = str | os.PathLike[str]
Arrays = dict[str, Any]


def check_version(path: Path, header: Any) -> None:
    """Refuse a header that is not ours, or that a later release wrote."""
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{path} was not written by {FORMAT}. Check the path.")
    if header.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {header.get('version')}, and this release reads version "
            f"{VERSION}. Upgrade {FORMAT}."
        )


def write(location: Location, kind: str, header: dict[str, Any], arrays: Arrays) -> None:
    """Write a file whole or not at all: an earlier one stays until the new one is on disk."""
    path = Path(location).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Make it first.")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    text = json.dumps({"format": FORMAT, "version": VERSION, "kind": kind, **header}, indent=1)
    try:
        with draft.open("wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("header.json", text)
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def damaged(path: Location, cause: object) -> ValueError:
    """Return the error for a file that cannot be read."""
    return ValueError(
        f"{path} is damaged, or is not a saved fit or surrogate ({cause}). Restore it from a copy, "
        "or compute it again."
    )


def read(location: Location) -> tuple[dict[str, Any], Arrays]:
    """Return a file's header and arrays, after checking its sums and its version."""
    path, arrays = Path(location).expanduser(), {}
    faults = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, ValueError)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError("it unpacks to more than the memory limit")
                if (wrong := archive.testzip()) is not None:
                    raise ValueError(f"{wrong} fails its checksum")
                header = json.loads(archive.read("header.json"))
                for name in archive.namelist():
                    if name.endswith(".npy"):
                        arrays[name[:-4]] = np.load(archive.open(name), allow_pickle=False)
        except faults as error:
            raise damaged(path, error) from error
    check_version(path, header)
    return header, arrays
