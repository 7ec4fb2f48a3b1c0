"""Fits with default options and no start values, beside the exact MLE on the same data.

Real data is fitted with 10 seeds for the shocks; a simulated design has 10 samples, each with its
own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from arch.data import sp500
from scipy import stats

import pymc_npsml as npsml

from . import exact
from .report import in_parallel, show

N_RUNS, N_ROWS, REAL = 10, 1000, (None, None)
Case = tuple[npsml.NPSML, Callable[..., np.ndarray], list[float]]


def treasury_bills(seed: int) -> Case:
    """CIR on the bundled rates."""
    y = npsml.datasets.tbill().to_numpy()
    lik = npsml.NPSML(npsml.models.cir(), y, dt=0.25, random_seed=seed)
    return lik, lambda *theta: exact.cir(y, 0.25, *theta), [0.04, 0.04, 0.07]


def merton(seed: int) -> Case:
    """Merton's model on the last 1,500 daily S&P 500 returns in ``arch``."""
    y = np.log(sp500.load()["Adj Close"].to_numpy()[-1501:])
    lik = npsml.NPSML(npsml.models.merton(), y, dt=1 / 252, random_seed=seed)
    return (
        lik,
        lambda *theta: exact.merton(np.diff(y), 1 / 252, *theta),
        [0.2, 0.07, 100, -0.001, 0.01],
    )


def _regression(step: Any, params: Any, outcome: Any, truth: list[float], seed: int) -> Any:
    model = npsml.Transition(step, params, lags=0, outcomes=outcome)
    x = np.random.default_rng(seed).normal(size=N_ROWS)
    y = model.simulate(truth, N_ROWS, covariates=x, random_seed=seed)
    return npsml.NPSML(model, y, covariates=x, random_seed=seed), x, y


def probit(seed: int) -> Case:
    """A probit with one covariate."""
    lik, x, y = _regression(
        lambda t, x, e: t.a + t.b * x[0] + e[0],
        {"a": REAL, "b": REAL},
        npsml.Threshold(),
        [0.3, 1],
        seed,
    )
    return lik, lambda a, b: stats.norm.logcdf((2 * y - 1) * (a + b * x)), [0.3, 1]


def tobit(seed: int) -> Case:
    """A regression censored at zero."""
    params, outcome = {"a": REAL, "b": REAL, "s": (0, None)}, npsml.Continuous(censored=(0, None))
    lik, x, y = _regression(
        lambda t, x, e: t.a + t.b * x[0] + t.s * e[0], params, outcome, [0.3, 1, 1.5], seed
    )
    return (
        lik,
        lambda a, b, s: np.where(
            y > 0, stats.norm.logpdf(y, a + b * x, s), stats.norm.logcdf(0, a + b * x, s)
        ),
        [0.3, 1, 1.5],
    )


def accumulator(seed: int) -> Case:
    """The linear ballistic accumulator."""
    truth = [3.0, 2.0, 0.8, 0.6, 0.25]
    y = npsml.models.lba().simulate(truth, N_ROWS, random_seed=seed)
    y = y[np.isfinite(y[:, 0])]
    return (
        npsml.NPSML(npsml.models.lba(), y, random_seed=seed),
        lambda *theta: exact.lba(y, *theta),
        truth,
    )


def one_run(task: tuple[Callable[[int], Case], int]) -> list[float]:
    """Return the worst parameter's distance from the exact MLE, and how the errors compare."""
    lik, terms, start = task[0](task[1])
    result, reference = npsml.fit(lik), exact.mle(terms, start)
    ratios = result.std_errors / reference.std_errors
    miss = ((result.params - reference.params) / reference.std_errors).abs().max()
    return [miss, ratios.min(), ratios.max(), result.converged]


if __name__ == "__main__":
    cases = (treasury_bills, merton, probit, tobit, accumulator)
    tasks = [(case, seed) for case in cases for seed in range(N_RUNS)]
    index = pd.MultiIndex.from_tuples(
        [(c.__name__, seed) for c, seed in tasks], names=["case", "seed"]
    )
    runs = pd.DataFrame(in_parallel(one_run, tasks), index, ["miss", "low", "high", "converged"])
    columns = {"miss": ["median", "max"], "low": "min", "high": "max", "converged": "sum"}
    show(
        "The miss in standard errors, and our standard errors over the exact ones",
        runs.groupby("case", sort=False).agg(columns),
    )
    show(
        "Runs that miss by 0.25 or did not converge",
        runs[(runs.miss > 0.25) | (runs.converged == 0)],
    )
