"""`forecast`: draws of the rows that follow the data."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Floats, Ints
from .._checks import MAX_ROWS, Seed, seed_for, warn, whole_number, within_memory
from .._data import Data
from .._models.hidden import HiddenStateSimulator
from .._models.simulator import Memory, Simulator
from .._numerics.table import ORIGIN, UNIT, links
from .._progress import shows_progress
from .future import continue_index, future_table, last_rows
from .sources import Source, read_source

if TYPE_CHECKING:
    import xarray as xr

# From the parameters and a number of draws to (draws, rows of the future, columns).
_Forecaster = Callable[[Floats, int, np.random.Generator], Floats]


@shows_progress("forecasting")
def forecast(
    result: Any,
    steps: int,
    model: Any = None,
    n_draws: int = 1000,
    *,
    covariates: Any = None,
    dt: Any = None,
    name: str | None = None,
    random_seed: Seed = None,
) -> "xr.DataArray":
    """Draw paths that carry on from the data, for any model but a `BlackBox`.

    A diffusion's clock runs on. A parameter that has one value a row keeps its unit's last one.

    Parameters
    ----------
    result, model, n_draws, name, random_seed
        As for `states`.
    steps : int
        The number of rows to draw. To reach given times, pass their differences as ``dt``.
    covariates : array-like, optional
        Their values at each step, if the model has any. For a panel, either one table for all
        units, or each unit's in turn, in the order in which units first appear in the data.
    dt : float or array, optional
        For a diffusion, the time into each step; by default the data's median one.

    Returns
    -------
    DataArray
        With the dimensions ``draw``, ``step`` and ``column``; a panel has ``unit`` before ``step``.
        Steps count from 1. If the data's index is regular, the coordinate ``row`` continues it.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> fit = npsml.fit(npsml.NPSML(npsml.models.cir(), npsml.datasets.tbill(), dt=0.25))
    >>> npsml.forecast(fit, 8).shape
    (1000, 8, 1)
    """
    import xarray as xr  # which fitting does not need

    steps = whole_number("steps", steps, 1, MAX_ROWS)
    source = read_source("forecast", result, model, name, n_draws)
    simulator = source.criterion.simulator
    data = source.criterion.data
    if simulator.memory is Memory.UNKNOWN:
        raise TypeError(
            f"A {simulator.name} makes whole data sets, and cannot carry one on. Write it as "
            "a Transition or a StateSpace."
        )
    size = source.n_draws * steps * last_rows(data).size * data.table.shape[1]
    within_memory(f"{source.n_draws:,} forecasts", size, "Lower n_draws or steps.")
    future = future_table(simulator, data, steps, dt, covariates)
    table = future.reshape(-1, future.shape[2])
    if isinstance(simulator, HiddenStateSimulator):
        draw = _from_states(simulator, source, table)
    else:
        draw = _from_lags(simulator, data, table)
    rng = np.random.default_rng(seed_for("forecast", random_seed))
    values = np.concatenate([draw(theta, n, rng) for theta, n in source.shares()])
    if failed := simulator.failed(values).any(axis=2).mean():
        warn(f"{failed:.2%} of the forecasts are not finite: the model fails where they go.")

    values = values.reshape(source.n_draws, *future.shape[:2], -1)
    coords: dict[str, Any] = {"step": np.arange(1, steps + 1), "column": list(data.frame.names)}
    if data.unit_labels is not None:
        coords["unit"] = data.unit_labels.rename("unit")
        return xr.DataArray(values, coords, ("draw", "unit", "step", "column"), name="forecast")
    if (labels := continue_index(data.frame.index, steps)) is not None:
        coords["row"] = ("step", labels.rename(None))
    return xr.DataArray(values[:, 0], coords, ("draw", "step", "column"), name="forecast")


def _parameters_of(theta: Floats, rows: Ints) -> Floats:
    return theta[rows] if len(theta) > 1 else theta


def _from_states(simulator: HiddenStateSimulator, source: Source, table: Floats) -> _Forecaster:
    data = source.criterion.data
    likelihood = source.filter()
    last = last_rows(data)[table[:, UNIT].astype(np.int64)]

    def draw(theta: Floats, n: int, rng: np.random.Generator) -> Floats:
        states = likelihood.last_states(theta, n, rng)
        return simulator.resume(_parameters_of(theta, last), table, data.usual_dt, states, rng).T

    return draw


def _from_lags(simulator: Simulator, data: Data, future: Floats) -> _Forecaster:
    """Simulate each unit from its last whole set of lags, across any rows after those."""
    d = simulator.n_columns
    recent = _recent_rows(simulator, data)
    past = data.table[recent]
    past[:, ORIGIN] = links(data.table)[1][recent]
    table = np.vstack([past, future])
    rows = np.concatenate([recent, last_rows(data)[future[:, UNIT].astype(np.int64)]])

    def draw(theta: Floats, n: int, rng: np.random.Generator) -> Floats:
        out = np.empty((n, len(future), d))
        own_theta = _parameters_of(theta, rows)
        for path in out:
            own = table.copy()
            simulator.fill(own_theta, own, own, data.usual_dt, rng)
            path[:] = own[len(past) :, :d]
        return out

    return draw


def _recent_rows(simulator: Simulator, data: Data) -> Ints:
    """Return each unit's rows from the last run of as many whole ones as the model has lags."""
    lags = simulator.lags
    order = data.unit_order
    if not lags:
        return order[:0]
    known = ~np.isnan(data.frame.values)
    kept = []
    for own in np.split(order, np.flatnonzero(np.diff(data.units[order])) + 1):
        runs = np.convolve(known[own].all(axis=1), np.ones(lags))[lags - 1 : own.size]
        if not (runs == lags).any():
            raise ValueError(
                f"The series that ends at {data.frame.row(own[-1])} has no {lags} whole row(s) in "
                "a run to start from. Leave it out."
            )
        kept.append(own[np.flatnonzero(runs == lags)[-1] :])
    ignored = [r for own in kept for r in own[lags:] if known[r].any()]
    if ignored:
        warn(
            f"The forecast starts from the last {lags} whole row(s) in a run, and ignores "
            f"{data.frame.rows(ignored)}. Write the model as a StateSpace to use them."
        )
    return np.concatenate(kept)
