"""The CIR posterior by our NUTS and by its peers, each with two chains on two cores."""

import logging
import math
import time
from collections.abc import Iterator
from typing import Any

import arviz as az
import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op
from scipy import special

import pymc_npsml as npsml

from . import exact, peers
from .report import Ratio

CENTRES = {"mu": 0.06, "kappa": 0.5, "sigma": 0.15}
RUN = {"chains": 2, "cores": 2, "random_seed": 0, "progressbar": False}


def _priors() -> dict[str, Any]:
    return {name: pm.LogNormal(name, math.log(centre), 0.5) for name, centre in CENTRES.items()}


def simulated(cir: Any, y: np.ndarray, **options: Any) -> pm.Model:
    """Return the model with our likelihood."""
    with pm.Model() as model:
        npsml.SimulatedLikelihood("y", cir, _priors(), observed=y, dt=peers.DT, **options)
    return model


class _ByHand(Op):
    itypes, otypes = (pt.dvector,), (pt.dscalar,)

    def __init__(self, y: np.ndarray) -> None:
        half = np.random.default_rng(0).standard_normal((peers.SUBSTEPS, 256))
        self.y, self.shocks = y, np.hstack([half, -half])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.array(peers.cir_kernel(np, inputs[0], self.y, self.shocks))


@numba.njit
def _path(rng: Any, mu: float, kappa: float, sigma: float, start: float, n: int) -> np.ndarray:
    y, u = np.full(n, start), start
    for t in range(1, n):
        for _ in range(peers.SUBSTEPS):
            u = abs(
                u
                + kappa * (mu - u) * peers.H
                + sigma * math.sqrt(u * peers.H) * rng.standard_normal()
            )
        y[t] = u
    return y


@numba.njit
def _statistics(y: np.ndarray) -> np.ndarray:
    """Return the level, the persistence and the volatility, which are nearly sufficient."""
    x, moves = y[:-1], np.diff(y)
    slope = -((x - x.mean()) * moves).sum() / ((x - x.mean()) ** 2).sum() / peers.DT
    return np.array([math.log(y.mean()), slope, 0.5 * math.log((moves**2 / x).mean())])


def _exact_moments(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the exact posterior's means and sds, by importance sampling."""
    z = np.random.default_rng(0).standard_normal((20_000, 3)) * [1, 1, 0.3]
    draws = np.array(list(CENTRES.values())) * np.exp(0.5 * z)
    logs = np.array([exact.cir(y, peers.DT, *theta).sum() for theta in draws])
    weights = special.softmax(
        np.nan_to_num(logs, nan=-np.inf) + 0.5 * z[:, 2] ** 2 * (1 / 0.09 - 1)
    )
    return weights @ draws, np.sqrt(weights @ (draws - weights @ draws) ** 2)


def compare(cir: Any, y: np.ndarray) -> Iterator[Ratio]:
    """Yield the seconds for an effective draw, with tuning but without compiling."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    (means, sds), found = _exact_moments(y), {}

    def record(name: str, idata: Any, seconds: float | None = None) -> None:
        seconds = seconds or idata.posterior.attrs["sampling_time"]
        draws = np.array([idata.posterior[key].to_numpy().ravel() for key in CENTRES])
        miss, width = np.abs(draws.mean(axis=1) - means) / sds, draws.std(axis=1) / sds
        error = f"means {miss.max():.2f} sd off, sds {width.min():.2f} to {width.max():.2f} times"
        found[f"{name} ({error})"] = seconds / min(float(az.ess(idata)[key]) for key in CENTRES)

    with pm.Model():
        pm.Potential("y", _ByHand(y)(pt.stack(list(_priors().values()))))
        record("the NumPy likelihood under Slice", pm.sample(120, tune=30, step=pm.Slice(), **RUN))
    with pm.Model():
        pm.Simulator(
            "y",
            lambda rng, *theta: _path(rng, *(np.ravel(v)[0] for v in theta[:3]), y[0], y.size),
            *_priors().values(),
            sum_stat=lambda data: _statistics(np.array(data)),
            epsilon=np.array([0.05, 0.08, 0.015]),
            observed=y,
        )
        _statistics(_path(np.random.default_rng(0), 0.06, 0.5, 0.15, y[0], y.size))
        idata = pm.sample_smc(1000, **RUN)
        record("`pm.Simulator` under SMC", idata, idata.sample_stats.attrs.get("_t_sampling"))
    rivals, found = found, {}
    record("NUTS", pm.sample(1000, tune=300, model=simulated(cir, y), **RUN))
    start, lik = time.perf_counter(), npsml.NPSML(cir, y, dt=peers.DT)
    box = {"mu": (0.015, 0.2), "kappa": (0.05, 2.5), "sigma": (0.11, 0.18)}
    surrogate, building = npsml.Surrogate(lik, box, progressbar=False), time.perf_counter() - start
    with pm.Model():
        npsml.QuasiLikelihood("y", surrogate, _priors())
        idata = pm.sample(5000, tune=1000, initvals=CENTRES, **RUN)
    record(
        "NUTS on a `Surrogate`, with its building",
        idata,
        building + idata.posterior.attrs["sampling_time"],
    )
    for name, ours in found.items():
        for (rival, theirs), target in zip(rivals.items(), (30, 10), strict=True):
            yield Ratio(f"an effective draw: {name}", rival, ours, theirs, target)
