"""The filter's fits, with default options and no start values, beside the exact likelihood.

``python -m benchmarks.filter_fits WORD...`` runs only the cases whose names hold a word.
"""

import functools
import itertools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pymc_npsml as npsml

from . import exact, exact_filters, hidden_models
from .exact_filters import Array
from .report import in_parallel, show

SEEDS = range(100, 105)
STEP = 0.1  # standard errors, for the exact likelihood's differences
DAY = 1 / 252
HESTON_TRUTH = {"mu": 0.05, "kappa": 4.0, "level": 0.04, "xi": 0.45, "rho": -0.7}


class Case(NamedTuple):
    """A model and its design. ``terms(y, *theta)`` is the exact likelihood, if there is one."""

    model: Any
    truth: dict[str, float]
    size: int
    terms: Callable[..., Array] | None
    dt: float | None = None
    has_gaps: bool = False


def _linear(matrices: Callable[..., exact_filters.Linear]) -> Callable[..., Array]:
    return lambda y, *theta: exact_filters.kalman(y, matrices(*theta)).terms


CASES = {
    "stochastic volatility": Case(
        npsml.models.stochastic_volatility(),
        hidden_models.VOLATILITY_TRUTH,
        1000,
        exact.stochastic_volatility,
    ),
    "local level": Case(
        npsml.models.local_level(),
        {"sigma_level": 40, "sigma_noise": 120},
        200,
        exact_filters.local_level,
    ),
    "leverage": Case(
        hidden_models.LEVERAGE, hidden_models.LEVERAGE_TRUTH, 1000, exact_filters.leverage
    ),
    "GARCH": Case(
        npsml.models.garch(),
        {"mu": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85},
        1000,
        exact_filters.garch,
    ),
    "MA(1)": Case(npsml.models.ma1(), {"ma": 0.6}, 500, exact.ma1),
    "two linear states, with gaps": Case(
        hidden_models.TWO_STATES,
        hidden_models.LINEAR_TRUTH,
        400,
        _linear(hidden_models.two_states),
        has_gaps=True,
    ),
    "four linear states, with gaps": Case(
        hidden_models.FOUR_STATES,
        hidden_models.LINEAR_TRUTH,
        400,
        _linear(hidden_models.four_states),
        has_gaps=True,
    ),
    "Heston, one step a day": Case(
        npsml.models.heston(substeps=1),
        HESTON_TRUTH,
        1500,
        lambda y, *theta: exact_filters.euler_heston(np.diff(y), DAY, *theta),
        dt=DAY,
    ),
    "Heston by default": Case(npsml.models.heston(), HESTON_TRUTH, 1500, None, DAY),
    "two volatility factors": Case(
        hidden_models.TWO_FACTORS, hidden_models.FACTORS_TRUTH, 2000, exact_filters.two_factors
    ),
}
PANELS = {"Poisson panel": hidden_models.POISSON_PANEL, "logit panel": hidden_models.LOGIT_PANEL}


def beside_exact(result: npsml.Fit, terms: Callable[..., Array]) -> list[float]:
    """Return the worst miss in standard errors, and the range of ours over the exact ones.

    The exact maximum is one Newton step from the fit.
    """
    if result.std_errors.isna().any():
        return [np.nan] * 3
    axes = STEP * np.linalg.cholesky(result.cov).T

    def value(move: Any) -> float:
        return terms(*(result.params + move)).sum()

    top = value(0)
    ahead, behind = np.array([[value(axis), value(-axis)] for axis in axes]).T
    bend = np.diag(2 * top - ahead - behind)
    for i, j in itertools.combinations(range(len(axes)), 2):
        fall = 2 * top - value(axes[i] + axes[j]) - value(-axes[i] - axes[j])
        bend[i, j] = bend[j, i] = (fall - bend[i, i] - bend[j, j]) / 2
    errors = np.sqrt(np.diag(axes.T @ np.linalg.solve(bend, axes)))
    miss = np.linalg.solve(bend, (ahead - behind) / 2) @ axes / errors
    ratios = result.std_errors / errors
    return [np.abs(miss).max(), ratios.min(), ratios.max()]


def beside_larger(result: npsml.Fit, y: Array) -> list[float]:
    """Return the worst miss from a far larger filter of Heston's model, by one Newton step."""
    model = npsml.models.heston(substeps=16)
    larger = npsml.ParticleFilter(model, y, dt=DAY, n_sim=16_384, random_seed=1)
    miss = result.cov @ larger.gradient(result.params) / result.std_errors
    return [np.abs(miss).max(skipna=False), np.nan, np.nan]


def one_run(task: tuple[str, int]) -> list[float]:
    """Fit one sample. Return the comparison, whether it converged, and the seconds."""
    name, seed = task
    if name in PANELS:
        model = PANELS[name]
        y, layout = hidden_models.panel_data(model, 200, 5, seed)
        terms = hidden_models.panel_terms("Poisson" in name, y, **layout)
    else:
        case = CASES[name]
        model = case.model
        layout = {"dt": case.dt}
        y = model.simulate(case.truth, case.size, **layout, random_seed=seed)
        y = hidden_models.with_gaps(y, seed) if case.has_gaps else y
        terms = case.terms and functools.partial(case.terms, y)
    likelihood = npsml.ParticleFilter(model, y, **layout, threads=1)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = npsml.fit(likelihood)
    seconds = time.perf_counter() - start
    compared = beside_exact(result, terms) if terms else beside_larger(result, y)
    return [*compared, result.converged, seconds]


def main(words: list[str]) -> None:
    """Print each run, and a summary of each case."""
    names = [name for name in [*CASES, *PANELS] if any(w in name for w in words) or not words]
    tasks = list(itertools.product(names, SEEDS))
    index = pd.MultiIndex.from_tuples(tasks, names=["case", "seed"])
    columns = ["miss", "low", "high", "converged", "seconds"]
    runs = pd.DataFrame(in_parallel(one_run, tasks), index, columns)
    show("The miss in standard errors, and our standard errors over the exact ones", runs)
    summary = {"miss": "max", "low": "min", "high": "max", "converged": "sum", "seconds": "median"}
    show("By case", runs.groupby("case", sort=False).agg(summary))


if __name__ == "__main__":
    main(sys.argv[1:])
