"""Recovery studies: simulate from known parameters, estimate them again, and compare."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._checks import Seed, share, warn, whole_number
from .._criteria.base import Criterion
from .._criteria.npsml import NPSML
from .._models.base import Model
from .._numerics.jit import Floats
from .._running.storage import Location
from .._running.tasks import Runner, describe_failures
from .fit import fit
from .result import Summary


@dataclass(frozen=True, repr=False, eq=False)
class Recovery:
    """The result of `recover`. Its tables have a row for each sample, NaN if that failed.

    Attributes
    ----------
    truth : Series
        The parameters that were simulated.
    estimates, std_errors, lower, upper : DataFrame
        The estimates, their standard errors and the ends of their intervals.
    converged : Series
        Whether each fit converged. Those that did not are still counted.
    failures : dict
        The error of each sample that has no estimates.
    alpha : float
        The chance with which an interval should miss.
    """

    truth: pd.Series
    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    converged: pd.Series
    failures: dict[int, str]
    alpha: float

    def to_frame(self) -> pd.DataFrame:
        """Return the bias, sd, RMSE and coverage, with the Monte Carlo errors of the last two.

        A fit that gives no interval counts as one that missed.
        """
        kept = ~self.estimates.index.isin(list(self.failures))
        misses = self.estimates[kept] - self.truth
        covered = ((self.lower <= self.truth) & (self.upper >= self.truth))[kept].astype(float)
        rmse = np.sqrt((misses**2).mean())
        return pd.DataFrame(
            {
                "truth": self.truth,
                "bias": misses.mean(),
                "sd": misses.std(),
                "median_std_error": self.std_errors.median(),
                "rmse": rmse,
                "rmse_error": (misses**2).sem() / (2 * rmse),
                "coverage": covered.mean(),
                "coverage_error": covered.sem(),
            }
        )

    def summary(self) -> str:
        """Return the table as text, which a notebook shows as a table."""
        n, level = len(self.estimates), f"{100 * (1 - self.alpha):g}%"
        heading = f"{n} samples, {self.converged.sum()} converged; coverage of {level} intervals"
        notes = [describe_failures(self.failures, n, "samples")] if self.failures else []
        return Summary.of([heading], self.to_frame(), notes)

    def __repr__(self) -> str:
        return str(self.summary())


@dataclass(frozen=True)
class _Trial:
    model: Model
    truth: pd.Series
    size: int
    layout: dict[str, Any]
    simulate: Any
    estimator: Any
    alpha: float

    def sample(self, rng: np.random.Generator) -> Any:
        if self.simulate is not None:
            return self.simulate(rng)
        return self.model.simulate(self.truth, self.size, **self.layout, random_seed=rng)

    def __call__(self, index: int, rng: np.random.Generator) -> Floats:
        seed, data = int(rng.integers(2**62)), self.sample(rng)
        if self.estimator is None:
            result: Any = NPSML(self.model, data, **self.layout, random_seed=seed)
        else:
            result = self.estimator(data, seed)
        result = fit(result) if isinstance(result, Criterion) else result
        estimates, errors = self._in_order(result.params), self._in_order(result.std_errors)
        if hasattr(result, "conf_int"):
            ends = [
                self._in_order(end) for _, end in pd.DataFrame(result.conf_int(self.alpha)).items()
            ]
        else:
            ends = [estimates + side * special.ndtri(self.alpha / 2) * errors for side in (1, -1)]
        return np.concatenate([estimates, errors, *ends, [getattr(result, "converged", True)]])

    def _in_order(self, values: Any) -> Floats:
        if isinstance(values, pd.Series) and values.index.isin(self.truth.index).all():
            values = values[self.truth.index]
        return np.array(values, float).reshape(self.truth.size)


def recover(
    model: Model,
    theta: Any,
    size: int,
    estimator: Callable[[Any, int], Any] | None = None,
    *,
    n_samples: int = 100,
    alpha: float = 0.1,
    simulate: Callable[[np.random.Generator], Any] | None = None,
    dt: Any = None,
    covariates: Any = None,
    groups: Any = None,
    n_jobs: int | None = None,
    checkpoint: Location | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Recovery:
    """Simulate many samples, fit each, and tabulate bias, spread and coverage.

    Two studies with one ``random_seed`` see the same samples, whatever their estimators.

    Parameters
    ----------
    model, theta, size, dt, covariates, groups
        As for the model's ``simulate``.
    estimator : callable, optional
        ``estimator(data, seed)`` returns a criterion, a `Fit`, or anything else with ``params`` and
        ``std_errors``. The default is `NPSML`. A sample on which it raises an error is recorded.
    n_samples : int, default 100
        The number of samples. A checkpoint may be resumed with more.
    alpha : float, default 0.1
        The intervals' level is ``1 - alpha``.
    simulate : callable, optional
        ``simulate(rng)`` returns a sample in place of the model's own: from an exact sampler, say,
        or from another model.
    n_jobs, checkpoint, progressbar, random_seed
        As for `Surrogate`.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> cir, truth = npsml.models.cir(), {"mu": 0.06, "kappa": 0.5, "sigma": 0.15}
    >>> study = npsml.recover(cir, truth, 300, dt=1 / 12, n_samples=5, progressbar=False)
    >>> bool(study.to_frame().rmse["sigma"] < 0.02)
    True
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model, such as a Transition, not {model!r}.")
    for name, function in {"estimator": estimator, "simulate": simulate}.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")
    values, names = model._parameters.matrix(theta), list(model.params)
    model._parameters.require_within(values)
    truth = pd.Series(values[0], names, name="truth")
    layout = {"dt": dt, "covariates": covariates, "groups": groups}
    n, size = whole_number("n_samples", n_samples, 2), whole_number("size", size, 1)
    trial = _Trial(model, truth, size, layout, simulate, estimator, share("alpha", alpha))

    def settings() -> dict[str, Any]:
        source = simulate or model._identity(
            model._read(np.full((size, len(model._outcomes)), np.nan), dt, covariates, groups)
        )
        default = (model.params, model._substeps, layout) if estimator is None else estimator
        return {
            "theta": values,
            "samples": (source, size, layout),
            "estimator": default,
            "alpha": alpha,
            "kind": "study",
        }

    rows, failures = Runner(n_jobs, progressbar, checkpoint, random_seed, settings).run(
        "study", trial, n
    )
    if failures:
        warn(describe_failures(failures, n, "samples") + " They are left out of the table.")
    estimates, errors, lower, upper = (
        pd.DataFrame(part, columns=names) for part in np.hsplit(rows[:, :-1], 4)
    )
    converged = pd.Series(rows[:, -1] == 1, name="converged")
    return Recovery(truth, estimates, errors, lower, upper, converged, failures, alpha)
