"""Guide the particles toward the row that they must explain.

A particle is a point ``xi`` of standard normals: those of its old state, and those of its shocks
that are not solved for. Blind points would miss a row that says much about them, such as an
outlier, the first row after a diffuse start, or a large count. So most points are drawn from
Laplace's approximation to their posterior, ``xi = centre + root eta``, and weighted back. For a
linear Gaussian model that approximation is exact, and so is the filter.

Newton's method finds the mode. Its steps fade out as they get short, and its line search takes an
average, so that the guide is continuous in the parameters. It takes the map for a normal one,
since the ripples of its quantile functions would mislead it, and the result is mapped back.

The other particles stay blind, and take over wherever the guide is thin, as at a second mode.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, kernel, scalar
from ...._numerics.normal import softplus
from ...._numerics.vectors import add_scaled, copy, dot, fill, scale, smoothstep
from .directions import Axes, is_free, rotate
from .observation import Draws, Row, weigh
from .plan import Particles, Process, Roles
from .quantile_map import QuantileMap, normal_score, redraw_normal
from .step import Step

_STEP = 0.5  # of the differences, in the guide's standard deviations: wide enough to span a kink
# Of the curvature, so that the guide gets at most twice as wide as it was, or as the prior is.
_LEAST_PIVOT = 0.25
_MOST_ITERATIONS = 30
_PATIENCE = 6  # iterations, after which the steps shrink, so that one that circles is not chaotic
_FADING = 0.7
_SPAN = 1.5  # standard deviations of the guide, over which a quantile function's slope is taken
# Sizes of an update, in the guide's standard deviations: under the first it is the last one, and
# over the second it gets a line search. Each takes full effect at twice that size.
_SETTLED = 0.5
_LONG = 1.5
# The line search tries these many multiples of Newton's step: from the first down, by the ratio.
N_LENGTHS = 16
_LONGEST = 9.0
_LENGTH_RATIO = 3.0
_SHARPNESS = 16  # the power of a length's gain that is its weight
# The blind particles take over where the guide's density falls to this share of the prior's.
_DEFENCE = 0.01


class Guide(NamedTuple):
    """The guide, in the first ``size[0]`` of the ``free`` rows of the points.

    ``root`` is upper triangular. The rest is working memory.
    """

    free: Ints
    size: Ints
    centre: Floats
    root: Floats
    curvature: Floats
    slope: Floats
    move: Floats
    eta: Floats
    points: Floats


@scalar
def count_probes(size: int) -> int:
    """Return how many points give the slope and the curvature in this many dimensions."""
    return max(1 + size * (size + 3) // 2, N_LENGTHS)


@allocating
def make_guide(most: int, n: int) -> Guide:
    """Allocate for this many rows of points, and n probes."""
    return Guide(
        free=np.empty(most, np.int64),
        size=np.zeros(1, np.int64),
        centre=np.empty(most),
        root=np.empty((most, most)),
        curvature=np.empty((most, most)),
        slope=np.empty(most),
        move=np.empty(most),
        eta=np.empty((most, n)),
        points=np.zeros((most, n)),
    )


@kernel
def reset_guide(guide: Guide, law: QuantileMap, roles: Roles, row: Row) -> int:
    """List the coordinates that matter, make the guide their prior, and return their number."""
    c = law.mean.size
    size = 0
    for j in range(guide.free.size):
        if law.factor[j, j] != 0.0 if j < c else is_free(roles, row, j - c):
            guide.free[size] = j
            size += 1
    guide.size[0] = size
    for a in range(size):
        guide.centre[a] = 0.0
        fill(guide.root[a], 0.0)
        guide.root[a, a] = 1.0
    return size


@kernel
def place(
    process: Process,
    roles: Roles,
    row: Row,
    axes: Axes,
    points: Floats,
    n: int,
    draws: Draws,
) -> None:
    """Give n draws the shocks of these points, apart from those that are solved for."""
    normals = points[process.model.n_carried :]
    if row.counts[0]:
        rotate(roles, row, axes, normals, n, draws.solver.base)
    else:
        for j in range(len(draws.batch.z)):
            copy(draws.batch.z[j], normals[j, :n])


class Target(NamedTuple):
    """All that gives a point its weight."""

    process: Process
    roles: Roles
    step: Step
    row: Row
    axes: Axes
    law: QuantileMap


@kernel
def _log_posterior(target: Target, guide: Guide, draws: Draws, n: int) -> None:
    """Write the log posterior at the first n of the guide's ``eta`` to the draws' log weights."""
    process, roles, step, row, axes, law = target
    size = guide.size[0]
    log_weight = draws.log_weight[:n]
    fill(log_weight, 0.0)
    for a in range(size):
        own = guide.points[guide.free[a], :n]
        fill(own, guide.centre[a])
        for b in range(a, size):
            add_scaled(own, guide.eta[b, :n], guide.root[a, b])
        for i in range(n):
            log_weight[i] -= 0.5 * own[i] * own[i]
    redraw_normal(law, guide.points, n, draws.batch.inputs)
    place(process, roles, row, axes, guide.points, n, draws)
    weigh(process, roles, step, row, draws, n)


@kernel
def fit_guide(target: Target, guide: Guide, probes: Draws) -> None:
    """Move a guide that has been reset to the posterior. Where a probe fails, it stays as it is."""
    size = guide.size[0]
    for j in range(len(guide.points)):
        fill(guide.points[j], 0.0)
    gate = 1.0
    for iteration in range(_MOST_ITERATIONS):
        _set_probes(guide.eta, size)
        _log_posterior(target, guide, probes, count_probes(size))
        if not _differentiate(probes.log_weight, gate, guide):
            break
        stretch = _factorise(guide)
        length = _newton_move(guide)
        search = smoothstep(length / _LONG - 1.0)
        multiple = 1.0 + search * (_line_search(target, guide, probes) - 1.0) if search else 1.0
        _update(guide, multiple)
        gate *= smoothstep((length + stretch) / _SETTLED - 1.0)
        gate *= _FADING if iteration >= _PATIENCE else 1.0
        if not gate:
            break
    _follow_quantiles(target.law, guide)


@kernel
def _follow_quantiles(law: QuantileMap, guide: Guide) -> None:
    """Move the guide to the points at which the map has the states that a normal one would."""
    size = guide.size[0]
    for a in range(size):
        if guide.free[a] < law.mean.size:
            root = guide.root[a, :size]
            span = _SPAN * math.sqrt(dot(root, root))
            low = normal_score(law.quantiles[guide.free[a]], guide.centre[a] - span)
            high = normal_score(law.quantiles[guide.free[a]], guide.centre[a] + span)
            if high > low:
                guide.centre[a] = (low + high) / 2
                scale(root, (high - low) / (2 * span))


@kernel
def _set_probes(eta: Floats, size: int) -> None:
    """Lay out the centre; a step each way along each axis; and a step along each pair."""
    for a in range(size):
        fill(eta[a], 0.0)
    pair = 1 + 2 * size
    for a in range(size):
        eta[a, 1 + 2 * a] = _STEP
        eta[a, 2 + 2 * a] = -_STEP
        for b in range(a):
            eta[a, pair] = _STEP
            eta[b, pair] = _STEP
            pair += 1


@kernel
def _differentiate(values: Floats, gate: float, guide: Guide) -> bool:
    """Write the slope and the negative Hessian, drawn toward those of no update by the gate."""
    size = guide.size[0]
    for i in range(1 + size * (size + 3) // 2):
        if not math.isfinite(values[i]):
            return False
    pair = 1 + 2 * size
    for a in range(size):
        ahead = values[1 + 2 * a] - values[0]
        behind = values[2 + 2 * a] - values[0]
        guide.slope[a] = gate * (ahead - behind) / (2 * _STEP)
        guide.curvature[a, a] = 1.0 - gate - gate * (ahead + behind) / _STEP**2
        for b in range(a):
            twist = (values[pair] - values[1 + 2 * b]) - ahead
            guide.curvature[a, b] = -gate * twist / _STEP**2
            pair += 1
    return True


@kernel
def _factorise(guide: Guide) -> float:
    """Overwrite the curvature's lower triangle by its Cholesky factor, with floors on pivots.

    Return how far that is from the identity.
    """
    matrix = guide.curvature
    stretch = 0.0
    for b in range(guide.size[0]):
        squared_width = 0.0
        for a in range(b + 1):
            squared_width += guide.root[a, b] ** 2
        floor = _LEAST_PIVOT * max(squared_width, 1.0)
        found = max(matrix[b, b] - dot(matrix[b, :b], matrix[b, :b]), 0.0)
        # A parabola joins the floor to the pivot, with no kink.
        pivot = floor + found**2 / (4 * floor) if found < 2 * floor else found
        matrix[b, b] = math.sqrt(pivot)
        stretch += (matrix[b, b] - 1.0) ** 2 / matrix[b, b]
        for a in range(b + 1, guide.size[0]):
            # Where the posterior is not concave, its twists would only compound.
            twist = (matrix[a, b] - dot(matrix[a, :b], matrix[b, :b])) * found / pivot
            matrix[a, b] = twist / matrix[b, b]
            stretch += matrix[a, b] ** 2
    return math.sqrt(stretch)


@kernel
def _newton_move(guide: Guide) -> float:
    """Write Newton's step in ``eta``; return its length in the new standard deviations."""
    size = guide.size[0]
    factor = guide.curvature
    move = guide.move[:size]
    for a in range(size):
        move[a] = (guide.slope[a] - dot(factor[a, :a], move[:a])) / factor[a, a]
    length = math.sqrt(dot(move, move))
    for a in range(size - 1, -1, -1):
        move[a] /= factor[a, a]
        add_scaled(move, factor[a, :a], -move[a])
    return length


