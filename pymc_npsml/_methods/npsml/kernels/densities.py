"""Likelihood terms from the compiled formula of each row's density (see ``density``)."""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.interface import FunctionPointer
from ...._compile.jit import call_model, entry, kernel
from ...._compile.simd import exp
from ...._numerics.columns import Columns
from ...._numerics.vectors import copy, fill, largest
from ...density.kernels.patterns import code_of
from .edges import Edges, largest_excess, locate_edges
from .factors import unconstrain_draws
from .rows import BEYOND, EFFECTIVE_DRAWS, FAILED_SHARE, LOG_DENSITY, MARGIN, Rows
from .weighted_paths import Draws

# The columns of ``DensityPlan.formulas``.
ADDRESS, N_SUMS, N_DRAWS, IS_COUNTED = range(4)
_FIRST_TERMS = 32


class DensityPlan(NamedTuple):
    """Rows with ``patterns[k]`` have ``formulas[k]``, whose shared arguments are x and the row.

    One that ``IS_COUNTED`` sums over a count, and its last result is the terms that it needs.
    All the ``draws`` count as ``n_sim``. If there are ``checks``, ``step`` is run on those shocks
    to see how often it fails.
    """

    patterns: Ints
    formulas: Ints
    draws: Draws
    n_sim: int
    step: FunctionPointer
    columns: Columns
    edges: Edges
    checks: Floats


class _Work(NamedTuple):
    shared: Floats
    logs: Floats
    edges: Floats
    results: Floats
    weights: Floats


@entry
def density_terms(
    plan: DensityPlan, rows: Rows, theta: Floats, first: int, last: int, out: Floats
) -> None:
    """Fill ``out``, ``(rows, N_RESULTS)``, for the rows of simulations ``first`` to ``last``."""
    d = plan.columns.kind.size
    n_checks = plan.checks.shape[1]
    work = _Work(
        shared=np.empty(rows.given.shape[1] + d),
        logs=np.empty((d + 2, plan.draws.weights.shape[1])),
        edges=np.empty((2 * d, 1)),
        results=np.empty((plan.columns.offset[-1], n_checks)),
        weights=np.empty(n_checks),
    )
    _fill_rows(plan, work, rows, theta, first, last, out)


@kernel
def _fill_rows(
    plan: DensityPlan, work: _Work, rows: Rows, theta: Floats, first: int, last: int, out: Floats
) -> None:
    n_x = rows.given.shape[1]
    y = work.shared[n_x:]
    has_edges = plan.edges.formula.address > 0
    formula = 0
    for s in range(first, last):
        start = rows.starts[s]
        r = rows.order[start]
        values = theta[r if len(theta) > 1 else 0]
        for j in range(n_x):
            work.shared[j] = rows.given[r, j]
        failed = _failed_share(plan, work, values) if work.weights.size else 0.0
        if has_edges:
            locate_edges(plan.edges, values, work.shared, work.edges)
        for k in range(start, rows.starts[s + 1]):
            r = rows.order[k]
            is_same = k > start and rows.pattern[k] == rows.pattern[k - 1]
            for c in range(y.size):
                is_same &= not abs(y[c] - rows.table[r, c]) > 0.0
                y[c] = rows.table[r, c]
            if is_same:  # as counts and categories often are
                copy(out[r], out[rows.order[k - 1]])
                continue
            formula = _find_formula(plan, y, formula)
            out[r, LOG_DENSITY], out[r, EFFECTIVE_DRAWS] = _average(plan, work, values, formula, r)
            out[r, FAILED_SHARE] = failed
            if has_edges:
                beyond = largest_excess(plan.edges, plan.columns, work.edges, y)
                is_on_edge = beyond >= MARGIN and out[r, EFFECTIVE_DRAWS] > 0.0
                out[r, BEYOND] = 0.0 if is_on_edge else beyond


@kernel
def _find_formula(plan: DensityPlan, y: Floats, latest: int) -> int:
    for _ in range(len(plan.patterns)):
        n_different = 0
        for c in range(y.size):
            n_different += code_of(plan.columns, c, y[c]) != plan.patterns[latest, c]
        if not n_different:
            return latest
        latest = (latest + 1) % len(plan.patterns)
    raise ValueError("A row has gaps, limits or categories that the first data did not have.")


@kernel
def _average(
    plan: DensityPlan, work: _Work, theta: Floats, formula: int, r: int
) -> tuple[float, float]:
    """Return a row's log density, from its first sum that is not zero, and its effective draws."""
    n = plan.formulas[formula, N_DRAWS]
    which = r % len(plan.draws.weights) if n > 1 else 0
    pointer = FunctionPointer(plan.formulas[formula, ADDRESS], 0)
    n_sums = plan.formulas[formula, N_SUMS]
    is_counted = plan.formulas[formula, IS_COUNTED]
    most = n
    n = min(n, _FIRST_TERMS) if is_counted else n
    call_model(pointer, theta, work.shared, plan.draws.shocks[which], n, work.logs)
    if is_counted and work.logs[n_sums, 0] > n:
        n = int(min(work.logs[n_sums, 0] + 1.0, most))
        call_model(pointer, theta, work.shared, plan.draws.shocks[which], n, work.logs)
    for k in range(n_sums):
        top = largest(work.logs[k, :n]) if n > 1 else work.logs[k, 0]
        if top > -math.inf and n == 1:
            return top, float(plan.n_sim)
        if top > -math.inf:
            logs = work.logs[k]
            weights = plan.draws.weights[which]
            total = 0.0
            squares = 0.0
            for i in range(n):
                term = weights[i] * exp(logs[i] - top)
                total += term
                squares += term * term
            share = 1.0 if is_counted else total * total / (squares * n)
            return top + math.log(total), plan.n_sim * share
    return -math.inf, 0.0


@kernel
def _failed_share(plan: DensityPlan, work: _Work, theta: Floats) -> float:
    n = work.weights.size
    call_model(plan.step, theta, work.shared, plan.checks, n, work.results)
    fill(work.weights, 1.0)
    unconstrain_draws(plan.columns, work.results, work.weights)
    n_failed = 0
    for weight in work.weights:
        n_failed += math.isnan(weight)
    return n_failed / n
