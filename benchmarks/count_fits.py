"""Fits of counts with default options and no starts, beside the exact likelihood's.

``python -m benchmarks.count_fits WORD...`` runs the parts of those names; by default all.
"""

import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_npsml as npsml

from . import count_models, exact
from .count_models import POISSON_AR, RICKER, RICKER_TRUTH, chain_binomial, forward_algorithm
from .exact_filters import Array
from .report import in_parallel, show

FIRST_SEED = 1000  # nothing was tuned on the seeds from here
COLUMNS = ["miss", "low", "high", "converged", "seconds"]
SUMMARY = {
    "miss": ["median", "max"],
    "low": "min",
    "high": "max",
    "converged": "sum",
    "seconds": "median",
}
# The population, the first infected, the outbreaks, and the true parameters.
EPIDEMICS = {
    "all cases reported": (100, 3, 1, [0.9, 0.3]),
    "70% reported, known": (60, 3, 1, [0.9, 0.3, 0.7]),
    "70% reported, estimated": (60, 3, 4, [0.9, 0.3, 0.7]),
}
N_DAYS = 15


def compare(make: Callable[[], Any], reference: exact.Estimate, **options: Any) -> list[float]:
    """Return a fit's worst miss in SEs, its least and greatest SE over the exact one, and more."""
    start = time.process_time()
    result = npsml.fit(make(), **options)
    seconds = time.process_time() - start
    k = len(reference.params)
    ratios = result.std_errors.to_numpy()[:k] / reference.std_errors
    misses = np.abs(result.params.to_numpy()[:k] - reference.params) / reference.std_errors
    return [misses.max(), ratios.min(), ratios.max(), result.converged, seconds]


def summarise(title: str, task: Callable[[Any], Any], cases: Any, n: int) -> None:
    """Run n seeds of each case, and print their summary."""
    items = list(itertools.product(cases, range(FIRST_SEED, FIRST_SEED + n)))
    runs = pd.DataFrame(in_parallel(task, items), pd.MultiIndex.from_tuples(items), COLUMNS)
    show(title, runs.groupby(level=0, sort=False).agg(SUMMARY))
    show(
        "Runs that miss by 0.25, or by 20% in an error",
        runs[~((runs.miss < 0.25) & (runs.low > 0.8) & (runs.high < 1.2))],
    )


def _autoregression(item: tuple[float, int]) -> list[float]:
    mean, seed = item
    y = POISSON_AR.simulate([mean / 2, 0.5], 600, random_seed=seed)[100:]
    x = np.column_stack([np.ones(y.size - 1), y[:-1]])
    theta = np.linalg.lstsq(x, y[1:])[0]
    for _ in range(10):  # Newton's method, with exact derivatives
        rates = x @ theta
        covariance = np.linalg.inv((x.T * y[1:] / rates**2) @ x)
        theta = theta + covariance @ x.T @ (y[1:] / rates - 1)
    reference = exact.Estimate(theta, np.sqrt(np.diag(covariance)), np.nan)
    return compare(lambda: npsml.NPSML(POISSON_AR, y), reference)


def autoregressions() -> None:
    """Poisson autoregressions of 500 rows."""
    summarise("Poisson autoregressions, by their means", _autoregression, [2, 20, 2000, 2e6], 10)


def outbreaks(
    case: str, seed: int
) -> Iterator[tuple[Any, Array, Array, Callable[..., Array], exact.Estimate]]:
    """Yield samples whose exact MLE is at least a standard error from its bounds."""
    population, infected, n_outbreaks, truth = EPIDEMICS[case]
    model = MODELS[case]
    groups = np.repeat(np.arange(n_outbreaks), N_DAYS)
    known = truth[2:] if "known" in case else []
    for attempt in itertools.count():
        y = model.simulate(truth, groups.size, groups=groups, random_seed=100 * seed + attempt)

        def terms(*theta: float, y: Array = y) -> Array:
            each = y.reshape(n_outbreaks, -1)
            return np.concatenate(
                [forward_algorithm(own, population, infected, *theta, *known) for own in each]
            )

        try:
            reference = exact.mle(terms, truth[: len(truth) - len(known)])
        except (RuntimeError, np.linalg.LinAlgError):  # it is on a bound
            continue
        room = np.append(reference.params, 1 - reference.params[2:])
        if (room > np.append(reference.std_errors, reference.std_errors[2:])).all():
            yield model, y, groups, terms, reference


