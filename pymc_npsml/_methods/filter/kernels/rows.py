"""From a table of data to what a filter reads of each unit and row.

This step is compiled because under ``pm.Data`` the table can change between calls.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import brief_entry, entry, kernel
from ...._numerics.table import DT, N_BOOKKEEPING, count_known, links, with_absent_rows
from ...._numerics.vectors import copy, fill

# The columns of the results that a filter writes for each row of the table.
LOG_DENSITY = 0
EFFECTIVE_DRAWS = 1
FAILED_SHARE = 2
GRID_SHARE = 3
N_RESULTS = 4

NO_COMPONENT = -1
EARLY_ROWS = 20  # of a unit: enough to show what is usual, and too few for a trend to go far


class PanelLayout(NamedTuple):
    """How to read a table.

    A diffusion's column c may be its state's ``components[c]``. If nothing depends on that
    component's level, as with a log price, the column ``wanders``: its first value says nothing
    about the parameters, and pins the component. Without a burn-in, the first row pins all such
    components, and has no density in any column.
    """

    n_columns: int
    in_periods: bool
    lags: int
    advance_reads_x: bool
    components: Ints
    wanders: Ints
    starts_at_first_row: bool


class Panel(NamedTuple):
    """A table's units.

    ``table``, ``sources`` and ``places`` are the results of ``with_absent_rows``.

    Unit u has the rows ``order[starts[u]:starts[u + 1]]``, and its state starts at the place
    ``firsts[u]`` in that order, once it has its lags. ``seen`` holds the values to be weighed,
    and ``pinned`` those that set a component of the state; both have NaN elsewhere.

    A burn-in holds the first row's covariates. But those in the table's columns ``varying``, which
    are usually none, it takes from the unit's early rows, by one of the ``picks`` at each step.
    """

    table: Floats
    sources: Ints
    places: Ints
    order: Ints
    starts: Ints
    firsts: Ints
    varying: Ints
    picks: Ints
    times: Floats
    seen: Floats
    pinned: Floats
    has_term: Ints
    components: Ints


@entry
def arrange(layout: PanelLayout, recorded: Floats) -> Panel:
    """Return the rows of a table, unit by unit."""
    table, sources, places = with_absent_rows(recorded, layout.in_periods)
    if table.shape[1] != layout.n_columns:
        raise ValueError("The data or the covariates now have another number of columns.")
    n = len(table)
    d = layout.components.size
    previous, times = links(table)
    following = np.full(n, -1)
    n_units = 0
    for r in range(n):
        if previous[r] < 0:
            n_units += 1
        else:
            following[previous[r]] = r
    rows = Panel(
        table,
        sources,
        places,
        np.empty(n, np.int64),
        np.zeros(n_units + 1, np.int64),
        np.empty(n_units, np.int64),
        np.empty(0, np.int64),
        np.empty(0, np.int64),
        times,
        np.full((n, d), np.nan),
        np.full((n, d), np.nan),
        np.zeros(n, np.int64),
        layout.components,
    )
    _list_units(layout, previous, following, np.empty(d), rows)
    return rows


@kernel
def _list_units(
    layout: PanelLayout, previous: Ints, following: Ints, loose: Floats, rows: Panel
) -> None:
    unit = 0
    place = 0
    for opening in range(previous.size):
        if previous[opening] >= 0:
            continue
        r = opening
        while r >= 0:
            rows.order[place] = r
            place += 1
            r = following[r]
        rows.starts[unit + 1] = place
        _read_unit(layout, unit, loose, rows)
        unit += 1


@kernel
def _read_unit(layout: PanelLayout, unit: int, loose: Floats, rows: Panel) -> None:
    """Fill in a unit's rows. ``loose`` marks the wandering columns that are not pinned yet."""
    d = loose.size
    first = rows.starts[unit]
    end = rows.starts[unit + 1]
    n_known_lags = 0
    while first < end and n_known_lags < layout.lags:
        n_known_lags = (
            n_known_lags + 1 if count_known(rows.table[rows.order[first], :d]) == d else 0
        )
        first += 1
    rows.firsts[unit] = first
    for c in range(d):
        loose[c] = layout.wanders[c]
    for place in range(first, end):
        r = rows.order[place]
        row = rows.table[r]
        if count_known(row[d:DT]) < row.size - d - N_BOOKKEEPING:
            if layout.advance_reads_x:
                raise ValueError("A covariate is missing, so the state cannot be advanced.")
            continue
        copy(rows.seen[r], row[:d])
        is_start = layout.starts_at_first_row and place == first
        for c in range(d):
            if layout.components[c] != NO_COMPONENT and (is_start or loose[c]):
                rows.pinned[r, c] = row[c]
                rows.seen[r, c] = math.nan
                loose[c] = loose[c] if math.isnan(row[c]) else 0.0
        if is_start:
            fill(rows.seen[r], math.nan)
        rows.has_term[r] = count_known(rows.seen[r]) > 0 and count_known(rows.pinned[r]) == 0


@brief_entry
def terms_of(rows: Panel, out: Floats, run: int) -> Floats:
    """Return the log densities of the recorded rows, in one of some runs' results side by side."""
    terms = np.empty(rows.places.size)
    for r in range(terms.size):
        terms[r] = out[rows.places[r], run * N_RESULTS + LOG_DENSITY]
    return terms


@kernel
def read_x(rows: Panel, lags: int, place: int, x: Floats) -> None:
    """Write the lags and the covariates of the row at a place in the order. A lag may be NaN."""
    d = rows.components.size
    for lag in range(lags):
        copy(x[lag * d :], rows.table[rows.order[place - 1 - lag], :d])
    copy(x[lags * d :], rows.table[rows.order[place], d:DT])


@kernel
def vary_x(rows: Panel, unit: int, step: int, x: Floats) -> None:
    """Write the varying covariates of the step that is so many before a unit's first."""
    first = rows.firsts[unit]
    n_early = min(rows.starts[unit + 1] - first, EARLY_ROWS)
    for column in rows.varying:
        r = rows.order[first + rows.picks[step % rows.picks.size] % n_early]
        row = rows.table[r, :DT]
        x[x.size - row.size + column] = row[column]


@kernel
def same_parameters(theta: Floats, r: int, other: int) -> bool:
    """Return whether two rows have the same parameters."""
    n_different = 0
    for j in range(theta.shape[1]):
        n_different += theta[r % len(theta), j] != theta[other % len(theta), j]
    return n_different == 0


@kernel
def starts_alike(rows: Panel, theta: Floats, r: int, other: int, reads_x: bool) -> bool:
    """Return whether the units that start at two rows have the same state there."""
    same_time = bool(rows.times[r] == rows.times[other])
    return same_time and not reads_x and same_parameters(theta, r, other)


@entry
def read_xs(rows: Panel, lags: int, n_x: int) -> Floats:
    """Return the x of each row of the table; NaN before a unit has its lags."""
    out = np.full((len(rows.table), n_x), np.nan)
    for unit in range(rows.firsts.size):
        for place in range(rows.firsts[unit], rows.starts[unit + 1]):
            read_x(rows, lags, place, out[rows.order[place]])
    return out
