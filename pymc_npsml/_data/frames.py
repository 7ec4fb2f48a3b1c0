"""From any container to checked numbers or labels."""

import datetime
import numbers
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, frozen
from .._checks import MAX_COLUMNS, MAX_ROWS

_ROWS_NAMED = 5  # in one message


@dataclass(frozen=True)
class Frame:
    """Checked numbers, with NaN where one is missing, and the labels that messages need.

    ``values`` is ``(rows, columns)``, and ``what`` is the name of the argument that they came from.
    ``labelled`` says whether the index is the user's own, and not just the rows' positions.
    """

    what: str
    values: Floats
    index: pd.Index
    names: tuple[Any, ...]
    labelled: bool

    def row(self, r: int) -> str:
        """Name a row, by position and by label."""
        label = self.index[r]
        return f"row {r}" if str(label) == str(r) else f"row {r} ({label})"

    def rows(self, positions: Any) -> str:
        """Name the first few of some rows."""
        named = ", ".join(self.row(r) for r in positions[:_ROWS_NAMED])
        n_more = len(positions) - _ROWS_NAMED
        return f"{named} and {n_more} more" if n_more > 0 else named

    def reject(self, wrong: Any, column: int, problem: str) -> None:
        """Raise an error that names the first of a column's ``wrong`` rows, if there is one."""
        if np.any(wrong):
            r = int(np.argmax(wrong))
            place = _place(self.what, self.names, column)
            raise ValueError(f"{place} has {self.values[r, column]:g} in {self.row(r)}: {problem}")


def _place(what: str, names: tuple[Any, ...], column: int) -> str:
    """Name a column for a message."""
    unnamed = len(names) == 1 and names[0] in (0, None)
    return what if unnamed else f"Column {names[column]!r} of {what}"


def _to_pandas(what: str, source: Any) -> tuple[pd.DataFrame, bool]:
    """Return a frame of the source, whatever its columns hold, and whether it has row labels."""
    # Known by their module's name, so that xarray and polars need not be installed.
    library = type(source).__module__.partition(".")[0]
    if library == "xarray":
        if getattr(source, "ndim", 1) > 2:
            wrong_shape(what, source.shape)
        source = source.to_pandas()
    if isinstance(source, pd.Series | pd.DataFrame):
        return pd.DataFrame(source), True
    if library == "polars":  # column by column, which needs no pyarrow
        columns = source.get_columns() if hasattr(source, "get_columns") else [source]
        arrays = {column.name or 0: column.to_numpy() for column in columns}
        return pd.DataFrame(arrays), False
    if isinstance(source, dict):
        return pd.DataFrame(source), False
    return pd.DataFrame(_to_array(what, source)), False


def _to_array(what: str, source: Any) -> Any:
    """Return an array or nested lists as a vector or a matrix, with NaN where it is masked."""
    if isinstance(source, np.ma.MaskedArray):
        kind = float if source.dtype.kind in "biuf" else object
        source = np.ma.filled(source.astype(kind), np.nan)
    try:
        array = np.asarray(source)
    except ValueError:
        raise ValueError(f"The rows of {what} differ in length. Mark gaps with NaN.") from None
    if array.dtype.kind in "US":
        # One string makes NumPy turn every cell into text, which would hide the faulty one.
        array = np.asarray(source, dtype=object)
    if array.ndim == 0:
        wrong_shape(what, f"of a {type(source).__name__}")
    if array.ndim > 2:
        wrong_shape(what, array.shape)
    n_columns = array.shape[1] if array.ndim == 2 else 1
    _check_size(what, len(array), n_columns)
    return array


def wrong_shape(what: str, shape: object) -> NoReturn:
    """Raise the error for something that is neither a vector nor a table."""
    raise ValueError(
        f"{what} must be a vector or a table with one row an observation, but has the shape "
        f"{shape}. Stack the units of a panel and pass groups=."
    )


