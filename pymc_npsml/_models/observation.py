"""A model's outcomes and outliers, checked and put in the form that kernels read."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats, frozen
from .._checks import interval, suggest
from .._compile.interface import FunctionPointer
from .._data import Data, Frame
from .._graph.nodes import Node
from .._graph.quantiles import COUNTS
from .._numerics.columns import (
    CHOICE,
    CONTINUOUS,
    DISCRETE,
    DISCRETE_FAMILY,
    FAMILY,
    PROBABILITIES,
    THRESHOLD,
    Columns,
)
from .families import compile_law, law_of
from .laws import Law
from .outcomes import (
    Choice,
    Continuous,
    Discrete,
    Family,
    Outcome,
    Outliers,
    Probabilities,
    Threshold,
)
from .parameters import Parameters
from .trials import trial_points

_REAL_LINE = (-math.inf, math.inf)
_NO_PARAMETER = -1
_LEAST_CATEGORIES = 2


class _Column(NamedTuple):
    """One outcome. It takes ``width`` of the simulator's results; 0 categories means any number."""

    kind: int
    width: int = 1
    n_categories: int = 0
    support: tuple[float, float] = _REAL_LINE
    limits: tuple[float, float] = _REAL_LINE
    cuts: Sequence[float] = ()
    law: Law | None = None


def _describe(outcome: Outcome) -> _Column:
    match outcome:
        case Continuous(support, censored):
            limits = interval("censored", censored)
            return _Column(CONTINUOUS, support=interval("support", support), limits=limits)
        case Threshold(cuts):
            return _Column(THRESHOLD, n_categories=len(cuts) + 1, cuts=cuts)
        case Choice(n):
            return _Column(CHOICE, width=n, n_categories=n)
        case Probabilities(n):
            return _Column(PROBABILITIES, width=n, n_categories=n)
        case Discrete():
            return _Column(DISCRETE)
        case Family():
            law = law_of(outcome)
            return _Column(DISCRETE_FAMILY if law.discrete else FAMILY, law.n_parameters, law=law)
    raise TypeError(f"{outcome!r} is not a kind of outcome that the package knows.")


def _settle_widths(described: list[_Column], n_results: int) -> list[_Column]:
    """Give a categorical family the results that the other columns leave."""
    if sum(not column.width for column in described) > 1:
        raise ValueError(
            'Only one column can be Family("categorical"). Use Probabilities(n) for the others.'
        )
    n = max(n_results - sum(column.width for column in described), _LEAST_CATEGORIES)
    return [c if c.width else c._replace(width=n, n_categories=n) for c in described]


class OutlierMixture(NamedTuple):
    """The share of outliers is ``theta[share_index]``, or ``share`` if that index is negative.

    Outliers are uniform on ``ranges[c]``, which for a discrete column holds its first category and
    one past its last. A model without outliers has no ranges.
    """

    share: float = 0.0
    share_index: int = _NO_PARAMETER
    ranges: Floats = frozen(np.empty((0, 2)))