@kernel
def _line_search(target: Target, guide: Guide, probes: Draws) -> float:
    """Return an average of the move's multiples that gain the most. The last one tried is 0."""
    for a in range(guide.size[0]):
        multiple = _LONGEST
        for i in range(N_LENGTHS):
            guide.eta[a, i] = multiple * guide.move[a] if i < N_LENGTHS - 1 else 0.0
            multiple /= _LENGTH_RATIO
    _log_posterior(target, guide, probes, N_LENGTHS)
    gains = probes.log_weight[:N_LENGTHS]
    best = 0.0
    for i in range(N_LENGTHS):
        gain = gains[i] - gains[-1]
        gains[i] = gain if 0.0 < gain < math.inf else 0.0
        best = max(best, gains[i])
    if not best:
        return 0.0
    weighted = 0.0
    weights = 0.0
    multiple = _LONGEST
    for gain in gains:
        weight = (gain / best) ** _SHARPNESS
        weighted += weight * multiple
        weights += weight
        multiple /= _LENGTH_RATIO
    return weighted / weights


@kernel
def _update(guide: Guide, multiple: float) -> None:
    """Move the centre, and divide the root by the transpose of the curvature's factor."""
    size = guide.size[0]
    factor = guide.curvature
    for a in range(size):
        root = guide.root[a, :size]
        guide.centre[a] += multiple * dot(root, guide.move[:size])
        for b in range(a, size):
            root[b] = (root[b] - dot(root[:b], factor[b, :b])) / factor[b, b]