def _check_size(what: str, n_rows: int, n_columns: int) -> None:
    if n_rows == 0 or n_columns == 0:
        raise ValueError(f"{what} is empty. Check the filter or the file that it came from.")
    if n_rows > MAX_ROWS or n_columns > MAX_COLUMNS:
        raise ValueError(
            f"{what} has {n_rows:,} rows and {n_columns:,} columns, and the limits are "
            f"{MAX_ROWS:,} and {MAX_COLUMNS:,}. Observations go in rows: is it transposed?"
        )


def _numbers(column: pd.Series, place: str) -> Floats:
    """Return a column as floats. Text is never parsed: "3,5" and "1.234" are ambiguous."""
    if column.dtype.kind not in "biuf":
        column = column.astype(object)
        _require_numbers(column, place)
    values: Floats = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return values


def _require_numbers(column: pd.Series, place: str) -> None:
    """Raise an error that names a cell which is neither a real number nor missing, if one is."""
    numeric = column.map(lambda cell: isinstance(cell, numbers.Number | np.bool_))
    imaginary = column.map(lambda cell: isinstance(cell, complex))
    real = numeric & ~imaginary
    wrong = (~real & column.notna()).to_numpy()
    if not wrong.any():
        return
    # A single "n/a" makes a file's whole column text. Name that cell, and not the first "1.5".
    parsed = pd.to_numeric(column.astype(str), errors="coerce")
    unreadable = wrong & parsed.isna().to_numpy()
    r = int(np.argmax(unreadable if unreadable.any() else wrong))
    cell = column.iloc[r]
    if isinstance(cell, datetime.date | pd.Period | np.datetime64):
        remedy = "Move dates to the index, as with set_index."
    else:
        remedy = "Convert the column to real numbers, with NaN where one is missing."
    raise TypeError(f"{place} has {cell!r} in row {r}, which is not a number. {remedy}")


def read_frame(what: str, source: Any) -> Frame:
    """Check an array, a list, or a pandas, polars or xarray object. The source is not changed."""
    table, labelled = _to_pandas(what, source)
    _check_size(what, *table.shape)
    names = tuple(table.columns)
    columns = [_numbers(table.iloc[:, c], _place(what, names, c)) for c in range(len(names))]
    frame = Frame(what, frozen(np.column_stack(columns)), table.index, names, labelled)
    for c, column in enumerate(columns):
        frame.reject(np.isinf(column), c, "values must be finite. Use NaN for a missing one.")
    return frame


def _check_aligned(what: str, index: pd.Index, labelled: bool, data: Frame) -> None:
    if len(index) != len(data.index):
        raise ValueError(
            f"{what} has {len(index)} rows, but the data has {len(data.index)}. "
            "Give one row for each row of the data."
        )
    if labelled and data.labelled and not index.equals(data.index):
        r = next((r for r in range(len(index)) if index[r] != data.index[r]), 0)
        raise ValueError(
            f"The index of {what} differs from the data's: row {r} is {index[r]} in {what} and "
            f"{data.index[r]} in the data. Align them, or pass a plain array to go by position."
        )


def read_aligned(what: str, source: Any, data: Frame) -> Frame:
    """Read something that has one row for each row of the data."""
    frame = read_frame(what, source)
    _check_aligned(what, frame.index, frame.labelled, data)
    return frame


def read_labels(what: str, source: Any, data: Frame) -> pd.DataFrame:
    """Read the labels that put each row of the data in a unit."""
    table, labelled = _to_pandas(what, source)
    _check_aligned(what, table.index, labelled, data)
    missing = table.isna().any(axis=1).to_numpy()
    if missing.any():
        raise ValueError(f"{what} is missing in {data.row(int(missing.argmax()))}. Give it a unit.")
    return table.reset_index(drop=True)  # whose levels may have the names of the columns


def number_units(labels: pd.DataFrame) -> Ints:
    """Number the units as they first appear. Stored checkpoints depend on these numbers."""
    return np.asarray(labels.groupby(list(labels.columns), sort=False).ngroup(), np.int64)
