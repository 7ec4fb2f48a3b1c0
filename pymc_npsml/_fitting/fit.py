"""Maximise a criterion, check that the result is a maximum, and measure its uncertainty."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from .._criteria.base import Criterion
from .covariance import assess, choose
from .curvature import Curvature
from .maximise import is_maximum, maximise, read_values
from .result import Fit


def fit(criterion: Criterion, start: Any = None, *, fixed: Any = None, cov: str | None = None, hac_lags: int | None = None, clusters: Any = None) -> Fit:
    """Maximise a criterion within its parameters' bounds.

    The result counts as converged only if the Hessian there is negative definite and a Newton step
    would move the estimates by less than 0.01 standard errors (0.5 if the criterion is a
    staircase). The maximum found is a local one.

    Parameters
    ----------
    criterion : NPSML
        What to maximise.
    start : mapping, optional
        Start values for some or all parameters. The others are found by a search over many orders
        of magnitude.

    Returns
    -------
    Fit
        Estimates, standard errors and notes. Each note is also issued as a `SimulationWarning`.

    Raises
    ------
    ValueError
        If the criterion is not finite at the start. The message names the row and the parameters.
    """
    if not isinstance(criterion, Criterion):
        raise TypeError(f"fit takes a criterion, such as NPSML(model, data), not {criterion!r}.")
    choice = choose(criterion, cov, hac_lags, clusters)
    given, held = read_values(criterion, start, "start"), read_values(criterion, fixed, "fixed")
    criterion._prepare()
    free = criterion._standardised()
    if fixed is not None:
        free = free._bounded(criterion._parameters.holding(held))
    shape = maximise(free, np.where(np.isnan(held), given, held))
    converged = is_maximum(free, shape)
    notes = _describe(free, shape, converged) + criterion._notes(shape.theta[None])
    errors = assess(free, shape, choice)
    for note in notes:
        warn(note)
    names = list(criterion._parameters.names)
    return Fit(
        params=pd.Series(shape.theta, names, name="estimate"),
        cov=pd.DataFrame(errors.sampling + errors.simulation, names, names),
        cov_method=errors.method,
        value=criterion(shape.theta),
        converged=converged,
        notes=tuple(notes),
        criterion=criterion,
        _bread_inverse=errors.bread_inverse,
    )


def _describe(criterion: Criterion, shape: Curvature, converged: bool) -> list[str]:
    names, notes = np.array(criterion._parameters.names), []
    if not converged:
        cause = "the criterion does not fall away in every direction"
        if shape.concave and not shape.flat.all():
            cause = f"a maximum seems to lie {shape.distance:.2g} standard errors away"
        notes.append(
            f"The fit has not converged: {cause}. Try another start, tighter bounds or more draws."
        )
    if shape.at_bound.any():
        notes.append(
            "At a bound, or with too little effect to tell from it, and so without a standard "
            f"error: {', '.join(names[shape.at_bound])}. The other standard errors take this as "
            "known."
        )
    if shape.flat.any():
        notes.append(
            f"Not identified, and so without a standard error: {', '.join(names[shape.flat])}. The "
            "criterion is flat along some change in them. Fix one, or reparametrise the model."
        )
    return notes
