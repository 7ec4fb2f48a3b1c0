"""Posteriors under NUTS beside those from the exact density.

``python -m benchmarks.posteriors cir`` takes a minute; ``hierarchy`` takes up to thirty, and needs
PyMC 6 with nutpie.
"""

import sys
import time
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_npsml as npsml

from . import exact
from .report import show

CIR_PRIORS = {"mu": (0.05, 0.5), "kappa": (0.5, 1.0), "sigma": (0.1, 0.5)}  # log-normal: median, sd
N_SUBJECTS, N_TRIALS = 12, 100
# The parameters are so correlated that a diagonal mass matrix fails with the exact density too.
LOW_RANK = {"nuts_sampler": "nutpie", "nuts": {"adaptation": "low_rank"}}


def sample(model: pm.Model, names: Any, draws: int, **options: Any) -> pd.DataFrame:
    """Sample two chains, and return each named scalar's mean, sd and diagnostics."""
    start = time.perf_counter()
    idata = pm.sample(
        draws, tune=500, chains=2, cores=2, model=model, random_seed=0, progressbar=False, **options
    )
    table = az.summary(idata, var_names=[v.name for v in model.free_RVs], round_to="none").astype(
        float
    )
    print(
        f"{time.perf_counter() - start:.0f} s, {int(idata.sample_stats['diverging'].sum())} "
        f"divergences, largest R-hat {table.r_hat.max():.4f}"
    )
    return table.loc[names, ["mean", "sd", "r_hat", "ess_bulk"]]


def compare(ours: pd.DataFrame, mean: Any, sd: Any) -> pd.DataFrame:
    """Add the distance from the exact posterior."""
    return ours.assign(
        **{"miss, exact sds": (ours["mean"] - mean) / sd, "sd / exact": ours["sd"] / sd}
    )


def cir() -> None:
    """CIR on one sample; the exact posterior is a sum over a grid."""
    y = exact.sample_cir(301, 1 / 12, 0.06, 0.5, 0.15, seed=0)
    with pm.Model() as model:
        params = {name: pm.LogNormal(name, np.log(m), s) for name, (m, s) in CIR_PRIORS.items()}
        npsml.SimulatedLikelihood("rate", npsml.models.cir(), params, observed=y, dt=1 / 12)
    axes = np.geomspace(0.004, 0.6, 80), np.geomspace(0.003, 4, 60), np.geomspace(0.11, 0.2, 30)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    with np.errstate(divide="ignore"):
        density = np.array([exact.cir(y, 1 / 12, *theta).sum() for theta in grid])
    medians, sds = np.transpose(list(CIR_PRIORS.values()))
    density += stats.norm.logpdf(np.log(grid), np.log(medians), sds).sum(axis=1)
    weights = np.exp(density - density.max())
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    show("CIR", compare(sample(model, list(params), 4000), mean, sd))


def hierarchical_model(y: np.ndarray, subject: np.ndarray, simulated: bool) -> pm.Model:
    """Return an accumulator model in which both drifts and the gap vary by subject."""
    with pm.Model() as model:
        params = {
            "start_range": pm.LogNormal("start_range", np.log(0.7), 0.3),
            "t0": pm.Uniform("t0", 0, y[:, 0].min()),
        }
        for name, centre in {"drift0": 2.5, "drift1": 2.0, "gap": 0.7}.items():
            mean = pm.Normal(f"{name}_mean", np.log(centre), 0.5)
            sd = pm.LogNormal(f"{name}_sd", np.log(0.2), 0.4)
            params[name] = pm.LogNormal(name, mean, sd, shape=N_SUBJECTS)[subject]
        if simulated:
            npsml.SimulatedLikelihood("trials", npsml.models.lba(), params, observed=y)
            return model
        normal = {
            "pdf": lambda z: pt.exp(-z * z / 2) / np.sqrt(2 * np.pi),
            "cdf": lambda z: pt.erfc(-z / np.sqrt(2)) / 2,
        }
        (f0, s0), (f1, s1) = (
            exact.accumulator(
                y[:, 0] - params["t0"], params[name], params["start_range"], params["gap"], **normal
            )
            for name in ("drift0", "drift1")
        )
        pm.Potential("trials", pt.log(pt.maximum(pt.where(y[:, 1] == 0, f0 * s1, f1 * s0), 1e-300)))
    return model


def hierarchy() -> None:
    """The accumulator model for 12 subjects; the exact posterior is sampled by NUTS too."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(N_SUBJECTS), N_TRIALS)
    own = {
        name: rng.lognormal(np.log(centre), 0.2, N_SUBJECTS)[subject]
        for name, centre in {"drift0": 3.0, "drift1": 2.0, "gap": 0.6}.items()
    }
    y = npsml.models.lba().simulate(
        own | {"start_range": 0.8, "t0": 0.25}, subject.size, random_seed=0
    )
    names = [f"{name}_{part}" for part in ("mean", "sd") for name in own] + ["start_range", "t0"]
    reference = sample(hierarchical_model(y, subject, simulated=False), names, 8000, **LOW_RANK)
    ours = sample(hierarchical_model(y, subject, simulated=True), names, 1500, **LOW_RANK)
    show("Hierarchical accumulator", compare(ours, reference["mean"], reference["sd"]))


if __name__ == "__main__":
    {"cir": cir, "hierarchy": hierarchy}[sys.argv[1]]()
