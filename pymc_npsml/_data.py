"""The one place where users' data is checked and becomes float arrays."""

import datetime
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ._arrays import Bools, Floats, Ints, frozen
from ._checks import MAX_COLUMNS, MAX_ROWS, positive
from ._numerics.table import DT, N_BOOKKEEPING, ORIGIN, UNIT
from ._numerics.units import order_by_unit

_YEAR = pd.Timedelta(days=365.25)  # the Julian year, which averages over leap years
_AMBIGUOUS_DATE_FORMATS = ("%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y")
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


@dataclass(frozen=True)
class Data:
    """Observations, and the table of them that the kernels read (see ``_numerics.table``).

    A panel has the ``unit_labels`` that its units' numbers stand for.
    """

    frame: Frame
    table: Floats
    usual_dt: float
    covariate_names: tuple[Any, ...] = ()
    unit_labels: pd.Index | None = None

    @property
    def n_covariates(self) -> int:
        """The number of covariates."""
        return int(self.table.shape[1] - len(self.frame.names) - N_BOOKKEEPING)

    @property
    def units(self) -> Floats:
        """The number of each row's unit."""
        return self.table[:, UNIT]

    @cached_property
    def unit_order(self) -> Ints:
        """The order of the rows that puts each unit's together."""
        return order_by_unit(self.units)

    @cached_property
    def sorted_table(self) -> Floats:
        """The table with each unit's rows together. All callers share this one writeable array."""
        return self.table[self.unit_order]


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
            _wrong_shape(what, source.shape)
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
        _wrong_shape(what, f"of a {type(source).__name__}")
    if array.ndim > 2:
        _wrong_shape(what, array.shape)
    n_columns = array.shape[1] if array.ndim == 2 else 1
    _check_size(what, len(array), n_columns)
    return array


def _wrong_shape(what: str, shape: object) -> NoReturn:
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


def read_units(what: str, groups: Any, data: Frame) -> Ints:
    """Number the labels that put each row of the data in a unit."""
    if groups is None:
        return np.zeros(len(data.index), np.int64)
    table, labelled = _to_pandas(what, groups)
    _check_aligned(what, table.index, labelled, data)
    missing = table.isna().any(axis=1).to_numpy()
    if missing.any():
        raise ValueError(f"{what} is missing in {data.row(int(missing.argmax()))}. Give it a unit.")
    # Units are numbered as they first appear. Stored checkpoints depend on these numbers.
    by_label = table.groupby(list(table.columns), sort=False)
    return np.asarray(by_label.ngroup(), np.int64)


def _dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """Return the dates of an index, or of one of its levels, if it has any."""
    if isinstance(index, pd.MultiIndex):
        levels = (_dates(index.get_level_values(k)) for k in range(index.nlevels))
        return next((dates for dates in levels if dates is not None), None)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) or index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    if index.inferred_type == "string":
        return _parse_dates(index)
    return None


def _parse_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """Return the dates that an index of text spells, if it does."""
    dates = pd.to_datetime(index, format="ISO8601", errors="coerce", utc=True)
    if not dates.hasnans:
        return dates
    # Day and month could be either way round, so these formats serve only to catch a series that
    # is sorted newest first.
    for date_format in _AMBIGUOUS_DATE_FORMATS:
        dates = pd.to_datetime(index, format=date_format, errors="coerce", utc=True)
        if not dates.hasnans and dates.is_monotonic_decreasing:
            return dates
    return None


def _index_times(data: Frame, numeric: bool) -> Floats | None:
    """Return the years since the first date, or a numeric index if that is asked for."""
    dates = _dates(data.index)
    if dates is not None:
        return np.asarray((dates - dates.min()) / _YEAR, np.float64)
    if numeric and data.labelled and data.index.dtype.kind in "iuf":
        return np.asarray(data.index, np.float64)
    return None


def _gaps(times: Floats, units: Ints, data: Frame) -> Floats:
    """Return the time since the unit's previous row, which must be positive."""
    gaps: Floats = pd.Series(times).groupby(units).diff().to_numpy()
    wrong = np.isnan(times) | (gaps <= 0)
    if not wrong.any():
        return gaps
    r = int(wrong.argmax())
    if np.isnan(times[r]):
        raise ValueError(f"The date of {data.row(r)} is missing. Supply it, or drop the row.")
    if gaps[r] == 0:
        raise ValueError(
            f"The date of {data.row(r)} is repeated. Drop or combine such rows, or pass "
            "groups= if they belong to different units."
        )
    raise ValueError(
        f"The dates are not sorted oldest first: {data.row(r)} is earlier than the row before "
        "it. Sort the data, as with sort_index(), or pass groups= if it is a panel."
    )


def _read_steps(dt: Any, data: Frame, first: Bools) -> Floats:
    """Return the length of the step into each row. A unit's ``first`` row has none."""
    n_rows = len(first)
    if dt is None:
        return np.ones(n_rows)
    if np.ndim(dt) == 0:
        return np.full(n_rows, positive("dt", np.asarray(dt).item()))
    if np.asarray(dt).dtype.kind == "m":
        raise TypeError("dt must be numbers. Divide by a unit, such as pd.Timedelta(days=365.25).")
    if np.shape(dt) == (n_rows - 1,):  # the steps between the rows, as np.diff gives them
        dt = np.append(np.nan, read_frame("dt", dt).values)
    frame = read_aligned("dt", dt, data)
    if len(frame.names) != 1:
        _wrong_shape("dt", frame.values.shape)
    steps = frame.values[:, 0]
    valid = first | (steps > 0)
    frame.reject(~valid, 0, "a step's length must be positive.")
    return steps


def read_data(
    source: Any, *, ordered: bool, dt: Any = None, covariates: Any = None, groups: Any = None
) -> Data:
    """Read observations and all that goes with them. Dates must rise if they are ``ordered``."""
    frame = read_frame("data", source)
    units = read_units("groups", groups, frame)
    first = ~pd.Series(units).duplicated().to_numpy()
    from_index = isinstance(dt, str)
    times = _index_times(frame, from_index) if ordered else None
    # This also checks the dates' order, so it is done whatever dt is.
    gaps = None if times is None else _gaps(times, units, frame)
    if from_index and (dt != "index" or gaps is None):
        raise ValueError(
            f'dt={dt!r} cannot be used. Give a number, an array, or "index" for data that has a '
            "date or numeric index."
        )

    # Stored checkpoints hold a digest of this table, so they depend on its layout and its values.
    columns = [frame.values]
    covariate_names: tuple[Any, ...] = ()
    if covariates is not None:
        given = read_aligned("covariates", covariates, frame)
        columns.append(given.values)
        covariate_names = given.names
    columns.append(np.zeros((len(units), N_BOOKKEEPING)))
    table = np.column_stack(columns)
    table[:, UNIT] = units
    if from_index:
        table[:, DT] = gaps
        table[:, ORIGIN] = times
    else:
        table[:, DT] = _read_steps(dt, frame, first)
    usual_dt = 1.0 if first.all() else float(np.median(table[~first, DT]))
    table[first, DT] = usual_dt
    labels = None
    if groups is not None:
        named = pd.MultiIndex.from_frame(_to_pandas("groups", groups)[0][first])
        labels = named.get_level_values(0) if named.nlevels == 1 else named.to_flat_index()
    return Data(frame, frozen(table), usual_dt, covariate_names, labels)
