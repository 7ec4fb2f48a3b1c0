"""``QuasiLikelihood``: any criterion as a term of a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._criteria.base import Criterion
from .._fitting.adjustment import adjustment
from .._fitting.fit import fit
from .._fitting.result import Fit
from .inputs import check_start, constants, stack, start_points
from .op import CriterionOp


def QuasiLikelihood(
    name: str, criterion: Criterion | Fit, params: Mapping[str, Any], *, adjust: bool | None = None
) -> pt.TensorVariable:
    """Add a criterion to the log density of the PyMC model in context.

    A distance or a composite likelihood has the wrong curvature for a posterior. So it is fitted
    first, and its fall from the maximum is stretched, in each direction, until the curvature is the
    inverse of the fit's covariance. Credible intervals then cover as confidence intervals do.

    Parameters
    ----------
    name : str
        The term's name.
    criterion : NPSML, SNE, SNM, SNPMD, Surrogate or Fit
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
    context, result = pm.modelcontext(None), criterion if isinstance(criterion, Fit) else None
    if isinstance(criterion, Fit):
        criterion = criterion._live_criterion()
    if not isinstance(criterion, Criterion):
        raise TypeError(f"QuasiLikelihood takes a criterion or a fit, not {criterion!r}.")
    theta, wanted = stack(criterion, params)
    start = start_points(criterion, theta, context)[0]
    criterion._prepare()
    if adjust is None:
        robust = result is not None and result.cov_method in (
            "sandwich",
            "hac",
            "cluster",
            "bootstrap",
        )
        adjust = robust or not criterion._calibrated
    if adjust and len(start) > 1:
        raise ValueError("A criterion whose parameters have one value a row cannot be adjusted.")
    if result is None and (adjust or (criterion._wants_enough_draws and len(start) == 1)):
        result = fit(criterion, fixed=constants(criterion, start, wanted))
        criterion = result._live_criterion()
    check_start(criterion, start, wanted)
    stretch = adjustment(result) if adjust and result is not None else None
    criterion = criterion if stretch is None else criterion._standardised()
    value = CriterionOp(criterion, wanted)(theta, np.array(criterion._data.table)).sum()
    potential = pm.Potential(name, value if stretch is None else stretch(theta[0], value))
    potential.tag.quasi_likelihood = criterion, stretch, theta, wanted
    return potential
