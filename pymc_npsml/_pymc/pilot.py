"""Settle a PyMC term's draws and substeps by a fit, as `fit` settles its own."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._checks import silenced, warn
from .._criterion.core import Criterion
from .._criterion.inspection import is_rough, origin
from .._criterion.options import wants_enough_draws
from .._criterion.protocols import Coarsenable, Filter, Reseedable
from .._criterion.public import PublicCriterion, core_of, with_core
from .._inference.budget import measure_errors
from .._inference.estimate import Estimate
from .._inference.fit import fit
from .._inference.refinement import chooses_draws, describe_excess
from .._inference.result import estimate_of
from .._models.simulator import ContinuousTime
from .._running.pickling import replaced
from .inputs import ParameterGraph

_SLIGHT_ERROR = 0.1  # standard errors, under which a fit's settings have some to spare
_REACH = 2.5  # standard errors, over which a cheaper likelihood is compared
_TOWARD_BOUND = 0.8  # the share of the way that such a move may go
_MOST_TILT = 0.125  # over that reach. It moves a posterior by a twentieth of its sd
_MOST_CHANGE = 0.25  # of the log-likelihood, which comparisons of models would see
_MOST_ROW_CHANGE = 0.1


class Pilot(NamedTuple):
    """A criterion with its settings; and its fit, if there was one."""

    criterion: Criterion
    estimate: Estimate | None = None


def within_budget(criterion: PublicCriterion, graph: ParameterGraph) -> Pilot:
    """Return the criterion with the settings that its fit needs, and warn of errors that remain.

    Where there is nothing to fit, it stays as it is, and `diagnose` checks the posterior.
    """
    core = core_of(criterion)
    if graph.by_row or not any(graph.wanted) or is_rough(core):
        return Pilot(core)
    fixed = graph.constants(core.parameters)
    if wants_enough_draws(core.options):
        return Pilot(estimate_of(fit(criterion, fixed=fixed)).criterion)
    has_draws = isinstance(core, Reseedable) and not core.is_exact
    is_approximate = has_draws or isinstance(core.simulator, ContinuousTime)
    if not is_approximate or not core.description.calibrated:
        return Pilot(core)
    if isinstance(core, Filter):
        core = replaced(core, must_stay_smooth=True)
        criterion = with_core(criterion, core)
    known_jumps = core.discontinuous
    try:
        with silenced():
            estimate = estimate_of(fit(criterion, fixed=fixed))
    except ValueError:  # a prior may make a posterior of a likelihood that has no maximum
        return Pilot(core)
    finally:
        core.discontinuous = known_jumps  # so that the check at the start still reports them
    if note := describe_excess(estimate.criterion, measure_errors(estimate), warning=True):
        warn(f"At the maximum of the likelihood: {note}")
    settled = estimate.criterion
    settled.discontinuous = known_jumps
    return Pilot(settled, estimate)


def cheapest_alike(likelihood: Criterion, estimate: Estimate | None) -> Criterion:
    """Return the cheapest version of a fitted likelihood that has the same shape around its top."""
    is_default = origin(likelihood) is likelihood and chooses_draws(likelihood)
    if estimate is None or not is_default or not isinstance(likelihood, Coarsenable):
        return likelihood
    is_regular = estimate.converged and (estimate.std_errors[estimate.free] > 0).all()
    if not is_regular or measure_errors(estimate).largest > _SLIGHT_ERROR:
        return likelihood
    points = _around_top(estimate)[:, None]
    for cheaper in likelihood.economies():
        with np.errstate(invalid="ignore"):
            changes = np.array([cheaper.terms(theta) - likelihood.terms(theta) for theta in points])
        at_top, *others = changes.sum(axis=1)
        is_level = abs(at_top) < _MOST_CHANGE and np.abs(changes).max() < _MOST_ROW_CHANGE
        if is_level and np.abs(others - at_top).max() < _MOST_TILT:
            return cheaper
    return likelihood


def _around_top(estimate: Estimate) -> Floats:
    """Return the estimates, and points to either side along each one's profile and axis."""
    theta = estimate.theta
    free = estimate.free
    cov = estimate.cov[np.ix_(free, free)]
    profiles = cov / np.sqrt(np.diag(cov))[:, None]
    axes = np.diag(np.diag(np.linalg.inv(cov)) ** -0.5)
    moves = np.zeros((4 * len(cov), theta.size))
    moves[:, free] = _REACH * np.vstack([profiles, -profiles, axes, -axes])
    parameters = estimate.parameters
    room = np.where(moves > 0, parameters.upper - theta, theta - parameters.lower)
    shares = np.divide(np.abs(moves), _TOWARD_BOUND * room, out=0 * moves, where=moves != 0)
    moves /= np.maximum(shares.max(axis=1, keepdims=True), 1.0)
    return np.vstack([theta, theta + moves])
