"""Fit models that are composed at random, and compare with the MLE by quadrature.

Each has a level and a scale; noise of one or two shocks, which may be a mixture; and a threshold, a
fold or a cap. ``python -m benchmarks.composed [FIRST LAST [opaque]]`` runs those seeds.
"""

import contextlib
import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import pymc_npsml as npsml

from . import exact
from .audit import MOST_MISJUDGED, MOST_SHIFT
from .exact import Array

SEEDS = range(40_000, 40_200)
_GRID = np.linspace(-7, 7, 281)  # normal scores

# Each noise as a function of a shock, with that shock's kind and the noise's law.
NOISES: dict[str, tuple[Callable[[float], float], str, Any]] = {
    "normal": (lambda e: e, "normal", stats.norm()),
    "logistic": (lambda e: math.log(e / (1 - e)), "uniform", stats.logistic()),
    "Student": (lambda e: e, "t(5)", stats.t(5)),
    "Gumbel": (lambda e: -math.log(-math.log(e)), "uniform", stats.gumbel_r()),
}
SECOND_NOISES = NOISES | {
    "exponential": (lambda e: -math.log(e), "uniform", stats.expon()),
    "half normal": (abs, "normal", stats.halfnorm()),
    "lognormal": (lambda e: math.exp(0.5 * e), "normal", stats.lognorm(0.5)),
    "none": (lambda e: 0.0, "normal", None),
}
ENDS = ("none", "kink", "fold", "cap", "log", "threshold", "rounding")


@dataclass(frozen=True)
class Recipe:
    """``end(mu + sigma (first + ratio second) + jump)``, in which a jump has the chance p."""

    first: str
    second: str
    ratio: float
    jump: float
    end: str
    unit: float

    @property
    def truth(self) -> Array:
        """The parameters."""
        return np.array([2 * self.unit, self.unit, 0.3][: 2 + bool(self.jump)])

    def model(self, is_opaque: bool = False) -> npsml.Transition:
        """Return the simulator, as a user might write it."""
        (first, first_kind, _), (second, second_kind, _) = (
            NOISES[self.first],
            SECOND_NOISES[self.second],
        )
        ratio, jump, unit, end = self.ratio, self.jump * self.unit, self.unit, ENDS.index(self.end)

        def step(theta: Any, x: Any, eps: Any) -> float:
            value = theta.mu + theta.sigma * (first(eps[0]) + ratio * second(eps[1]))
            if jump and eps[2] < theta[-1]:
                value += jump
            if end == 1 and value < unit:
                return 3 * value - 2 * unit
            if end == 2:
                return abs(value)
            if end == 3:
                return max(value, unit)
            if end == 4:
                return math.exp(value / (4 * unit))
            if end == 5:
                return 1.0 * (value > unit) + 1.0 * (value > 3 * unit) + 1.0 * (value > 5 * unit)
            return np.rint(value / unit) if end == 6 else value

        def hidden(theta: Any, x: Any, eps: Any) -> float:
            size = abs(eps[0])
            while size > 1e300:
                size /= 2
            return step(theta, x, eps)

        params = {"mu": (0, None), "sigma": (0, None)} | ({"p": (0, 1)} if jump else {})
        kinds = [first_kind, second_kind, "uniform"]
        outcome = npsml.Discrete() if self.end in ("threshold", "rounding") else None
        return npsml.Transition(hidden if is_opaque else step, params, kinds, 0, outcomes=outcome)

    def terms(self, y: Array, mu: float, sigma: float, p: float = 0.0) -> Array:
        """Return the exact log densities, with the second noise on a grid."""
        law, other = NOISES[self.first][2], SECOND_NOISES[self.second][2]
        shifts, weights = np.zeros(1), np.ones(1)
        if other is not None:
            shifts = self.ratio * np.where(
                _GRID < 0, other.ppf(special.ndtr(_GRID)), other.isf(special.ndtr(-_GRID))
            )
            weights = special.softmax(-(_GRID**2) / 2)
        unit = self.unit

        def mixed(function: Any, values: Array) -> Array:
            plain, jumped = (
                function((values[:, None] - mu - size * unit) / sigma - shifts) @ weights
                for size in (0, self.jump)
            )
            return (1 - p) * plain + p * jumped

        def pdf(values: Array) -> Array:
            return mixed(law.pdf, values) / sigma

        if self.end in ("threshold", "rounding"):
            levels, places = np.unique(y, return_inverse=True)
            cuts = np.array([-np.inf, 1, 3, 5, np.inf])
            ends = (
                cuts[levels.astype(int) + k] if self.end == "threshold" else levels + k - 0.5
                for k in (0, 1)
            )
            low, high = (mixed(law.cdf, unit * end) for end in ends)
            return np.log(high - low)[places]
        if self.end == "kink":
            return np.log(pdf(np.where(y < unit, (y + 2 * unit) / 3, y)) / np.where(y < unit, 3, 1))
        if self.end == "cap":
            return np.log(np.where(y > unit, pdf(y), mixed(law.cdf, np.array([unit]))))
        if self.end == "log":
            return np.log(pdf(4 * unit * np.log(y)) * 4 * unit / y)
        return np.log(pdf(y) + (pdf(-y) if self.end == "fold" else 0))


