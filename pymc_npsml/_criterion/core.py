"""The core of a criterion, through which fitting, PyMC and the diagnostics see every method."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arrays import Bools, Floats, frozen
from .._checks import one_of
from .._data import Data
from .._models.absent import NO_SIMULATOR
from .._models.simulator import Simulator
from .._numerics.differences import ACROSS_JUMPS, DifferenceRule, StepControl, differentiate, within
from .._running.pickling import Portable

Options = Mapping[str, Any]
Terms = Callable[[Floats], Floats]
_Kind = TypeVar("_Kind", bound="Criterion")

LIKELIHOOD_COVARIANCES = ("hessian", "outer product", "sandwich", "hac", "cluster")


@dataclass(frozen=True)
class Description:
    """What kind of number a criterion is. The defaults suit a sum of log densities.

    Attributes
    ----------
    name, value_name : str
        The method, and what its value is called.
    facts : dict
        The settings that a summary shows, but for those that are 0 or None.
    covariances : tuple of str
        The values of `fit`'s ``cov`` that are valid, the default first.
    calibrated : bool
        Whether the curvature is the estimates' precision, as a likelihood's is.
    n_observations : int or None
        How many rows the value is the full log-likelihood of, for information criteria.
    simulation_share : float or None
        The estimates' variance from simulation over that from the data, where theory gives it.
    unit : float
        The factor from the terms, which are on a log-likelihood's scale, to the value users see.
    """

    name: str
    value_name: str = "log-likelihood"
    facts: dict[str, Any] = field(default_factory=dict)
    covariances: tuple[str, ...] = LIKELIHOOD_COVARIANCES
    calibrated: bool = True
    n_observations: int | None = None
    simulation_share: float | None = None
    unit: float = 1.0


class Linearisation(NamedTuple):
    """A criterion near a point. ``root' root`` is roughly its negative Hessian near the maximum."""

    value: float
    gradient: Floats
    root: Floats


class CompiledTerms(NamedTuple):
    """Two compiled functions: ``evaluate(prepare(theta, table), theta)`` gives the terms."""

    prepare: Any
    evaluate: Any


class Criterion(Portable, ABC):
    """A sum of terms in a model's parameters, to be maximised.

    A method implements ``terms`` and ``description``. Everywhere ``theta`` is a matrix with one
    row; a ``FullLikelihood`` also takes one for each row of the data.

    Attributes
    ----------
    simulator : Simulator
        The model.
    options : mapping
        The keywords of the method's public class, as they were given.
    parameters : Parameters
        Their names and bounds. A parameter between equal bounds is held there.
    discontinuous : ndarray
        The parameters in which gradients take wide steps, since the terms jump in them.
    origin : Criterion or None
        The criterion that the user built, if this one was made from it with other settings.
    may_jump : bool
        Whether the terms could be discontinuous, so that it is worth looking.
    """

    origin: "Criterion | None" = None
    may_jump = True

    def __init__(self, simulator: Simulator, data: Data | None, options: Options) -> None:
        one_of("differences", options.get("differences", "central"), ("central", "forward"))
        self.simulator = simulator
        self.options = options
        self.parameters = simulator.parameters
        self.discontinuous: Bools = frozen(np.zeros(len(self.parameters)), bool)
        self._data = data

    def __repr__(self) -> str:
        return f"{self.description.name}({self.simulator!r})"

    @property
    def data(self) -> Data:
        """The observations. A criterion that was loaded from a file has none."""
        if self._data is None:
            raise TypeError(NO_SIMULATOR)
        return self._data

    @property
    def source_of_rows(self) -> object:
        """What the criteria share whose values can be compared."""
        return self.simulator if self._data is None else self._data

    @property
    def n_terms(self) -> int:
        """The length of ``terms``: one for each row of the data, with 0 for a row left out."""
        return len(self.data.table)

    @property
    @abstractmethod
    def description(self) -> Description:
        """What kind of number the criterion is."""

    @abstractmethod
    def terms(self, theta: Floats) -> Floats:
        """Return the terms at parameters within the bounds; minus infinity where one has none."""

    @property
    def wide_steps(self) -> StepControl:
        """How to difference in the ``discontinuous`` parameters."""
        return ACROSS_JUMPS

    def linearise(self, theta: Floats, forward: bool = False) -> Linearisation:
        """Return the value and the gradient, with the terms' scores as the root.

        ``forward`` asks for the cheaper, one-sided differences.
        """
        terms = evaluate(self, theta)
        scores = jacobian(self.terms, theta, terms, difference_rule(self, forward=forward))
        return Linearisation(float(terms.sum()), scores.sum(axis=0), scores)

    def rebuilt(self, simulator: Simulator, data: Data, **changes: Any) -> "Criterion":
        """Return the same method for another model, other data or other options."""
        return type(self)(simulator, data, {**self.options, **changes})

    def completed(self) -> "Criterion":
        """Return the criterion after any slow first estimate, which is put off until its use."""
        return self

    @property
    def compiled(self) -> CompiledTerms | None:
        """The criterion for compiled callers, if it has one, so that chains run side by side."""
        return None

    def starts(self, given: Floats) -> list[Floats]:
        """Return any good vectors to search from, given the user's values with NaN for the rest."""
        return []

    def terms_to_rank(self, points: Floats) -> Floats | None:
        """Return a row of terms for each of some starts, if that is quicker than one by one."""
        return None

    def row_scores(self, theta: Floats) -> Floats:
        """Return what each row of the data adds to the gradient."""
        return self.linearise(theta).root

    def score_variance(self, theta: Floats) -> Floats:
        """Return the gradient's variance over simulated data, for the covariance "simulated"."""
        raise NotImplementedError

    def failed_share(self, theta: Floats) -> float:
        """Return the share of the simulations that failed; NaN if they are not counted."""
        return np.nan

    def explain_failure(self, theta: Floats) -> str:
        """Return sentences on why the criterion is not finite, if it can tell."""
        return ""

    def notes(self, theta: Floats) -> list[str]:
        """Return what a user should know about the criterion at an estimate."""
        return []


