"""Choose the directions along which a row is solved for.

They start as the gradients of its columns in the shocks, at one typical state. They are then turned
so as not to move the state, where that leaves them enough effect on the columns. A model is most
often affine along such a direction: it is the measurement noise, whichever way the user has mixed
the shocks. As that noise vanishes, the turn fades, and the state's own shocks are solved for.

Any directions with unique roots give the same likelihood, and differ only in its simulation error.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats
from ...._compile.jit import allocating, kernel
from ...._models.kernels.state_space import next_state_row
from ...._numerics.vectors import add_scaled, dot, fill, scale, smoothstep
from .observation import Row
from .plan import Process, Roles
from .step import Batch, Step, simulate

_STEP = 1e-3  # short, so that a direction which leaves the state alone is found to nine digits
# The share of a component's variance that the row leaves open: from which the directions turn away
# from it, and at which they have done so. The latter is a correlation of 0.98.
_LEAST_OPEN = 0.004
_OPEN = 0.04
_NEW = 1e-3  # of a gradient's length: with less beyond the earlier ones, it is rounding


class Axes(NamedTuple):
    """``rotation`` takes the pivots' axes to the row's directions, and the other axes along.

    ``slopes`` has the next state's gradients, ``noise`` their lengths, and ``avoided`` the weights
    of the turns away from them.
    """

    rotation: Floats
    slopes: Floats
    noise: Floats
    avoided: Floats
    mirror: Floats


@allocating
def make_axes(process: Process) -> Axes:
    """Allocate the axes."""
    k = process.model.n_shocks
    d = process.model.n_states
    return Axes(np.empty((k, k)), np.empty((d, k)), np.zeros(d), np.empty(d), np.empty(k))


@kernel
def find_directions(
    process: Process, roles: Roles, step: Step, batch: Batch, row: Row, axes: Axes
) -> None:
    """Set the row's directions and the axes. All of the batch's draws have one typical state."""
    k = process.model.n_shocks
    fill(axes.noise, 0.0)
    solved = row.solved[: row.counts[0]]
    if not solved.size:
        return
    for j in range(k):
        fill(axes.rotation[j], 0.0)
        axes.rotation[j, j] = 1.0
    for j in range(k):
        fill(batch.z[j], 0.0)
        batch.z[j, 2 * j] = _STEP
        batch.z[j, 2 * j + 1] = -_STEP
    simulate(process, batch, step, 2 * k)

    directions = row.equations.directions
    for c in solved:
        _write_gradient(batch.results[c], directions[c])
        for j in range(k):
            directions[c, j] = directions[c, j] if roles.solvable[j] else 0.0
    _orthonormalise(roles, row)
    for component in range(len(axes.slopes)):
        slopes = axes.slopes[component]
        _write_gradient(batch.inputs[next_state_row(process.model) + component], slopes)
        axes.noise[component] = math.sqrt(dot(slopes, slopes))
        for j in range(k):
            slopes[j] = slopes[j] if roles.solvable[j] else 0.0
        _turn_away(component, roles, row, axes)
    for c in solved:
        _rotate_onto(directions[c], roles.pivots[c], axes)


@kernel
def _write_gradient(values: Floats, out: Floats) -> None:
    for j in range(out.size):
        out[j] = (values[2 * j] - values[2 * j + 1]) / (2 * _STEP)


@kernel
def _normalise(vector: Floats) -> float:
    """Give a vector a length of one, if it has any; return the length that it had."""
    length = math.sqrt(dot(vector, vector))
    if 0.0 < length < math.inf:
        scale(vector, 1.0 / length)
        return length
    fill(vector, 0.0)
    return 0.0


@kernel
def _orthonormalise(roles: Roles, row: Row) -> None:
    """Apply Gram and Schmidt's process. A column that nothing moves takes its pivot's axis."""
    directions = row.equations.directions
    for a in range(row.counts[0]):
        c = row.solved[a]
        own = directions[c]
        for attempt in range(own.size + 1):
            _normalise(own)
            for earlier in row.solved[:a]:
                add_scaled(own, directions[earlier], -dot(own, directions[earlier]))
            if _normalise(own) > _NEW**4:
                break
            fill(own, 0.0)
            own[(roles.pivots[c] + attempt) % own.size] = 1.0


@kernel
def _turn_away(component: int, roles: Roles, row: Row, axes: Axes) -> None:
    """Turn the directions to right angles with a component's gradient, as far as is sound."""
    directions = row.equations.directions
    solved = row.solved[: row.counts[0]]
    own = axes.slopes[component]
    _normalise(own)
    for earlier in range(component):
        other = axes.slopes[earlier]
        add_scaled(own, other, -axes.avoided[earlier] * dot(own, other))
    is_new = smoothstep(_normalise(own) / _NEW - 1.0)
    open_share = 1.0
    for c in solved:
        open_share -= dot(own, directions[c]) ** 2
    weight = is_new * smoothstep((open_share - _LEAST_OPEN) / (_OPEN - _LEAST_OPEN))
    axes.avoided[component] = weight
    if weight:
        for c in solved:
            add_scaled(directions[c], own, -weight * dot(own, directions[c]))
        _orthonormalise(roles, row)


@kernel
def _rotate_onto(direction: Floats, pivot: int, axes: Axes) -> None:
    """Add Householder's reflection that takes a pivot's axis to a direction, or its opposite."""
    mirror = axes.mirror
    fill(mirror, 0.0)
    for j in range(mirror.size):
        add_scaled(mirror, axes.rotation[j], direction[j])
    mirror[pivot] += math.copysign(1.0, mirror[pivot])
    _normalise(mirror)
    for j in range(mirror.size):
        add_scaled(axes.rotation[j], mirror, -2.0 * dot(axes.rotation[j], mirror))


@kernel
def rotate(roles: Roles, row: Row, axes: Axes, normals: Floats, n: int, out: Floats) -> None:
    """Write the shocks' part at right angles to the row's directions, from n draws of normals."""
    for j in range(len(out)):
        fill(out[j, :n], 0.0)
    for axis in range(len(out)):
        if not _is_pivot(roles, row, axis):
            for j in range(len(out)):
                if axes.rotation[j, axis]:
                    add_scaled(out[j], normals[axis, :n], axes.rotation[j, axis])


@kernel
def is_free(roles: Roles, row: Row, axis: int) -> bool:
    """Return whether a shock's axis has an effect, and is not solved for."""
    return bool(row.free[axis]) and not _is_pivot(roles, row, axis)


@kernel
def _is_pivot(roles: Roles, row: Row, axis: int) -> bool:
    count = 0
    for c in row.solved[: row.counts[0]]:
        count += roles.pivots[c] == axis
    return count > 0
