"""Default fits and posteriors, beside the closed forms that a user would wish for."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, special

import pymc_npsml as npsml

from . import exact
from .exact_filters import Array
from .report import Ratio, median_times

DT = 1 / 12
CIR_TRUTH = {"mu": 0.06, "kappa": 0.5, "sigma": 0.15}
CIR = npsml.Diffusion(
    lambda theta, y, t: theta.kappa * (theta.mu - y),
    lambda theta, y, t: theta.sigma * math.sqrt(max(y, 0.0)),
    dict.fromkeys(CIR_TRUTH, (0, None)),
    support=(0, None),
)
AR1 = npsml.Transition(
    lambda theta, x, eps: theta.mu + theta.rho * x[0] + theta.sigma * eps[0],
    {"mu": (None, None), "rho": (-1, 1), "sigma": (0, None)},
)
FIRST_SEED = 1000  # nothing was tuned on the seeds from here
N_SAMPLES = 5
NUTS = {"draws": 4000, "chains": 2, "cores": 2, "nuts_sampler": "nutpie", "progressbar": False}
MOST_MISS = 0.25  # of a fit, in standard errors
MOST_POSTERIOR_MISS = 0.15  # in standard deviations


def _fit_by_scipy(y: Array) -> tuple[Array, Array]:
    """Return the exact MLE's logs, from a rough start, and their covariance."""

    def loss(logs: Array) -> float:
        return -exact.cir(y, DT, *np.exp(logs)).sum()

    start = [y.mean(), 1.0, np.std(np.diff(y) / np.sqrt(y[:-1] * DT))]
    logs = optimize.minimize(loss, np.log(start), method="L-BFGS-B").x
    steps = 1e-3 * np.eye(logs.size)
    hessian = np.empty(steps.shape)
    for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(steps), 2):
        bend = loss(logs + a + b) + loss(logs - a - b) - loss(logs + a - b) - loss(logs - a + b)
        hessian[i, j] = hessian[j, i] = bend / (4 * a.max() ** 2)
    return logs, np.linalg.inv(hessian)


def _fit(y: Array) -> npsml.Fit:
    return npsml.fit(npsml.NPSML(CIR, y, dt=DT))


def cir_fits() -> Iterator[Ratio]:
    """Yield the mean time of a fit with its errors. Ours is given no start."""
    for n_rows, target in ((300, 1 / 3), (3000, 1), (30_000, 1)):
        times = []
        miss = 0.0
        for seed in range(FIRST_SEED, FIRST_SEED + N_SAMPLES):
            y = exact.sample_cir(n_rows + 1, DT, *CIR_TRUTH.values(), seed)
            best = exact.mle(functools.partial(exact.cir, y, DT), np.exp(_fit_by_scipy(y)[0]))
            miss = max(miss, *abs(_fit(y).params - best.params) / best.std_errors)
            tasks = {each.__name__: functools.partial(each, y) for each in (_fit, _fit_by_scipy)}
            times.append(median_times(tasks, 3 if n_rows < 30_000 else 1))
        yield Ratio(
            f"a CIR fit of {n_rows:,} rows (at worst {miss:.2f} SE off)",
            "the exact density in scipy",
            *pd.DataFrame(times).mean(),
            target,
            is_right=miss < MOST_MISS,
        )


def _sample(priors: Callable[[], Any], observe: Callable[[Any], Any]) -> tuple[Array, float]:
    """Return the draws, and the seconds of tuning and sampling for an effective one."""
    with pm.Model():
        params = priors()
        observe(params)
        idata = pm.sample(random_seed=0, **NUTS)
    effective = min(float(az.ess(idata)[name]) for name in params)
    draws = np.column_stack([np.ravel(idata.posterior[name]) for name in params])
    return draws, idata.posterior.attrs["sampling_time"] / effective


def _beside_normal(name: str, ours: float, theirs: float, misses: Array, target: float) -> Ratio:
    miss = np.abs(misses).max()
    work = f"an effective draw of {name} (means {miss:.2f} sd off)"
    return Ratio(work, "`pm.Normal`", ours, theirs, target, is_right=miss < MOST_POSTERIOR_MISS)


def cir_posterior() -> Ratio:
    """Return an effective draw's time beside one Euler step's, whose draws give the exact means."""
    y = exact.sample_cir(301, DT, *CIR_TRUTH.values(), FIRST_SEED)

    def priors() -> dict[str, Any]:
        return {name: pm.LogNormal(name, math.log(each), 0.5) for name, each in CIR_TRUTH.items()}

    def step(mu: Any, kappa: Any, sigma: Any) -> tuple[Any, Any]:
        return y[:-1] + kappa * (mu - y[:-1]) * DT, sigma * np.sqrt(y[:-1] * DT)

    def log_ratio(theta: Array) -> float:
        means, sds = step(*theta)
        return np.sum(exact.cir(y, DT, *theta) + ((y[1:] - means) / sds) ** 2 / 2 + np.log(sds))

    found, ours = _sample(
        priors, lambda params: npsml.SimulatedLikelihood("y", CIR, params, observed=y, dt=DT)
    )
    draws, theirs = _sample(priors, lambda params: pm.Normal("y", *step(**params), observed=y[1:]))
    weights = special.softmax(list(map(log_ratio, draws)))
    mean = weights @ draws
    misses = (found.mean(axis=0) - mean) / np.sqrt(weights @ (draws - mean) ** 2)
    return _beside_normal("CIR, 300 rows", ours, theirs, misses, 1 / 40)


def autoregression_posterior() -> Ratio:
    """Return the same for the README's model, whose exact density is the normal one."""
    y = AR1.simulate([0.0, 0.5, 1.0], 100, random_seed=1)

    def priors() -> dict[str, Any]:
        mu = pm.Normal("mu")
        return {"mu": mu, "rho": pm.Uniform("rho", -1, 1), "sigma": pm.Exponential("sigma", 1)}

    found, ours = _sample(priors, lambda p: npsml.SimulatedLikelihood("y", AR1, p, observed=y))
    draws, theirs = _sample(
        priors, lambda p: pm.Normal("y", p["mu"] + p["rho"] * y[:-1], p["sigma"], observed=y[1:])
    )
    misses = (found.mean(axis=0) - draws.mean(axis=0)) / draws.std(axis=0)
    return _beside_normal("an AR(1), 100 rows", ours, theirs, misses, 1 / 10)
