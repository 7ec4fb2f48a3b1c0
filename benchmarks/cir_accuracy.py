"""CIR at Kristensen and Shin's design: our RMSE beside the exact MLE's, on the same samples."""

import numpy as np
import pandas as pd

import pymc_npsml as npsml

from . import exact
from .report import in_parallel, show

TRUTH, DT, N_SAMPLES = {"mu": 0.06, "kappa": 0.5, "sigma": 0.15}, 1 / 12, 200
RECIPES = {"default": {}, "paper": {"n_sim": 500, "bandwidth": 0.0035, "sampling": "antithetic"}}


def one_sample(seed: int) -> dict[str, np.ndarray]:
    """Return each estimator's estimates, and then whether it converged."""
    y = exact.sample_cir(301, DT, *TRUTH.values(), seed)
    reference = exact.mle(lambda *theta: exact.cir(y, DT, *theta), list(TRUTH.values()))
    results = {"exact": np.append(reference.params, 1)}
    for name, options in RECIPES.items():
        fit = npsml.fit(
            npsml.NPSML(npsml.models.cir(), y, dt=DT, threads=1, random_seed=seed, **options)
        )
        results[name] = np.append(fit.params, fit.converged)
    return results


def main() -> None:
    """Print the RMSEs, their ratios, and the ratios' bootstrap errors."""
    runs = in_parallel(one_sample, range(N_SAMPLES))
    found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    squares = {name: (values[:, :3] - list(TRUTH.values())) ** 2 for name, values in found.items()}
    resamples = np.random.default_rng(0).integers(N_SAMPLES, size=(1000, N_SAMPLES))
    rows = {"exact RMSE": np.sqrt(squares["exact"].mean(axis=0))}
    for name in RECIPES:
        rows[f"{name} / exact"] = np.sqrt(squares[name].mean(axis=0)) / rows["exact RMSE"]
        ratios = squares[name][resamples].mean(axis=1) / squares["exact"][resamples].mean(axis=1)
        rows[f"{name}: Monte Carlo error"] = np.sqrt(ratios).std(axis=0)
    show(f"{N_SAMPLES} samples, no start values", pd.DataFrame(rows, list(TRUTH)).T)
    print({name: f"{values[:, 3].sum():.0f} converged" for name, values in found.items()})


if __name__ == "__main__":
    main()
