"""Fit CIR to the US Treasury bill rate by simulation, and check it against the exact MLE."""

from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, stats

import pymc_npsml as npsml

DT = 0.25


def exact_loss(log_theta: np.ndarray, y: np.ndarray) -> float:
    """Return CIR's negative log-likelihood, which is known, and which the package never sees."""
    mu, kappa, sigma = np.exp(log_theta)
    c = 4 * kappa / (sigma**2 * -np.expm1(-kappa * DT))
    return -stats.ncx2.logpdf(
        y[1:], 4 * kappa * mu / sigma**2, c * y[:-1] * np.exp(-kappa * DT), scale=1 / c
    ).sum()


def main(small: bool = False, figure: str = "tbill.png") -> tuple[npsml.Fit, Any, Any]:
    """Fit, sample and plot."""
    draws = 200 if small else 1000
    rates, cir = npsml.datasets.tbill(), npsml.models.cir()
    print("Fitting. The first run after an install compiles the kernels.\n", flush=True)
    result = npsml.fit(npsml.NPSML(cir, rates, dt=DT))
    exact = optimize.minimize(exact_loss, np.log([0.05, 0.1, 0.1]), rates.to_numpy(), "Nelder-Mead")
    mle = pd.Series(np.exp(exact.x), result.params.index)
    table = {
        "simulated": result.params,
        "exact MLE": mle,
        "difference, in standard errors": (result.params - mle) / result.std_errors,
    }
    print(
        result.summary(),
        pd.DataFrame(table).round(4),
        f"Exact log-likelihood: {-exact.fun:.3f}\n",
        sep="\n\n",
        flush=True,
    )

    with pm.Model(coords={"quarter": rates.index}):
        priors = {
            "mu": pm.LogNormal("mu", np.log(0.05), 0.5),
            "kappa": pm.LogNormal("kappa", np.log(0.1), 1.0),
            "sigma": pm.LogNormal("sigma", np.log(0.1), 1.0),
        }
        npsml.SimulatedLikelihood(
            "rate", cir, priors, observed=rates, dt=DT, dims="quarter", predictive="one-step"
        )
        idata = pm.sample(
            draws, tune=draws // 2, chains=2, cores=2, random_seed=1, progressbar=False
        )
        predicted = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    print(az.summary(idata, var_names=list(priors), round_to=4).to_string())

    fig, axes = plt.subplot_mosaic(
        [["data"] * 3, list(priors)], figsize=(9, 6), layout="constrained"
    )
    band = predicted.posterior_predictive["rate"].quantile([0.05, 0.95], dim=("chain", "draw"))
    axes["data"].fill_between(
        rates.index, *100 * band.values, alpha=0.3, linewidth=0, label="90% one-step prediction"
    )
    axes["data"].plot(100 * rates, color="black", linewidth=1, label="3-month Treasury bill")
    axes["data"].set(ylabel="percent", title="CIR, fitted by simulation")
    axes["data"].legend(frameon=False)
    for name in priors:
        axes[name].hist(
            idata.posterior[name].values.ravel(), 40, density=True, alpha=0.3, label="posterior"
        )
        axes[name].axvline(result.params[name], label="simulated MLE")
        axes[name].axvline(mle[name], color="black", linestyle=":", label="exact MLE")
        axes[name].set(xlabel=name, yticks=[])
    axes["mu"].legend(frameon=False)
    fig.savefig(figure, dpi=120)
    print(f"\nSaved {figure}")
    return result, idata, predicted


if __name__ == "__main__":
    main()
