"""One step of either kind of model, as a function of standard normals.

A batch's *points* have these rows, of which ``z`` becomes the shocks:

=========  =====================================================================================
``u``      one for each carried input: where it lies in the filtered distribution
``z``      one for each shock. For a diffusion, each Brownian motion's whole move over the step
the rest   a state-space model: its formulas' spares, and one for each column, to draw a lag that
           is missing. A diffusion: the shocks of each substep, of which only the departures from
           their mean count, and then the sum of the jumps' shocks
=========  =====================================================================================

A particle's number of jumps is fixed, and it is weighted by their probability. So the likelihood is
smooth in the intensity, which it would not be if jumps came and went.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, call_model, kernel, scalar
from ...._compile.simd import exp, log
from ...._models.kernels.continuous_time import LONGEST_SPAN
from ...._models.kernels.discrete_time import NORMAL, UNIFORM
from ...._models.kernels.state_space import next_state_row, shock_row
from ...._numerics.euler import (
    Dynamics,
    Paths,
    Shocks,
    Substeps,
    count_substeps,
    integrate,
    intensity_row,
    make_paths,
)
from ...._numerics.normal import (
    hashed_normal,
    hashed_uniform,
    look_up,
    normal_log_odds,
)
from ...._numerics.vectors import add_scaled, copy, copy_rows, fill
from .plan import Process


class Step(NamedTuple):
    """The parameters, a diffusion's substeps, and whether the state ``moves`` or is only seen."""

    theta: Floats
    substeps: Substeps
    moves: bool


class Noise(NamedTuple):
    """What drives a batch of a diffusion besides ``z``, and working memory.

    ``bridges`` has each substep's departures. Jump e belongs to the draw ``owners[e]``, and comes
    in the substep ``at[e]`` with the shocks ``jump_shocks[:, e]``. ``log_weight`` is the log
    density of a draw's jumps.
    """

    bridges: Floats
    shocks: Floats
    owners: Ints
    at: Ints
    jump_shocks: Floats
    jumping: Ints
    jump_inputs: Floats
    jump_sizes: Floats
    log_weight: Floats


class Batch(NamedTuple):
    """Draws of one step. ``inputs`` are as in ``_models.kernels.state_space``.

    But they go on with the rows that are also the ``log_density``, the ``results`` and ``spares``.
    """

    z: Floats
    inputs: Floats
    log_density: Floats
    results: Floats
    spares: Floats
    paths: Paths
    noise: Noise


@scalar
def is_diffusion(process: Process) -> bool:
    """Return whether the model takes Euler steps."""
    return not process.model.advance.address


@scalar
def count_coordinates(process: Process) -> int:
    """Return the number of rows of the points."""
    model = process.model
    rest = model.columns.kind.size if model.n_carried > model.n_states else 0
    if is_diffusion(process):
        rest = process.dynamics.substeps * model.n_shocks + process.dynamics.n_jump_shocks
    return model.n_carried + model.n_shocks + process.n_spares + rest


@kernel
def count_steps(process: Process, dt: float) -> int:
    """Return how many steps cross an interval: more than one, for a diffusion's long one."""
    if not is_diffusion(process):
        return 1
    return count_substeps(process.dynamics, dt, LONGEST_SPAN) // process.dynamics.substeps


@allocating
def make_batch(process: Process, n: int, jump_owners: Ints) -> Batch:
    """Allocate for n draws with these jumps."""
    model = process.model
    dynamics = process.dynamics
    first = next_state_row(model) + model.n_states
    end = first + 1 + model.columns.offset[-1]
    inputs = np.zeros((end + process.n_spares, n))
    n_motions = model.n_shocks if is_diffusion(process) else 0
    n_jumps = jump_owners.size
    noise = Noise(
        bridges=np.zeros((dynamics.substeps * n_motions, n)),
        shocks=np.empty((n_motions, n)),
        owners=jump_owners,
        at=np.empty(n_jumps, np.int64),
        jump_shocks=np.empty((dynamics.n_jump_shocks, n_jumps)),
        jumping=np.empty(n_jumps, np.int64),
        jump_inputs=np.empty((model.n_states + dynamics.n_jump_shocks, n_jumps)),
        jump_sizes=np.empty((model.n_states, n_jumps)),
        log_weight=np.zeros(n),
    )
    paths = make_paths(dynamics, inputs[next_state_row(model) : first])
    z = np.zeros((model.n_shocks, n))
    return Batch(z, inputs, inputs[first], inputs[first + 1 : end], inputs[end:], paths, noise)


