"""Fit again: to simulated data, and with other settings."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._criteria.base import Criterion
from .._numerics.jit import Floats
from .._running.tasks import Runner, describe_failures
from .maximise import is_maximum, maximise

if TYPE_CHECKING:
    from .result import Fit


def _refit(criterion: Criterion, held: Floats, start: Floats) -> tuple[Floats, bool]:
    criterion._prepare()
    free = criterion._holding(held)
    shape = maximise(free, start)
    return shape.theta, is_maximum(free, shape)


@dataclass(frozen=True)
class _Resample:
    criterion: Criterion
    held: Floats
    theta: Floats

    def __call__(self, index: int, rng: np.random.Generator) -> Floats:
        data = self.criterion.model._like(self.criterion._observed, self.theta[None].copy(), rng)
        other = self.criterion._rebuilt(data, random_seed=int(rng.integers(2**62)))
        return np.append(*_refit(other, self.held, self.theta.copy()))


def bootstrap(result: "Fit", n: int, running: tuple[Any, ...]) -> tuple[pd.DataFrame, list[str]]:
    """Return the estimates for n simulated data sets, and notes on them."""
    criterion, held, theta = result._live_criterion(), result._held(), result.params.to_numpy()
    n_jobs, progressbar, checkpoint, seed = running

    def settings() -> dict[str, Any]:
        return criterion._identity() | {"kind": "bootstrap", "estimates": theta, "fixed": held}

    runner = Runner(n_jobs, progressbar, checkpoint, seed, settings)
    values, errors = runner.run("bootstrap", _Resample(criterion, held, theta), n)
    values, notes = np.delete(values, list(errors), axis=0), []
    if errors:
        notes.append(describe_failures(errors, n, "bootstrap's samples") + " They are left out.")
    if (unsure := int((values[:, -1] == 0).sum())) > 0.05 * n:
        notes.append(f"{unsure} of the bootstrap's {n} fits did not converge. They are kept.")
    return pd.DataFrame(values[:, :-1], columns=result.params.index), notes


def sensitivity(result: "Fit") -> pd.DataFrame:
    """Return the table of `Fit.sensitivity`."""
    criterion, theta, rows = result._live_criterion(), result.params.to_numpy(), {}
    for option, setting, changes in criterion._variations():
        estimates, value, converged = theta, result.value, result.converged
        if changes:
            other = criterion._rebuilt(**changes)
            estimates, converged = _refit(other, result._held(), theta.copy())
            value = other(estimates)
        shift = (np.abs(estimates - theta) / result.std_errors).max()
        rows[option, setting] = [*estimates, value, shift, converged]
    columns = [*result.params.index, "criterion value", "largest shift", "fit converged"]
    index = pd.MultiIndex.from_tuples(rows, names=["option", "setting"])
    return pd.DataFrame(list(rows.values()), index, columns)
