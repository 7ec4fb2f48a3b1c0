"""``QuasiLikelihood``: any criterion as a term of a PyMC model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._criterion.core import Criterion
from .._criterion.protocols import Filter, StandIn
from .._criterion.public import PublicCriterion, core_of
from .._inference.adjustment import Adjustment, make_adjustment
from .._inference.fit import fit
from .._inference.result import Fit, estimate_of
from .._progress import shows_progress
from .inputs import check_start, read_params
from .op import CriterionOp, own_table
from .optimisers import continued
from .pilot import within_budget
from .priors import Prior

# A fit with one of these does not trust the criterion's curvature, even if that is a likelihood's.
_ROBUST_COVARIANCES = ("sandwich", "hac", "cluster", "bootstrap")


class QuasiTerm(NamedTuple):
    """What the diagnostics need of a potential, which keeps it in its tag.

    A copy of the model has other variables, so ``theta`` is found in the potential's own graph.
    """

    criterion: Criterion
    adjustment: Adjustment | None


@shows_progress("building the PyMC term")
def QuasiLikelihood(
    name: str,
    criterion: PublicCriterion | Fit,
    params: Mapping[str, Any],
    *,
    adjust: bool | None = None,
) -> pt.TensorVariable:
    """Add a criterion to the log density of the PyMC model in context.

    A distance or a composite likelihood has the wrong curvature for a posterior. So it is fitted
    first, and its fall from the maximum is stretched, in each direction, until the curvature is the
    inverse of the fit's covariance. Credible intervals then cover as confidence intervals do.

    Parameters
    ----------
    name : str
        The term's name.
    criterion : NPSML, ParticleFilter, SNE, SNM, SNPMD, Surrogate or Fit
        The criterion; or a fit of it, whose estimates and covariance are then used.
    params : mapping
        Each parameter's prior, expression or constant.
    adjust : bool, optional
        Whether to stretch the criterion. By default a likelihood and optimally weighted moments are
        left as they are, unless they come as a fit with another covariance than the Hessian's.

    Returns
    -------
    TensorVariable
        A potential. It has no observed data, so ArviZ's LOO and predictive draws do not apply.
    """
    context = pm.modelcontext(None)
    if not isinstance(criterion, PublicCriterion | Fit):
        raise TypeError(f"QuasiLikelihood takes a criterion or a fit, not {criterion!r}.")
    core = estimate_of(criterion).searched if isinstance(criterion, Fit) else core_of(criterion)
    graph = read_params(core, params, context)
    if adjust is None:
        is_robust = isinstance(criterion, Fit) and criterion.cov_method in _ROBUST_COVARIANCES
        adjust = is_robust or not core.description.calibrated
    if adjust and graph.by_row:
        raise ValueError("A criterion whose parameters have one value a row cannot be adjusted.")

    shift = 0.0
    if adjust and not isinstance(criterion, Fit):
        criterion = fit(criterion, fixed=graph.constants(core.parameters))
        core = estimate_of(criterion).searched
    elif not isinstance(criterion, Fit):
        pilot = within_budget(criterion, graph)
        core = pilot.criterion
        shift = pilot.shifts(core).sum()
    elif core is not estimate_of(criterion).criterion:
        shift = criterion.value - estimate_of(criterion).top
    if isinstance(core, StandIn) and not adjust:
        constants = np.where(graph.wanted, np.nan, graph.start[0])
        core = core.widened(Prior(core.parameters, graph.theta[0], context), constants)
    if graph.by_row and isinstance(core, Filter):
        core = core.suited_to(graph.nearby()[0])
    core = check_start(core, graph)

    theta, terms, wall = continued(CriterionOp(core, graph.wanted), graph.theta, own_table(core))
    if adjust and isinstance(criterion, Fit):
        adjustment = make_adjustment(estimate_of(criterion))
        value = adjustment(theta[0], terms.sum())
    else:
        adjustment = None
        value = core.description.unit * terms.sum() + shift
    potential = pm.Potential(name, value - wall)
    potential.tag.quasi_likelihood = QuasiTerm(core, adjustment)
    return potential
