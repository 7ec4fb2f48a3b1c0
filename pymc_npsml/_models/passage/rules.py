"""The grid and the rules of quadrature that a number of substeps stands for."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, hermite_e, legendre
from scipy import special

from ..._arrays import Floats, frozen
from ..simulator import DEFAULT_SUBSTEPS
from .kernels.process import Rules

# With the default substeps. Steps and intervals are those of the coarser of the two meshes.
_STEPS = 32
_INTERVALS = 16
_REACH = 4.0  # standard deviations, beyond which a path returns with a probability of 6e-5
_STARTS = 12
_DELAYS = 20
_DRIFTS_ON_EACH_SIDE = 2
_STARTS_ON_EACH_SIDE = 1
_MOST_ON_EACH_SIDE = 8
_LEAST_SCALE = 0.2  # a table's slopes take five times

# The tanh-sinh rule, which bears a noise that vanishes at the end of the support.
_TANH_SINH_STEP = 1 / 8
_TANH_SINH_REACH = 3.0

_MIDPOINT = frozen([[0.5], [1.0]])


class Needs(NamedTuple):
    """What a model calls for. ``is_conjugate``: its log density is a parabola in the drift."""

    noise_varies: bool
    is_conjugate: bool
    drift_varies: bool
    start_varies: bool
    delay_varies: bool


@functools.cache
def make_rules(needs: Needs, substeps: int) -> Rules:
    """Return the rules. All of them grow with the substeps, so that one check covers them all."""
    scale = max(substeps / DEFAULT_SUBSTEPS, _LEAST_SCALE)

    def symmetric(on_each_side: int) -> int:
        return 2 * min(math.ceil(scale * on_each_side), _MOST_ON_EACH_SIDE) + 1

    nodes = (1 - np.cos(np.linspace(0, np.pi, 2 * math.ceil(scale * _INTERVALS) + 1))) / 2
    n_drifts = 3 if needs.is_conjugate else symmetric(_DRIFTS_ON_EACH_SIDE)
    starts = _uniform_rule(math.ceil(scale * _STARTS)) if needs.start_varies else _MIDPOINT
    solved = chebyshev.chebpts1(symmetric(_STARTS_ON_EACH_SIDE) if needs.start_varies else 1)
    return Rules(
        n_steps=2 * math.ceil(scale * _STEPS),
        reach=_REACH * math.sqrt(max(scale, 1.0)),
        nodes=frozen(nodes),
        lengths=_tanh_sinh_rule() if needs.noise_varies else _MIDPOINT,
        drifts=_normal_rule(n_drifts if needs.drift_varies else 1),
        solved_starts=frozen((solved + 1) / 2),
        to_starts=_interpolation(solved, 2 * starts[0] - 1),
        starts=starts,
        delays=_uniform_rule(math.ceil(scale * _DELAYS)) if needs.delay_varies else _MIDPOINT,
    )


def _uniform_rule(n: int) -> Floats:
    nodes, weights = legendre.leggauss(n)
    return frozen([(nodes + 1) / 2, weights / 2])


def _normal_rule(n: int) -> Floats:
    nodes, weights = hermite_e.hermegauss(n)
    return frozen([nodes, weights / weights.sum()])


def _tanh_sinh_rule() -> Floats:
    x = np.arange(-_TANH_SINH_REACH, _TANH_SINH_REACH + _TANH_SINH_STEP / 2, _TANH_SINH_STEP)
    logits = np.pi * np.sinh(x)
    weights = np.cosh(x) * special.expit(logits) * special.expit(-logits)
    return frozen([special.expit(logits), weights / weights.sum()])


def _interpolation(known: Floats, wanted: Floats) -> Floats:
    """Return the matrix from a polynomial's values at some points to those at others."""
    degree = known.size - 1
    to_coefficients = np.linalg.inv(chebyshev.chebvander(known, degree))
    return frozen(chebyshev.chebvander(wanted, degree) @ to_coefficients)
