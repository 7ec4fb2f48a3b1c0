"""Recover a hidden factor of the short rate with the help of a bond's price.

The rate reverts to a target that itself moves, and that nobody sees. A five-year bond is priced at
the rates expected over its life, so it depends on the target (Altissimo and Mele 2003, section 5).
"""

import math
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import pymc_npsml as npsml

TRUTH, DT, YEARS = {"kappa": 3.0, "alpha": 0.3, "sigma": 1.0, "eta": 1.0}, 1 / 12, 5.0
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


def main(
    small: bool = False, figure: str = "bond_prices.png"
) -> tuple[dict[str, npsml.Fit], pd.DataFrame]:
    """Fit to the rate alone and with the yield, then invert the yield for the target."""
    state = process.simulate(TRUTH, 150 if small else 600, dt=DT, random_seed=1)
    data = pd.DataFrame(
        [rate_and_yield(pd.Series(TRUTH), y, 0) for y in state], columns=["rate", "yield"]
    )
    fits = {
        "rate and yield": npsml.fit(
            npsml.SNM(process.observed_as(rate_and_yield), data, dt=DT, lags=1)
        )
    }
    if not small:
        fits["rate alone"] = npsml.fit(
            npsml.SNM(process.observed_as(lambda theta, y, t: y[0]), data.rate, dt=DT)
        )
    print(
        "Truth:",
        TRUTH,
        "\n",
        pd.concat({name: fit.to_frame() for name, fit in fits.items()}).round(3),
    )

    on_rate, on_target = loadings(fits["rate and yield"].params)
    target = MEAN + (data["yield"] - MEAN - on_rate * (data.rate - MEAN)) / on_target
    fig, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    ax.plot(data.index * DT, data.rate, color="0.75", linewidth=0.8, label="short rate")
    ax.plot(data.index * DT, state[:, 1], color="black", linewidth=1, label="hidden target")
    ax.plot(data.index * DT, target, linewidth=1, label="recovered from the yield")
    ax.set(xlabel="years", ylabel="percent")
    ax.legend(frameon=False)
    fig.savefig(figure, dpi=120)
    return fits, data.assign(target=state[:, 1], recovered=target)


if __name__ == "__main__":
    main()
