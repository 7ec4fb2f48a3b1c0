"""One evaluation of the CIR likelihood beside vectorised NumPy doing the same arithmetic.

There are 300 steps, 512 draws and 10 substeps, on one thread. NumPy gets the package's own shocks,
so that the two answers can be checked against each other.
"""

import numpy as np
from scipy import stats

import pymc_npsml as npsml

from . import exact
from .report import median_times, show

THETA, DT, SUBSTEPS, BANDWIDTH = {"mu": 0.06, "kappa": 0.5, "sigma": 0.15}, 1 / 12, 10, 0.0035
MU, KAPPA, SIGMA = THETA.values()
H = DT / SUBSTEPS


def log_mean_exp(values: np.ndarray) -> float:
    """Return the sum over rows of the log of each row's mean exponential."""
    top = values.max(axis=1)
    return float((top + np.log(np.exp(values - top[:, None]).mean(axis=1))).sum())


def numpy_paper(y: np.ndarray, shocks: np.ndarray) -> float:
    """Return the paper's likelihood: Euler steps, then a Gaussian kernel."""
    u = y[:-1, None]
    for z in shocks:
        u = u + KAPPA * H * (MU - u) + np.sqrt(np.maximum(u, 0)) * (SIGMA * np.sqrt(H) * z)
    return log_mean_exp(-0.5 * ((u - y[1:, None]) / BANDWIDTH) ** 2) + (
        y.size - 1
    ) * stats.norm.logpdf(0, 0, BANDWIDTH)


def numpy_default(y: np.ndarray, shocks: np.ndarray) -> float:
    """Return the default likelihood: steered Euler steps, the last being the kernel."""
    u, end, log_weight, slope = y[:-1, None], y[1:, None], 0.0, 1 - KAPPA * H
    for k, z in enumerate(shocks):
        effects = slope ** np.arange(SUBSTEPS - k)
        gain = effects[-1] / (effects @ effects)
        keep = np.sqrt(1 - effects[-1] ** 2 / (effects @ effects))
        mean, sd = u + KAPPA * H * (MU - u), SIGMA * np.sqrt(H) * np.sqrt(np.maximum(u, 1e-300))
        e = gain * (end - MU - effects[-1] * (mean - MU)) / sd + keep * z
        if k < SUBSTEPS - 1:
            u, log_weight = mean + sd * e, log_weight + (0.5 * z * z + np.log(keep)) - 0.5 * e * e
    return log_mean_exp(log_weight - 0.5 * e * e - np.log(sd)) + (y.size - 1) * stats.norm.logpdf(0)


def main() -> None:
    """Print the times and their ratios."""
    y, rows = exact.sample_cir(301, DT, MU, KAPPA, SIGMA, seed=0), {}
    recipes = {
        "default recipe": (numpy_default, {}),
        "paper's recipe": (numpy_paper, {"bandwidth": BANDWIDTH, "sampling": "antithetic"}),
    }
    for name, (by_hand, options) in recipes.items():
        lik = npsml.NPSML(npsml.models.cir(), y, dt=DT, n_sim=512, threads=1, **options)
        shocks = lik._engine.plan.draws.shocks[0]
        np.testing.assert_allclose(lik(THETA), by_hand(y, shocks), rtol=1e-10)
        times = median_times(
            {"ours": lambda f=lik: f(THETA), "NumPy": lambda f=by_hand, z=shocks: f(y, z)}, 200
        )
        rows[name] = {
            "ours, ms": 1e3 * times["ours"],
            "NumPy, ms": 1e3 * times["NumPy"],
            "ratio": times["NumPy"] / times["ours"],
        }
    show("One evaluation", rows)


if __name__ == "__main__":
    main()
