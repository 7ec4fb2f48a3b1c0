"""scipy's local searches, in units that suit them. Their results are judged elsewhere."""

import numpy as np
from scipy import optimize

from .._arrays import Floats
from .problem import Problem

# L-BFGS-B runs in short rounds, since the parameters' scales change on the way from a far start.
_MOST_ROUNDS = 20
_ITERATIONS = 25  # in a round; its memory holds them all
_EVALUATIONS = 3 * _ITERATIONS
_RELATIVE_GAIN = 1e-4  # at which a round near the maximum ends
_SETTLED_GAIN = 1.0  # a round that ended by itself and gained less than this is the last
_TOWARD_BOUND = 0.9  # the share of the way that a round may go: many models fail or go flat there
_LARGEST_UNIT = 1e3  # times a parameter's size, so that one with almost no effect stays in reach
_HOPELESS = 1e6  # a loss of this many times the value counts as no value at all

_SIMPLEX_EVALUATIONS = 100  # for each dimension
_WORST = -1e300  # in place of minus infinity, which a simplex cannot average


def quasi_newton(
    problem: Problem, theta: Floats, tolerance: float, rounds: int = _MOST_ROUNDS, far: bool = False
) -> Floats:
    """Run L-BFGS-B in rounds, each in units of the scores, until one gains under ``tolerance``.

    A search that starts ``far`` away must not take a small gain for the top.
    """
    for _ in range(rounds):
        theta, gain, settled = _one_round(problem, theta, tolerance, far)
        if gain < tolerance or (settled and gain < _SETTLED_GAIN):
            break
    return theta


def _units(problem: Problem, origin: Floats, root: Floats) -> Floats:
    """Return about a standard error for each parameter; 0 for one without any effect."""
    lengths = np.linalg.norm(root, axis=0)
    units = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    largest = np.where(origin == 0, np.inf, _LARGEST_UNIT * np.abs(origin) + units.min())
    return np.asarray(np.minimum(units, np.minimum(problem.upper - problem.lower, largest)))


def _one_round(
    problem: Problem, origin: Floats, tolerance: float, far: bool
) -> tuple[Floats, float, bool]:
    """Return the best point that was seen, its gain, and whether the round ended by itself."""
    first = problem.linearise(origin)
    units = _units(problem, origin, first.root)
    best = origin
    best_gain = 0.0

    def loss(z: Floats) -> tuple[float, Floats]:
        nonlocal best, best_gain
        theta = np.clip(origin + units * z, problem.lower, problem.upper)
        here = problem.linearise(theta) if z.any() else first
        gain = here.value - first.value
        if not gain > -_HOPELESS * (1 + abs(first.value)):
            # L-BFGS-B gives up at an infinite loss. A moderate one makes it shorten the step.
            return 1.0 + best_gain + float(np.abs(z).sum()), np.zeros_like(z)
        if gain > best_gain:
            best = theta
            best_gain = gain
        return -gain, -here.gradient * units

    with np.errstate(all="ignore"):  # a held parameter has no room and no unit
        box = _TOWARD_BOUND * (np.array([problem.lower, problem.upper]) - origin) / units
    box = np.nan_to_num(box, posinf=np.inf, neginf=-np.inf)
    options = {
        "maxiter": _ITERATIONS,
        "maxfun": _EVALUATIONS,
        "maxcor": _ITERATIONS,
        "ftol": 0.0 if far else _RELATIVE_GAIN,
        "gtol": tolerance,
    }
    result = optimize.minimize(
        loss, np.zeros(origin.size), jac=True, method="L-BFGS-B", bounds=box.T, options=options
    )
    return best, best_gain, result.nit < _ITERATIONS


def nelder_mead(problem: Problem, theta: Floats, axes: Floats, tolerance: float) -> Floats:
    """Run the search that needs no gradient, from a simplex along the columns of ``axes``."""
    k = axes.shape[1]
    if not k:
        return theta

    def loss(z: Floats) -> float:
        return -max(problem.value(theta + axes @ z), _WORST)

    options = {
        "initial_simplex": np.vstack([np.zeros(k), np.eye(k)]),
        "xatol": tolerance,
        "fatol": np.inf,  # across a jump, values never agree
        "maxfev": _SIMPLEX_EVALUATIONS * k,
    }
    result = optimize.minimize(loss, np.zeros(k), method="Nelder-Mead", options=options)
    found: Floats = theta + axes @ result.x
    return found
