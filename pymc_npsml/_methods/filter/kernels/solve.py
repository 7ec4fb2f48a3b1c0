"""Search for the shocks that give some continuous values, where no formula does.

Each of m equations has a direction among the standard normals. For each draw, find the distances
``t`` along them at which the simulator's results meet their targets::

    z = base + sum_a t[a] directions[a],        result_a(z) = target_a

If the directions are orthonormal and ``base`` is at right angles to them, ``t`` is standard normal
too. The targets' density is then ``phi(t) / |det J|``, where J holds the slopes of the results.

One secant step solves an affine model, as most are. Otherwise Broyden's method goes on, within a
radius that shrinks when a step does harm.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints, frozen
from ...._compile.jit import allocating, kernel
from ...._compile.simd import log
from ...._numerics.vectors import add_scaled, copy, fill, total
from .plan import Process
from .step import Batch, Step, simulate

# The first secant's ends. They are irrational, so that a root at a round value, such as a return of
# exactly 0, cannot make a curved model look affine.
# A model may fail at the first start and yet have a root.
_STARTS = frozen(np.array([-1, 1, -4, 4, -8, 8]) / math.sqrt(2))
_SPAN = math.e / 2
# Tolerances in t. Finite differences of the likelihood see whatever error is left.
_AFFINE_TOLERANCE = 1e-9
_TOLERANCE = 1e-11
_ROUNDING = 4e-15  # of a target, which is as near as a sum of a few terms can come
_NO_ROOT = 1e-3  # a distance that is still to go at the end
_MOST_ITERATIONS = 50
# At most, since a tail like exp(t^2) can overflow far short of a first step.
_RADIUS_AFTER_HARM = 4.0
# Times the squared residual, beyond which a secant says nothing of the slope here.
_MOST_HARM = 16.0
# For the slope at a root. Its error is smooth and near 1e-5; a shorter step's would be noise.
_SLOPE_STEP = 1e-2


class Equations(NamedTuple):
    """Each column has a row of ``directions``, and the value ``y`` that was observed."""

    directions: Floats
    y: Floats


class Solver(NamedTuple):
    """``base``; the results ``t``, ``log_slope`` and ``residual``; and working memory.

    ``log_slope`` is infinite where there is no root, and NaN where the model fails.
    Entry (a, b) of a matrix is in row ``a m + b``.
    """

    base: Floats
    t: Floats
    log_slope: Floats
    residual: Floats
    trial: Floats
    fresh: Floats
    move: Floats
    scale: Floats
    jacobian: Floats
    triangle: Floats
    radius: Floats
    scratch: Floats


@allocating
def make_solver(k: int, m: int, n: int) -> Solver:
    """Allocate for k shocks, at most m equations and n draws."""
    return Solver(
        base=np.zeros((k, n)),
        t=np.empty((m, n)),
        log_slope=np.empty(n),
        residual=np.empty((m, n)),
        trial=np.empty((m, n)),
        fresh=np.empty((m, n)),
        move=np.empty((m, n)),
        scale=np.empty((m, n)),
        jacobian=np.empty((m * m, n)),
        triangle=np.empty((m * m, n)),
        radius=np.empty(n),
        scratch=np.empty((3, n)),
    )


class _Problem(NamedTuple):
    process: Process
    batch: Batch
    step: Step
    equations: Equations
    solved: Ints
    n: int


@kernel
def _find_residuals(problem: _Problem, base: Floats, t: Floats, out: Floats) -> None:
    batch = problem.batch
    equations = problem.equations
    solved = problem.solved
    n = problem.n
    for j in range(len(base)):
        copy(batch.z[j], base[j, :n])
        for a in range(solved.size):
            if equations.directions[solved[a], j]:
                add_scaled(batch.z[j], t[a, :n], equations.directions[solved[a], j])
    simulate(problem.process, batch, problem.step, n)
    for a in range(solved.size):
        c = solved[a]
        residual = out[a]
        result = batch.results[c]
        target = equations.y[c]
        for i in range(n):
            residual[i] = result[i] - target


@kernel
def solve(
    process: Process,
    batch: Batch,
    step: Step,
    equations: Equations,
    solved: Ints,
    n: int,
    solver: Solver,
) -> None:
    """Solve the equations of these columns for n draws, and leave the batch at the roots."""
    problem = _Problem(process, batch, step, equations, solved, n)
    m = solved.size
    _find_start(problem, solver)
    _measure_rows(solver.jacobian, m, n, solver.scale)
    fill(solver.radius[:n], math.inf)

    for iteration in range(_MOST_ITERATIONS):
        _newton_move(solver, m, n)
        if iteration and not _limit_moves(solver, equations.y, solved, n):
            break
        for a in range(m):
            copy(solver.trial[a], solver.t[a, :n])
            add_scaled(solver.trial[a], solver.move[a, :n], 1.0)
        _find_residuals(problem, solver.base, solver.trial, solver.fresh)
        if not iteration and _is_affine(solver, equations.y, solved, n):
            for a in range(m):
                copy(solver.t[a], solver.trial[a, :n])
            return
        _learn(solver, m, n)

    _find_slopes(problem, solver, -_SLOPE_STEP, _SLOPE_STEP)
    _find_residuals(problem, solver.base, solver.t, solver.residual)
    _newton_move(solver, m, n)
    for a in range(m):
        for i in range(n):
            lacks_root = not abs(solver.move[a, i]) < _NO_ROOT
            failure = math.nan if math.isnan(solver.residual[a, i]) else math.inf
            solver.log_slope[i] = failure if lacks_root else solver.log_slope[i]


@kernel
def _find_start(problem: _Problem, solver: Solver) -> None:
    """Take the first secants, from the first start at which each draw has them."""
    m = problem.solved.size
    n = problem.n
    check = solver.scratch[0, :n]
    fill(check, math.nan)
    for start in _STARTS:
        for a in range(m):
            for i in range(n):
                solver.t[a, i] = start if math.isnan(check[i]) else solver.t[a, i]
        _find_residuals(problem, solver.base, solver.t, solver.residual)
        _find_slopes(problem, solver, 0.0, _SPAN)
        fill(check, 0.0)
        for row in range(m * m):
            add_scaled(check, solver.jacobian[row, :n], 1.0)
        for i in range(n):
            check[i] = math.nan if math.isinf(check[i]) else check[i]
        if not math.isnan(total(check)):
            break


@kernel
def _find_slopes(problem: _Problem, solver: Solver, back: float, ahead: float) -> None:
    """Fill the Jacobian with secants around ``t``. With no step back, use the residuals at hand.

    Where a step both ways meets an infinite result, the slope stays as it was.
    """
    m = problem.solved.size
    n = problem.n
    for b in range(m):
        for side in range(2 if back else 1):
            for a in range(m):
                offset = (back if side else ahead) if a == b else 0.0
                for i in range(n):
                    solver.trial[a, i] = solver.t[a, i] + offset
            out = solver.residual if side else solver.fresh
            _find_residuals(problem, solver.base, solver.trial, out)
        for a in range(m):
            slope = solver.jacobian[a * m + b]
            for i in range(n):
                secant = (solver.fresh[a, i] - solver.residual[a, i]) / (ahead - back)
                is_edge = math.isinf(secant) & (back != 0.0)
                slope[i] = slope[i] if is_edge else secant


@kernel
def _measure_rows(jacobian: Floats, m: int, n: int, out: Floats) -> None:
    """Write each equation's scale: how much its result moves with t."""
    for a in range(m):
        fill(out[a, :n], 0.0)
        for b in range(m):
            for i in range(n):
                out[a, i] += abs(jacobian[a * m + b, i])


