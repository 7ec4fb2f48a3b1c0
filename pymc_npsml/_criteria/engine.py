"""Run a one-step likelihood's kernels: from Python on several threads, or from compiled code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from .._numerics import threads as pool
from .._numerics.adjustments import Adjustments, adjust
from .._numerics.jit import Floats, by_address
from .._numerics.rows import Layout, Rows, arrange
from .._numerics.skeleton import Skeleton, applies, doubt, interpolate
from .base import Compiled

_WORTH_A_THREAD = 100_000  # shocks in one evaluation


@dataclass(frozen=True)
class Engine:
    """``kernel(plan, rows, theta, first, last, out)``, and what keeps the plan's blocks alive.

    The range is of terms if the kernel goes ``by_row``, and otherwise of simulations.
    """

    kernel: Callable[..., Any]
    plan: Any
    by_row: bool
    in_python: bool
    owner: Any = None

    def run(self, rows: Rows, theta: Floats, threads: int | None) -> Floats:
        """Return each row's log density, effective draws and failed share."""
        out = np.zeros((len(rows.table), 3))
        self._fill(
            rows, theta, 0, rows.order.size if self.by_row else rows.starts.size - 1, threads, out
        )
        return out

    def run_skeleton(
        self, skeleton: Skeleton, rows: Rows, theta: Floats, threads: int | None
    ) -> Floats:
        """Return the log densities as ``run`` does, from few rows if the checks allow."""
        rows, out = rows._replace(order=skeleton.order.copy()), np.zeros((len(rows.table), 3))
        self._fill(rows, theta, 0, skeleton.n_direct, threads, out)
        if weight := doubt(skeleton, out):
            self._fill(rows, theta, skeleton.n_direct, rows.order.size, threads, out)
        interpolate(skeleton, weight, out)
        return out

    def _fill(
        self, rows: Rows, theta: Floats, first: int, last: int, threads: int | None, out: Floats
    ) -> None:
        draws = self.plan.draws
        worthwhile = (
            1
            + (last - first) * (draws.shocks[0].size + 2 * draws.weights[0].size) // _WORTH_A_THREAD
        )
        threads = threads or min(numba.config.NUMBA_NUM_THREADS, worthwhile)
        pool.split(
            lambda a, b: self.kernel(self.plan, rows, theta, first + a, first + b, out),
            last - first,
            1
            if self.in_python
            else threads,  # Python code holds the GIL, and may not be thread-safe
        )

    def compiled(
        self, layout: Layout, adjustments: Adjustments, example: Rows, skeleton: Skeleton | None
    ) -> Compiled:
        """Return the same work for compiled callers, on one thread."""
        plan, by_row, matrix = self.plan, self.by_row, np.zeros((1, 1))
        arrange_rows = by_address(arrange, layout, matrix, example.table)
        run = by_address(self.kernel, plan, example, matrix, 0, 0, matrix)
        finish = by_address(adjust, adjustments, example, matrix, matrix)

        def fill_all(rows: Rows, theta: Floats, out: Floats) -> None:
            run((plan, rows, theta, 0, rows.order.size if by_row else rows.starts.size - 1, out))

        fill = numba.njit(fill_all if skeleton is None else _filler(skeleton, plan, run, example))

        def evaluate(rows: Rows, theta: Floats) -> Any:
            out = np.zeros((len(rows.table), 3))
            fill(rows, theta, out)
            return finish((adjustments, rows, theta, out))

        return Compiled(
            numba.njit(lambda theta, table: arrange_rows((layout, theta, table))),
            numba.njit(evaluate),
        )


def _filler(skeleton: Skeleton, plan: Any, run: Any, example: Rows) -> Callable[..., None]:
    """Return ``Engine.run_skeleton`` for numba to compile."""
    matrix = np.zeros((1, 1))
    usable = by_address(applies, skeleton, matrix, example.table)
    weigh, mix = by_address(doubt, skeleton, matrix), by_address(interpolate, skeleton, 0.0, matrix)

    def fill(rows: Rows, theta: Floats, out: Floats) -> None:
        if not usable((skeleton, theta, rows.table)):
            run((plan, rows, theta, 0, rows.order.size, out))
            return
        rows = Rows(rows.table, rows.given, skeleton.order.copy(), rows.starts, rows.pattern)
        run((plan, rows, theta, 0, skeleton.n_direct, out))
        weight = weigh((skeleton, out))
        if weight:
            run((plan, rows, theta, skeleton.n_direct, rows.order.size, out))
        mix((skeleton, weight, out))

    return fill
