"""The time and memory of a gradient with parameters for each of 32 subjects, on one thread."""

import functools
import resource
import sys

import numpy as np

import pymc_npsml as npsml

from .report import median_times, show


def gradient(n_rows: int) -> functools.partial:
    """Return a call of the accumulator model's gradient, with the default number of draws."""
    rng, subject = np.random.default_rng(0), np.arange(n_rows) % 32
    centres = {"drift0": 3.0, "drift1": 2.0, "start_range": 0.8, "gap": 0.6, "t0": 0.25}
    theta = {
        name: rng.lognormal(np.log(centre), 0.1, 32)[subject] for name, centre in centres.items()
    }
    y = npsml.models.lba(deadline=3.0).simulate(theta, n_rows)
    return functools.partial(
        npsml.NPSML(npsml.models.lba(deadline=3.0), y, threads=1).gradient, theta
    )


def peak_megabytes() -> float:
    """Return the most memory that the whole process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


if __name__ == "__main__":
    usual = gradient(24_000)
    usual()
    print(f"Peak memory of the process with 24,000 rows: {peak_megabytes():.0f} MB")
    times = median_times({"24,000 rows": usual, "240,000 rows": gradient(240_000)}, rounds=3)
    show("One gradient", {"seconds": times, "ratio": times / times.iloc[0]})
