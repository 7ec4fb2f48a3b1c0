"""The Euler scheme of a jump-diffusion, for many paths at once.

Over a substep of length ``h``, a state ``u`` moves to::

    u + drift h + B sqrt(h) z + jumps

``integrate`` is the loop over substeps. Simulated data, simulated paths and the likelihood's draws
each hand it their own source of ``z`` and of the jumps. The likelihood of a scalar diffusion
without jumps has a faster loop, ``fused``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats, Ints, frozen
from .._compile.interface import FunctionPointer
from .._compile.jit import allocating, call_model, kernel, scalar
from .supports import reflect
from .vectors import fill


class Dynamics(NamedTuple):
    """A jump-diffusion.

    ``coefficients`` writes the drift, then the diffusion, then the intensity if there are jumps.
    ``loading[j, k]`` is the row of its output that holds ``B[j, k]``, or -1 for a zero. Component j
    is reflected at ``barriers[j]``, if there is such a row. ``fused``, if it has an address, takes
    a whole substep with the model in it.
    """

    coefficients: FunctionPointer
    jump_size: FunctionPointer
    fused: FunctionPointer
    n_coefficients: int
    n_jump_shocks: int
    loading: Ints
    barriers: Floats
    substeps: int
    usual_dt: float


# For a model in discrete time. Its plan then has a diffusion's type, and one kernel serves both.
NO_DYNAMICS = Dynamics(
    coefficients=FunctionPointer(),
    jump_size=FunctionPointer(),
    fused=FunctionPointer(),
    n_coefficients=0,
    n_jump_shocks=0,
    loading=frozen(np.empty((0, 1)), np.int64),
    barriers=frozen(np.empty((0, 2))),
    substeps=1,
    usual_dt=1.0,
)


class Substeps(NamedTuple):
    """``n`` substeps of length ``h``, for paths that may all have the ``same_start``.

    The clock begins at ``start`` and advances by ``tick``, which is 0 during a burn-in.
    """

    n: int
    h: float
    start: float
    tick: float
    same_start: bool


class Paths(NamedTuple):
    """The ``(components, paths)`` state, and the model's coefficients there.

    Those are for the substep that starts at ``time[0]`` and lasts ``time[1]``.

    ``B[j, k]`` is the row ``loads[loading[j, k]]``. The loads are the coefficients themselves,
    unless a source of shocks supplies another root of ``B B'``. Paths that are guided to
    ``targets`` take those along when they are reflected.
    """

    state: Floats
    time: Floats
    coefficients: Floats
    loads: Floats
    loading: Ints
    barriers: Floats
    targets: Floats


class Shocks(NamedTuple):
    """A substep's Brownian shocks: a row of ``z`` for each. A kernel cannot return a bare view."""

    z: Floats


@allocating
def make_paths(dynamics: Dynamics, state: Floats) -> Paths:
    """Allocate the working memory around a state. The last row of the coefficients stays zero."""
    coefficients = np.zeros((dynamics.n_coefficients + 1, state.shape[1]))
    barriers = dynamics.barriers
    return Paths(
        state, np.zeros(2), coefficients, coefficients, dynamics.loading, barriers, state[:0]
    )


@scalar
def count_substeps(dynamics: Dynamics, elapsed: float, longest_span: int) -> int:
    """Return an interval's substeps: the usual number for each usual step that it spans."""
    span = int(min(elapsed / dynamics.usual_dt + 0.5, longest_span))
    return max(span, 1) * dynamics.substeps


@scalar
def set_time(time: Floats, substeps: Substeps, k: int) -> None:
    """Write the start and the length of substep k, as the coefficients read them."""
    time[0] = substeps.start + k * substeps.tick
    time[1] = substeps.tick


@scalar
def intensity_row(dynamics: Dynamics) -> int:
    """Return the row of the coefficients that holds the intensity of jumps."""
    return dynamics.n_coefficients - 1


@scalar
def euler_step(u: float, drift: float, h: float, noise: float) -> float:
    """Return one component's next value. ``noise`` is its part of ``B sqrt(h) z``."""
    return u + (drift * h + noise)


@kernel
def integrate(
    dynamics: Dynamics, paths: Paths, theta: Floats, substeps: Substeps, perturb: Any, source: Any
) -> None:
    """Advance the paths over some substeps.

    ``perturb(source, dynamics, paths, theta, substeps, k)`` adds substep k's jumps to the state,
    and returns its ``Shocks``.
    """
    for k in range(substeps.n):
        set_time(paths.time, substeps, k)
        _find_coefficients(dynamics, paths, theta, k == 0 and substeps.same_start)
        shocks = perturb(source, dynamics, paths, theta, substeps, k)
        _diffuse(paths, shocks.z, substeps.h)
        for j in range(len(paths.barriers)):
            lower, upper = paths.barriers[j]
            if len(paths.targets):
                _mirror_targets(paths.state[j], paths.targets[j], lower, upper)
            reflect(paths.state[j], lower, upper)


@kernel
def _mirror_targets(state: Floats, targets: Floats, lower: float, upper: float) -> None:
    for i in range(state.size):
        is_below = state[i] < lower
        target = 2 * lower - targets[i] if is_below else targets[i]
        is_above = (2 * lower - state[i] if is_below else state[i]) > upper
        targets[i] = 2 * upper - target if is_above else target


@kernel
def _find_coefficients(dynamics: Dynamics, paths: Paths, theta: Floats, all_alike: bool) -> None:
    n = 1 if all_alike else paths.state.shape[1]
    call_model(dynamics.coefficients, theta, paths.time, paths.state, n, paths.coefficients)
    if all_alike:
        for row in range(dynamics.n_coefficients):
            fill(paths.coefficients[row], paths.coefficients[row, 0])


@kernel
def _diffuse(paths: Paths, shocks: Floats, h: float) -> None:
    root = math.sqrt(h)
    for j in range(len(paths.state)):
        u = paths.state[j]
        drift = paths.coefficients[j]
        load = paths.loads[paths.loading[j, 0]]
        z = shocks[0]
        for i in range(u.size):
            u[i] = euler_step(u[i], drift[i], h, load[i] * root * z[i])
        for k in range(1, paths.loading.shape[1]):
            if paths.loading[j, k] < 0:
                continue
            load = paths.loads[paths.loading[j, k]]
            z = shocks[k]
            for i in range(u.size):
                u[i] += load[i] * root * z[i]
