"""Fit an outbreak in a school of 763, simulated near the estimates for a famous one of 1978."""

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_npsml as npsml

TRUTH = {"beta": 2.0, "gamma": 0.5, "rho": 0.9, "dispersion": 0.15}


def main(small: bool = False, figure: str = "epidemic.png") -> dict[str, object]:
    """Fit the first ten days, forecast the rest, and sample the reproduction number."""
    model = npsml.models.sir(population=763, infected=3)
    days = pd.date_range("1978-01-22", periods=15, name="day")
    in_bed = pd.Series(model.simulate(TRUTH, days.size, random_seed=1), days, name="in bed")
    fig, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    axes[0, 0].plot(in_bed.to_numpy(), "o")
    axes[0, 0].set(xlabel="day", ylabel="in bed", title="The outbreak")

    # Whole numbers make the filter noisy, so the fit is of a smooth surface through its values.
    seen = in_bed[:10]
    result = npsml.fit(npsml.ParticleFilter(model, seen), fixed={"rho": TRUTH["rho"]})
    print(result.summary(), npsml.diagnose(result), sep="\n\n")

    surrogate = npsml.Surrogate(result)
    with pm.Model() as bayesian:
        priors = {
            "beta": pm.LogNormal("beta", 0.5, 0.5),
            "gamma": pm.LogNormal("gamma", -1, 0.5),
            "rho": TRUTH["rho"],
            "dispersion": pm.HalfNormal("dispersion", 0.3),
        }
        pm.Deterministic("R0", priors["beta"] / priors["gamma"])
        npsml.QuasiLikelihood("in_bed", surrogate, priors)
        idata = pm.sample(400 if small else 1000, chains=4, random_seed=1, progressbar=not small)
        idata = npsml.reweight(idata, progressbar=not small)
    print(f"\n{npsml.diagnose(idata, bayesian)}")

    axes[0, 1].hist(idata.posterior["R0"].to_numpy().ravel(), 40)
    axes[0, 1].set(xlabel="R0", title="Its posterior, from ten days")
    susceptible = npsml.states(idata, bayesian).isel(component=0).rename("susceptible")
    npsml.plots.states(susceptible, ax=axes[1, 0])
    npsml.plots.forecast(npsml.forecast(idata, 5, bayesian), data=seen, ax=axes[1, 1])
    axes[1, 1].plot(in_bed[10:], "x", color="black", label="what followed")
    axes[1, 1].legend()
    fig.savefig(figure, dpi=120)
    return {"fit": result, "posterior": idata}


if __name__ == "__main__":
    main()
