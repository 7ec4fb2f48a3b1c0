"""A hidden factor in bond prices
==============================

The short rate reverts to a target that itself moves, and that nobody sees. A five-year bond is
priced at the rates expected over its life, so it depends on the target (Altissimo and Mele 2003,
section 5).
"""

import math
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import pymc_npsml as npsml

TRUTH = {"kappa": 3.0, "alpha": 0.3, "sigma": 1.0, "eta": 1.0}
DT = 1 / 12
YEARS = 5.0
MEAN = 5.0  # percent


def loadings(theta: Any) -> tuple[float, float]:
    """Return how the bond's yield moves with the rate and with its target."""
    fast = (1 - math.exp(-theta.kappa * YEARS)) / (theta.kappa * YEARS)
    slow = (1 - math.exp(-theta.alpha * YEARS)) / (theta.alpha * YEARS)
    return fast, theta.kappa / (theta.kappa - theta.alpha) * (slow - fast)


def rate_and_yield(theta: Any, y: Any, t: float) -> tuple[float, float]:
    """Return what the market shows."""
    on_rate, on_target = loadings(theta)
    return y[0], MEAN + on_rate * (y[0] - MEAN) + on_target * (y[1] - MEAN)


process = npsml.Diffusion(
    lambda theta, y, t: (theta.kappa * (y[1] - y[0]), theta.alpha * (MEAN - y[1])),
    lambda theta, y, t: (theta.sigma, theta.eta),
    {"kappa": (1, 20), "alpha": (0.01, 0.95), "sigma": (0, None), "eta": (0, None)},
    substeps=4,
    initial=(MEAN, MEAN),
)

# %%
# We simulate 25 years, and fit them by simulated moments.
state = process.simulate(TRUTH, 300, dt=DT, random_seed=1)
shown = [rate_and_yield(pd.Series(TRUTH), y, 0) for y in state]
data = pd.DataFrame(shown, columns=["rate", "yield"])
result = npsml.fit(npsml.SNM(process.observed_as(rate_and_yield), data, dt=DT, lags=1))
print(result)

# %%
# With the estimates, the yield can be solved for the target.
on_rate, on_target = loadings(result.params)
target = MEAN + (data["yield"] - MEAN - on_rate * (data.rate - MEAN)) / on_target
_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(data.index * DT, data.rate, color="0.75", linewidth=0.8, label="short rate")
ax.plot(data.index * DT, state[:, 1], color="black", linewidth=2.5, label="hidden target")
ax.plot(data.index * DT, target, color="C1", linewidth=1, label="recovered from the yield")
ax.set(xlabel="years", ylabel="percent")
ax.legend(frameon=False)
plt.show()
