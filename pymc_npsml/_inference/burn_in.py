"""Notice estimates that rest on the first row's covariates being held through the burn-in.

Nobody knows the covariates before the data. If they varied, a persistent state that the first row's
drive for hundreds of steps starts far from where it really was.
"""

import numpy as np

from .._arrays import Bools, Floats
from .._criterion.core import Criterion
from .._criterion.protocols import Filter
from .._optimize.problem import Problem
from .._optimize.scoring import fisher_scoring
from .errors import LARGE
from .secants import pulls

_PASTS = 2  # one may end near the first row's covariates by chance
_TOLERANCE = 0.1  # of a refit, in standard errors
_STEPS = 12
# A rough filter is run several times. Its runs' spread is about twice their mean's error.
_RUNS = 4
_PARTICLES = 4096
_CHANCE = 2.0  # times that spread


def other_pasts(criterion: Criterion) -> list[Filter]:
    """Return a filter with other covariates in its burn-in, a few times over, if any matter."""
    if not isinstance(criterion, Filter):
        return []
    return [other for k in range(_PASTS) if (other := criterion.with_other_past(k)) is not None]


def describe_other_past(effect: str) -> str:
    """Return the note on what another past would do."""
    return (
        "The burn-in holds the covariates at the first row's, which is right only if they had "
        f"never changed. Had they varied as in the early rows, {effect}. Draw the start from the "
        "state's own law, with initial(theta, eps) and burn_in=0."
    )


def describe_held_covariates(criterion: Criterion, theta: Floats, cov: Floats) -> str | None:
    """Say so if another past would move an estimate. ``cov`` is the inverse curvature."""
    known = np.diag(cov) > 0
    others = other_pasts(criterion)
    if not (others and known.any() and isinstance(criterion, Filter)):
        return None
    measure = _by_refitting if criterion.is_smooth else _by_secants
    shifts = measure(criterion, others, theta, cov, known).max(axis=0)
    if not shifts.max() >= LARGE:
        return None
    name = np.array(criterion.parameters.names)[known][shifts.argmax()]
    return describe_other_past(f"{name} could move by {shifts.max():.2g} standard errors")


def _by_refitting(
    held: Filter, others: list[Filter], theta: Floats, cov: Floats, known: Bools
) -> Floats:
    """Return each past's shift of each known estimate, in standard errors.

    One Newton step falls far short: a held start pins a covariate's effect, and another does not.
    """

    def refit(criterion: Filter) -> Floats:
        problem = Problem(criterion)
        if not problem.is_finite(theta[0]):
            return np.asarray(theta[0])
        return fisher_scoring(problem, theta[0], _TOLERANCE, _STEPS)

    moves = np.array([refit(other) for other in others]) - refit(held)
    return np.asarray(np.abs(moves[:, known]) / np.sqrt(np.diag(cov)[known]))


def _by_secants(
    held: Filter, others: list[Filter], theta: Floats, cov: Floats, known: Bools
) -> Floats:
    """Return the same by one Newton step, which is all that noise allows; 0 if it hides that."""

    def runs(criterion: Filter) -> Floats:
        unbiased = (criterion.unbiased(_PARTICLES, k) for k in range(_RUNS))
        return np.array([pulls(run, theta, cov, known).sum(axis=0) for run in unbiased])

    moves = np.array([runs(other) for other in others]) - runs(held)
    shifts = np.abs(moves.mean(axis=1))
    return np.where(shifts > _CHANCE * moves.std(axis=1), shifts, 0.0)