@kernel
def steer(
    guide: Guide, particles: Particles, points: Floats, log_weight: Floats, work: Floats
) -> None:
    """Move the first points by the guide, and weight them and the blind ones as one mixture.

    ``work`` has a row for each of the guide's dimensions, and one more.
    """
    size = guide.size[0]
    n_guided = particles.n_guided
    n_jumpless = particles.n_jumpless
    log_ratio = work[-1, :n_jumpless]  # of the guide's density to the prior's
    log_volume = 0.0
    for a in range(size):
        log_volume += math.log(guide.root[a, a])
    fill(log_ratio, -log_volume)
    for a in range(size):
        copy(work[a], points[guide.free[a], :n_jumpless])
    for a in range(size - 1, -1, -1):
        xi = points[guide.free[a], :n_jumpless]
        guided = xi[:n_guided]
        fill(guided, guide.centre[a])
        for b in range(a, size):
            add_scaled(guided, work[b, :n_guided], guide.root[a, b])
        blind = work[a, n_guided:n_jumpless]
        for b in range(a + 1, size):
            add_scaled(blind, work[b, n_guided:n_jumpless], -guide.root[a, b])
        for i in range(blind.size):
            blind[i] = (blind[i] - guide.centre[a]) / guide.root[a, a]
        eta = work[a]
        for i in range(n_jumpless):
            log_ratio[i] += 0.5 * (xi[i] * xi[i] - eta[i] * eta[i])
    log_odds = -math.log(_DEFENCE)
    for i in range(n_jumpless):
        log_weight[i] += (log_odds if i < n_guided else 0.0) - softplus(log_ratio[i] + log_odds)