def draw_recipe(rng: np.random.Generator) -> Recipe:
    """Return a random recipe, in a unit from 1e-3 to 1e4."""
    first, second, end = (str(rng.choice(list(each))) for each in (NOISES, SECOND_NOISES, ENDS))
    jump = 0.0 if end == "threshold" else float(rng.choice([0, 0, 6]))
    return Recipe(first, second, 10 ** rng.uniform(-1, 0.3), jump, end, 10 ** rng.uniform(-3, 4))


def draw_model(rng: np.random.Generator) -> tuple[npsml.Transition, Array]:
    """Return a random model and its parameters."""
    recipe = draw_recipe(rng)
    return recipe.model(), recipe.truth


def audit(task: tuple[int, bool]) -> dict[str, Any]:
    """Return how one model's fit compares, and all that the user was told."""
    seed, is_opaque = task
    rng = np.random.default_rng(seed)
    while True:  # a sample with no regular MLE is drawn again
        recipe = draw_recipe(rng)
        truth = recipe.truth
        y = np.array(recipe.model().simulate(truth, int(rng.integers(150, 600)), random_seed=rng))
        with contextlib.suppress(RuntimeError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            best = exact.mle(lambda *z: recipe.terms(y, *(truth * z)), np.ones(truth.size))  # noqa: B023
            if (best.params > 2 * best.std_errors).all():
                break
    started = time.perf_counter()
    shift = misjudged = level = math.inf
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = npsml.fit(npsml.NPSML(recipe.model(is_opaque), y))
        except ValueError as error:
            warnings.warn(str(error), stacklevel=1)
        else:
            shift = np.max(np.abs(result.params.to_numpy() / truth - best.params) / best.std_errors)
            misjudged = np.max(np.abs(result.std_errors.to_numpy() / truth / best.std_errors - 1))
            level = abs(result.value - best.value)
    return vars(recipe) | {
        "shift": shift,
        "misjudged": misjudged,
        "level": level,
        "right": bool(shift < MOST_SHIFT and misjudged < MOST_MISJUDGED),
        "told": " ".join(str(warning.message) for warning in caught)[:60],
        "seconds": time.perf_counter() - started,
    }


def main(arguments: list[str]) -> None:
    """Print the models that were wrong or warned of, and the totals."""
    seeds = range(*map(int, arguments[:2])) if arguments else SEEDS
    table = pd.DataFrame(
        Parallel(-1)(delayed(audit)((seed, "opaque" in arguments)) for seed in seeds), seeds
    )
    is_warned = table.told != ""
    print(table[~table.right | is_warned].to_string(float_format="{:.2g}".format))
    print(table[["shift", "misjudged", "level", "seconds"]].describe().to_string())
    print(
        f"{table.right.sum()} of {len(table)} right; {(~table.right & ~is_warned).sum()} wrong in "
        f"silence; {(table.right & is_warned).sum()} right with a warning."
    )


if __name__ == "__main__":
    main(sys.argv[1:])
