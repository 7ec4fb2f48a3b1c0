"""Settle a PyMC term's draws and substeps by a fit, as `fit` settles its own."""

from .._checks import silenced, warn
from .._criterion.core import Criterion
from .._criterion.inspection import is_rough
from .._criterion.options import wants_enough_draws
from .._criterion.protocols import Filter, Reseedable
from .._criterion.public import PublicCriterion, core_of, with_core
from .._inference.budget import measure_errors
from .._inference.fit import fit
from .._inference.refinement import describe_excess
from .._inference.result import estimate_of
from .._models.simulator import ContinuousTime
from .._running.pickling import replaced
from .inputs import ParameterGraph


def within_budget(criterion: PublicCriterion, graph: ParameterGraph) -> Criterion:
    """Return the criterion with the settings that its fit needs, and warn of errors that remain.

    Where there is nothing to fit, it stays as it is, and `diagnose` checks the posterior.
    """
    core = core_of(criterion)
    if graph.by_row or not any(graph.wanted) or is_rough(core):
        return core
    fixed = graph.constants(core.parameters)
    if wants_enough_draws(core.options):
        return estimate_of(fit(criterion, fixed=fixed)).criterion
    has_draws = isinstance(core, Reseedable) and not core.is_exact
    is_approximate = has_draws or isinstance(core.simulator, ContinuousTime)
    if not is_approximate or not core.description.calibrated:
        return core
    if isinstance(core, Filter):
        core = replaced(core, must_stay_smooth=True)
        criterion = with_core(criterion, core)
    known_jumps = core.discontinuous
    try:
        with silenced():
            estimate = estimate_of(fit(criterion, fixed=fixed))
    except ValueError:  # a prior may make a posterior of a likelihood that has no maximum
        return core
    finally:
        core.discontinuous = known_jumps  # so that the check at the start still reports them
    if note := describe_excess(estimate.criterion, measure_errors(estimate), warning=True):
        warn(f"At the maximum of the likelihood: {note}")
    settled = estimate.criterion
    settled.discontinuous = known_jumps
    return settled