@kernel
def _newton_move(solver: Solver, m: int, n: int) -> None:
    """Solve ``J move = -residual``, and write ``log |det J|``.

    The elimination needs no pivoting, since the directions make J nearly triangular.
    """
    matrix = solver.triangle
    move = solver.move
    for row in range(m * m):
        copy(matrix[row], solver.jacobian[row, :n])
    for a in range(m):
        for i in range(n):
            move[a, i] = -solver.residual[a, i]
    fill(solver.log_slope[:n], 0.0)
    for a in range(m):
        pivot = matrix[a * m + a]
        for i in range(n):
            solver.log_slope[i] += log(abs(pivot[i]))
        for below in range(a + 1, m):
            factor = matrix[below * m + a]
            for i in range(n):
                factor[i] /= pivot[i]
            _subtract_product(move[below, :n], factor, move[a])
            for b in range(a + 1, m):
                _subtract_product(matrix[below * m + b, :n], factor, matrix[a * m + b])
    for a in range(m - 1, -1, -1):
        own = move[a, :n]
        for b in range(a + 1, m):
            _subtract_product(own, matrix[a * m + b], move[b])
        pivot = matrix[a * m + a]
        for i in range(n):
            own[i] /= pivot[i]


@kernel
def _subtract_product(out: Floats, left: Floats, right: Floats) -> None:
    for i in range(out.size):
        out[i] -= left[i] * right[i]


