"""`SNPMD` with default options on black boxes whose likelihood is known, beside the exact MLE.

Usage: ``python -m benchmarks.black_boxes [FIRST_SEED N_SAMPLES [NAME...]]``
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import joblib
import numba
import numpy as np
import pandas as pd
from scipy import optimize, signal, special, stats
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.innovations.api import arma_loglike

import pymc_npsml as npsml

from .report import show

Array = np.ndarray


class Box(NamedTuple):
    """A simulator, its exact log-likelihood, and each parameter's truth and bounds.

    One with a ``layout`` is a function that builds a model, of which `SNPMD` sees only the output.
    """

    simulate: Callable[..., Any]
    log_likelihood: Callable[..., float] | None
    params: dict[str, tuple[float, float, float]]
    size: int
    layout: dict[str, Any] | None = None


def _arma(ar: Any, ma: Any, sd: float, size: int, rng: np.random.Generator) -> Array:
    return signal.lfilter([1, *ma], [1, *np.negative(ar)], sd * rng.standard_normal(size + 200))[
        200:
    ]


def _seasonal(y: Array, ma: float) -> float:
    return sum(arma_loglike(y[k::12].copy(), ma_params=[ma]) for k in range(12))


@numba.njit
def _inar(keep: float, rate: float, size: int, rng: np.random.Generator) -> Array:
    y = np.empty(size)
    n = rng.poisson(rate / (1 - keep))
    for t in range(size):
        n = y[t] = np.sum(rng.random(int(n)) < keep) + rng.poisson(rate)
    return y


def _inar_likelihood(y: Array, keep: float, rate: float) -> float:
    k = np.arange(y.max() + 1)[:, None]
    moves = stats.binom.pmf(k, y[:-1], keep) * stats.poisson.pmf(y[1:] - k, rate)
    return np.log(moves.sum(axis=0)).sum() + stats.poisson.logpmf(y[0], rate / (1 - keep))


@numba.njit
def _garch(rho: float, level: float, alpha: float, beta: float, z: Array, is_data: bool) -> Any:
    """Return a path from shocks, and the log-likelihood of ``z`` if that is the data."""
    y = np.empty(z.size)
    last = error = total = 0.0
    variance = 1.0
    for t in range(z.size):
        variance = level + alpha * error**2 + beta * variance
        error = z[t] - rho * last if is_data else np.sqrt(variance) * z[t]
        last = y[t] = rho * last + error
        total -= (np.log(variance) + error**2 / variance) / 2
    return y, total


def _panel(bounds: Any) -> Any:
    """Return units that each have an effect, and an autoregression around it."""
    return npsml.StateSpace(
        lambda t, s, eps: (s[0], t.rho * s[1] + np.sqrt(1 - t.rho**2) * eps[0]),
        lambda t, s, eps: t.mu + t.between * s[0] + t.within * s[1],
        bounds,
        initial=lambda t, eps: (eps[0], eps[1]),
        shocks=2,
        burn_in=0,
    )


def _logit(bounds: Any) -> Any:
    def step(t: Any, x: Any, eps: Any) -> float:
        index = t[0]
        for j in range(9):
            index += t[j + 1] * x[j]
        return 1.0 * (eps[0] < 1 / (1 + np.exp(-index)))

    return npsml.Transition(step, bounds, lags=0, shocks=["uniform"], outcomes=npsml.Discrete())


def _panel_cov(between: float, within: float, rho: float) -> Array:
    return between**2 + within**2 * rho ** np.abs(np.subtract.outer(range(5), range(5)))


def _mixture(t: Any, size: int, rng: np.random.Generator) -> Array:
    z = rng.standard_normal(size)
    return np.where(rng.random(size) < t.share, t.m1 + t.s1 * z, t.m2 + t.s2 * z)


@numba.njit
def _var(a: Array, shocks: Array) -> Array:
    for t in range(1, len(shocks)):
        for j in range(2):
            shocks[t, j] += a[2 * j] * shocks[t - 1, 0] + a[2 * j + 1] * shocks[t - 1, 1]
    return shocks


def _root(s1: float, s2: float, r: float) -> Array:
    return np.array([[s1, r * s2], [0, s2 * np.sqrt(1 - r * r)]])


def _var_likelihood(y: Array, *t: float) -> float:
    errors = y - np.vstack([[0, 0], y[:-1]]) @ np.reshape(t[:4], (2, 2)).T
    return stats.multivariate_normal.logpdf(errors, cov=_root(*t[4:]).T @ _root(*t[4:])).sum()


@numba.njit
def _market(t: Array, z: Array) -> Array:
    """Franke and Westerhoff's (2012) fundamentalists and chartists."""
    phi, chi, sf, sc, a0, an, ap = t
    p = last = a = 0.0
    out = np.empty(len(z))
    for k in range(len(z)):
        share = 1 / (1 + np.exp(-a))
        a = a0 + an * (2 * share - 1) + ap * p * p
        demand = share * (sf * z[k, 0] - phi * p) + (1 - share) * (chi * (p - last) + sc * z[k, 1])
        last, p = p, p + 0.01 * demand
        out[k] = 100 * (p - last)
    return out[300:]


