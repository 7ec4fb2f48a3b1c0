"""Refine what the user left to the package, until a fit's errors are within the budget."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._arrays import Floats
from .._criterion.core import Criterion, value_at
from .._criterion.inspection import is_rough, origin
from .._criterion.options import is_auto, wants_enough_draws
from .._criterion.protocols import REFINEMENT, Adjustable, Reseedable
from .._models.simulator import MOST_SUBSTEPS, ContinuousTime
from .budget import errors_by, with_more_substeps
from .errors import BUDGET, LARGE, LEVEL_NAME, LEVEL_UNIT, Errors

MOST_DRAWS = 16  # times the default
_MOST_SUBSTEPS_AT_ONCE = 8
ROUNDING_SLACK = 1 + 1e-9  # a share of exactly 1 / n_sim must not miss a limit by rounding
_SMALL = 0.1  # a simulation error over the error from the data, which adds 0.5% to the latter
# Under n_sim="auto" the draws grow by at most these factors: in one step, since an error measured
# with few draws is rough, and in all.
_MOST_GROWTH_AT_ONCE = 8
_MOST_GROWTH = 64
_Outcome = TypeVar("_Outcome")
_WORTH_REFINING = 0.4  # of the budget: a lesser part is not what exceeds it


def chooses_draws(criterion: Criterion) -> bool:
    """Return whether the user left the draws and the smoothing to the package."""
    options = origin(criterion).options
    is_open = options.get("n_sim") is None or wants_enough_draws(options)
    is_smoothed_by_default = options.get("bandwidth") is None or is_auto(options["bandwidth"])
    return is_open and is_smoothed_by_default and not is_rough(criterion)  # whose design does so


def _chooses_substeps(criterion: Criterion) -> bool:
    return isinstance(criterion.simulator, ContinuousTime) and criterion.simulator.chooses_substeps


def _substeps(criterion: Criterion) -> int:
    return criterion.simulator.substeps if isinstance(criterion.simulator, ContinuousTime) else 1


def refine(criterion: Criterion, errors: Errors) -> Criterion | None:
    """Return a criterion with less of the errors that matter; None if it needs or allows none."""
    first = origin(criterion)
    if errors.largest <= BUDGET or not isinstance(first, Adjustable):
        return None
    draws = _n_sim(criterion) // _n_sim(first)
    steps = _substeps(criterion) // _substeps(first)
    room = first.most_work // (draws * steps)
    factor = 1
    if _chooses_substeps(criterion) and errors.time_steps.max() > _WORTH_REFINING * BUDGET:
        wanted = min(errors.time_steps.max() / (BUDGET / 2), _MOST_SUBSTEPS_AT_ONCE)
        most = min(room, MOST_SUBSTEPS // _substeps(criterion))
        factor = min(2 ** max(math.ceil(math.log2(wanted)), 1), 2 ** int(math.log2(max(most, 1))))
    has_room = draws < MOST_DRAWS and room // factor >= REFINEMENT
    if chooses_draws(criterion) and errors.from_draws.max() > _WORTH_REFINING * BUDGET and has_room:
        draws *= REFINEMENT
    elif factor == 1:
        return None
    return refined_to(first, draws * _n_sim(first), factor * _substeps(criterion))


def refined(
    criterion: Criterion,
    measure: Callable[[Criterion], _Outcome],
    finer: Callable[[Criterion, _Outcome], Criterion | None],
) -> tuple[Criterion, _Outcome]:
    """Measure a criterion, and each ``finer`` one that the outcome calls for; return the last.

    One at which ``measure`` raises a ``ValueError`` has no value, so the one before it stands.
    """
    outcome = measure(criterion)
    while (other := finer(criterion, outcome)) is not None:
        try:
            criterion, outcome = other, measure(other)
        except ValueError:
            break
    return criterion, outcome


def refined_for_level(
    criterion: Criterion, theta: Floats, errors: Errors
) -> tuple[Criterion, Errors]:
    """Return a criterion whose level at ``theta`` is within the budget too, and its errors.

    The estimates need no more, so this takes values alone, and no search.
    """

    def level(other: Criterion) -> Floats:
        return np.array([value_at(other, theta) / LEVEL_UNIT])

    def measure(other: Any) -> Errors:
        if other is criterion:
            return errors
        if not (measured := errors_by(other, [LEVEL_NAME], level)).names:
            raise ValueError("The finer criterion has no value at the estimates.")
        return errors.with_level(measured)

    return refined(criterion, measure, lambda own, found: refine(own, found.of_level))


def with_enough_draws(criterion: Any, ratio: float) -> Criterion | None:
    """Return what ``n_sim="auto"`` takes next, given the simulation error over the data's."""
    first: Any = origin(criterion)
    if not wants_enough_draws(first.options) or ratio <= _SMALL * ROUNDING_SLACK:
        return None
    growth = min((ratio / _SMALL) ** 2, _MOST_GROWTH_AT_ONCE)  # errors fall as the root of n
    wanted = min(criterion.n_sim * 2 ** math.ceil(math.log2(growth)), _MOST_GROWTH * first.n_sim)
    if wanted <= criterion.n_sim:
        return None
    try:
        other: Criterion = criterion.rebuilt(criterion.simulator, criterion.data, n_sim=wanted)
    except ValueError:  # they would not fit in memory
        return None
    other.origin = first
    return other


def describe_draws(criterion: Criterion, ratio: float) -> str | None:
    """Say so if the simulation error is more than was asked for, or large."""
    if wants_enough_draws(origin(criterion).options) and ratio > _SMALL * ROUNDING_SLACK:
        return (
            f'n_sim="auto" stopped with a simulation error of {ratio:.2f} standard errors. It adds '
            f"at most {_MOST_GROWTH} times the draws, and no more than fit in memory."
        )
    if ratio > LARGE * ROUNDING_SLACK:
        return (
            f"Another random_seed would move an estimate by about {ratio:.1f} times its error from "
            "the data. The standard errors include that. Raise n_sim."
        )
    return None


def _n_sim(criterion: Any) -> int:
    return int(criterion.n_sim)


def refined_to(first: Criterion, n_sim: int, substeps: int) -> Criterion | None:
    """Return the user's criterion with these settings, or None if they would not fit in memory."""
    criterion: Criterion | None = first
    if substeps > _substeps(first):
        criterion = with_more_substeps(first, substeps)
    while isinstance(criterion, Reseedable) and _n_sim(criterion) < n_sim:
        criterion = criterion.refined()
    if criterion is not first and isinstance(criterion, Adjustable):
        criterion.origin = first
    return criterion


def describe_excess(criterion: Criterion, errors: Errors, *, warning: bool) -> str | None:
    """Say what exceeds the budget, if anything does; in a ``warning``, only what is worth one."""
    if errors.of_estimates.largest > BUDGET:  # which matter more than the level
        errors = errors.of_estimates
    if errors.largest <= BUDGET:
        return None
    is_steps = errors.is_from_steps
    is_chosen = _chooses_substeps(criterion) if is_steps else chooses_draws(criterion)
    if warning and not is_chosen and errors.of_estimates.largest <= LARGE:
        return None
    draws = "Raise n_sim, or leave it and the bandwidth out."
    if chooses_draws(criterion):
        draws = "The package adds no more draws by itself: pass a larger n_sim."
    simulator = criterion.simulator
    if is_steps and isinstance(simulator, ContinuousTime):
        return f"{errors.describe(simulator.name_of_steps)} {simulator.remedy_for_steps()}"
    return f"{errors.describe('time steps')} {draws}"
