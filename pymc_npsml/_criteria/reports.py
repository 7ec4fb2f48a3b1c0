"""Plain words for what can go wrong in a simulated likelihood."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._data import Data, Frame
from .._models.base import Model
from .._models.diffusion import Diffusion
from .._numerics.adjustments import Adjustments
from .._numerics.factors import CONTINUOUS, Columns
from .._numerics.jit import Bools, Floats
from .._numerics.rows import Rows
from .._numerics.standardise import HUGE

_TIED = 0.05  # of the draws' weight
_FAILED = 0.001
_SURPRISE = 18.0  # below the median log density: 6 standard deviations, for a Gaussian
_LOST_JUMPS = 0.001


def require_terms(data: Data, rows: Rows, model: Model) -> None:
    """Raise an error if the data cannot support a likelihood."""
    frame, n = data.frame, len(data.table)
    if n < 2 or not rows.order.size:
        cause = (
            "it has only one row"
            if n < 2
            else f"each of its {n} rows starts a series or needs a missing value"
        )
        raise ValueError(
            f"The data is too short for a model with {model._lags} lag(s): {cause}. Supply more "
            "rows."
        )
    for c, column in enumerate(frame.values.T):
        known = column[~np.isnan(column)]
        if (
            known.size > 1
            and not np.ptp(known)
            and (model._columns.kind[c] == CONTINUOUS or len(frame.names) == 1)
        ):
            frame.reject(
                column == known[0],
                c,
                "it is constant, so there is no spread to fit. Check the column.",
            )


def name_rows(frame: Frame, rows: Any) -> str:
    """Name the first few of some rows."""
    named = ", ".join(frame.row(r) for r in rows[:5])
    return named + (f" and {len(rows) - 5} more" if len(rows) > 5 else "")


def describe_ties(columns: Columns, draws: Floats, weights: Floats, frame: Frame) -> str:
    """Say so if a continuous column has atoms, for which no density exists; otherwise return ''."""
    for c in np.flatnonzero(columns.kind == CONTINUOUS):
        kept = (weights > 0) & (np.abs(draws[columns.offset[c]]) < HUGE)
        _, which, counts = np.unique(
            draws[columns.offset[c], kept], return_inverse=True, return_counts=True
        )
        share = weights[kept][counts[which] > 2].sum() / weights.sum() if kept.any() else 0.0
        if share > _TIED:
            column = f" of column {frame.names[c]!r}" if len(frame.names) > 1 else ""
            return (
                f"{share:.0%} of the draws{column} equal other draws, so they have no density. If "
                "the outcome is discrete, say so with outcomes=Discrete(), Threshold() or "
                "Choice(n). If it is cut off, return the value before the cut and use "
                "Continuous(censored=...)."
            )
    return ""


def describe_impossible(report: pd.DataFrame, frame: Frame) -> str:
    """Name the first row with no density, and the cause."""
    impossible = report[~np.isfinite(report.log_density)]
    if impossible.empty:
        return ""
    r, others = impossible.index[0], f" (one of {len(impossible)})" if len(impossible) > 1 else ""
    values = ", ".join(f"{value:g}" for value in frame.values[r])
    if impossible.failed_share.iloc[0] > 0.999:
        cause = "Every draw fails, as NaN, infinite or outside the support,"
    else:
        cause = "No draw gives any density"
    return f"{cause} for {frame.row(r)}{others}, where {values} was observed."


def surprising(log_density: Floats) -> Bools:
    """Return which rows the model finds all but impossible."""
    return np.asarray(log_density < np.median(log_density) - _SURPRISE)


def describe_terms(report: pd.DataFrame, frame: Frame, adjustments: Adjustments) -> list[str]:
    """Report failed draws, trimmed terms and rows that the model finds all but impossible."""
    failed, density = report["failed_share"].to_numpy(), report["log_density"].to_numpy()
    notes, rows = [], report.index.to_numpy()
    if failed.mean() > _FAILED:
        notes.append(
            f"{failed.mean():.1%} of the draws failed, and {failed.max():.1%} for "
            f"{frame.row(rows[failed.argmax()])}. They count as zero density."
        )
    if adjustments.trim and (density == 0.0).any():
        notes.append(
            f"Trimming left out {name_rows(frame, rows[density == 0.0])}. Check that trim is small "
            "enough."
        )
    if count := surprising(density).sum():
        notes.append(
            f"The model finds {name_rows(frame, rows[density.argsort()[:count]])} all but "
            "impossible. Such rows can dominate the estimates: check the data, or allow for "
            "outliers or jumps."
        )
    return notes


def describe_jumps(model: Diffusion, rows: Rows, theta: Floats) -> list[str]:
    """Say so if more jumps are likely between two rows than the draws allow for."""
    if not model._max_count:
        return []
    given = rows.given[rows.order]
    expected = model._intensities(theta, given[:, :-2], given[:, -2]) * given[:, -1]
    lost = np.nan_to_num(special.pdtrc(model._max_count, expected))
    if lost.mean() <= _LOST_JUMPS and lost.max() <= 50 * _LOST_JUMPS:
        return []
    return [
        f"More than max_count={model._max_count} jumps in a step have a probability of up to "
        f"{lost.max():.1%}, and are not simulated, which biases the intensity down. Raise "
        "max_count in Jumps."
    ]