X = np.column_stack([np.ones(800), np.random.default_rng(0).standard_normal((800, 9))])
SLOPES = [0.3, 0.8, -0.5, 0.0, 0.4, -0.2, 0.6, 0.1, -0.7, 0.25]
BOXES = {
    "seasonal average": Box(
        lambda t, n, rng: _arma([], [0] * 11 + [t.ma], 1.0, n, rng),
        _seasonal,
        {"ma": (0.5, -0.9, 0.9)},
        600,
    ),
    "gamma": Box(
        lambda t, n, rng: rng.gamma(t.shape, t.scale, n),
        lambda y, shape, scale: stats.gamma.logpdf(y, shape, scale=scale).sum(),
        {"shape": (1.5, 0.2, 20), "scale": (3, 0.1, 50)},
        300,
    ),
    "integer autoregression": Box(
        lambda t, n, rng: _inar(*t, n, rng),
        _inar_likelihood,
        {"keep": (0.6, 0.01, 0.95), "rate": (1.5, 0.1, 10)},
        400,
    ),
    "inflated counts": Box(
        lambda t, n, rng: (
            rng.negative_binomial(t.k, t.k / (t.k + t.mu), n) * (rng.random(n) > t.zero)
        ),
        lambda y, zero, mu, k: np.log(
            zero * (y == 0) + (1 - zero) * stats.nbinom.pmf(y, k, k / (k + mu))
        ).sum(),
        {"zero": (0.3, 0, 0.9), "mu": (6, 0.5, 30), "k": (2, 0.2, 20)},
        500,
    ),
    "ARMA": Box(
        lambda t, n, rng: t.mu + _arma([t.ar], [t.ma], t.sd, n, rng),
        lambda y, mu, ar, ma, sd: arma_loglike(y - mu, [ar], [ma], sd**2),
        {
            "mu": (1, -10, 10),
            "ar": (0.8, -0.98, 0.98),
            "ma": (0.4, -0.95, 0.95),
            "sd": (1, 0.1, 10),
        },
        500,
    ),
    "GARCH": Box(
        lambda t, n, rng: _garch(*t, rng.standard_normal(n), False)[0],
        lambda y, *t: _garch(*t, y, True)[1],
        {
            "rho": (0.3, -0.9, 0.9),
            "level": (0.1, 0.01, 1),
            "alpha": (0.2, 0, 0.5),
            "beta": (0.7, 0, 0.95),
        },
        1500,
    ),
    "panel": Box(
        _panel,
        lambda y, mu, *t: stats.multivariate_normal.logpdf(
            y.reshape(-1, 5) - mu, cov=_panel_cov(*t)
        ).sum(),
        {"mu": (0, -5, 5), "between": (1, 0, 4), "within": (1, 0.2, 4), "rho": (0.3, -0.9, 0.9)},
        1000,
        {"groups": np.arange(1000) // 5},
    ),
    "mixture": Box(
        _mixture,
        lambda y, share, m1, s1, m2, s2: np.log(
            share * stats.norm.pdf(y, m1, s1) + (1 - share) * stats.norm.pdf(y, m2, s2)
        ).sum(),
        {
            "share": (0.3, 0.05, 0.95),
            "m1": (-2, -6, 0),
            "s1": (0.7, 0.2, 3),
            "m2": (1.5, 0, 6),
            "s2": (1.2, 0.2, 3),
        },
        600,
    ),
    "vector autoregression": Box(
        lambda t, n, rng: _var(np.array(t[:4]), rng.standard_normal((n, 2)) @ _root(*t[4:])),
        _var_likelihood,
        {name: (a, -0.9, 0.9) for name, a in zip("abcd", (0.5, 0.2, -0.3, 0.6), strict=True)}
        | {"s1": (1, 0.2, 4), "s2": (0.6, 0.2, 4), "r": (0.4, -0.9, 0.9)},
        400,
    ),
    "logit": Box(
        _logit,
        lambda y, *t: special.log_expit((2 * y - 1) * (X @ t)).sum(),
        {f"b{j}": (slope, -3, 3) for j, slope in enumerate(SLOPES)},
        800,
        {"covariates": X[:, 1:]},
    ),
    "market": Box(
        lambda t, n, rng: _market(np.array(t), rng.standard_normal((n + 300, 2))),
        None,
        {
            "phi": (0.12, 0.02, 0.5),
            "chi": (1.5, 0.2, 3),
            "sf": (0.758, 0.3, 1.2),
            "sc": (2.087, 1, 4),
        }
        | {"a0": (-0.327, -1, 0.3), "an": (1.79, 0.5, 2.5), "ap": (18.43, 5, 40)},
        2000,
    ),
}


def one_run(task: tuple[str, int]) -> pd.DataFrame:
    """Return a row for each parameter of one sample."""
    name, seed = task
    box = BOXES[name]
    truth, lower, upper = np.array(list(box.params.values())).T
    bounds = {name: each[1:] for name, each in box.params.items()}
    model = box.simulate(bounds) if box.layout else npsml.BlackBox(box.simulate, bounds)
    layout = box.layout or {}
    y = np.array(model.simulate(truth, box.size, **layout, random_seed=seed))
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        snpmd = npsml.SNPMD(model, y, **layout, random_seed=seed)
        result = npsml.fit(snpmd)
    table = pd.DataFrame({"error": result.params - truth, "se": result.std_errors})
    table["seconds"] = time.process_time() - began
    table["simulations"] = len(snpmd.design) * snpmd.n_sim
    table["on a bound"] = (result.params == lower) | (result.params == upper)
    table["pvalue"] = snpmd.misses.pvalue.min()
    table[["exact error", "exact se", "exact room"]] = np.nan
    if (exact := box.log_likelihood) is not None:
        with np.errstate(all="ignore"):
            ends = np.column_stack([lower, upper])
            best = optimize.minimize(lambda t: -exact(y, *t), truth, bounds=ends, method="SLSQP").x
            errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(best, lambda t: exact(y, *t)))))
        table["exact error"] = best - truth
        table["exact se"] = errors
        table["exact room"] = np.minimum(best - lower, upper - best) / errors
    return table.rename_axis("parameter").reset_index().assign(box=name, seed=seed)


