r"""An epidemic
===========

Influenza is spreading through a boarding school. After ten days, how contagious is it, and how will
it end? People are whole numbers and only reports are seen, so the likelihood has no closed form.
"""

# %%
# The model
# ---------
# Each of 763 pupils is susceptible, infected or recovered. Every six hours, some of the susceptible
# catch the disease and some of the infected recover. `~pymc_npsml.draws.binomial` turns a uniform
# shock into each of those counts. The daily report of pupils in bed is noisy, with a negative
# binomial law around the number infected.
import math
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_npsml as npsml
from pymc_npsml import draws

PUPILS = 763


def day(theta: Any, state: Any, eps: Any) -> tuple[float, float]:
    """Return the numbers susceptible and infected a day later."""
    s, i = state
    for k in range(4):
        caught = draws.binomial(eps[2 * k], s, 1 - math.exp(-theta.beta * i / PUPILS / 4))
        recovered = draws.binomial(eps[2 * k + 1], i, 1 - math.exp(-theta.gamma / 4))
        s -= caught
        i += caught - recovered
    return s, i


model = npsml.StateSpace(
    day,
    lambda theta, state, eps: (state[1], 40.0),  # the report's mean and size
    params={"beta": (0, None), "gamma": (0, None)},
    initial=(PUPILS - 3, 3),
    shocks=["uniform"] * 8,
    burn_in=0,
    outcomes=npsml.Family("negative_binomial"),
)

# %%
# The data
# --------
# We simulate an outbreak like the one that the British Medical Journal reported in 1978, and set
# its last five days aside.
truth = {"beta": 2.0, "gamma": 0.5}
days = pd.RangeIndex(1, 16, name="day")
in_bed = pd.Series(model.simulate(truth, days.size, random_seed=1), days, name="in bed")
seen = in_bed.iloc[:10]
_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
seen.plot(ax=ax, style="o-", ylabel="in bed")

# %%
# The fit
# -------
# A filter of whole numbers is noisy. `~pymc_npsml.fit` notices that, and maximises a smooth surface
# through many runs of it. ``sim_error`` is what the noise still adds to each estimate.
result = npsml.fit(npsml.ParticleFilter(model, seen))
print(result)

# %%
# A posterior
# -----------
# NUTS needs a smooth likelihood, so it samples a `~pymc_npsml.Surrogate`. `~pymc_npsml.reweight`
# then corrects the draws by the filter itself. The reproduction number :math:`R_0 = \beta / \gamma`
# is how many others the first case infects.
with pm.Model() as bayesian:
    priors = {"beta": pm.LogNormal("beta", 0.5, 0.5), "gamma": pm.LogNormal("gamma", -1, 0.5)}
    pm.Deterministic("R0", priors["beta"] / priors["gamma"])
    npsml.QuasiLikelihood("in_bed", npsml.Surrogate(result), priors)
    idata = npsml.reweight(pm.sample(chains=4, random_seed=1, progressbar=False))
print(az.summary(idata, round_to=2).to_string())

# %%
# States and a forecast
# ---------------------
# Both come from the posterior, so they carry the parameters' uncertainty too.
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
susceptible = npsml.states(idata, bayesian).isel(component=0).rename("susceptible")
npsml.plots.states(susceptible, ax=left)
npsml.plots.forecast(npsml.forecast(idata, 5, bayesian), data=seen, ax=right)
right.plot(in_bed.iloc[10:], "x", color="black", label="what followed")
right.legend(frameon=False)
plt.show()

# %%
# Checking the result
# -------------------
print(npsml.diagnose(idata, bayesian))

# %%
# Conclusion
# ----------
# Each case infects about four others, as in the simulation. By the tenth day almost nobody is left
# to infect, so the outbreak dies out, and the days that we set aside follow the forecast.
