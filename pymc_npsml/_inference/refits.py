"""Fit again: to simulated data, and with other settings."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._checks import Seed, seed_for
from .._criterion.core import Criterion, holding, reported_value
from .._criterion.inspection import is_rough, underlying
from .._criterion.options import checkpoint_settings
from .._criterion.protocols import Adjustable
from .._models.simulation import simulate_like
from .._models.simulator import ContinuousTime
from .._optimize.maximise import is_maximum, maximise
from .._optimize.problem import Problem
from .._progress import shows_progress
from .._running.storage import Location
from .._running.tasks import Runner, describe_failures
from .._sieve.likelihood_search import FOR_FIT
from .._sieve.starts import top_near
from .estimate import Estimate

_MANY_UNCONVERGED = 0.05  # of a bootstrap's fits, which could move its quantiles
_CHOSEN_BY_FIT = ("estimates", "model", "the criterion's n_sim")  # the model has its substeps
_SUBSTEP_FACTORS = (0.5, 1, 2, 4)


def refit(
    criterion: Criterion, held: Floats, start: Floats, cov: Floats
) -> tuple[Floats, float, bool]:
    """Return the maximum, its value, and whether it is one. A rough search starts ``cov`` wide."""
    restricted = holding(criterion, held)
    if is_rough(criterion):
        return top_near(
            restricted, start, cov, FOR_FIT, seed_for("", criterion.options["random_seed"])
        )
    if restricted.parameters.held.all():
        return start, reported_value(criterion, start[None]), True
    problem = Problem(restricted)
    optimum = maximise(problem, start.copy())
    return optimum.theta, criterion.description.unit * optimum.value, is_maximum(problem, optimum)


def _fit_new_sample(
    criterion: Criterion,
    held: Floats,
    theta: Floats,
    cov: Floats,
    index: int,
    rng: np.random.Generator,
) -> Floats:
    """Return the estimates for one simulated data set, and then whether they converged."""
    original = criterion.data
    data = simulate_like(criterion.simulator, original, theta[None].copy(), rng)
    other = criterion.rebuilt(criterion.simulator, data, random_seed=int(rng.integers(2**62)))
    found, value, converged = refit(other, held, theta, cov)
    if value == -math.inf:
        raise ValueError("the likelihood is zero all around the estimates")
    return np.append(found, converged)


def bootstrap_estimates(
    estimate: Estimate,
    n: int,
    n_jobs: int | None,
    checkpoint: Location | None,
    progressbar: bool,
    random_seed: Seed,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the estimates for n simulated data sets, and notes on them."""
    criterion = estimate.searched
    held = estimate.held()
    theta = estimate.theta

    def settings() -> dict[str, Any]:  # checkpoints depend on these names and values
        return checkpoint_settings(criterion) | {
            "kind": "bootstrap",
            "estimates": theta,
            "fixed": held,
        }

    runner = Runner(n_jobs, progressbar, checkpoint, random_seed, settings, _CHOSEN_BY_FIT)
    task = functools.partial(_fit_new_sample, criterion, held, theta, estimate.cov)
    rows, errors = runner.run("bootstrap", task, n)
    rows = np.delete(rows, list(errors), axis=0)
    notes = []
    if errors:
        notes.append(describe_failures(errors, n, "bootstrap's samples") + " They are left out.")
    n_unconverged = int((rows[:, -1] == 0).sum())
    if n_unconverged > _MANY_UNCONVERGED * n:
        notes.append(
            f"{n_unconverged} of the bootstrap's {n} fits did not converge. They are kept."
        )
    return pd.DataFrame(rows[:, :-1], columns=list(estimate.parameters.names)), notes


@shows_progress("refitting with other settings")
def sensitivity_table(estimate: Estimate) -> pd.DataFrame:
    """Return the table of `Fit.sensitivity`."""
    criterion = estimate.criterion
    rows = {}
    for option, setting, other in _varied(criterion):
        if other is criterion:
            theta = estimate.theta
            converged = estimate.converged
            value = estimate.value
        else:
            theta, value, converged = refit(other, estimate.held(), estimate.theta, estimate.cov)
        shift = pd.Series(np.abs(theta - estimate.theta) / estimate.std_errors).max()  # skips NaN
        rows[option, setting] = [*theta, value, shift, converged]
    columns = [*estimate.parameters.names, "criterion value", "largest shift", "fit converged"]
    index = pd.MultiIndex.from_tuples(list(rows), names=["option", "setting"])
    return pd.DataFrame(list(rows.values()), index, columns)


def _varied(criterion: Criterion) -> Iterator[tuple[str, float, Criterion]]:
    """Yield each option and setting with its criterion, which for the fit's own is the same one."""
    simulator = criterion.simulator
    data = criterion.data
    source = underlying(criterion)
    if isinstance(source, Adjustable):
        for option, setting, changes in source.variations():
            yield (
                option,
                setting,
                criterion.rebuilt(simulator, data, **changes) if changes else criterion,
            )
    if isinstance(simulator, ContinuousTime):
        for steps in sorted(
            {math.ceil(factor * simulator.substeps) for factor in _SUBSTEP_FACTORS}
        ):
            if steps == simulator.substeps:
                yield "substeps", steps, criterion
            else:
                yield "substeps", steps, criterion.rebuilt(simulator.with_substeps(steps), data)
