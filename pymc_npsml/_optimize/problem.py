"""A criterion as the optimiser sees it: a function of a vector, and bounds."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from .._arrays import Floats, Ints
from .._criterion.core import Criterion, Linearisation, evaluate, holding, known_discontinuities
from .._criterion.inspection import explain_failure, look_for_discontinuities
from .._criterion.protocols import (
    Coarsenable,
    Edged,
    Filter,
    Jumping,
    Likelihood,
    SelfStarting,
    Timed,
)
from .._running.watch import note_point

__all__ = ["Linearisation", "Problem", "TypicalValues"]


class TypicalValues(NamedTuple):
    """Sizes that a parameter in the data's units may have. The spread's root suits a volatility."""

    level: float
    spread: float
    root_of_spread: float


class Problem:
    """A sum of terms to maximise, on the scale of a log-likelihood."""

    def __init__(self, criterion: Criterion) -> None:
        self._criterion = criterion
        self.lower = criterion.parameters.lower
        self.upper = criterion.parameters.upper
        self.held = criterion.parameters.held
        self.n_terms = criterion.n_terms

    def terms(self, theta: Floats) -> Floats:
        """Return the terms: minus infinity outside the bounds."""
        terms = evaluate(self._criterion, theta[None])
        note_point(theta, terms.sum(), self._criterion.source_of_rows)
        return terms

    def value(self, theta: Floats) -> float:
        """Return their sum."""
        return float(self.terms(theta).sum())

    def is_finite(self, theta: Floats) -> bool:
        """Return whether the function has a value here."""
        return self.value(theta) > -math.inf

    def linearise(self, theta: Floats, forward: bool = False) -> Linearisation:
        """Return the value, the gradient and a root of the information."""
        found = self._criterion.linearise(theta[None], forward)
        note_point(theta, found.value, self._criterion.source_of_rows)
        return found

    @property
    def has_scores(self) -> bool:
        """Whether that root holds the rows' scores."""
        return isinstance(self._criterion, Likelihood)

    def room(self, theta: Floats) -> Floats:
        """Return each parameter's distance from its nearer bound."""
        return np.asarray(np.minimum(theta - self.lower, self.upper - theta))

    def inward(self, theta: Floats) -> Floats:
        """Return the sign of a move away from each parameter's nearer bound."""
        return np.where(theta - self.lower < self.upper - theta, 1.0, -1.0)

    @property
    def is_discontinuous(self) -> bool:
        """Whether the function is known to jump."""
        return bool(known_discontinuities(self._criterion).any())

    def look_for_discontinuities(self, theta: Floats, quiet: bool = False) -> bool:
        """Return whether the function jumps near a point. If so, gradients take wide steps."""
        return bool(look_for_discontinuities(self._criterion, theta[None], quiet=quiet).any())

    @property
    def only_ripples(self) -> bool:
        """Whether any jumps are a simulation's noise, around a smooth log-likelihood."""
        return isinstance(self._criterion, Filter)

    def look_afresh(self, theta: Floats) -> bool:
        """Look as if nothing had been found before, since ripples may be local."""
        self._criterion.discontinuous = None
        return self.look_for_discontinuities(theta)

    def explain_failure(self, theta: Floats) -> str:
        """Say why the function has no value here."""
        return explain_failure(self._criterion, theta[None])

    def starts(self, given: Floats) -> list[Floats]:
        """Return the function's own start values, if it has any."""
        return self._criterion.starts(given) if isinstance(self._criterion, SelfStarting) else []

    def holding(self, values: Floats) -> "Problem":
        """Return the function with more parameters held, at those values that are not NaN."""
        return Problem(holding(self._criterion, values))

    def within(self, lower: Floats, upper: Floats) -> "Problem":
        """Return the function with other bounds."""
        other = copy.copy(self._criterion)
        other.parameters = other.parameters.within(lower, upper)
        return Problem(other)

    def rows_outside(self, theta: Floats) -> Ints:
        """Return the rows that lie beyond an edge of the support, the farthest first."""
        criterion = self._criterion
        if isinstance(criterion, Edged):
            return criterion.rows_outside(theta[None])
        return np.empty(0, np.int64)

    @property
    def has_jumps(self) -> bool:
        """Whether the function is a mixture over the number of a diffusion's jumps."""
        return isinstance(self._criterion, Jumping) and self._criterion.has_jumps

    def expected_jumps(self, theta: Floats) -> float:
        """Return the mean number of jumps in a step, if the function ``has_jumps``."""
        return cast(Jumping, self._criterion).expected_jumps(theta)

    def coarse(self) -> "Problem":
        """Return a cheaper function with nearly the same maximum, or else this one."""
        if not isinstance(self._criterion, Coarsenable):
            return self
        coarse = self._criterion.coarse()
        return self if coarse is self._criterion else Problem(coarse)

    @property
    def ripple_free(self) -> bool:
        """Whether the function is known to have no small local maxima."""
        return isinstance(self._criterion, Coarsenable) and self._criterion.ripple_free

    @property
    def may_ripple(self) -> bool:
        """Whether it is a simulated likelihood whose draws may have left small local maxima."""
        return isinstance(self._criterion, Coarsenable) and not self._criterion.ripple_free

    def in_plain_units(self) -> "tuple[Problem, Callable[[Floats], Floats]] | None":
        """Return the problem with times near 1, if its own are not, and the way back from it."""
        if not isinstance(self._criterion, Timed):
            return None
        factor = 10.0 ** -round(math.log10(self.typical_values().level or 1.0))
        if factor == 1:
            return None
        other = self._criterion.rescaled(factor)
        other.parameters = self._criterion.parameters

        def back(theta: Floats) -> Floats:
            moved = theta / factor ** other.powers_of_time(theta[None])
            return np.clip(moved, self.lower, self.upper)

        return Problem(other), back

    def likely_sizes(self) -> Floats:
        """Return the typical values and, where the data are times, the rates that go with them."""
        typical = self.typical_values()
        if not isinstance(self._criterion, Timed):
            return np.array(typical)
        return np.array([*typical, *(typical.level or 1.0) ** np.array([-0.5, -1.0])])

    def typical_values(self) -> TypicalValues:
        """Return the level and the spread of the data's first column."""
        column = self._criterion.data.frame.values[:, 0]
        known = column[~np.isnan(column)]
        is_conditional = self._criterion.simulator.lags or isinstance(self._criterion, Filter)
        deviations = np.diff(known) if is_conditional else known - known.mean()
        level = float(np.median(known)) if known.size else 0.0
        spread = float(np.abs(deviations).mean()) if deviations.size else 1.0
        return TypicalValues(level, spread, math.sqrt(spread))
