"""Timed choices with a deadline
=============================

A trial's time and choice come from one step of a `~pymc_npsml.Transition`. Trials that reach the
deadline are censored, and each subject has a drift of their own.
"""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_npsml as npsml


def trial(theta: Any, x: Any, eps: Any) -> tuple[float, float]:
    """Return a response time and the evidence, whose sign is the choice. More of it is faster."""
    evidence = theta.drift + eps[0]
    return math.exp(theta.log_time - 0.3 * abs(evidence) + 0.3 * eps[1]), evidence


task = npsml.Transition(
    trial,
    {"drift": (None, None), "log_time": (None, None)},
    shocks=2,
    lags=0,
    outcomes=[npsml.Continuous(support=(0, None), censored=(None, 1.5)), npsml.Threshold()],
)
subject = np.repeat(np.arange(3), 60)
drifts = np.sort(np.random.default_rng(1).normal(1, 0.6, 3))
data = task.simulate({"drift": drifts[subject], "log_time": 0.2}, subject.size)

# %%
with pm.Model():
    drift = pm.Normal("drift", pm.Normal("mean", 0, 2), pm.LogNormal("spread", -0.5, 0.5), shape=3)
    params = {"drift": drift[subject], "log_time": pm.Normal("log_time")}
    npsml.SimulatedLikelihood("trials", task, params, observed=data, n_sim=1024)
    idata = pm.sample(400, tune=300, chains=2, random_seed=1, progressbar=False)
    print(npsml.diagnose(idata))

# %%
low, middle, high = idata.posterior["drift"].quantile([0.05, 0.5, 0.95], ("chain", "draw")).values
_, ax = plt.subplots(figsize=(5, 3), layout="constrained")
ax.errorbar(range(3), middle, [middle - low, high - middle], fmt="o", label="90% interval")
ax.plot(drifts, "x", color="black", label="truth")
ax.set(xlabel="subject", ylabel="drift", xticks=range(3))
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()
