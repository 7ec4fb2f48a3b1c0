"""A polynomial on an ellipsoid around a likelihood's peak, which falls away outside it.

A box would not do. In several correlated parameters, nearly all of it is far from the peak, and a
polynomial runs wild there.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints
from ..._compile.jit import entry, kernel
from ..._numerics.normal import softplus
from ..._numerics.sieve import Sieve, series
from ..._numerics.supports import constrain, unconstrain
from ..._numerics.vectors import dot

TRUSTED = 0.9  # the radius within which the surface is the polynomial itself


class Chart(NamedTuple):
    """A map that takes the ellipsoid to the unit ball.

    Each of the ``free`` parameters goes on the log or logit scale of its row of ``poles``, which
    lie beyond its bounds. The departures from the ``centre`` are then whitened.
    """

    free: Ints
    poles: Floats
    centre: Floats
    whitening: Floats


class Peak(NamedTuple):
    """A surface: its ``level`` near the top, and a sieve on the ball for the fall from there."""

    chart: Chart
    sieve: Sieve
    coefficients: Floats
    level: float


@entry
def on_scales(poles: Floats, points: Floats, inverse: bool) -> Floats:
    """Return ``(n, free parameters)`` points on the scales of their poles, or back from those."""
    columns = points.T.copy()
    for j in range(len(poles)):
        if inverse:
            constrain(columns[j], poles[j, 0], poles[j, 1])
        else:
            unconstrain(columns[j], poles[j, 0], poles[j, 1])
    return columns.T.copy()


@kernel
def _to_ball(chart: Chart, theta: Floats, scaled: Floats, out: Floats) -> None:
    for j in range(scaled.size):
        scaled[j] = theta[chart.free[j]]
        unconstrain(scaled[j : j + 1], chart.poles[j, 0], chart.poles[j, 1])
        scaled[j] -= chart.centre[j]
    for j in range(scaled.size):
        out[j] = dot(chart.whitening[j], scaled)


@entry
def evaluate_peak(peak: Peak, points: Floats) -> Floats:
    """Return the height at each row of ``(n, parameters)`` points.

    Outside the ball, the fall at its edge grows in proportion to the distance. That leaves tails
    that are heavy for a likelihood, as reweighting needs.
    """
    q = peak.chart.free.size
    scaled = np.empty(q)
    place = np.empty(q)
    functions = np.empty((q, len(peak.sieve.mixing)))
    out = np.empty(len(points))
    for i in range(len(points)):
        _to_ball(peak.chart, points[i], scaled, place)
        radius = math.sqrt(dot(place, place))
        stretch = 1.0
        if radius > TRUSTED:
            margin = 1.0 - TRUSTED
            stretch = radius / (TRUSTED + margin * math.tanh((radius - TRUSTED) / margin))
            for j in range(q):
                place[j] /= stretch
        height = series(peak.sieve, peak.coefficients, place, functions)
        out[i] = peak.level + height - softplus(-height) * (stretch - 1.0)
    return out