class Observation:
    """What is observed of a simulator's results, of which there are ``n_results`` if known."""

    def __init__(
        self,
        outcomes: Sequence[Outcome],
        parameters: Parameters,
        outliers: Outliers | None = None,
        n_results: int = 0,
    ) -> None:
        self.outcomes = tuple(outcomes)
        self._described = _settle_widths([_describe(outcome) for outcome in outcomes], n_results)
        self.columns = _stack(self._described)
        self._laws: list[Any] = [c.law and compile_law(c.law, c.width) for c in self._described]
        self.outliers = OutlierMixture()
        if outliers is not None:
            if not isinstance(outliers, Outliers):
                raise TypeError(f"outliers must be Outliers(share, bounds), not {outliers!r}.")
            share, index = _read_share(outliers.share, parameters)
            self.outliers = OutlierMixture(share, index, self._read_ranges(outliers.bounds))

    def law(self, c: int) -> Law | None:
        """Return the law of a column that is a `Family`."""
        return self._described[c].law

    def __str__(self) -> str:
        return ", ".join(map(repr, self.outcomes))

    def linked_columns(self) -> Columns:
        """Return ``columns`` with the families' addresses, which hold in this process only."""
        nowhere = FunctionPointer()
        log_densities = [law.log_density.pointer if law else nowhere for law in self._laws]
        quantiles = [law.quantile.pointer if law else nowhere for law in self._laws]
        return self.columns._replace(
            log_density=frozen(log_densities, np.int64), quantile=frozen(quantiles, np.int64)
        )

    def require_results(self, role: str, n_results: int, weighted: bool = False) -> None:
        """Raise an error unless a function returns as many values as the outcomes need."""
        if n_results != self.n_results + weighted:
            raise ValueError(
                f"{role} returns {n_results} value(s), but {self.n_results} are "
                f"needed for {self}{', and then a weight' if weighted else ''}."
            )

    @property
    def n_results(self) -> int:
        """How many values the simulator must return for a draw."""
        return int(self.columns.offset[-1])

    @property
    def is_direct(self) -> bool:
        """Whether the simulator's results are observed just as they are."""
        continuous = (self.columns.kind == CONTINUOUS).all()
        return bool(continuous and np.isinf(self.columns.limits).all() and not self.has_outliers)

    @property
    def has_outliers(self) -> bool:
        """Whether some rows are noise."""
        return len(self.outliers.ranges) > 0

    def with_exact_limits(self, data: Data) -> Data:
        """Return the data with censored values that single precision has rounded put back."""
        values = np.array(data.frame.values)
        for column, (floor, ceiling) in zip(values.T, self.columns.limits, strict=True):
            for limit in filter(math.isfinite, (floor, ceiling)):
                is_inside = (column > floor) & (column < ceiling)
                with np.errstate(over="ignore"):
                    is_limit = (column == float(np.float32(limit))) | (
                        column.astype(np.float32).astype(float) == limit
                    )
                column[is_inside & is_limit] = limit
        return data.with_values(values)

    def check_counts(self, results: Sequence[Node] | None, frame: Frame) -> None:
        """Raise an error if a column that a graph draws as a count has another value."""
        for c, y in enumerate(frame.values.T if results else ()):
            if results and self.columns.kind[c] == DISCRETE:
                is_count = results[self.columns.offset[c]].op in COUNTS
                problem = "a count is a whole number from 0. Correct it, or mark it with NaN."
                frame.reject(is_count & ((y < 0) | (y % 1 > 0)), c, problem)

    def check(self, frame: Frame) -> None:
        """Raise an error if the data holds a value that cannot be observed."""
        for c, (outcome, column) in enumerate(zip(self.outcomes, self._described, strict=True)):
            y = frame.values[:, c]
            if column.n_categories:
                wrong = ~np.isnan(y) & ~np.isin(y, range(column.n_categories))
                last = column.n_categories - 1
                frame.reject(
                    wrong, c, f"the model's categories are 0 to {last}. Recode the column."
                )
            elif column.law is not None:
                law = column.law
                wrong = (y <= law.least) | (law.discrete & (y % 1 > 0))
                values = "whole numbers from 0" if law.discrete else "positive"
                problem = f"the values of {outcome} are {values}. Correct it, or mark it with NaN."
                frame.reject(wrong, c, problem)
            elif isinstance(outcome, Continuous):
                y = np.clip(y, *column.limits)
                problem = (
                    f"the model's values lie strictly inside {outcome.support}. Correct the value, "
                    "mark it missing with NaN, or choose a model that allows it."
                )
                frame.reject((y <= column.support[0]) | (y >= column.support[1]), c, problem)

    def trial_lags(self, lags: int, n_x: int) -> Floats:
        """Return trial values of an x with these lags. Categories are 0, as they may be indices."""
        columns = self.columns
        x = trial_points(np.zeros(n_x), np.ones(n_x))
        for k in range(min(n_x, lags * len(self.outcomes))):
            c = k % len(self.outcomes)
            if columns.kind[c] not in (CONTINUOUS, FAMILY):
                x[:, k] = 0.0
            elif np.isfinite(columns.support[c]).any():
                x[:, k] = trial_points(*columns.support[c])[:, 0]
        return x

    def draw_outliers(self, theta: Floats, n: int, rng: np.random.Generator) -> Floats:
        """Return n rows, each an outlier with the mixture's probability and otherwise NaN."""
        rows = np.full((n, len(self.outcomes)), np.nan)
        if self.has_outliers:
            share, index, ranges = self.outliers
            chosen = rng.random(n) < (share if index == _NO_PARAMETER else theta[:, index])
            noise = rng.uniform(*ranges.T, size=rows[chosen].shape)
            censored = np.clip(noise, *self.columns.limits.T)
            continuous = np.isin(self.columns.kind, (CONTINUOUS, FAMILY))
            rows[chosen] = np.where(continuous, censored, np.floor(noise))
        return rows

    def _read_ranges(self, bounds: Any) -> Floats:
        if any(isinstance(outcome, Family) and not outcome.name for outcome in self.outcomes):
            raise ValueError("Outliers cannot go with your own Family. Mix them into its logpdf.")
        n_open_ended = sum(not column.n_categories for column in self._described)
        pairs = list(bounds)
        if pairs and not isinstance(pairs[0], tuple | list):  # one pair for all
            pairs = [bounds] * n_open_ended
        ends = [interval("The outliers' bounds", pair) for pair in pairs]
        if len(ends) != n_open_ended or not np.isfinite(ends).all():
            raise ValueError(
                f"Outliers needs finite bounds for each of the model's {n_open_ended} "
                f"continuous or Discrete columns, not {bounds!r}."
            )
        ranges = []
        for outcome, column in zip(self.outcomes, self._described, strict=True):
            low, high = (0, column.n_categories) if column.n_categories else ends.pop(0)
            if low < column.support[0] or high > column.support[1]:
                raise ValueError(f"The outliers' bounds must lie within the support of {outcome}.")
            if column.kind in (DISCRETE, DISCRETE_FAMILY) and not column.n_categories:
                low = math.ceil(low)
                high = math.floor(high) + 1
            ranges.append((low, high))
        return frozen(ranges)


def _stack(described: Sequence[_Column]) -> Columns:
    cuts = np.full((len(described), max(len(column.cuts) for column in described) + 2), math.inf)
    for row, column in zip(cuts, described, strict=True):
        row[: len(column.cuts) + 1] = (-math.inf, *column.cuts)
    nowhere = frozen([FunctionPointer()] * len(described), np.int64)
    return Columns(
        kind=frozen([column.kind for column in described], np.int64),
        offset=frozen(np.cumsum([0, *(column.width for column in described)]), np.int64),
        support=frozen([column.support for column in described]),
        limits=frozen([column.limits for column in described]),
        cuts=frozen(cuts),
        log_density=nowhere,
        quantile=nowhere,
    )


def _read_share(share: float | str, parameters: Parameters) -> tuple[float, int]:
    if not isinstance(share, str):
        if not 0 <= share < 1:
            raise ValueError(f"The outliers' share must be in [0, 1), not {share}.")
        return float(share), _NO_PARAMETER
    if share not in parameters.names:
        raise ValueError(
            f"The outliers' share {share!r} is not in params. {suggest(share, parameters.names)}"
        )
    j = parameters.names.index(share)
    if parameters.lower[j] < 0 or parameters.upper[j] > 1:
        raise ValueError(f"{share!r} is a share, so give it bounds within (0, 1).")
    return 0.0, j