def evaluate(criterion: Criterion, theta: Floats) -> Floats:
    """Return the terms at any parameters: minus infinity outside the bounds."""
    if not within(theta, criterion.parameters.lower, criterion.parameters.upper):
        return np.full(criterion.n_terms, -np.inf)
    return criterion.terms(theta)


def value_at(criterion: Criterion, theta: Floats) -> float:
    """Return the sum of the terms."""
    return float(evaluate(criterion, theta).sum())


def reported_value(criterion: Criterion, theta: Floats) -> float:
    """Return the criterion's value in the units that users see."""
    return criterion.description.unit * value_at(criterion, theta)


def holding(criterion: Criterion, values: Floats) -> Criterion:
    """Return the criterion with its parameters held at those of the values that are not NaN."""
    if np.isnan(values).all():
        return criterion
    other = copy.copy(criterion)
    other.parameters = criterion.parameters.holding(values)
    return other


def difference_rule(
    criterion: Criterion, wanted: Any = True, forward: bool = False
) -> DifferenceRule:
    """Return how to difference the terms in those of the ``wanted`` parameters that can move."""
    parameters = criterion.parameters
    return DifferenceRule(
        lower=parameters.lower,
        upper=parameters.upper,
        wanted=frozen(~parameters.held & np.asarray(wanted), bool),
        discontinuous=criterion.discontinuous,
        central=not forward and criterion.options.get("differences") != "forward",
        across=criterion.wide_steps,
    )


def with_discontinuities(criterion: _Kind, discontinuous: Bools) -> _Kind:
    """Return the criterion whose gradients take wide steps in these parameters."""
    if np.array_equal(discontinuous, criterion.discontinuous):
        return criterion
    other = copy.copy(criterion)
    other.discontinuous = frozen(discontinuous, bool)
    other.origin = criterion.origin or criterion
    return other


def jacobian(function: Terms, theta: Floats, terms: Floats, rule: DifferenceRule) -> Floats:
    """Return the derivatives of ``terms = function(theta)``; zeros outside the bounds."""
    if not within(theta, rule.lower, rule.upper):
        return np.zeros((terms.size, theta.shape[1]))
    return differentiate(function, theta, terms, rule)
