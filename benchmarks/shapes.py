"""How far the default estimate is from the exact MLE, for a dozen shapes of density.

The figure is the RMS, over 12 samples of 1,000 rows, of the shift that the simulated score causes
in the worst parameter, in standard errors. Rows either share one simulation, as independent data
does, or have one each, as in a time series.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pymc_npsml as npsml

from . import exact
from .report import in_parallel, show

N_ROWS, N_SAMPLES = 1000, 12


class Shape(NamedTuple):
    """A simulator with parameters a and b, both 1, and its exact log density."""

    step: Callable[..., Any]
    shocks: Any
    density: Callable[..., np.ndarray]


def _shifted(t: Any, x: Any, e: Any) -> float:
    return t.a + t.b * e[0]


SHAPES = {
    "normal": Shape(_shifted, 1, stats.norm.logpdf),
    "Student-t(2)": Shape(_shifted, ["t(2)"], lambda y, a, b: stats.t.logpdf(y, 2, a, b)),
    "Cauchy": Shape(_shifted, ["t(1)"], stats.cauchy.logpdf),
    "log-normal": Shape(
        lambda t, x, e: math.exp(t.a + 0.7 * t.b * e[0]),
        1,
        lambda y, a, b: stats.lognorm.logpdf(y, 0.7 * b, scale=math.exp(a)),
    ),
    "two humps": Shape(
        lambda t, x, e: math.copysign(6 * t.a, e[1]) + t.b * e[0],
        2,
        lambda y, a, b: stats.foldnorm.logpdf(abs(y), 6 * a / b, scale=b) - math.log(2),
    ),
    "ex-Gaussian": Shape(
        lambda t, x, e: 0.4 * t.a * e[0] - t.b * math.log(e[1]),
        ["normal", "uniform"],
        lambda y, a, b: stats.exponnorm.logpdf(y, b / (0.4 * a), 0, 0.4 * a),
    ),
    "ratio of normals": Shape(lambda t, x, e: t.a + t.b * e[0] / e[1], 2, stats.cauchy.logpdf),
    "t(4) from 5 normals": Shape(
        lambda t, x, e: (
            t.a + 2 * t.b * e[0] / math.sqrt(e[1] ** 2 + e[2] ** 2 + e[3] ** 2 + e[4] ** 2)
        ),
        5,
        lambda y, a, b: stats.t.logpdf(y, 4, a, b),
    ),
    "sum of 10 normals": Shape(
        lambda t, x, e: t.a + t.b * sum(e) / math.sqrt(10), 10, stats.norm.logpdf
    ),
    "correlated pair": Shape(
        lambda t, x, e: (e[0], t.b * e[1] - t.a * e[0]),
        2,
        lambda y, a, b: stats.norm.logpdf(y[:, 1], -a * y[:, 0], b),
    ),
    "curved pair": Shape(
        lambda t, x, e: (e[0], t.a * e[0] ** 2 / 2 + 0.7 * t.b * e[1]),
        2,
        lambda y, a, b: stats.norm.logpdf(y[:, 1], a * y[:, 0] ** 2 / 2, 0.7 * b),
    ),
}


def one_shape(name: str) -> list[float]:
    """Return the draws and the error, with and without a shared simulation."""
    step, shocks, density = SHAPES[name]
    model, errors = npsml.Transition(step, {"a": (None, None), "b": (0, None)}, shocks, lags=0), []
    for covariates in (None, np.arange(N_ROWS)):
        shifts = []
        for seed in range(N_SAMPLES):
            y = model.simulate([1, 1], N_ROWS, random_seed=seed)
            scores = exact.scores(lambda a, b, y=y: density(y, a, b), [1.0, 1.0])
            lik = npsml.NPSML(model, y, covariates=covariates, threads=1, random_seed=seed)
            covariance = np.linalg.inv(scores.T @ scores)
            shifts.append(
                covariance
                @ (lik.gradient([1, 1]) - scores.sum(axis=0))
                / np.sqrt(np.diag(covariance))
            )
        errors += [lik.n_sim, np.sqrt(np.square(shifts).mean(axis=0)).max()]
    return errors


if __name__ == "__main__":
    show(
        "Distance from the exact MLE, in standard errors",
        pd.DataFrame(
            in_parallel(one_shape, list(SHAPES)),
            list(SHAPES),
            ["shared: draws", "error", "one a row: draws", "error"],
        ),
    )
