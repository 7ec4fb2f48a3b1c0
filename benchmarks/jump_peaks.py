"""See whether a fit of Merton's model to real prices, with no start, ends on the highest peak.

Tune the search on the windows that begin a year earlier or later than these.
"""

import itertools
import time
import warnings

import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500, wti
from scipy import optimize

import pymc_npsml as npsml

from . import exact
from .report import in_parallel, show

DT = 1 / 252
PRICES = {
    "S&P 500": sp500.load()["Adj Close"],
    "Nasdaq": nasdaq.load()["Adj Close"],
    "oil": wti.load().iloc[:, 0].dropna(),
}
FIRST_YEARS = {"S&P 500": 2000, "Nasdaq": 1999, "oil": 2000}
_RATES = (2, 8, 30, 100, 250, 600)  # jumps a year, from which the exact searches start
_SHARES = (0.3, 0.7)  # of the variance that the jumps start with
_LEAST_SIGMA = 0.1  # of the returns' volatility. The likelihood has no limit as sigma vanishes


def highest_peak(returns: exact.Array) -> float:
    """Return the height of the highest exact maximum that leaves the diffusion some variance."""
    variance = returns.var() / DT

    def loss(z: exact.Array) -> float:
        sigma, rate, sd = np.exp(z[2:])
        return -exact.merton(returns, DT, z[0], sigma, rate, z[1] / 100, sd).sum()

    heights = []
    for rate, share in itertools.product(_RATES, _SHARES):
        scales = [np.sqrt(variance * (1 - share)), rate, np.sqrt(variance * share / rate)]
        start = [returns.mean() / DT, 0, *np.log(scales)]
        bounds = [(-50, 50), (-30, 30), (-7, 1), (-4, 8), (-9, 0)]
        found = optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds)
        if np.exp(found.x[2]) > _LEAST_SIGMA * np.sqrt(variance):
            heights.append(-found.fun)
    return max(heights)


def _compare(window: tuple[str, int]) -> list[float]:
    name, year = window
    prices = np.log(PRICES[name][str(year) : str(year + 1)])
    returns = np.diff(prices)
    start = time.perf_counter()
    result = npsml.fit(npsml.NPSML(npsml.models.merton(), prices, dt=DT))
    seconds = time.perf_counter() - start
    below = highest_peak(returns) - exact.merton(returns, DT, *result.params).sum()
    return [below, result.params["sigma"], len(result.optima), bool(result.notes), seconds]


def main() -> None:
    """Print how far below that peak each fit is, in the exact log-likelihood."""
    warnings.simplefilter("ignore")
    windows = [(name, year) for name in PRICES for year in range(FIRST_YEARS[name], 2018, 2)]
    columns = ["below the peak", "sigma", "optima", "warned", "seconds"]
    show("Merton's model", pd.DataFrame(in_parallel(_compare, windows), windows, columns))


if __name__ == "__main__":
    main()
