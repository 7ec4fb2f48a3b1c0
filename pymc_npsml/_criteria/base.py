"""The interface through which fitting and PyMC see every method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import cloudpickle
import numba
import numpy as np

from .._checks import one_of, seed_for, settle, warn
from .._data import Data
from .._models.base import Model
from .._models.parameters import Parameters
from .._models.snapshot import snapshot
from .._numerics import differences
from .._numerics.differences import Rule
from .._numerics.jit import Bools, Floats, frozen
from .stairs import find_stairs

Terms = Callable[[Floats], Floats]


class Compiled(NamedTuple):
    """A criterion for compiled callers: ``evaluate(prepare(theta, table), theta)`` gives terms."""

    prepare: Any
    evaluate: Any


class Slope(NamedTuple):
    """A criterion near a point. ``root' root`` is roughly its negative Hessian near the maximum."""

    value: float
    gradient: Floats
    root: Floats


class Criterion(ABC):
    """A function of a model's parameters, to be maximised. It is a sum of terms.

    A method implements ``_evaluator``, and may refine the other private methods. In all of them
    ``theta`` is a matrix, with one row or with one for each row of the data.
    """

    _data: Data
    _value_name = "criterion"
    _rowwise = False  # whether a parameter may have one value a row
    _has_model = True  # which a loaded surrogate has not
    _smooths = True  # with a bandwidth
    _overidentified = False
    _least_squares = False  # whether ``Slope.root`` gives a covariance's bread, and not the Hessian
    _covariances: tuple[str, ...] = ("hessian", "outer product", "sandwich", "hac", "cluster")

    def __init__(self, model: Model, differences: str = "central") -> None:
        if not isinstance(model, Model):
            hint = " Call it to get one." if callable(model) and not isinstance(model, type) else ""
            raise TypeError(f"model must be a model, such as a Transition, not {model!r}.{hint}")
        self._model = model
        self._parameters: Parameters = model._parameters
        self._central = one_of("differences", differences, ("central", "forward")) == "central"
        self._stairs: Bools | None = None
        self._options: dict[str, Any] = {}

    def _remember(self, given: dict[str, Any]) -> None:
        """Keep a constructor's arguments, but for those that make the model and the data."""
        apart = {"self", "__class__", "model", "data", "dt", "covariates", "groups"}
        self._options = {name: snapshot(v) for name, v in given.items() if name not in apart}
        self._options["random_seed"] = settle(given["random_seed"])

    def _rebuilt(self, data: Any = None, model: Model | None = None, **changes: Any) -> "Criterion":
        """Return the same method with other ``Data``, another model or other options."""
        method: Any = type(self)
        options = self._options | {"n_sim": getattr(self, "n_sim", None)} | changes
        other: Criterion = method(model or self._model, data or self._data, **options)
        return other

    def _bounded(self, parameters: Parameters) -> Self:
        """Return the criterion with other bounds. A parameter between equal ones is held there."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _parameters=parameters)
        return other

    def _holding(self, held: Floats) -> "Criterion":
        """Return what an optimiser works on, with the values that are not NaN held."""
        free = self._standardised()
        return free if np.isnan(held).all() else free._bounded(self._parameters.holding(held))

    def _standardised(self) -> "Criterion":
        """Return the criterion, multiplied if need be to be on the scale of a log-likelihood."""
        return self

    @property
    def _observed(self) -> Data:
        """The data that the criterion is of."""
        return self._data

    def _identity(self) -> dict[str, Any]:
        """Return what tells this criterion from another, for a checkpoint."""
        options = {
            name: value._identity() if isinstance(value, Criterion) else value
            for name, value in self._options.items()
            if name not in ("threads", "n_jobs", "checkpoint", "progressbar", "random_seed")
        }
        return {
            "model": self._model._identity(self._observed),
            "data": self._observed.table,
            "method": self._name,
            "the criterion's random_seed": seed_for("", self._options["random_seed"]),
            **{f"the criterion's {name}": value for name, value in options.items()},
        }

    def _resampled_estimates(self) -> tuple[Floats, Floats]:
        """Return estimates for other data and other simulations, if "bootstrap" is a covariance."""
        raise NotImplementedError

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def model(self) -> Model:
        """The model whose parameters the criterion takes."""
        return self._model

    def __call__(self, theta: Any) -> float:
        """Return the criterion at ``theta``, a mapping: minus infinity outside the bounds."""
        return float(self._terms(self._read(theta)).sum())

    def gradient(self, theta: Any) -> Floats:
        """Return the finite-difference gradient, in the order of the model's ``params``.

        It is NaN where the criterion is not finite. If a parameter has one value a row, the result
        has one row of derivatives for each row of the data.
        """
        values = self._read(theta)
        terms, jacobian = self._linearise(values)
        if not np.isfinite(terms).all():
            jacobian[:] = np.nan
        elif self._stairs is None and self._look_for_stairs(values).any():
            jacobian = self._linearise(values)[1]
        return jacobian if len(values) > 1 else jacobian.sum(axis=0)

    def _settings(self) -> dict[str, Any]:
        """Return the attributes but for cached ones, which may hold addresses in this process."""
        return {
            k: v
            for k, v in vars(self).items()
            if not isinstance(getattr(type(self), k, None), cached_property)
        }

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(self._settings()))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def _read(self, theta: Any) -> Floats:
        values = self._parameters.matrix(theta, len(self._data.table) if self._rowwise else 1)
        if np.isnan(values).any():
            self._parameters.require_within(values)
        return values

    @abstractmethod
    def _evaluator(self, theta: Floats, table: Floats, threads: int | None) -> Terms:
        """Return the function that gives the terms at ``theta``, and with its columns moved."""

    def _terms(
        self, theta: Floats, table: Floats | None = None, threads: int | None = None
    ) -> Floats:
        table = self._data.table if table is None else table
        if not differences.within(theta, self._parameters.lower, self._parameters.upper):
            return np.full(len(table), -np.inf)
        return self._evaluator(theta, table, threads)(theta)

    def _rule(self, wanted: Any = True, rough: bool = False) -> Rule:
        lower, upper = self._parameters.lower, self._parameters.upper
        stairs = np.zeros(lower.size, bool) if self._stairs is None else self._stairs
        wanted, central = (lower < upper) & np.asarray(wanted), self._central and not rough
        return Rule(lower, upper, frozen(wanted, bool), frozen(stairs, bool), central)

    def _jacobian(
        self,
        theta: Floats,
        terms: Floats,
        rule: Rule,
        table: Floats | None = None,
        threads: int | None = None,
    ) -> Floats:
        if not differences.within(theta, rule.lower, rule.upper):
            return np.zeros((terms.size, theta.shape[1]))
        evaluate = self._evaluator(theta, self._data.table if table is None else table, threads)
        return differences.differentiate(evaluate, theta, terms, rule)

    def _linearise(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the terms and their Jacobian."""
        terms = self._terms(theta)
        return terms, self._jacobian(theta, terms, self._rule())

    def _slope(self, theta: Floats, rough: bool = False) -> Slope:
        """Return the slope at one row of parameters; by forward differences if ``rough``."""
        terms = self._terms(theta)
        scores = self._jacobian(theta, terms, self._rule(rough=rough))
        return Slope(float(terms.sum()), scores.sum(axis=0), scores)

    def _scores(self, theta: Floats) -> Floats:
        """Return what each row of the data adds to the gradient."""
        return self._linearise(theta)[1]

    def _score_variance(self, theta: Floats) -> Floats:
        """Return the gradient's variance over simulated data, if "simulated" is a covariance."""
        raise NotImplementedError

    @property
    def _simulation_share(self) -> float | None:
        """The estimates' variance from simulation over that from the data, if theory gives it."""
        return None

    @property
    def _calibrated(self) -> bool:
        """Whether the curvature is the estimates' precision, as a likelihood's is."""
        return self._covariances[0] == "hessian"

    def _overidentification(self, theta: Floats) -> tuple[float, int]:
        """Return the J statistic at an estimate, and its degrees of freedom."""
        raise TypeError(
            f"The J test needs moment conditions, which SNM has and {self._name} lacks."
        )

    def _prepare(self) -> None:
        """Do any slow work that was put off, so that copies and other processes share it."""
        return

    def _starts(self, given: Floats) -> list[Floats]:
        """Return points from which to climb, given some values; none leaves it to ``_sketch``."""
        return []

    def _look_for_stairs(self, theta: Floats, wanted: Any = True, *, quiet: bool = False) -> Bools:
        """Find, remember and report the parameters in which the criterion jumps near ``theta``."""
        known = np.zeros(len(self._parameters), bool) if self._stairs is None else self._stairs
        found = find_stairs(
            self._evaluator(theta, self._data.table, None), theta, self._rule(~known & wanted)
        )
        self._stairs = known | found
        if found.any() and not quiet:
            names = ", ".join(np.array(self._parameters.names)[found])
            warn(
                f"The {self._value_name} is a staircase in {names}: draws jump as the parameters "
                "move, so small differences would miss the slope. Gradients will span many stairs, "
                "which is less precise. To make it smooth, return a latent index, probabilities or "
                "a weight in place of a comparison with a shock."
            )
        return self._stairs

    @cached_property
    def _compiled(self) -> Compiled:
        """Return the criterion for compiled callers. By default they call back into Python."""

        def call_back(table: Floats, theta: Floats) -> Floats:
            return np.ascontiguousarray(self._terms(theta, table, 1))

        def evaluate(table: Floats, theta: Floats) -> Floats:
            with numba.objmode(terms="float64[::1]"):
                terms = call_back(table, theta)
            return terms

        return Compiled(numba.njit(lambda theta, table: table), numba.njit(evaluate))

    def _sketch(self) -> "Criterion":
        """Return a cheaper criterion with its maximum near this one's, or else this one."""
        return self

    def _twin(self, k: int) -> "Criterion | None":
        """Return the same criterion with the k-th other set of shocks, if it can be had."""
        return None

    def _shock_variance(self) -> Floats | None:
        """Return the gradient's variance over sets of shocks at the maximum, if on record."""
        return None

    def _finer(self) -> "Criterion | None":
        """Return the same criterion with four times the draws, and other shocks."""
        return None

    @property
    def _well_behaved(self) -> bool:
        """Whether the method of scoring is worth a first try from anywhere."""
        return False

    @property
    def _noisy_hessian(self) -> bool:
        """Whether simulation noise may spoil second derivatives."""
        return False

    @property
    def _wants_enough_draws(self) -> bool:
        return str(self._options.get("n_sim")) == "auto"

    @property
    def _n_likelihood_terms(self) -> int | None:
        """The number of terms, if the criterion is the data's full log-likelihood."""
        return None

    def _variations(self) -> Iterator[tuple[str, float, dict[str, Any]]]:
        """Yield the options and settings of a sensitivity table, with what ``_rebuilt`` needs."""
        options, model, n = self._options, self._model, getattr(self, "n_sim", 0)
        for n_sim in (n // 2, n, 2 * n, 4 * n) if n else ():
            if n_sim >= 2 * (model._max_count + 1) or n_sim == n:
                yield "n_sim", n_sim, {} if n_sim == n else {"n_sim": n_sim}
        for factor in (0.5, 1, 2) if "undersmooth" in options and self._smooths else ():
            setting = factor * options["undersmooth"]
            yield "undersmooth", setting, {} if factor == 1 else {"undersmooth": setting}
        if model._continuous_time:
            for steps in sorted({-(-model._substeps * k // 2) for k in (1, 2, 4, 8)}):
                same = steps == model._substeps
                yield "substeps", steps, {} if same else {"model": model._with_substeps(steps)}

    def _draw_report(self, theta: Floats) -> Any:
        """Return the table of `NPSML.report`, by row number, if rows have their own draws."""
        return None

    def _failed_share(self, theta: Floats) -> float | None:
        """Return the share of simulations that failed, if that is known."""
        return None

    def _explain(self, theta: Floats) -> str:
        """Say why the criterion is not finite at ``theta``."""
        return f"The {self._value_name} is not finite at {self._parameters.describe(theta[0])}."

    def _cautions(self, theta: Floats) -> list[str]:
        """Return what would trouble a sampler that starts at ``theta``."""
        return []

    def _notes(self, theta: Floats) -> list[str]:
        """Return what a user should know about the criterion at an estimate."""
        return []

    @abstractmethod
    def _facts(self) -> dict[str, Any]:
        """Return the settings that a summary shows."""
