"""Do a decision's boundaries collapse with time? Two drift-diffusion models, compared by LOO."""

import math
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_npsml as npsml

TRUTH = {"easy": 1.6, "hard": 0.5, "bound": 1.4, "t0": 0.3, "rate": 0.6}


def bound(theta: Any, t: float) -> float:
    """Return the upper boundary. The lower one is its mirror image."""
    return theta.bound * math.exp(-theta.rate * t)


evidence = npsml.Diffusion(
    drift=lambda theta, y, t: theta.v,
    diffusion=lambda theta, y, t: 1.0,
    params={"v": (None, None), "bound": (0, None), "rate": (0, None), "t0": (0, None)},
    initial=0.0,
)
decision = evidence.first_passage(
    lower=lambda theta, t: -bound(theta, t), upper=bound, delay=lambda theta: theta.t0
)


def sample(data: np.ndarray, is_hard: np.ndarray, collapses: bool, draws: int) -> Any:
    """Return a posterior with a drift for each condition, and its predictions."""
    with pm.Model():
        params = {
            "v": pm.Normal("v", 0, 2, shape=2)[is_hard.astype(int)],
            "bound": pm.LogNormal("bound", 0, 0.5),
            "rate": pm.HalfNormal("rate") if collapses else 0.0,
            "t0": pm.HalfNormal("t0", 0.5),
        }
        npsml.SimulatedLikelihood("trials", decision, params, observed=data)
        idata = pm.sample(draws, tune=draws, chains=2, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, random_seed=1, progressbar=False
        )
        print(npsml.diagnose(idata))
    return idata


def main(small: bool = False, figure: str = "decisions.png") -> tuple[Any, Any, np.ndarray]:
    """Simulate trials whose boundaries do collapse, sample both models, and compare them."""
    is_hard = np.arange(600 if small else 1000) % 2 == 1
    truth = {name: TRUTH[name] for name in ("bound", "rate", "t0")}
    drifts = np.where(is_hard, TRUTH["hard"], TRUTH["easy"])
    data = decision.simulate(truth | {"v": drifts}, is_hard.size)
    posteriors = {
        name: sample(data, is_hard, name == "collapsing", 200 if small else 1000)
        for name in ("constant", "collapsing")
    }
    comparison = az.compare(posteriors)
    print(comparison)

    fig, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, (title, rows) in zip(axes, {"easy": ~is_hard, "hard": is_hard}.items(), strict=True):
        for name, idata in posteriors.items():
            draws = idata.posterior_predictive["trials"]
            npsml.plots.passages(draws, data, ax, rows=rows, label=name)
        ax.set(title=title)
    fig.savefig(figure, dpi=120)
    return comparison, posteriors, data


if __name__ == "__main__":
    main()
