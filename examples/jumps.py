"""Find jumps in daily S&P 500 returns, from the ``arch`` package, with Merton's model."""

import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500

import pymc_npsml as npsml


def main(small: bool = False, figure: str = "jumps.png") -> dict[str, npsml.Fit]:
    """Fit with and without jumps, and show what each model still misses."""
    prices = np.log(sp500.load()["Adj Close"])[-250 if small else -1500 :]
    lik = npsml.NPSML(npsml.models.merton(), prices, dt=1 / 252)
    fits = {
        "no jumps": npsml.fit(lik, fixed={"intensity": 0, "jump_mean": 0, "jump_sd": 0.01}),
        "jumps": npsml.fit(
            lik, {"mu": 0.1, "sigma": 0.08, "intensity": 80, "jump_mean": 0, "jump_sd": 0.01}
        ),
    }
    print(fits["jumps"], {name: f"AIC {fit.aic:.1f}" for name, fit in fits.items()}, sep="\n\n")
    print(
        "\nJumps mend the tails, but cannot make volatility cluster:", npsml.diagnose(fits["jumps"])
    )

    fig, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, (name, fit) in zip(axes, fits.items(), strict=True):
        npsml.plots.pit(fit, ax=ax).set(title=name, ylim=(-0.15, 0.15))
    fig.savefig(figure, dpi=120)
    return fits


if __name__ == "__main__":
    main()
