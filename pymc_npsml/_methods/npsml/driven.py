"""What the likelihoods share whose rows each depend on observed values alone."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Floats, Ints, frozen
from ..._checks import whole_number
from ..._criterion.core import CompiledTerms, Options, Terms
from ..._criterion.protocols import FullLikelihood, Reseedable
from ..._data import Data
from ..._models.simulator import Simulator
from .engine import Driver, Engine
from .kernels.adjustments import Adjustments, adjust
from .kernels.rows import BEYOND, LOG_DENSITY, MARGIN, N_RESULTS


class DrivenLikelihood(FullLikelihood, Reseedable):
    """A likelihood whose terms come from an ``engine``.

    ``_grouping`` is the compiled function that groups a table's rows, and its first argument.
    ``_rows`` is its result for the data, with parameters that all rows share.
    """

    _rows: Any

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        super().__init__(simulator, data, options)
        threads = options["threads"]
        self._threads = None if threads is None else whole_number("threads", threads, 1)

    @property
    @abstractmethod
    def engine(self) -> Engine:
        """The kernel that gives every row's density."""

    @property
    @abstractmethod
    def _grouping(self) -> tuple[Callable[..., Any], Any]: ...

    @property
    @abstractmethod
    def _edge_movers(self) -> Ints:
        """The parameters that move an edge most."""

    @property
    def _trim(self) -> float:
        return 0.0

    def terms(self, theta: Floats) -> Floats:
        """Return each row's log density."""
        return self._run(self._arrange(theta, self.data.table), theta)

    def terms_on(self, table: Floats, theta: Floats, threads: int | None = None) -> Terms:
        """Group the table's rows once, for all the evaluations of a gradient."""
        run = self._run if threads is None else self._driver.in_python(threads)
        return functools.partial(run, self._arrange(theta, table))

    def _arrange(self, theta: Floats, table: Floats) -> Any:
        if table is self.data.table and len(theta) == 1:
            return self._rows
        arrange, layout = self._grouping
        return arrange(layout, theta, table if table is self.data.table else frozen(table))

    @cached_property
    def _driver(self) -> Driver:
        return Driver(self.engine, self._adjustments, None, self._rows)

    @cached_property
    def _run(self) -> Callable[[Any, Floats], Floats]:
        return self._driver.in_python(self._threads)

    @cached_property
    def compiled(self) -> CompiledTerms:
        """The same work for compiled callers."""
        return self._driver.compiled(*self._grouping)

    @property
    def _adjustments(self) -> Adjustments:
        observation = self.simulator.observation
        movers = frozen(self._edge_movers if self.has_walls else [], np.int64)
        return Adjustments(
            observation.columns, *observation.outliers, self._trim, self.has_walls, movers
        )

    @property
    def term_rows(self) -> Ints:
        """The rows that have a term."""
        return np.asarray(np.sort(self._rows.order))

    def _results(self, theta: Floats) -> pd.DataFrame:
        """Return all that the engine says of each row, with no walls."""
        rows = self._arrange(theta, self.data.table)
        out = np.zeros((len(rows.table), N_RESULTS))
        plan = self.engine.checking_plan or self.engine.plan
        self.engine.run(self._threads, plan, rows, theta, 0, rows.starts.size - 1, out)
        out[:, LOG_DENSITY] = adjust(self._adjustments._replace(has_walls=False), rows, theta, out)
        names = ["log_density", "effective_draws", "failed_share", "beyond"]
        return pd.DataFrame(out, columns=names).iloc[np.sort(rows.order)]

    def report(self, theta: Floats) -> pd.DataFrame:
        """Simulate every row, and return its log density, effective draws and failed share."""
        return self._results(theta).iloc[:, :BEYOND]

    def rows_outside(self, theta: Floats) -> Ints:
        """Return the rows beyond an edge that are not outliers either, the farthest first."""
        return outside_in(self._results(theta)) if self.has_edge else np.empty(0, np.int64)


def outside_in(results: pd.DataFrame) -> Ints:
    """Return ``rows_outside`` from results that are at hand."""
    beyond = results["beyond"].to_numpy()
    outside = np.flatnonzero(beyond >= MARGIN)
    return np.asarray(results.index[outside[np.argsort(-beyond[outside], kind="stable")]])
