r"""Volatility
==========

How volatile is the stock market today, and how much could it lose in a month? Volatility cannot be
seen, so it is a hidden state. We fit its law to daily returns, recover its path, and forecast.
"""

# %%
# The data
# --------
# These are eight years of the S&P 500, from the ``arch`` package.
import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500

import pymc_npsml as npsml

plt.rc("figure.constrained_layout", use=True)
returns = 100 * np.log(sp500.load()["Adj Close"]).diff()["2011":]
returns = (returns - returns.mean()).rename("daily return, %")
returns.plot(ylabel=returns.name, figsize=(8, 3), linewidth=0.5)


# %%
# Calm years alternate with turbulent months.
#
# The model
# ---------
# The log variance :math:`h_t` follows an autoregression, and scales each day's return:
#
# .. math:: h_t = \phi h_{t-1} + \sigma \eta_t, \qquad y_t = s\, e^{h_t / 2} \varepsilon_t.
#
# One function advances the state, and another observes it. Both get their normal shocks in ``eps``.
def advance(theta: Any, h: float, eps: Any) -> float:
    """Return today's log variance."""
    return theta.phi * h + theta.sigma * eps[0]


def observe(theta: Any, h: float, eps: Any) -> float:
    """Return today's return."""
    return theta.scale * math.exp(h / 2) * eps[1]


model = npsml.StateSpace(
    advance, observe, {"phi": (-1, 1), "sigma": (0, None), "scale": (0, None)}, shocks=2
)

# %%
# The fit
# -------
# `~pymc_npsml.ParticleFilter` integrates the state out. It needs no density from us. It finds that
# a grid can serve this model, so there is no simulation error.
result = npsml.fit(npsml.ParticleFilter(model, returns))
print(result)
print(f"\nHalf-life of a shock: {math.log(0.5) / math.log(result.params['phi']):.0f} days")

# %%
# The hidden path
# ---------------
# `~pymc_npsml.states` draws whole paths of the state, given all the data. They are an xarray
# object, so any function of them is a line of arithmetic.
volatility = result.params["scale"] * np.exp(npsml.states(result) / 2) * math.sqrt(252)
npsml.plots.states(volatility.rename("volatility, % a year"), ax=plt.figure(figsize=(8, 3)).gca())

# %%
# A forecast
# ----------
# The data ends in a turbulent month, so the forecast starts wide and narrows as volatility reverts.
# The value at risk is the loss that only one simulated month in a hundred exceeds.
future = npsml.forecast(result, 21, n_draws=10_000)
print(f"Value at risk over 21 days: {-future.sum('step').quantile(0.01).item():.1f}%")
npsml.plots.forecast(future, data=returns, ax=plt.figure(figsize=(8, 3)).gca())

# %%
# Checking the model
# ------------------
# If the model is right, each return's rank among the day's predictions is uniform. The plot shows
# how far those ranks are from that.
print(npsml.diagnose(result))
npsml.plots.pit(result)
plt.show()

# %%
# Conclusion
# ----------
# The residuals are independent, so the model accounts for the clusters of volatility. But its
# returns are symmetric, and the market has more large falls and fewer moderate ones. So take the
# value at risk to be on the low side. A next step is to let a fall raise the volatility, by using
# ``eps[1]`` in both functions. The filter takes such a model with no other change.
