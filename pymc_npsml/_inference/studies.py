"""Recovery studies: simulate from known parameters, estimate them again, and compare."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import Floats
from .._checks import MAX_ROWS, MAX_TASKS, Seed, share, warn, whole_number
from .._criterion.public import PublicCriterion
from .._methods.default import default_likelihood, unfiltered_likelihood
from .._models.api import Model, simulator_of
from .._models.simulator import ContinuousTime
from .._progress import shows_progress
from .._running.checkpoint import lists_read, was_begun_without
from .._running.storage import Location
from .._running.tasks import Runner, describe_failures
from .fit import fit
from .summary import Page

_LISTS = "the lists that its functions read"  # which may be logs, so tasks are run again to see
_DEFAULT = "default estimator"


@dataclass(frozen=True, repr=False, eq=False)
class Recovery:
    """The result of `recover`. Its tables have a row for each sample, NaN if that failed.

    Attributes
    ----------
    truth : Series
        The parameters that were simulated.
    estimates : DataFrame
        The estimates, with a column for each parameter.
    std_errors : DataFrame
        Their standard errors.
    lower : DataFrame
        The lower ends of their intervals.
    upper : DataFrame
        The upper ends.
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
                "rmse_error": (misses**2).sem() / (2 * rmse),  # by the delta method
                "coverage": covered.mean(),
                "coverage_error": covered.sem(),
            }
        )

    def summary(self) -> str:
        """Return the table as text, which a notebook shows as a table."""
        return self._page().as_summary()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self._page().as_html()

    def _page(self) -> Page:
        n = len(self.estimates)
        level = f"{100 * (1 - self.alpha):g}%"
        heading = f"{n} samples, {self.converged.sum()} converged; coverage of {level} intervals"
        notes = [describe_failures(self.failures, n, "samples")] if self.failures else []
        return Page([heading], self.to_frame(), notes)


@dataclass(frozen=True)
class _Trial:
    """One sample's task. It gives the estimates, their errors, the two ends, and convergence."""

    model: Model
    truth: pd.Series
    size: int
    layout: dict[str, Any]
    simulate: Any
    estimator: Any
    alpha: float
    default: Callable[..., PublicCriterion]

    def __call__(self, index: int, rng: np.random.Generator) -> Floats:
        seed = int(rng.integers(2**62))
        if self.simulate is None:
            data = self.model.simulate(self.truth, self.size, **self.layout, random_seed=rng)
        else:
            data = self.simulate(rng)
        result = self._estimate(data, seed)
        estimates = self._in_order(result.params)
        errors = self._in_order(result.std_errors)
        if hasattr(result, "conf_int"):
            intervals = pd.DataFrame(result.conf_int(self.alpha))
            ends = [self._in_order(end) for _, end in intervals.items()]
        else:
            reach = -special.ndtri(self.alpha / 2) * errors
            ends = [estimates - reach, estimates + reach]
        return np.concatenate([estimates, errors, *ends, [getattr(result, "converged", True)]])

    def _estimate(self, data: Any, seed: int) -> Any:
        if self.estimator is None:
            return fit(self.default(self.model, data, **self.layout, random_seed=seed))
        result = self.estimator(data, seed)
        return fit(result) if isinstance(result, PublicCriterion) else result

    def _in_order(self, values: Any) -> Floats:
        if isinstance(values, pd.Series) and values.index.isin(self.truth.index).all():
            values = values[self.truth.index]
        return np.array(values, float).reshape(self.truth.size)

    def settings(self) -> dict[str, Any]:
        """Return what tells this study from another. Checkpoints depend on all of it."""
        simulator = simulator_of(self.model)
        template = simulator.read_template(self.size, **self.layout)
        source = self.simulate or simulator.identity(template)
        substeps = simulator.substeps if isinstance(simulator, ContinuousTime) else 0
        default_estimator = (self.model.params, substeps, self.layout)
        return {
            "theta": self.truth.to_numpy()[None],
            "samples": (source, self.size, self.layout),
            "estimator": default_estimator if self.estimator is None else self.estimator,
            "alpha": self.alpha,
            "kind": "study",
            _DEFAULT: self.default,
            _LISTS: [lists_read(function) for function in (self.simulate, self.estimator)],
        } | simulator.graph_setting(template)


@shows_progress("recovering")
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
        ``std_errors``. The default is `ParticleFilter` for a hidden state and otherwise `NPSML`,
        but a checkpoint that was begun with `NPSML` goes on with it. A sample on which the
        estimator raises an error is recorded.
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
    parameters = simulator_of(model).parameters
    for name, function in {"estimator": estimator, "simulate": simulate}.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")
    values = parameters.matrix(theta)
    parameters.require_within(values)
    names = list(parameters.names)
    truth = pd.Series(values[0], names, name="truth")
    layout = {"dt": dt, "covariates": covariates, "groups": groups}
    n = whole_number("n_samples", n_samples, 2, MAX_TASKS)
    size = whole_number("size", size, 1, MAX_ROWS)
    is_unfiltered = checkpoint is not None and was_begun_without(checkpoint, _DEFAULT)
    default = unfiltered_likelihood if is_unfiltered else default_likelihood
    trial = _Trial(model, truth, size, layout, simulate, estimator, share("alpha", alpha), default)

    runner = Runner(n_jobs, progressbar, checkpoint, random_seed, trial.settings, [_LISTS])
    rows, failures = runner.run("study", trial, n)
    if failures:
        warn(describe_failures(failures, n, "samples") + " They are left out of the table.")
    estimates, errors, lower, upper = (
        pd.DataFrame(part, columns=names) for part in np.hsplit(rows[:, :-1], 4)
    )
    converged = pd.Series(rows[:, -1] == 1, name="converged")
    return Recovery(truth, estimates, errors, lower, upper, converged, failures, alpha)
