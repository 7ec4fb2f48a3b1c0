"""The checks of a fit."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._criterion.core import holding, with_discontinuities
from .._criterion.inspection import (
    discontinuities_near,
    is_approximate,
    is_rough,
    makes_draws,
    underlying,
)
from .._criterion.protocols import Emulator, MomentConditions, Reseedable
from .._inference.budget import measure_errors
from .._inference.errors import LEVEL_NAME, LEVEL_UNIT
from .._inference.estimate import Estimate
from .._inference.hypotheses import overidentification
from .._inference.refinement import ROUNDING_SLACK, describe_excess
from .._inference.secants import standard_moves
from .check import LEVEL, MATERIAL, MORE_DRAWS, Check
from .criterion_checks import check_draws, check_gradient, check_notes, check_residuals
from .filter_checks import check_filter

# What is said of each of the search's findings that a fit does not have.
_SOUND = {
    "convergence": "The estimates are a checked maximum.",
    "bounds": "No estimate is at a bound.",
    "identification": "The criterion curves in every direction.",
}
_SCALE_WITHOUT_ERROR = 0.01  # of an estimate that has no standard error
_NEGLIGIBLE = 1e-6  # standard errors, which is all that rounding does to an exact criterion
_MOST_NAMED = 5
_CHANCE_SHIFT = 3  # simulation errors, by which other shocks may move an estimate without any bias


def check_fit(estimate: Estimate) -> Iterator[Check]:
    """Yield every check that applies."""
    criterion = estimate.criterion
    theta = estimate.theta[None]
    findings = estimate.about.findings
    for name, message in (_SOUND | findings).items():
        yield Check(name, name not in findings, message)
    yield from check_draws(criterion, theta)
    yield from check_notes(criterion, theta)
    scales = np.sqrt(np.diag(estimate.quadratic.inverse_curvature))
    scales = np.where(np.isnan(scales), _SCALE_WITHOUT_ERROR * np.abs(estimate.theta), scales)
    yield from check_gradient(holding(criterion, estimate.held()), theta, scales)
    if makes_draws(criterion):
        yield from _check_simulation_error(estimate)
        yield from _check_more_draws(estimate)
    yield from _check_budget(estimate)
    yield from check_filter(criterion, theta, _standard_moves(estimate))
    yield from check_residuals(criterion, theta)
    yield from _check_moment_conditions(estimate)
    yield from _check_statistics(estimate)


def _standard_moves(estimate: Estimate) -> dict[str, Floats]:
    """Return the move along each parameter's profile that is one standard error long."""
    covariance = np.nan_to_num(estimate.quadratic.inverse_curvature)
    known = np.diag(covariance) > 0
    names = itertools.compress(estimate.parameters.names, known)
    return dict(zip(names, standard_moves(covariance, known), strict=True))


def _check_simulation_error(estimate: Estimate) -> Iterator[Check]:
    if not np.isnan(np.diag(estimate.sim_cov)).all():
        ratio = estimate.simulation_ratio
        finding = f"Other shocks would move an estimate by {ratio:.2g} standard errors."
        yield Check.of("simulation error", ratio <= MATERIAL * ROUNDING_SLACK, finding, MORE_DRAWS)


def _check_more_draws(estimate: Estimate) -> Iterator[Check]:
    """Check the bias that more draws would remove, by one Newton step."""
    known = ~np.isnan(estimate.std_errors)
    if not known.any() or not isinstance(estimate.searched, Reseedable):
        return
    if is_rough(estimate.criterion):  # which has no bias
        return
    theta = estimate.theta[None]
    refined = estimate.searched.refined()
    refined = with_discontinuities(refined, discontinuities_near(refined, theta, quiet=True))
    inverse = estimate.quadratic.inverse_curvature[np.ix_(known, known)]
    step = inverse @ refined.linearise(theta).gradient[known]
    names = np.array(estimate.parameters.names)[known]
    shifts = pd.Series(np.abs(step) / estimate.std_errors[known], names)
    limit = max(MATERIAL, _CHANCE_SHIFT * min(estimate.simulation_ratio, MATERIAL))
    finding = (
        f"Four times the draws would move {shifts.idxmax()} by {shifts.max():.2g} standard errors."
    )
    yield Check.of("more draws", shifts.max() < limit, finding, MORE_DRAWS)


def _check_budget(estimate: Estimate) -> Iterator[Check]:
    errors = measure_errors(estimate)
    if not errors.names and is_approximate(underlying(estimate.criterion)):
        yield Check.unchecked(
            "approximation",
            "The errors of the draws and time steps were not measured. That needs a fit with "
            "standard errors, and n_shock_sets other than 0.",
        )
    elif errors.largest > _NEGLIGIBLE:
        excess = describe_excess(estimate.criterion, errors, warning=False)
        message = (
            "Draws, smoothing and time steps together move no estimate by more than "
            f"{errors.of_estimates.largest:.2g} standard errors"
        )
        if errors.names[-1] == LEVEL_NAME:
            message += f", and {LEVEL_NAME} by {LEVEL_UNIT * errors.total[-1]:.2g}"
        yield Check("approximation", excess is None, excess or f"{message}.")


def _check_moment_conditions(estimate: Estimate) -> Iterator[Check]:
    criterion = estimate.criterion
    if isinstance(criterion, MomentConditions) and criterion.n_conditions > estimate.theta.size:
        pvalue = overidentification(estimate).pvalue
        verdict = "meets" if pvalue >= LEVEL else "does not meet"
        message = f"The model {verdict} the moment conditions (p = {pvalue:.2g})."
        yield Check("J test", pvalue >= LEVEL, message)


def _check_statistics(estimate: Estimate) -> Iterator[Check]:
    criterion = estimate.criterion
    if not isinstance(criterion, Emulator) or not criterion.misses:
        return
    misses = sorted(criterion.misses.items(), key=lambda miss: -abs(miss[1][0]))
    pvalue = misses[0][1][1]
    named = [f"{name} (z = {z:.1f})" for name, (z, p) in misses[:_MOST_NAMED] if p < LEVEL]
    message = f"The model reproduces the data's {len(misses)} statistics (p = {pvalue:.2g})."
    if named:
        message = f"The model misses the data (p = {pvalue:.2g}), most in: {'; '.join(named)}."
    yield Check("statistics", not named, message)
