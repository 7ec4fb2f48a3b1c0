"""Look beyond the nearest maximum, and report its rivals."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from .._criteria.base import Criterion
from .._criteria.start import hints
from .._criteria.surface.designs import unit_sobol
from .._numerics.jit import Floats
from .climb import climb
from .covariance import Uncertainty
from .curvature import Curvature
from .maximise import finish, maximise, value_at

METHODS = ("local", "nelder-mead", "multistart", "annealing", "evolution")
_FACTOR = 30.0  # by which a search moves a parameter toward and away from a lone bound
_RIVAL = 5.0  # how far below the best a maximum still matters, as a log-likelihood


def explore(
    criterion: Criterion, given: Floats, method: str, n_starts: int, seed: list[int]
) -> list[Curvature]:
    """Return the distinct maxima that a method finds, the highest first."""
    optima = [maximise(criterion, given, gradients=method != "nelder-mead")]
    if method in ("local", "nelder-mead"):
        return optima
    place, p, sketch = _cube(criterion, optima[0]), given.size, criterion._sketch()
    rng, floor = np.random.default_rng(seed), optima[0].value

    visits: list[tuple[float, Floats]] = []

    def loss(unit: Floats) -> float:  # compressed, so that the worst places do not set the scale
        value = float(np.arcsinh(min(floor - value_at(sketch, place(unit)), 1e300)))
        visits.append((value, unit.copy()))
        return value

    if method == "multistart":
        spread = unit_sobol(p, 4 * n_starts, rng)
        units = [unit for unit in spread if value_at(sketch, place(unit)) > -np.inf][:n_starts]
    else:
        if method == "annealing":
            options = {"maxfun": 500 * p, "no_local_search": True, "initial_temp": 50.0}
            optimize.dual_annealing(loss, [(0, 1)] * p, **options, seed=rng)
        else:
            options = {"maxiter": 40, "atol": 0.1, "polish": False}
            optimize.differential_evolution(loss, [(0, 1)] * p, **options, seed=rng)
        units = _best_apart(visits)
    for unit in units:
        theta = place(unit)
        if value_at(sketch, theta) > -np.inf:
            theta = climb(sketch, theta, 0.05, rough=True)
        if value_at(criterion, theta) > -np.inf and _is_new(theta, optima):
            shape = finish(criterion, theta, scoring=False)
            if _is_new(shape.theta, optima) and (shape.concave or shape.value > floor + 0.01):
                optima.append(shape)
    return sorted(optima, key=lambda shape: -shape.value)


def _best_apart(visits: list[tuple[float, Floats]]) -> list[Floats]:
    """Return the best few points that lie apart: a search may pass a peak and settle on another."""
    chosen: list[Floats] = []
    for _, unit in sorted(visits, key=lambda visit: visit[0]):
        if len(chosen) < 4 and all(np.abs(unit - other).max() > 0.15 for other in chosen):
            chosen.append(unit)
    return chosen


def _is_new(theta: Floats, optima: list[Curvature]) -> bool:
    """Return whether a point is over a standard error from each maximum, flat directions aside."""
    return all(
        np.any(
            (np.abs(theta - shape.theta) > np.linalg.norm(shape.axes, axis=1) + 1e-12) & ~shape.flat
        )
        for shape in optima
    )


def _cube(criterion: Criterion, first: Curvature) -> Callable[[Floats], Floats]:
    """Return a map from the unit cube onto the bounds, or else onto a wide box around a maximum."""
    lower, upper, theta = criterion._parameters.lower, criterion._parameters.upper, first.theta
    low, high = np.isfinite(lower), np.isfinite(upper)
    errors, spread = np.linalg.norm(first.axes, axis=1), hints(criterion)[1] or 1.0
    bound, side = np.where(low, lower, np.where(high, upper, 0.0)), np.where(low, 1.0, -1.0)
    span = np.where(low & high, upper - bound, 0.0)
    room = np.where(first.at_bound, spread, np.abs(theta - bound))
    reach = 3 * np.maximum(np.maximum(np.abs(theta), 3 * errors), spread)

    def place(unit: Floats) -> Floats:
        choices = [bound + unit * span, bound + side * room * _FACTOR ** (2 * unit - 1)]
        return np.asarray(
            np.select([low & high, low | high], choices, theta + reach * (2 * unit - 1))
        )

    return place


def describe_rivals(names: list[str], optima: list[Curvature], errors: Uncertainty) -> str:
    """Name the parameters in which maxima nearly as high as the best differ from it."""
    best, spread = optima[0], np.sqrt(np.diag(errors.sampling))
    known = spread > 0
    ratio = np.mean(np.diag(errors.bread_inverse)[known] / spread[known] ** 2) if known.any() else 1
    rivals = [shape for shape in optima[1:] if ratio * (best.value - shape.value) < _RIVAL]
    if not rivals:
        return ""
    apart = ~(np.abs(rivals[0].theta - best.theta) <= spread) & (rivals[0].theta != best.theta)
    where = ", ".join(
        f"{n}={v:.4g}" for n, v, a in zip(names, rivals[0].theta, apart, strict=True) if a
    )
    return (
        f"{len(rivals)} rival optimum(s) are nearly as high, the best at "
        f"{where or 'a nearby point'}. The standard errors describe one peak only. See optima, and "
        "rule rivals out with bounds."
    )