@kernel
def make_shocks(process: Process, z: Floats, n: int, inputs: Floats) -> None:
    """Turn n draws of standard normals into the model's kinds of shock, among its inputs."""
    for j in range(len(z)):
        kind = process.shock_kinds[j]
        normals = z[j]
        shocks = inputs[shock_row(process.model) + j]
        if kind == NORMAL:
            copy(shocks, normals[:n])
        elif kind == UNIFORM:
            for i in range(n):
                shocks[i] = 1.0 / (1.0 + exp(-normal_log_odds(normals[i])))
        else:  # the table has the inverse hyperbolic sine of Student's quantile
            table = process.shock_tables[j]
            for i in range(n):
                growth = exp(look_up(table, normals[i]))
                shocks[i] = 0.5 * (growth - 1.0 / growth)


@kernel
def simulate(process: Process, batch: Batch, step: Step, n: int) -> None:
    """Fill the next states and the results of n draws, from their states and ``z``."""
    model = process.model
    inputs = batch.inputs
    theta = step.theta
    if is_diffusion(process):
        paths = batch.paths
        substeps = step.substeps
        copy_rows(paths.state, inputs[: model.n_states])
        fill(batch.noise.log_weight, 0.0)
        integrate(process.dynamics, paths, theta, substeps, _perturb, (batch.z, batch.noise))
        paths.time[0] = substeps.start + substeps.n * substeps.tick
        call_model(model.observe, theta, paths.time, paths.state, n, batch.results)
        return
    make_shocks(process, batch.z, n, inputs)
    if step.moves:
        call_model(model.advance, theta, theta, inputs, n, inputs[next_state_row(model) :])
    call_model(model.observe, theta, theta, inputs, n, batch.results)


@kernel
def set_noise(dynamics: Dynamics, noise: Noise, points: Floats, key: int) -> None:
    """Take a diffusion's bridges and jumps from the rest of the points, and from a run of keys."""
    k = len(noise.shocks)
    for j in range(k):
        mean = noise.shocks[j]
        fill(mean, 0.0)
        for substep in range(dynamics.substeps):
            add_scaled(mean, points[substep * k + j], 1.0 / dynamics.substeps)
        for row in range(j, len(noise.bridges), k):
            copy(noise.bridges[row], points[row])
            add_scaled(noise.bridges[row], mean, -1.0)

    n_jumps = noise.owners.size
    for e in range(n_jumps):
        noise.at[e] = int(hashed_uniform(key + e) * dynamics.substeps)
    for j in range(len(noise.jump_shocks)):
        shocks = noise.jump_shocks[j]
        for e in range(n_jumps):
            shocks[e] = hashed_normal(key + (j + 1) * n_jumps + e)
        _set_sums(shocks, noise.owners, points[len(noise.bridges) + j])


@kernel
def _set_sums(shocks: Floats, owners: Ints, totals: Floats) -> None:
    """Shift each owner's adjacent shocks, so that their standardised sum is its total."""
    first = 0
    while first < owners.size:
        end = first
        mean = 0.0
        while end < owners.size and owners[end] == owners[first]:
            mean += shocks[end]
            end += 1
        count = end - first
        shift = totals[owners[first]] / math.sqrt(count) - mean / count
        for e in range(first, end):
            shocks[e] += shift
        first = end


@kernel
def _perturb(
    source: tuple[Floats, Noise],
    dynamics: Dynamics,
    paths: Paths,
    theta: Floats,
    substeps: Substeps,
    k: int,
) -> Shocks:
    z, noise = source
    if dynamics.jump_size.address:
        _add_jumps(dynamics, paths, theta, substeps, k, noise)
    share = 1.0 / math.sqrt(substeps.n)
    for j in range(len(z)):
        shocks = noise.shocks[j]
        bridge = noise.bridges[k * len(z) + j]
        whole = z[j]
        for i in range(shocks.size):
            shocks[i] = bridge[i] + share * whole[i]
    return Shocks(noise.shocks)


@kernel
def _add_jumps(
    dynamics: Dynamics, paths: Paths, theta: Floats, substeps: Substeps, k: int, noise: Noise
) -> None:
    """Add substep k's jumps, and weigh every draw by the density of having just those."""
    intensity = paths.coefficients[intensity_row(dynamics)]
    for i in range(intensity.size):
        noise.log_weight[i] -= intensity[i] * substeps.h if intensity[i] >= 0.0 else math.nan
    d = len(paths.state)
    count = 0
    for e in range(noise.at.size):
        noise.jumping[count] = e
        count += noise.at[e] == k
    for place in range(count):
        e = noise.jumping[place]
        owner = noise.owners[e]
        # The substep was drawn with a probability of 1 / n.
        noise.log_weight[owner] += log(intensity[owner] * substeps.h * substeps.n)
        for j in range(d):
            noise.jump_inputs[j, place] = paths.state[j, owner]
        for j in range(len(noise.jump_shocks)):
            noise.jump_inputs[d + j, place] = noise.jump_shocks[j, e]
    call_model(dynamics.jump_size, theta, paths.time, noise.jump_inputs, count, noise.jump_sizes)
    for j in range(d):
        for place in range(count):
            paths.state[j, noise.owners[noise.jumping[place]]] += noise.jump_sizes[j, place]
