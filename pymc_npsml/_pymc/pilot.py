"""Settle a PyMC term's draws and substeps by a fit, as `fit` settles its own."""

from typing import NamedTuple, cast

import numpy as np

from .._arrays import Floats
from .._checks import silenced, warn
from .._criterion.core import Criterion, with_discontinuities
from .._criterion.inspection import is_approximate, is_rough, origin
from .._criterion.options import wants_enough_draws
from .._criterion.protocols import Filter, FullLikelihood
from .._criterion.public import PublicCriterion, core_of, with_core
from .._inference.budget import measure_errors
from .._inference.by_row import refined_by_row
from .._inference.errors import Errors
from .._inference.estimate import Estimate
from .._inference.fit import fit
from .._inference.refinement import chooses_draws, describe_excess, refined_for_level
from .._inference.result import estimate_of
from .._running.pickling import replaced
from .inputs import ParameterGraph

_SLIGHT_ERROR = 0.1  # standard errors, under which a fit's settings have some to spare
_REACH = 2.5  # standard errors, over which a cheaper likelihood is compared
_TOWARD_BOUND = 0.8  # the share of the way that such a move may go
_MOST_TILT = 0.125  # over that reach. It moves a posterior by a twentieth of its sd
_MOST_ROW_CHANGE = 0.1


class Pilot(NamedTuple):
    """A criterion with its settings; and its fit, if there was one.

    If the level needs ``finer`` settings than the shape does, a sampler is spared those. The
    difference of their terms at the ``top`` is added to each row as a constant.
    """

    criterion: Criterion
    estimate: Estimate | None = None
    finer: Criterion | None = None
    top: Floats = np.empty((0, 0))

    def shifts(self, criterion: Criterion) -> Floats:
        """Return those constants, for this criterion or a cheaper one."""
        if self.finer is None or self.finer is criterion:
            return np.zeros(criterion.n_terms)
        with np.errstate(invalid="ignore"):
            shifts = self.finer.terms(self.top) - criterion.terms(self.top)
        return np.where(np.isfinite(shifts), shifts, 0.0)


def within_budget(criterion: PublicCriterion, graph: ParameterGraph) -> Pilot:
    """Return the criterion with the settings that its fit needs, and warn of errors that remain.

    Where there is nothing to fit, it stays as it is, and `diagnose` checks the posterior.
    """
    core = core_of(criterion)
    needs_none = not is_approximate(core) or not core.description.calibrated
    if graph.by_row:
        return _by_row(cast(FullLikelihood, core), graph, needs_none or is_rough(core))
    if not any(graph.wanted) or is_rough(core):
        return Pilot(core)
    fixed = graph.constants(core.parameters)
    if wants_enough_draws(core.options):
        return Pilot(estimate_of(fit(criterion, fixed=fixed)).criterion)
    if needs_none:
        return Pilot(core)
    if isinstance(core, Filter):
        core = replaced(core, must_stay_smooth=True)
        criterion = with_core(criterion, core)
    try:
        with silenced():
            estimate = estimate_of(fit(criterion, fixed=fixed))
    except ValueError:  # a prior may make a posterior of a likelihood that has no maximum
        return Pilot(core)
    _report(estimate.criterion, measure_errors(estimate))
    # The check at the start looks for discontinuities again, and reports them.
    settled = with_discontinuities(estimate.searched, core.discontinuous)
    return Pilot(settled, estimate, estimate.criterion, estimate.theta[None])


def _by_row(likelihood: FullLikelihood, graph: ParameterGraph, needs_none: bool) -> Pilot:
    nearby = graph.nearby()
    if needs_none or (nearby == graph.start).all():
        return Pilot(likelihood.suited_to(nearby[0]))
    with silenced():
        settled, top, errors = refined_by_row(likelihood, graph.start, nearby)
        finer, errors = refined_for_level(settled, top, errors)
    _report(finer, errors)
    return Pilot(settled, None, finer, top)


def _report(criterion: Criterion, errors: Errors) -> None:
    if note := describe_excess(criterion, errors, warning=True):
        warn(f"At the maximum of the likelihood: {note}")


def cheapest_alike(likelihood: Criterion, estimate: Estimate | None) -> Criterion:
    """Return the cheapest version of a fitted likelihood that has the same shape around its top."""
    is_default = origin(likelihood) is likelihood and chooses_draws(likelihood)
    if estimate is None or not is_default or not isinstance(likelihood, FullLikelihood):
        return likelihood
    is_regular = estimate.converged and (estimate.std_errors[estimate.free] > 0).all()
    if not is_regular or measure_errors(estimate).of_estimates.largest > _SLIGHT_ERROR:
        return likelihood
    points = _around_top(estimate)[:, None]
    for cheaper in likelihood.economies():
        with np.errstate(invalid="ignore"):
            changes = np.array([cheaper.terms(theta) - likelihood.terms(theta) for theta in points])
        at_top, *others = changes.sum(axis=1)
        if np.abs(changes).max() < _MOST_ROW_CHANGE and np.abs(others - at_top).max() < _MOST_TILT:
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
