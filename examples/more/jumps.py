"""Jumps in stock prices
=====================

Merton's model adds jumps to a random walk. We fit it to daily S&P 500 returns, from the ``arch``
package, and see what it still misses.
"""

import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500

import pymc_npsml as npsml

prices = np.log(sp500.load()["Adj Close"])["2017":]
lik = npsml.NPSML(npsml.models.merton(), prices, dt=1 / 252)
fits = {
    "no jumps": npsml.fit(lik, fixed={"intensity": 0, "jump_mean": 0, "jump_sd": 0.01}),
    "jumps": npsml.fit(lik),
}
print(fits["jumps"], {name: f"AIC {fit.aic:.1f}" for name, fit in fits.items()}, sep="\n\n")

# %%
# A mixture can have a peak for each way to share out the variance, and the fit warns that it met
# two. The data cannot choose between them, so the standard errors understate the doubt.
print(fits["jumps"].optima)

# %%
# Jumps mend the tails, but they cannot make volatility cluster.
print(npsml.diagnose(fits["jumps"]))

_, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    npsml.plots.pit(fit, ax=ax).set(title=name, ylim=(-0.18, 0.18))
plt.show()
