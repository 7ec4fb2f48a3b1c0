"""Fit random everyday problems with defaults and no start, and compare with the exact MLE.

``python -m benchmarks.audit [FIRST LAST [WORD...]]`` runs those seeds, of the families whose names
hold a word. Seeds under 40,000 are for tuning, and the default ones for reporting.
"""

import contextlib
import math
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pymc_npsml as npsml

from . import exact
from .families import FAMILIES, Problem

SEEDS = range(50_000, 50_400)
ROWS = (100, 5000)
UNITS = (1e-3, 1e4)
MOST_SHIFT = 0.5  # standard errors
MOST_MISJUDGED = 0.3  # of a standard error
_HIGHER = 0.01  # in the log-likelihood, which is more than the exact search leaves
_CLEAR = 1.0  # standard errors from any bound, for the exact MLE to be a regular one


def family_of(seed: int) -> str:
    """Return the name of a seed's family. They take turns."""
    return list(FAMILIES)[seed % len(FAMILIES)]


def _log_uniform(rng: np.random.Generator, ends: tuple[float, float]) -> float:
    return math.exp(rng.uniform(*np.log(ends)))


def draw_problem(seed: int) -> tuple[Problem, exact.Estimate, float]:
    """Return a problem, its exact MLE and its unit. A sample with no regular MLE is drawn again."""
    rng = np.random.default_rng(seed)
    while True:
        unit = _log_uniform(rng, UNITS)
        problem = FAMILIES[family_of(seed)](rng, round(_log_uniform(rng, ROWS)), unit)
        with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):
            reference = _exact_fit(problem, problem.truth)
            lower, upper = _bounds(problem)
            room = np.minimum(reference.params - lower, upper - reference.params)
            if (room > _CLEAR * reference.std_errors).all():
                return problem, reference, unit


def _bounds(problem: Problem) -> tuple[exact.Array, exact.Array]:
    lower, upper = np.array(list(problem.model.params.values()), float).T
    return np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf)


def _exact_fit(problem: Problem, start: Any) -> exact.Estimate:
    """Search from a start, in units of the scores there."""
    origin = np.array(start)
    lower, upper = _bounds(problem)
    relative = exact.scores(lambda *z: problem.terms(*(origin * z)), np.ones(origin.size))
    scales = np.abs(origin) / np.linalg.norm(relative, axis=0)

    def terms(*z: float) -> exact.Array:
        theta = origin + scales * (np.array(z) - 20)  # Nelder and Mead first step by a twentieth
        if not ((theta > lower) & (theta < upper)).all():
            return np.array([-np.inf])
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):
            return problem.terms(*theta)
        return np.array([-np.inf])

    with warnings.catch_warnings(action="ignore"):
        found = exact.mle(terms, np.full(origin.size, 20.0))
    theta = origin + scales * (found.params - 20)
    return exact.Estimate(theta, scales * found.std_errors, found.value)


def _highest(problem: Problem, reference: exact.Estimate, theta: exact.Array) -> exact.Estimate:
    """Return the reference, unless the exact likelihood has a higher maximum near a fit."""
    with contextlib.suppress(RuntimeError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if problem.terms(*theta).sum() > reference.value + _HIGHER:
            return _exact_fit(problem, theta)
    return reference


def audit(seed: int) -> dict[str, Any]:
    """Return how one problem's fit compares, and all that the user was told."""
    problem, reference, unit = draw_problem(seed)
    is_hidden = isinstance(problem.model, npsml.StateSpace)
    method = npsml.ParticleFilter if is_hidden else npsml.NPSML
    shift = misjudged = math.inf
    told = []
    started = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = npsml.fit(method(problem.model, problem.data, **(problem.layout or {})))
        except ValueError as error:
            told.append(str(error))
        else:
            reference = _highest(problem, reference, result.params.to_numpy())
            shift = np.max(
                np.abs(result.params.to_numpy() - reference.params) / reference.std_errors
            )
            misjudged = np.max(np.abs(result.std_errors.to_numpy() / reference.std_errors - 1))
    told += [str(warning.message) for warning in caught]
    return {
        "seed": seed,
        "family": family_of(seed),
        "rows": len(problem.data),
        "unit": unit,
        "shift": shift,
        "misjudged": misjudged,
        "right": bool(shift < MOST_SHIFT and misjudged < MOST_MISJUDGED),
        "warned": bool(told),
        "seconds": time.perf_counter() - started,
        "told": " ".join(told),
    }


def main(arguments: list[str]) -> None:
    """Print each family's results, the problems that were wrong or warned of, and the totals."""
    seeds = range(*map(int, arguments[:2])) if arguments else SEEDS
    words = arguments[2:] or [""]
    chosen = [seed for seed in seeds if any(word in family_of(seed) for word in words)]
    table = pd.DataFrame(Parallel(-1, batch_size=1, verbose=5)(map(delayed(audit), chosen)))
    by_family = table.groupby("family", sort=False).agg(
        problems=("seed", "size"),
        right=("right", "sum"),
        warned=("warned", "sum"),
        largest_shift=("shift", "max"),
        median_seconds=("seconds", "median"),
        most_seconds=("seconds", "max"),
    )
    print(by_family.to_string(float_format="{:.2f}".format))
    for row in table[~table.right | table.warned].itertuples():
        print(
            f"\n{row.seed}, {row.family}, {row.rows} rows, unit {row.unit:.1g}: {row.shift:.2f} "
            f"standard errors off, errors {row.misjudged:.0%} off. {row.told or 'IN SILENCE'}"
        )
    print(
        f"\n{table.right.sum()} of {len(table)} right; {(~table.right & ~table.warned).sum()} "
        f"wrong in silence; {(table.right & table.warned).sum()} right with a warning."
    )


if __name__ == "__main__":
    main(sys.argv[1:])
