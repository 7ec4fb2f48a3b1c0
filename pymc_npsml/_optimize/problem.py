"""A criterion as the optimiser sees it: a function of a vector, and bounds."""

import copy
import math
from typing import NamedTuple, cast

import numpy as np

from .._arrays import Floats, Ints
from .._criterion.core import Criterion, Linearisation, evaluate, holding, with_discontinuities
from .._criterion.inspection import discontinuities_near, explain_failure
from .._criterion.protocols import Filter, FullLikelihood, Likelihood
from .._running.watch import note_point

__all__ = ["Linearisation", "Problem", "TypicalValues"]


class TypicalValues(NamedTuple):
    """Sizes that a parameter in the data's units may have. The spread's root suits a volatility."""

    level: float
    spread: float
    root_of_spread: float


class Problem:
    """A sum of terms to maximise, on the scale of a log-likelihood. It learns where they jump."""

    def __init__(self, criterion: Criterion) -> None:
        self.criterion = criterion
        self.lower = criterion.parameters.lower
        self.upper = criterion.parameters.upper
        self.held = criterion.parameters.held
        self.n_terms = criterion.n_terms

    def terms(self, theta: Floats) -> Floats:
        """Return the terms: minus infinity outside the bounds."""
        terms = evaluate(self.criterion, theta[None])
        note_point(theta, terms.sum(), self.criterion.source_of_rows)
        return terms

    def value(self, theta: Floats) -> float:
        """Return their sum."""
        return float(self.terms(theta).sum())

    def is_finite(self, theta: Floats) -> bool:
        """Return whether the function has a value here."""
        return self.value(theta) > -math.inf

    def linearise(self, theta: Floats, forward: bool = False) -> Linearisation:
        """Return the value, the gradient and a root of the information."""
        found = self.criterion.linearise(theta[None], forward)
        note_point(theta, found.value, self.criterion.source_of_rows)
        return found

    @property
    def has_scores(self) -> bool:
        """Whether that root holds the rows' scores."""
        return isinstance(self.criterion, Likelihood)

    def room(self, theta: Floats) -> Floats:
        """Return each parameter's distance from its nearer bound."""
        return np.asarray(np.minimum(theta - self.lower, self.upper - theta))

    def inward(self, theta: Floats) -> Floats:
        """Return the sign of a move away from each parameter's nearer bound."""
        return np.where(theta - self.lower < self.upper - theta, 1.0, -1.0)

    @property
    def is_discontinuous(self) -> bool:
        """Whether the function is known to jump."""
        return bool(self.criterion.discontinuous.any())

    def look_for_discontinuities(self, theta: Floats, quiet: bool = False) -> bool:
        """Return whether the function jumps near a point. If so, gradients take wide steps."""
        found = discontinuities_near(self.criterion, theta[None], quiet=quiet)
        self.criterion = with_discontinuities(self.criterion, found)
        return self.is_discontinuous

    @property
    def only_ripples(self) -> bool:
        """Whether any jumps are a simulation's noise, around a smooth log-likelihood."""
        return isinstance(self.criterion, Filter)

    def look_afresh(self, theta: Floats) -> bool:
        """Look as if nothing had been found before, since ripples may be local."""
        self.criterion = with_discontinuities(self.criterion, np.zeros(theta.size, bool))
        return self.look_for_discontinuities(theta)

    def explain_failure(self, theta: Floats) -> str:
        """Say why the function has no value here."""
        return explain_failure(self.criterion, theta[None])

    def starts(self, given: Floats) -> list[Floats]:
        """Return the function's own start values, if it has any."""
        return self.criterion.starts(given)

    def holding(self, values: Floats) -> "Problem":
        """Return the function with more parameters held, at those values that are not NaN."""
        return Problem(holding(self.criterion, values))

    def within(self, lower: Floats, upper: Floats) -> "Problem":
        """Return the function with other bounds."""
        other = copy.copy(self.criterion)
        other.parameters = other.parameters.within(lower, upper)
        return Problem(other)

    def rows_outside(self, theta: Floats) -> Ints:
        """Return the rows that lie beyond an edge of the support, the farthest first."""
        criterion = self.criterion
        if isinstance(criterion, FullLikelihood):
            return criterion.rows_outside(theta[None])
        return np.empty(0, np.int64)

    @property
    def has_jumps(self) -> bool:
        """Whether the function is a mixture over the number of a diffusion's jumps."""
        return isinstance(self.criterion, FullLikelihood) and self.criterion.has_jumps

    def expected_jumps(self, theta: Floats) -> float:
        """Return the mean number of jumps in a step, if the function ``has_jumps``."""
        return cast(FullLikelihood, self.criterion).expected_jumps(theta)

    def coarse(self) -> "Problem":
        """Return a cheaper function with nearly the same maximum, or else this one."""
        if not isinstance(self.criterion, FullLikelihood):
            return self
        coarse = self.criterion.coarse()
        return self if coarse is self.criterion else Problem(coarse)

    def sketch(self) -> "Problem | None":
        """Return a far cheaper function on which to find a start, if there is one."""
        sketch = self.criterion.sketch() if isinstance(self.criterion, FullLikelihood) else None
        return None if sketch is None else Problem(sketch)

    @property
    def ripple_free(self) -> bool:
        """Whether the function is known to have no small local maxima."""
        return isinstance(self.criterion, FullLikelihood) and self.criterion.ripple_free

    @property
    def may_ripple(self) -> bool:
        """Whether it is a simulated likelihood whose draws may have left small local maxima."""
        return isinstance(self.criterion, FullLikelihood) and not self.criterion.ripple_free

    def likely_sizes(self) -> Floats:
        """Return the typical values and, where the data are times, the rates that go with them."""
        typical = self.typical_values()
        if not self.criterion.simulator.observes_times:
            return np.array(typical)
        return np.array([*typical, *(typical.level or 1.0) ** np.array([-0.5, -1.0])])

    def typical_values(self) -> TypicalValues:
        """Return the level and the spread of the data's first column."""
        column = self.criterion.data.frame.values[:, 0]
        known = column[~np.isnan(column)]
        is_conditional = self.criterion.simulator.lags or isinstance(self.criterion, Filter)
        deviations = np.diff(known) if is_conditional else known - known.mean()
        level = float(np.median(known)) if known.size else 0.0
        spread = float(np.abs(deviations).mean()) if deviations.size else 1.0
        return TypicalValues(level, spread, math.sqrt(spread))
