"""Fit stochastic volatility to daily S&P 500 returns, from the ``arch`` package."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch.data import sp500

import pymc_npsml as npsml

TRADING_DAYS = 252


def main(small: bool = False, figure: str = "volatility.png") -> dict[str, npsml.Fit]:
    """Fit by the full likelihood and by moments, and draw the volatility and a forecast."""
    returns = 100 * np.log(sp500.load()["Adj Close"]).diff()[-500 if small else 1 :]
    returns = (returns - returns.mean()).rename("daily return, %")
    model = npsml.models.stochastic_volatility()
    methods = [npsml.ParticleFilter, npsml.SNM]
    fits = {method.__name__: npsml.fit(method(model, returns)) for method in methods}
    print(pd.concat({name: fit.to_frame() for name, fit in fits.items()}).round(4))
    print("\nDoes the model meet all of SNM's moment conditions?", fits["SNM"].j_test())
    print("If not, each method finds its own compromise, and they may differ beyond their errors.")
    result = fits["ParticleFilter"]
    print(f"\n{npsml.diagnose(result)}")

    volatility = result.params["sigma_b"] * np.exp(npsml.states(result) / 2) * TRADING_DAYS**0.5
    fig, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    npsml.plots.states(volatility.rename("volatility, % a year"), ax=left)
    npsml.plots.forecast(result, 40, ax=right)
    fig.savefig(figure, dpi=120)
    return fits


if __name__ == "__main__":
    main()
