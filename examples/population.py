"""Fit Ricker's chaotic population to Poisson counts, in the design of Wood (2010)."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_npsml as npsml

TRUTH = {"log_r": 3.8, "sigma": 0.3, "phi": 10.0}


def main(small: bool = False, figure: str = "population.png") -> npsml.Fit:
    """Fit the counts, and draw the hidden population, a forecast and the residuals."""
    model = npsml.models.ricker()
    counts = pd.Series(model.simulate(TRUTH, 30 if small else 50, random_seed=1), name="count")
    fig, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    axes[0, 0].plot(counts, "o-", linewidth=0.5)
    axes[0, 0].set(xlabel="generation", ylabel="count", title="Booms and crashes")

    result = npsml.fit(npsml.ParticleFilter(model, counts))
    print(result.summary(), npsml.diagnose(result), sep="\n\n")

    # A count of zero says little, but the next boom's date shows how deep the crash was.
    npsml.plots.states((npsml.states(result) / np.log(10)).rename("log10 of N"), ax=axes[0, 1])
    npsml.plots.forecast(result, 8, ax=axes[1, 0])
    npsml.plots.pit(result, ax=axes[1, 1])
    fig.savefig(figure, dpi=120)
    return result


if __name__ == "__main__":
    main()