@kernel
def _is_affine(solver: Solver, targets: Floats, solved: Ints, n: int) -> bool:
    """Return whether the first move met the targets, in every draw where the model works."""
    n_missed = 0
    for a in range(solved.size):
        rounding = _ROUNDING * abs(targets[solved[a]])
        for i in range(n):
            reach = solver.scale[a, i] + abs(solver.residual[a, i])
            met = abs(solver.fresh[a, i]) <= _AFFINE_TOLERANCE * reach + rounding
            n_missed += not (met | math.isnan(solver.log_slope[i]))
    return n_missed == 0


@kernel
def _limit_moves(solver: Solver, targets: Floats, solved: Ints, n: int) -> bool:
    """Cut the moves to their radii, and to 0 in draws that are done. Return whether any is left."""
    m = solved.size
    length = solver.scratch[0, :n]
    unmet = solver.scratch[1, :n]
    fill(length, 0.0)
    fill(unmet, 0.0)
    for a in range(m):
        rounding = _ROUNDING * abs(targets[solved[a]])
        for i in range(n):
            length[i] += abs(solver.move[a, i])
            unmet[i] += 1.0 if abs(solver.residual[a, i]) > rounding else 0.0
    n_left = 0
    for i in range(n):
        radius = solver.radius[i]
        allowed = radius if radius < length[i] else length[i]
        is_left = (allowed > _TOLERANCE) & (length[i] < math.inf) & (unmet[i] > 0.0)
        length[i] = allowed / length[i] if is_left else 0.0
        n_left += is_left
    for a in range(m):
        for i in range(n):
            solver.move[a, i] = solver.move[a, i] * length[i] if length[i] else 0.0
    return n_left > 0


@kernel
def _learn(solver: Solver, m: int, n: int) -> None:
    """Update the Jacobian by Broyden's formula, and keep each move that lowered the residuals."""
    squared_length = solver.scratch[0, :n]
    before = solver.scratch[1, :n]
    after = solver.scratch[2, :n]
    for row in range(3):
        fill(solver.scratch[row, :n], 0.0)
    for a in range(m):
        for i in range(n):
            squared_length[i] += solver.move[a, i] ** 2
            before[i] += (solver.residual[a, i] / solver.scale[a, i]) ** 2
            after[i] += (solver.fresh[a, i] / solver.scale[a, i]) ** 2

    for a in range(m):
        surprise = solver.triangle[0, :n]
        copy(surprise, solver.fresh[a, :n])
        add_scaled(surprise, solver.residual[a, :n], -1.0)
        for b in range(m):
            _subtract_product(surprise, solver.jacobian[a * m + b], solver.move[b])
        for b in range(m):
            slope = solver.jacobian[a * m + b]
            for i in range(n):
                is_useful = (squared_length[i] > 0.0) & (after[i] < _MOST_HARM * before[i])
                slope[i] += (
                    surprise[i] * solver.move[b, i] / squared_length[i] if is_useful else 0.0
                )
    for a in range(m):
        for i in range(n):
            helped = after[i] < before[i]
            solver.t[a, i] = solver.trial[a, i] if helped else solver.t[a, i]
            solver.residual[a, i] = solver.fresh[a, i] if helped else solver.residual[a, i]
    for i in range(n):
        length = math.sqrt(squared_length[i])
        grown = max(2.0 * length, min(solver.radius[i], _RADIUS_AFTER_HARM))
        shrunk = 0.5 * length if length < 2.0 * _RADIUS_AFTER_HARM else _RADIUS_AFTER_HARM
        solver.radius[i] = grown if after[i] < before[i] else shrunk
