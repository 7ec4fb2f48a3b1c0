"""Brock and Hommes' market on the S&P 500 in 2012, over Martinoli's (2025) grid.

The index comes from the ``arch`` package.
"""

import textwrap
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch.data import sp500

import pymc_npsml as npsml

BOUNDS = {"beta": (1, 30), "g": (-1, 1)}
PAPER = pd.DataFrame({"Table 3": [4.123, 0.308], "its error": [0.1741, 0.0097]}, list(BOUNDS))


def main(
    small: bool = False, figure: str = "brock_hommes.png"
) -> tuple[dict[str, npsml.Fit], dict[str, float]]:
    """Estimate with the paper's noise, and with noise of the data's size."""
    returns = np.log(sp500.load()["Adj Close"]).diff().loc["2012"]
    # Without a trend, a return is the difference of two uniform shocks over the price of 0.8.
    noises = {
        "the paper's noise": 0.5,
        "noise of the data's size": float(0.8 * returns.std() * 1.5**0.5),
    }
    fits = {}
    ratios = {}
    fig, axes = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
    for ax, (name, noise) in zip(axes, noises.items(), strict=True):
        model = npsml.models.brock_hommes(noise=noise)
        with warnings.catch_warnings(action="ignore"):  # they are printed as notes
            options = {
                "design": "grid",
                "n_points": 15 if small else 101,
                "n_sim": 1,
                "degree": "aic",
            }
            snpmd = npsml.SNPMD(
                model, returns, BOUNDS, **options, n_boot=20 if small else 100, progressbar=False
            )
            result = npsml.fit(snpmd)
        low, high = result.resampled.quantile([0.05, 0.95]).to_numpy()
        table = pd.DataFrame({"estimate": result.params, "bootstrap 5%": low, "95%": high}).join(
            PAPER
        )
        ratio = np.nanstd(model.simulate({"beta": 1, "g": 0}, 1000)) / returns.std()
        fits[name] = result
        ratios[name] = ratio
        print(f"\nWith {name}, returns without a trend are {ratio:.0f} times the data's in size.")
        print(table.round(3), *(textwrap.fill(note, 88) for note in result.notes), sep="\n")
        for parameter, width in zip(
            BOUNDS, (high - low) / np.ptp(list(BOUNDS.values()), axis=1), strict=True
        ):
            verdict = (
                "not identified"
                if width > 0.5
                else "weakly identified"
                if width > 0.2
                else "identified"
            )
            if width <= 0.5 and result.params[parameter] in BOUNDS[parameter]:
                verdict = "pressed against a bound"
            print(f"{parameter} is {verdict}: 90% of the bootstrap spans {width:.0%} of its range.")
        npsml.plots.surface(snpmd, ax=ax).set_title(name)
    print(
        "\nTable 3's errors are over reruns on the same data. Ours also count the data's own noise."
        "\nA model whose returns are many times too large cannot match the data at any parameters."
    )
    fig.savefig(figure, dpi=120)
    return fits, ratios


if __name__ == "__main__":
    main()