def summarise(runs: pd.DataFrame) -> pd.Series:
    """Return one box's figures. An estimate with no standard error does not cover."""
    squares = (runs[["error", "exact error"]] ** 2).groupby(runs.parameter).mean()
    ratios = np.sqrt(squares["error"] / squares["exact error"])
    return pd.Series(
        {
            "RMSE ratio": ratios.median(),
            "worst": ratios.max(),
            "SE ratio": (runs.se / runs["exact se"]).median(),
            "cover 90%": (runs.error.abs() < 1.645 * runs.se).mean(),
            "on a bound": runs.groupby("seed")["on a bound"].sum().median(),
            "wrongly so": (runs["on a bound"] & (runs["exact room"] > 2)).sum(),
            "p < 0.05": (runs.pvalue < 0.05).mean(),
            "simulations": runs.simulations.median(),
            "seconds": runs.seconds.median(),
        }
    )


if __name__ == "__main__":
    first, n = map(int, sys.argv[1:3] or (3000, 20))
    tasks = [(name, seed) for name in sys.argv[3:] or BOXES for seed in range(first, first + n)]
    runs = pd.concat(joblib.Parallel(-1)(map(joblib.delayed(one_run), tasks)), ignore_index=True)
    with warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(
            {name: summarise(own) for name, own in runs.groupby("box", sort=False)}
        )
    show("SNPMD beside the exact MLE", table.T)
    known = runs.dropna(subset="exact error")
    print(f"Over all with a likelihood, {np.mean(known.error.abs() < 1.645 * known.se):.1%} cover.")
