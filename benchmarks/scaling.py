"""The time and memory of PyMC's gradient with parameters for each of 32 subjects."""

import functools
import resource
import sys

import numpy as np
import pymc as pm

import pymc_npsml as npsml

from .report import median_times, show

CENTRES = {"drift0": 3.0, "drift1": 2.0, "start_range": 0.8, "gap": 0.6, "t0": 0.25}


def gradient(n_rows: int) -> functools.partial:
    """Return a call of the accumulator model's gradient, with the default number of draws."""
    rng, subject = np.random.default_rng(0), np.arange(n_rows) % 32
    logs = {name: rng.normal(np.log(centre), 0.1, 32) for name, centre in CENTRES.items()}
    lba = npsml.models.lba(deadline=3.0)
    y = lba.simulate({name: np.exp(values)[subject] for name, values in logs.items()}, n_rows)
    with pm.Model() as model:
        params = {
            name: pm.math.exp(pm.Normal(name, np.log(centre), 0.1, shape=32))[subject]
            for name, centre in CENTRES.items()
        }
        npsml.SimulatedLikelihood("trials", lba, params, observed=y)
    return functools.partial(model.compile_dlogp(), logs)


def peak_megabytes() -> float:
    """Return the most memory that the whole process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


if __name__ == "__main__":
    usual = gradient(24_000)
    usual()
    print(f"Peak memory of the process with 24,000 rows: {peak_megabytes():.0f} MB")
    times = median_times({"24,000 rows": usual, "240,000 rows": gradient(240_000)}, rounds=3)
    show("One gradient", {"seconds": times, "ratio": times / times.iloc[0]})
