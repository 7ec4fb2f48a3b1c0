"""Plain words for what can go wrong in a filter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._arrays import Floats, frozen
from ..._criterion.inspection import is_surprising
from ..._data import Data, Frame
from ..._numerics.columns import CONTINUOUS
from ..._numerics.table import DT
from .. import reports
from .count_pivots import folded_counts
from .engine import Engine
from .kernels.plan import NOT_SOLVED, Roles
from .kernels.rows import LOG_DENSITY, Rows
from .probing import Trial, follow_paths
from .signs import is_even
from .solvability import MOST_OTHER_ROOTS, round_trip

_FEW_PARTICLES = 10  # effective ones, with which a row's density is uncertain by a third
# Longer burn-ins, of which one may give the same likelihood by chance; and a change that matters.
_LONGER = (2, 8)
_NOTABLE_CHANGE = 0.1


def require_covariates(data: Data, lags: int) -> None:
    """Raise an error if a row that the state must step into lacks a covariate."""
    covariates = data.table[:, len(data.frame.names) : DT]
    is_stepped = pd.Series(data.units).groupby(data.units).cumcount().to_numpy() >= lags
    missing = np.isnan(covariates).any(axis=1) & is_stepped
    if missing.any():
        raise ValueError(
            f"A covariate is missing in {data.frame.rows(np.flatnonzero(missing))}, so the state "
            "cannot be advanced there. Fill it in. If only observe needs x, take x out of the "
            "arguments of advance and initial, and the row is skipped."
        )


def describe_hard_rows(report: pd.DataFrame, frame: Frame, n: int) -> list[str]:
    """Name the rows that are all but impossible, and those that few of the n particles explain."""
    notes = []
    surprising = report[is_surprising(report, frame)].sort_values("log_density")
    if len(surprising):
        notes.append(
            f"The model finds {frame.rows(surprising.index)} all but impossible, and has an "
            f"effective sample size of {surprising['effective_draws'].iloc[0]:.3g} at the first. "
            "Such rows can dominate the estimates: check the data, or allow for heavy tails or "
            "jumps."
        )
    is_thin = (report["effective_draws"] < min(_FEW_PARTICLES, n / 8)) & (report["grid_share"] == 0)
    thin = report[is_thin].sort_values("effective_draws")
    if len(thin):
        notes.append(
            f"Few particles explain {frame.rows(thin.index)}: the effective sample size falls to "
            f"{thin['effective_draws'].iloc[0]:.3g} of {n}, so the density there is rough. Raise "
            "n_sim."
        )
    return notes


def describe_signs(trials: Sequence[Trial], rows: Rows) -> list[str]:
    """Say so if the sign of an unsigned shock matters, near the start or further along a path."""
    unsigned = trials[0].process.unsigned
    if not unsigned.any():
        return []
    signed = [trial.with_unsigned(frozen(0 * unsigned, np.int64)) for trial in trials]
    signed += follow_paths(signed, rows)
    return [
        f"At these parameters the sign of eps[{j}] matters, but the filter draws it from its "
        "positive half, so its density is wrong. Pass kernel=True."
        for j in np.flatnonzero(unsigned).tolist()
        if not is_even(signed, j)
    ]


def describe_rows(trials: Sequence[Trial], roles: Roles, frame: Frame) -> list[str]:
    """Say so if a continuous column has atoms, or if a row has more than one root."""
    columns = trials[0].process.model.columns
    results = trials[-1].results
    if ties := reports.describe_ties(columns, results, np.ones(results.shape[1]), frame):
        return ties
    if folded := folded_counts(trials, roles.count_pivots):
        return [
            f"At these parameters {frame.names[folded[0]]!r} both rises and falls with "
            f"eps[{roles.count_pivots[folded[0]]}], so the filter finds too low a probability for "
            "it. Pass kernel=True, to count the draws that equal it."
        ]
    if (roles.pivots == NOT_SOLVED).all():
        return []
    share = round_trip(trials, roles).other_roots
    if share <= 2 * MOST_OTHER_ROOTS:
        return []
    what = "value" if (columns.kind == CONTINUOUS).all() else "value or category"
    return [
        f"At these parameters, more than one shock gives the same {what} in {share:.0%} of the "
        "draws, so the filter's density is too low. Pass kernel=True."
    ]


def describe_lost_start(burn_in: int, report: pd.DataFrame) -> list[str]:
    """Point to the burn-in if every row is impossible or certain, as after an epidemic's end."""
    if not burn_in or np.isfinite(report["log_density"].replace(0.0, np.nan)).any():
        return []
    return [
        f"The state takes burn_in={burn_in} steps before the first row. If it starts at initial, "
        "as an epidemic does, pass burn_in=0."
    ]


def describe_burn_in(engine: Engine, rows: Rows, theta: Floats) -> list[str]:
    """Say so if the state has not forgotten its start by the first row."""
    plan = engine.plan
    model = plan.process.model
    if not model.burn_in:
        return []

    def terms(factor: int) -> Floats:
        process = plan.process._replace(model=model._replace(burn_in=factor * model.burn_in))
        longer = replace(engine, plan=plan._replace(process=process))
        return longer.run(rows, theta, None)[:, LOG_DENSITY]

    with np.errstate(invalid="ignore"):
        usual = terms(1)
        change = max(abs((terms(factor) - usual).sum()) for factor in _LONGER)
    if change <= _NOTABLE_CHANGE * np.sqrt(rows.firsts.size):
        return []
    return [
        f"The state has not forgotten its start after burn_in={model.burn_in} steps: with more, "
        f"the log-likelihood moves by {change:.2g}. Draw the start from its own law, with "
        "initial(theta, eps) and burn_in=0, or raise burn_in. For a known start, pass burn_in=0."
    ]
