"""Compare three models of the Treasury bill rate by leave-one-out cross-validation."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_npsml as npsml


def main(small: bool = False, figure: str = "short_rates.png") -> pd.DataFrame:
    """Sample one model with the volatility's exponent held at 0 and at 1/2, and with it free."""
    rates, ckls = npsml.datasets.tbill()[: 50 if small else None], npsml.models.ckls(substeps=4)
    scores = {}
    for name, exponent in {"Vasicek": 0.0, "CIR": 0.5, "CKLS": None}.items():
        with pm.Model():
            gamma = pm.Uniform("gamma", 0, 1.5) if exponent is None else exponent
            volatility = pm.LogNormal("volatility", np.log(0.015), 1)  # at a rate of 5%
            params = {
                "mu": pm.LogNormal("mu", np.log(0.05), 0.5),
                "kappa": pm.LogNormal("kappa", np.log(0.1), 1),
                "sigma": volatility / 0.05**gamma,
                "gamma": gamma,
            }
            npsml.SimulatedLikelihood("rate", ckls, params, observed=rates, dt=0.25)
            draws = 100 if small else 1000
            idata = pm.sample(draws, tune=draws // 2, chains=2, random_seed=1, progressbar=False)
            pm.compute_log_likelihood(idata, progressbar=False)
        loo = az.loo(idata, pointwise=True)
        scores[name] = np.ravel(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)

    table = pd.DataFrame(scores, rates.index)
    gains = table.sub(table["Vasicek"], axis=0)
    errors = gains.std() * len(gains) ** 0.5
    print(
        pd.DataFrame(
            {"elpd": table.sum(), "gain over Vasicek": gains.sum(), "its error": errors}
        ).round(1)
    )
    ax = gains[["CIR", "CKLS"]].cumsum().plot(xlabel="", ylabel="cumulative gain in log score")
    ax.set_title("When a level effect in volatility beats Vasicek")
    plt.savefig(figure, dpi=120)
    return table


if __name__ == "__main__":
    main()
