"""The likelihood of first passages. Their law is solved for, so it makes no draws."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._arrays import Floats, Ints
from ..._criterion.core import Criterion, Description, Options
from ..._criterion.protocols import Variation
from ..._data import Data
from ..._models.passage.simulator import PassageSimulator
from ..._models.simulator import Simulator
from .. import reports
from .driven import DrivenLikelihood, outside_in
from .engine import Engine
from .kernels.adjustments import Adjustments
from .kernels.passage import Groups, PassagePlan, arrange_passages, has_same_groups, passage_terms

_NODE_COST = 2  # of a node of the mesh at one time, in shocks


class PassageLikelihood(DrivenLikelihood):
    """The inside of `NPSML` for a `FirstPassage`."""

    simulator: PassageSimulator
    makes_draws = False
    may_jump = False
    most_work = 8  # times the substeps, whose square the work grows with

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        super().__init__(simulator, data, options)
        shared = np.zeros((1, len(self.parameters)))
        self._rows = arrange_passages(self.engine.plan, shared, data.table)
        reports.require_terms(data, self._rows.order.size, simulator)

    @cached_property
    def engine(self) -> Engine:
        """The kernel that finds each group's law."""
        functions = self.simulator.functions
        process = self.simulator.process
        rules = process.rules
        plan = PassagePlan(process, self.data.table.shape[1], self._is_withheld)
        pointers = process.coefficients, process.boundaries, process.constants
        n_solutions = 0 if process.is_constant else rules.drifts.shape[1] * rules.solved_starts.size
        cost = _NODE_COST * n_solutions * rules.n_steps * rules.nodes.size
        return Engine(passage_terms, plan, any(each.handle for each in pointers), cost, functions)

    @cached_property
    def _is_withheld(self) -> bool:
        return self.simulator.withheld_choice(self.data.frame.values) is not None

    @property
    def _adjustments(self) -> Adjustments:
        """An outlier with a choice met the deadline, unless that choice is a withheld response."""
        adjustments = super()._adjustments
        if not len(adjustments.ranges):
            return adjustments
        in_time = float(np.interp(self.simulator.deadline, adjustments.ranges[0], (0, 1)))
        return adjustments._replace(untimed=2 - in_time if self._is_withheld else in_time)

    @property
    def _grouping(self) -> tuple[Callable[..., Any], Any]:
        return arrange_passages, self.engine.plan

    def _arrange(self, theta: Floats, table: Floats) -> Any:
        """Keep the last call's groups if they still hold, as they do for the same conditions."""
        if table is not self.data.table or len(theta) != len(table):
            return super()._arrange(theta, table)
        groups = self._last_groups
        if not has_same_groups(groups.order, groups.starts, theta, self._shaping_parameters):
            groups = self._last_groups = super()._arrange(theta, table)
        return groups

    @cached_property
    def _last_groups(self) -> Groups:
        groups: Groups = self._rows
        return groups

    @cached_property
    def _shaping_parameters(self) -> Ints:
        process = self.simulator.process
        sources = process.sources[process.shaping]
        return np.asarray(sources[sources < len(self.parameters)])

    def predict(self, theta: Floats, past: Floats, out: Floats, rng: np.random.Generator) -> None:
        """Make all the draws from one solution of each law."""
        out[:] = self.simulator.draw(theta, past, len(out), rng)

    # With no draws, every other set of them gives the same likelihood.

    @property
    def n_sim(self) -> int:
        """One solution serves each row."""
        return 1

    @property
    def is_exact(self) -> bool:
        """There is no simulation error."""
        return True

    @property
    def ripple_free(self) -> bool:
        """There are no ripples."""
        return True

    def reseeded(self, k: int) -> Self:
        """Return this likelihood."""
        return self

    def refined(self) -> Self:
        """Return this likelihood."""
        return self

    def coarse(self) -> Self:
        """Return this likelihood, whose grid is as coarse as is safe far from the data."""
        return self

    def variations(self) -> Iterator[Variation]:
        """Yield nothing: the substeps are all that can vary."""
        return iter(())

    def rebuilt(self, simulator: Simulator, data: Data, **changes: Any) -> Criterion:
        """Return the likelihood of another model or other data."""
        return Criterion.rebuilt(self, simulator, data, **changes)

    # Describing

    @cached_property
    def description(self) -> Description:
        """A log-likelihood."""
        n_used = int(self._rows.order.size)
        n_censored = int((self.data.table[self._rows.order, 0] >= self.simulator.deadline).sum())
        facts = {
            "terms": n_used,
            "rows without a term": self.n_terms - n_used,
            "censored": n_censored,
        }
        return Description(self.options["class"], facts=facts, n_observations=n_used)

    @property
    def has_edge(self) -> bool:
        """The delay is one, and so is the time at which the boundaries meet."""
        return True

    @property
    def _edge_movers(self) -> Ints:
        process = self.simulator.process
        sources = process.sources[process.shifting if process.shifting.size else process.shaping]
        return np.asarray(sources[sources < len(self.parameters)])

    def describe_outside(self, theta: Floats, rows: Ints) -> str:
        """Say whether the row comes before the delay, or after every path has ended."""
        r = int(rows[0])
        row = self.data.table[r]
        time = min(row[0], self.simulator.deadline)
        delay = self.simulator.delay(theta[r % len(theta)], row)
        cause = f"is not after the delay, {delay:g}"
        if time > delay:
            cause = "is after the boundaries have met, so that every path has ended"
        return reports.describe_outside(self.data.frame, rows, time, cause)

    def explain_failure(self, theta: Floats) -> str:
        """Name the first row without a density, and the cause."""
        return self._describe_impossible(theta, self._results(theta))

    def _describe_impossible(self, theta: Floats, results: pd.DataFrame) -> str:
        impossible = results[~np.isfinite(results.log_density)]
        if impossible.failed_share.any():
            return self._describe_fault(theta, int(impossible.failed_share.idxmax()))
        if (outside := outside_in(results)).size:
            return self.describe_outside(theta, outside)
        if impossible.empty:
            return ""
        return f"The probability of {self.data.frame.rows(impossible.index)} rounds to zero."

    def _describe_fault(self, theta: Floats, r: int) -> str:
        table = self.data.table
        end = min(np.nan_to_num(np.fmax.reduce(table[:, 0]), nan=1.0), self.simulator.deadline)
        fault = self.simulator.describe_fault(theta[r % len(theta)], table[r], end) or (
            "The solver broke down, as it can where the drift is far stronger than the noise. If "
            "these parameters are plausible, raise substeps."
        )
        return f"The model has no law for {self.data.frame.row(r)}. {fault}"

    def notes(self, theta: Floats) -> list[str]:
        """Report rows that have no law, or that are impossible or nearly so."""
        results = self._results(theta)
        if results.failed_share.any():  # as when only the outliers' share explains them
            return [self._describe_fault(theta, int(results.failed_share.idxmax()))]
        if not np.isfinite(results.log_density).all():
            return [self._describe_impossible(theta, results)]
        return reports.describe_terms(results, self.data.frame, trimmed=False)
