"""Kristensen and Shin's bivariate jump-diffusion at the values of their Table 2, with no start."""

import pandas as pd

import pymc_npsml as npsml

from .report import in_parallel, show

N_SAMPLES, N_ROWS = 50, 1000
TRUTH = {
    "mu": 0.0304,
    "alpha0": -0.012,
    "alpha1": 0.0145,
    "alpha2": 0.1153,
    "jump_sd": 0.015,
    "rho": -0.6125,
    "intensity": 0.02,
}
PAPER = [0.0305, -0.0148, 0.0161, 0.1147, 0.0199, -0.7291, 0.0169]


def one_sample(seed: int) -> pd.Series:
    """Simulate with 100 substeps, as the paper does, and fit with the default 10."""
    y = npsml.models.jump_diffusion(substeps=100).simulate(TRUTH, N_ROWS + 1, random_seed=seed)
    result = npsml.fit(npsml.NPSML(npsml.models.jump_diffusion(), y, threads=1, random_seed=seed))
    print(seed, result.converged, *result.params.round(5), flush=True)
    return pd.concat([result.params, pd.Series({"converged": float(result.converged)})])


if __name__ == "__main__":
    runs = pd.DataFrame(in_parallel(one_sample, range(N_SAMPLES)))
    print(f"{runs.pop('converged').sum():.0f} of {N_SAMPLES} converged")
    columns = {
        "mean": runs.mean(),
        "its error": runs.sem(),
        "median": runs.median(),
        "5%": runs.quantile(0.05),
        "95%": runs.quantile(0.95),
    }
    show("Estimates", pd.DataFrame({"truth": pd.Series(TRUTH), **columns}).assign(paper=PAPER))
