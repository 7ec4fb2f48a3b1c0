"""The curvature on which a covariance rests, checked against the criterion's actual fall.

Short second differences see every ripple and kink. And a maximum tends to sit on a ripple, which
makes standard errors too small. The matrices here are along the axes of a ``Curvature``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._arrays import Floats
from .._criterion.core import Criterion
from .._criterion.least_squares import LeastSquares
from .._criterion.protocols import FullLikelihood, Reseedable
from .._optimize.curvature import Curvature, relative_falls, with_information_of
from .._optimize.problem import Problem
from .request import BOTH_CURVATURES, Request
from .simulation_error import OtherShocks

_SAME = 1.25  # the ratio within which two curvatures agree: 12% in a standard error
_ROUGHLY_SAME = 1.6  # and 26%
# Steps in standard errors. A smooth function has the same curvature over the first as over the
# shortest. The others span ripples.
_MIDDLE_STEP = 0.15
_WIDE_STEPS = (0.6, 1.2)
# Small samples of accumulators that were a third off had two standard errors this many times apart,
# or an estimate within this many of a bound.
_FAR_APART = 2.0
_NEAR_BOUND = 2.5


class Bread(NamedTuple):
    """A negative Hessian, the ``method`` that it makes the covariance one of, and any doubt."""

    matrix: Floats
    method: str
    doubt: str | None = None


def choose_bread(
    criterion: Criterion, others: OtherShocks, optimum: Curvature, request: Request
) -> Bread:
    """Return the curvature that describes the criterion over a standard error."""
    outer_product = np.eye(optimum.axes.shape[1])
    if isinstance(criterion, LeastSquares) or request.method == "outer product":
        return Bread(outer_product, request.method)
    bread = Bread(optimum.information, request.method)
    if isinstance(criterion, Reseedable) and criterion.curvature_is_noisy:
        other = with_information_of(Problem(others.first), optimum)
        if other.concave and (request.firm or _agree(other, optimum, _SAME)):
            bread = Bread((optimum.information + other.information) / 2, request.method)
        elif not request.firm:
            return _across_noise(criterion, others, optimum)
    problem = Problem(criterion)
    if not isinstance(criterion, FullLikelihood) or problem.is_discontinuous:
        return bread  # whose steps are wide already
    falls = relative_falls(problem, optimum)
    if _are_near_one(falls, _SAME) or _is_smooth(problem, others, optimum):
        return bread

    wide, wider = (with_information_of(problem, optimum, step) for step in _WIDE_STEPS)
    if _agree(wide, wider, _ROUGHLY_SAME):
        return Bread((wide.information + wider.information) / 2, request.method)
    doubt = (
        f"The standard errors are unreliable: over one of them the log-likelihood falls by "
        f"{falls[np.abs(np.log(np.abs(falls))).argmax()]:.2g} times what its curvature says, and "
        'it is rough. Use conf_int(method="profile") or a bootstrap, or raise n_sim.'
    )
    if request.firm:
        return Bread(wide.information if wide.concave else bread.matrix, request.method, doubt)
    return Bread(outer_product, "outer product", doubt)


def _across_noise(criterion: Criterion, others: OtherShocks, optimum: Curvature) -> Bread:
    """Return the mean of the scores' outer product and a Hessian that spans the ripples.

    Both estimate the information. In small samples the first tends to be too low, and along a
    curved ridge the second too high.
    """
    own, other = (
        with_information_of(Problem(each), optimum, _WIDE_STEPS[0])
        for each in (criterion, others.first)
    )
    wide = replace(own, information=(own.information + other.information) / 2)
    outer_product = np.eye(optimum.axes.shape[1])
    if not wide.concave:
        return Bread(outer_product, "outer product", _describe_hidden("only the scores were used"))
    mean = (wide.information + outer_product) / 2
    by_hessian, by_scores, by_mean = (
        np.sqrt(np.diag(optimum.in_parameters(np.linalg.inv(matrix))))
        for matrix in (wide.information, outer_product, mean)
    )
    # A peak that is far from a parabola has another curvature at its top than across it.
    disagree = np.fmax(by_hessian / by_scores, by_scores / by_hessian) > _FAR_APART
    is_near = Problem(criterion).room(optimum.theta) < _NEAR_BOUND * by_mean
    skewed = ", ".join(np.array(criterion.parameters.names)[disagree | is_near])
    doubt = _describe_hidden(f"the peak may be skewed in {skewed}") if skewed else None
    return Bread(mean, BOTH_CURVATURES, doubt)


def _describe_hidden(aggravation: str) -> str:
    return (
        "The standard errors may be off by a third or more. The draws' noise hides the curvature "
        f'at the maximum, and {aggravation}. Use conf_int(method="profile") or a bootstrap.'
    )


def _is_smooth(problem: Problem, others: OtherShocks, optimum: Curvature) -> bool:
    """Return whether the Hessian is the likelihood's own, which need not be a parabola."""
    half, whole = (with_information_of(problem, optimum, _MIDDLE_STEP / k) for k in (2, 1))
    # Richardson's extrapolation takes off the quartic, which is large on a thin, curved ridge.
    middle = replace(whole, information=(4 * half.information - whole.information) / 3)
    if not (_agree(whole, optimum, _SAME) or _agree(middle, optimum, _SAME)):
        return False
    criterion = others.criterion
    if not isinstance(criterion, Reseedable) or criterion.is_exact:
        return True
    return _agree(with_information_of(Problem(others.first), optimum), optimum, _ROUGHLY_SAME)


def _agree(one: Curvature, other: Curvature, ratio: float) -> bool:
    if not (one.concave and other.concave):
        return False
    return _are_near_one(linalg.eigvalsh(one.information, other.information), ratio)


def _are_near_one(ratios: Floats, limit: float) -> bool:
    return bool(((ratios > 1 / limit) & (ratios < limit)).all())
