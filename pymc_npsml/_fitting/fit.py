"""Maximise a criterion, check that the result is a maximum, and measure its uncertainty."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._checks import warn
from .._criteria.base import Criterion
from .._numerics.jit import Floats
from .climb import climb, crawl
from .curvature import Curvature, measure, remeasure
from .result import Fit
from .start import search

# How near the maximum counts as converged, in standard errors.
_NEAR, _NEAR_ON_STAIRS = 0.01, 0.5
_NEWTON_STEPS = 12
_SAME_BEND = 1.25  # the ratio within which two sets of shocks agree on a curvature


def fit(criterion: Criterion, start: Any = None) -> Fit:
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
    theta = _approach(criterion, _read_start(criterion, start))
    stairs = criterion._look_for_stairs(theta[None]).any()
    near = _NEAR_ON_STAIRS if stairs else _NEAR
    theta = climb(criterion, theta, near / 10)
    if stairs:
        shape = measure(criterion, crawl(criterion, theta, measure(criterion, theta).axes))
    else:
        shape = measure(criterion, theta)
    shape = _polish(criterion, shape, near)
    converged = shape.concave and shape.distance < near and not shape.flat.all()
    notes = _describe(criterion, shape, converged) + criterion._notes(shape.theta[None])
    method = "Hessian"
    if converged and shape.axes.size and (twin := criterion._twin()) is not None:
        shape, method, doubts = _cross_check(shape, remeasure(twin, shape))
        notes += doubts
    for note in notes:
        warn(note)
    names = list(criterion._parameters.names)
    return Fit(
        params=pd.Series(shape.theta, names, name="estimate"),
        cov=pd.DataFrame(shape.covariance(), names, names),
        cov_method=method,
        value=shape.value,
        converged=converged,
        notes=tuple(notes),
        criterion=criterion,
    )


def _read_start(criterion: Criterion, start: Any) -> Floats:
    """Return the start values in order, with NaN for those not given."""
    parameters = criterion._parameters
    if start is None or hasattr(start, "keys"):
        given = parameters.by_name({} if start is None else start, "start", complete=False)
        theta = parameters.matrix(dict.fromkeys(parameters.names, np.nan) | given, what="start")
        known = np.isin(parameters.names, list(given))
    else:
        theta, known = parameters.matrix(start, what="start"), np.ones(len(parameters), bool)
    parameters.require_within(
        np.where(known, theta, np.clip(0.0, parameters.lower, parameters.upper))
    )
    return theta.ravel()


def _is_finite(criterion: Criterion, theta: Floats) -> bool:
    return bool(np.isfinite(criterion._terms(theta[None])).all())


def _approach(criterion: Criterion, given: Floats) -> Floats:
    """Return a finite point near the maximum, found on the criterion's cheaper sketch."""
    sketch = criterion._sketch()
    theta = search(sketch, given) if np.isnan(given).any() else given
    if sketch is not criterion and _is_finite(sketch, theta):
        sketch._look_for_stairs(theta[None], quiet=True)
        nearer = climb(sketch, theta, 0.05)
        if _is_finite(criterion, nearer):
            return nearer
    if not _is_finite(criterion, theta) and sketch is not criterion and np.isnan(given).any():
        theta = search(criterion, given)
    if not _is_finite(criterion, theta):
        raise ValueError(
            f"{criterion._explain(theta[None])} Give a start at which the model can produce the "
            "data."
        )
    return theta if sketch is not criterion else climb(criterion, theta, 0.05)


def _polish(criterion: Criterion, shape: Curvature, near: float) -> Curvature:
    """Take Newton steps, halved until they gain, while the point is not a checked maximum."""
    lower, upper = criterion._parameters.lower, criterion._parameters.upper
    for _ in range(_NEWTON_STEPS):
        if shape.concave and shape.distance < near:
            break
        step = shape.axes @ shape.newton_step()
        trials = (np.clip(shape.theta + step / 2**k, lower, upper) for k in range(25))
        better = next(
            (t for t in trials if criterion._terms(t[None]).sum() > shape.value + 1e-9), None
        )
        if better is None:
            break
        if not shape.concave:
            better = climb(criterion, better, near / 10, rounds=1)
        before, shape = shape.value, measure(criterion, better)
        if not shape.concave and shape.value - before < near**2 / 10:  # creeping along a ridge
            break
    return shape


def _cross_check(shape: Curvature, other: Curvature) -> tuple[Curvature, str, list[str]]:
    """Compare with other shocks; return the shape to take a covariance from, its name, and notes.

    Simulation noise shows most in second derivatives, and a maximum tends to sit on a ripple, which
    makes standard errors too small. If the two Hessians differ, the outer product of the scores is
    used: along the axes it is the identity.
    """
    ratios = linalg.eigvalsh(other.bend, shape.bend) if other.concave else np.zeros(1)
    steady = ratios.min() > 1 / _SAME_BEND and ratios.max() < _SAME_BEND
    bend = (shape.bend + other.bend) / 2 if steady else np.eye(len(shape.bend))
    shape = replace(shape, bend=bend)
    shifts = np.abs(shape.axes @ np.linalg.solve(bend, other.slope)) / np.sqrt(
        np.diag(shape.covariance())
    )
    shift = shifts[np.isfinite(shifts)].max(initial=0.0)
    note = (
        f"Another random_seed would move an estimate by about {shift:.1f} standard errors, which "
        "the standard errors do not include. Raise n_sim."
    )
    return shape, "Hessian" if steady else "outer product", [note] if shift > 1 else []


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