MODELS = {case: chain_binomial(*own[:2], len(own[3]) == 2) for case, own in EPIDEMICS.items()}


def _epidemic(item: tuple[str, int]) -> list[float]:
    model, y, groups, _, reference = next(outbreaks(*item))
    fixed = {"rho": 0.7} if "known" in item[0] else None
    return compare(
        lambda: npsml.ParticleFilter(model, y, groups=groups, random_seed=item[1]),
        reference,
        fixed=fixed,
    )


def epidemics() -> None:
    """Chain-binomial epidemics, against the forward algorithm."""
    summarise("Chain-binomial epidemics", _epidemic, EPIDEMICS, 10)


def posteriors() -> None:
    """The same with log-normal priors, against the exact density on a grid."""
    import pymc as pm

    rows = {}
    for seed in range(FIRST_SEED, FIRST_SEED + 5):
        model, y, _, terms, _ = next(outbreaks("70% reported, known", seed))
        logs = np.array(
            list(itertools.product(np.linspace(-1.8, 1.4, 33), np.linspace(-3.6, 1.4, 34)))
        )
        density = np.array([terms(*theta).sum() for theta in np.exp(logs)])
        weights = special.softmax(
            np.nan_to_num(density, nan=-np.inf) + stats.norm.logpdf(logs, [0, -1], 0.7).sum(axis=1)
        )
        mean = weights @ np.exp(logs)
        sd = np.sqrt(weights @ (np.exp(logs) - mean) ** 2)
        surrogate = npsml.Surrogate(npsml.fit(npsml.ParticleFilter(model, y), fixed={"rho": 0.7}))
        with pm.Model():
            params = {"beta": pm.LogNormal("beta", 0, 0.7), "gamma": pm.LogNormal("gamma", -1, 0.7)}
            npsml.QuasiLikelihood("y", surrogate, params | {"rho": 0.7})
            idata = pm.sample(chains=4, random_seed=seed, progressbar=False)
            posterior = npsml.reweight(idata, progressbar=False).posterior
        found = np.array([np.ravel(posterior[name]) for name in params])
        rows[seed] = [
            *(found.mean(axis=1) - mean) / sd,
            *found.std(axis=1) / sd,
            *map(posterior.attrs.get, ["pareto_k", "reweighting_efficiency"]),
        ]
    columns = ["beta's miss", "gamma's", "beta's sd ratio", "gamma's", "k", "efficiency"]
    show("Posteriors, in exact sds", pd.DataFrame(rows, columns).T)


def _ricker(seed: int) -> list[float]:
    y = RICKER.simulate(RICKER_TRUTH, 50, random_seed=seed)
    truth = list(RICKER_TRUTH.values())
    try:
        reference = exact.mle(lambda *theta: count_models.ricker_on_grid(y, *theta), truth)
    except (RuntimeError, np.linalg.LinAlgError):  # its noise vanishes, so it has no intervals
        reference = exact.Estimate(*np.full((2, len(truth)), np.nan), np.nan)
    result = npsml.fit(npsml.ParticleFilter(RICKER, y))
    reach = special.ndtri(0.95)
    covered = [
        np.abs(each.params - truth) < reach * each.std_errors for each in (result, reference)
    ]
    miss = np.abs(result.params - reference.params) / reference.std_errors
    return [*covered[0], *covered[1], np.max(miss.to_numpy()), result.converged, bool(result.notes)]


def ricker() -> None:
    """The coverage of 90% intervals in Ricker's map."""
    columns = [f"{who} {name}" for who in ("our", "exact") for name in RICKER_TRUTH]
    seeds = range(FIRST_SEED, FIRST_SEED + 100)
    rows = in_parallel(_ricker, seeds)
    runs = pd.DataFrame(rows, seeds, [*columns, "miss", "converged", "warned"])
    show("Ricker's map, 100 samples", runs.agg(["count", "mean", "median", "max"]).T)
    show("Runs that miss by 0.25", runs.loc[~(runs.miss < 0.25), "miss":])


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the tables count the failures
    parts = {part.__name__: part for part in (autoregressions, epidemics, posteriors, ricker)}
    for name in sys.argv[1:] or parts:
        parts[name]()
