"""Plain words for what can go wrong in a full likelihood."""

import contextlib
import contextvars

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import Floats, Ints
from .._checks import switched_on
from .._criterion.inspection import is_surprising
from .._data import Data, Frame
from .._models.simulator import Simulator
from .._numerics.columns import CONTINUOUS, Columns

_TIED = 0.05  # of the draws' weight
_CHANCE_TIES = 2  # equal draws, as a symmetric model gives with mirrored shocks
_FAILED = 0.001  # the mean share of failed draws that deserves a note
_ALL_FAILED = 0.999  # a share of 1, but for rounding
# The chance of more jumps than the draws have: on average over the rows, and in the worst row.
_LOST_JUMPS = 0.001
_MOST_LOST_JUMPS = 0.05

_has_prior = contextvars.ContextVar("has_prior", default=False)


def under_a_prior() -> contextlib.AbstractContextManager[None]:
    """Allow one row, or one category, meanwhile. They have a posterior, though no maximum."""
    return switched_on(_has_prior)


def require_terms(data: Data, n_terms: int, simulator: Simulator) -> None:
    """Raise an error if the data cannot support a likelihood."""
    frame = data.frame
    n = len(data.table)
    has_prior = _has_prior.get()
    if not n_terms or (n < 2 and not has_prior):
        cause = f"each of its {n} rows starts a series or needs a missing value"
        if n < 2:
            cause = "it has only one row"
        raise ValueError(
            f"The data is too short for a model with {simulator.lags} lag(s): {cause}. Supply more "
            "rows."
        )
    for c, column in enumerate(frame.values.T):
        known = column[~np.isnan(column)]
        # Beside other columns, a category may well be constant.
        is_alone = len(frame.names) == 1 and not has_prior
        must_vary = simulator.observation.columns.kind[c] == CONTINUOUS or is_alone
        if must_vary and known.size > 1 and not np.ptp(known):
            problem = "it is constant, so there is no spread to fit. Check the column."
            frame.reject(column == known[0], c, problem)


def describe_ties(columns: Columns, draws: Floats, weights: Floats, frame: Frame) -> list[str]:
    """Say so if a continuous column has atoms, which have no density. Failed draws are NaN."""
    for c in np.flatnonzero(columns.kind == CONTINUOUS):
        values = draws[columns.offset[c]]
        kept = (weights > 0) & np.isfinite(values)
        if not kept.any():
            continue
        _, which, counts = np.unique(values[kept], return_inverse=True, return_counts=True)
        tied = weights[kept][counts[which] > _CHANCE_TIES].sum() / weights.sum()
        if tied > _TIED:
            column = f" of column {frame.names[c]!r}" if len(frame.names) > 1 else ""
            return [
                f"{tied:.0%} of the draws{column} equal other draws, so they have no density. If "
                "the outcome is discrete, say so with outcomes=Discrete(), Threshold() or "
                "Choice(n). If it is cut off, return the value before the cut and use "
                "Continuous(censored=...)."
            ]
    return []


def describe_impossible(report: pd.DataFrame, frame: Frame) -> list[str]:
    """Name the first row with no density, and the cause."""
    impossible = report[~np.isfinite(report.log_density)]
    if impossible.empty:
        return []
    r = impossible.index[0]
    others = f" (one of {len(impossible)})" if len(impossible) > 1 else ""
    values = ", ".join(f"{value:g}" for value in frame.values[r])
    if impossible.failed_share.iloc[0] > _ALL_FAILED:
        cause = "Every draw fails, as NaN, infinite or outside the support,"
    else:
        cause = "No draw gives any density"
    return [f"{cause} for {frame.row(r)}{others}, where {values} was observed."]


def describe_failures(report: pd.DataFrame, frame: Frame) -> list[str]:
    """Say so if more than a few draws failed."""
    failed = report["failed_share"]
    if not failed.mean() > _FAILED:
        return []
    return [
        f"{failed.mean():.1%} of the draws failed, and {failed.max():.1%} for "
        f"{frame.row(failed.idxmax())}. They count as zero density."
    ]


def describe_terms(report: pd.DataFrame, frame: Frame, trimmed: bool) -> list[str]:
    """Report failed draws, trimmed terms and rows that the model finds all but impossible."""
    rows = report.index.to_numpy()
    density = report["log_density"].to_numpy()
    notes = describe_failures(report, frame)
    if trimmed and (density == 0.0).any():
        notes.append(
            f"Trimming left out {frame.rows(rows[density == 0.0])}. Check that trim is small "
            "enough."
        )
    surprising = report[is_surprising(report, frame)].sort_values("log_density")
    if len(surprising):
        notes.append(
            f"The model finds {frame.rows(surprising.index)} all but impossible. "
            "Such rows can dominate the estimates: check the data, or allow for outliers or jumps."
        )
    return notes


def describe_jumps(max_jumps: int, expected: Floats) -> list[str]:
    """Say so if more jumps are likely in a step than the draws allow for."""
    lost = np.nan_to_num(special.pdtrc(max_jumps, expected))
    if lost.mean() <= _LOST_JUMPS and lost.max() <= _MOST_LOST_JUMPS:
        return []
    return [
        f"More than max_count={max_jumps} jumps in a step have a probability of up to "
        f"{lost.max():.1%}, and are not simulated, which biases the intensity down. Raise "
        "max_count in Jumps."
    ]


def describe_outside(frame: Frame, rows: Ints, value: float, cause: str) -> str:
    """Name the first of the rows that lie beyond an edge of the support."""
    others = f", as do {len(rows) - 1} more" if len(rows) > 1 else ""
    return (
        f"The value in {frame.row(int(rows[0]))} lies outside the model's support{others}: "
        f"{value:g} {cause}. Let the parameters move that edge, correct the data, or allow for "
        "such rows with Outliers."
    )
