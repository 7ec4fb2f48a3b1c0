"""Plain words for what can go wrong in a filter."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._arrays import Floats
from ..._criterion.inspection import is_surprising
from ..._data import Data, Frame
from ..._numerics.table import DT
from .. import reports
from .engine import FilterEngine
from .kernels.rows import LOG_DENSITY, Panel
from .steps import Steps
from .structure import Structure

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


def describe_assumptions(steps: Steps, structure: Structure, has_kernel: bool) -> list[str]:
    """Say so if simulated steps show what the graph could not rule out."""
    for j in np.flatnonzero(structure.solved_shocks).tolist():
        if structure.is_opaque and steps.moves_state(j):
            return [
                f"At these parameters eps[{j}] moves the state too, but the filter took it for a "
                "column's own noise, so its density is wrong. Pass kernel=True."
            ]
        if structure.solvable[j] and steps.folds(j):
            return [
                f"At these parameters the value both rises and falls with eps[{j}], so the "
                "filter's density is too low. Pass kernel=True."
            ]
    if not has_kernel:
        return []
    results = steps.results()
    columns = steps.simulator.observation.columns
    return reports.describe_ties(columns, results, np.ones(results.shape[1]), steps.data.frame)


def describe_lost_start(burn_in: int, report: pd.DataFrame) -> list[str]:
    """Point to the burn-in if every row is impossible or certain, as after an epidemic's end."""
    if not burn_in or np.isfinite(report["log_density"].replace(0.0, np.nan)).any():
        return []
    return [
        f"The state takes burn_in={burn_in} steps before the first row. If it starts at initial, "
        "as an epidemic does, pass burn_in=0."
    ]


def describe_burn_in(engine: FilterEngine, rows: Panel, theta: Floats) -> list[str]:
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
