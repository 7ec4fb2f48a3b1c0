"""Fit stochastic volatility to daily S&P 500 returns, from the ``arch`` package."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch.data import sp500

import pymc_npsml as npsml


def memory(returns: np.ndarray) -> list[float]:
    """Return the autocorrelations of the returns' sizes."""
    sizes = pd.Series(np.abs(returns))
    return [sizes.autocorr(lag) for lag in range(1, 61)]


def main(small: bool = False, figure: str = "volatility.png") -> dict[str, npsml.Fit]:
    """Fit by the three methods for hidden states, and compare the model with the data."""
    returns = np.log(sp500.load()["Adj Close"]).diff()[-500 if small else 1 :].rename("return")
    returns, model = returns - returns.mean(), npsml.models.stochastic_volatility()
    methods = [npsml.SNM] if small else [npsml.SNM, npsml.SNE, npsml.NPSML]
    fits = {method.__name__: npsml.fit(method(model, returns)) for method in methods}
    print(pd.concat({name: fit.to_frame() for name, fit in fits.items()}).round(4))
    print("\nDoes the model meet all of SNM's moment conditions?", fits["SNM"].j_test())
    print("If not, each method finds its own compromise, and they may differ beyond their errors.")

    fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    npsml.plots.density(fits["SNM"], ax=left).set(yscale="log")
    paths = [model.simulate(fits["SNM"].params, returns.size, random_seed=k) for k in range(40)]
    band = np.quantile([*map(memory, paths)], [0.05, 0.95], axis=0)
    right.fill_between(range(1, 61), *band, alpha=0.3, linewidth=0, label="90% of simulations")
    right.plot(range(1, 61), memory(returns.to_numpy()), color="black", label="data")
    right.set(xlabel="lag, days", ylabel="autocorrelation of absolute returns")
    right.legend(frameon=False)
    fig.savefig(figure, dpi=120)
    return fits


if __name__ == "__main__":
    main()
