r"""Decisions in a hierarchy
========================

Do people settle for less evidence as time passes? In a drift-diffusion model, evidence builds up
until it reaches one of two boundaries. We let the boundaries collapse, give each subject a drift of
their own, and ask whether the data needs the collapse.
"""

# %%
# The model
# ---------
# The evidence follows :math:`dy = v\,dt + dW` from zero, between boundaries at
# :math:`\pm b\,e^{-rt}`. The upper one is the correct answer. A response comes :math:`t_0` after
# the passage. With :math:`r = 0` the likelihood is known, and otherwise it is not.
import math
import warnings
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_npsml as npsml

evidence = npsml.Diffusion(
    drift=lambda theta, y, t: theta.v,
    diffusion=lambda theta, y, t: 1.0,
    params={"v": (None, None), "b": (0, None), "r": (0, None), "t0": (0, None)},
    initial=0.0,
)
decision = evidence.first_passage(
    lower=lambda theta, t: -theta.b * math.exp(-theta.r * t),
    upper=lambda theta, t: theta.b * math.exp(-theta.r * t),
    delay=lambda theta: theta.t0,
)

# %%
# The data
# --------
# Five simulated subjects make 150 decisions each. A parameter may have one value a row, which is
# how each trial gets its subject's drift. A row holds a time and a choice.
subject = np.repeat(np.arange(5), 150)
drifts = np.sort(np.random.default_rng(1).normal(0.9, 0.4, 5))
truth = {"b": 1.4, "r": 0.6, "t0": 0.3}
trials = decision.simulate(truth | {"v": drifts[subject]}, subject.size)

time, choice = trials.T
_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.hist([time[choice == 1], time[choice == 0]], 30, label=["correct", "wrong"])
ax.set(xlabel="response time, s", ylabel="trials")
ax.legend(frameon=False)


# %%
# Two posteriors
# --------------
# The hierarchy is ordinary PyMC. Holding ``r`` at zero gives the model with constant boundaries.
def sample(collapses: bool) -> Any:
    """Return a posterior, with its log-likelihood and predictions."""
    with pm.Model():
        spread = pm.LogNormal("spread", -1, 0.5)
        params = {
            "v": pm.Normal("v", pm.Normal("mean", 0, 2), spread, shape=5)[subject],
            "b": pm.LogNormal("b", 0, 0.5),
            "r": pm.HalfNormal("r") if collapses else 0.0,
            "t0": pm.HalfNormal("t0", 0.5),
        }
        npsml.SimulatedLikelihood("trials", decision, params, observed=trials)
        idata = pm.sample(2000, tune=500, chains=2, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, random_seed=1, progressbar=False
        )
        if collapses:
            print(npsml.diagnose(idata))
    return idata


posteriors = {"constant": sample(False), "collapsing": sample(True)}

# %%
# Which model predicts better?
# ----------------------------
# Leave-one-out cross-validation ranks the models. The plot shows why: correct responses are above
# the axis and errors below, and constant boundaries give too many very slow ones.
with warnings.catch_warnings(action="ignore"):  # the wrong model has a row with a high Pareto k
    comparison = az.compare(posteriors)
print(comparison[["elpd_diff", "dse"]].round(1))

_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for name, idata in posteriors.items():
    npsml.plots.passages(idata.posterior_predictive["trials"], trials, ax, label=name)

# %%
# The subjects
# ------------
best = posteriors["collapsing"]
print(az.summary(best, var_names=["b", "r", "t0", "mean", "spread"], round_to=2).to_string())

low, middle, high = best.posterior["v"].quantile([0.05, 0.5, 0.95], ("chain", "draw")).values
_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.errorbar(range(5), middle, [middle - low, high - middle], fmt="o", label="90% interval")
ax.plot(drifts, "x", color="black", label="truth")
ax.set(xlabel="subject", ylabel="drift")
ax.legend(frameon=False)
plt.show()

# %%
# Conclusion
# ----------
# The collapsing boundaries win by several standard errors, and their rate is found. Any other
# variant is as near: for evidence that leaks away, subtract ``theta.k * y`` from the drift.
