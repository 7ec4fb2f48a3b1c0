"""What is observed of a simulator's results: one outcome for each column of the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._checks import MAX_COLUMNS, interval, suggest, whole_number
from .._data import Frame
from .._numerics import factors
from .._numerics.adjustments import Adjustments
from .._numerics.factors import Columns
from .._numerics.jit import Floats, frozen
from .parameters import Parameters

Interval = tuple[float | None, float | None]
_REAL_LINE = (-math.inf, math.inf)


class Outcome:
    """One column of the data. By default, any real number that one simulated value stands for."""

    _kind: ClassVar[int]

    @property
    def _width(self) -> int:
        """How many of the simulator's results the column takes."""
        return 1

    @property
    def _n_categories(self) -> int | None:
        return None

    def _check(self, frame: Frame, c: int) -> None:
        """Raise an error if column c of the data holds a value that cannot be observed."""
        if self._n_categories is not None:
            y = frame.values[:, c]
            wrong = ~np.isnan(y) & ~np.isin(y, range(self._n_categories))
            problem = (
                f"the model's categories are 0 to {self._n_categories - 1}. Recode the column."
            )
            frame.reject(wrong, c, problem)


@dataclass(frozen=True)
class Continuous(Outcome):
    """A real number, perhaps bounded or censored. The simulator returns one value for it.

    Parameters
    ----------
    support : (lower, upper), optional
        An open interval that holds every value, such as ``(0, None)``. Smoothing is then done on a
        log or logit scale, which has no boundary to leak across. Draws outside count as failed.
    censored : (lower, upper), optional
        Limits such as a deadline. An observation at or beyond one contributes the probability of
        getting there. The simulator returns the value before censoring.
    """

    support: Interval = (None, None)
    censored: Interval = (None, None)
    _kind = factors.CONTINUOUS

    def __post_init__(self) -> None:
        lower, upper = interval("support", self.support)
        if any(
            math.isfinite(end) and not lower < end < upper
            for end in interval("censored", self.censored)
        ):
            raise ValueError(
                f"censored={self.censored} must lie strictly inside support={self.support}, which "
                "is the range of the values before censoring."
            )

    def _check(self, frame: Frame, c: int) -> None:
        lower, upper = interval("support", self.support)
        y = np.clip(frame.values[:, c], *interval("censored", self.censored))
        problem = (
            f"the model's values lie strictly inside {self.support}. Correct the value, mark it "
            "missing with NaN, or choose a model that allows it."
        )
        frame.reject((y <= lower) | (y >= upper), c, problem)


@dataclass(frozen=True)
class Discrete(Outcome):
    """A value that a draw must equal exactly (Kristensen and Shin's eq. 5).

    It suits any discrete simulator, but makes the likelihood a staircase. `Threshold`, `Choice`
    and `Probabilities` are smooth.
    """

    _kind = factors.DISCRETE


@dataclass(frozen=True)
class Threshold(Outcome):
    """The number of cuts that a latent index exceeds. The simulator returns the index.

    Parameters
    ----------
    cuts : sequence of float, default (0,)
        Rising thresholds. The default gives 1 for a positive index and otherwise 0, as in a probit.
    """

    cuts: Sequence[float] = (0.0,)
    _kind = factors.THRESHOLD

    def __post_init__(self) -> None:
        cuts = np.atleast_1d(np.asarray(self.cuts, float))
        if (
            cuts.ndim > 1
            or not cuts.size
            or not np.isfinite(cuts).all()
            or (np.diff(cuts) <= 0).any()
        ):
            raise ValueError(f"cuts must be finite numbers in rising order, not {self.cuts!r}.")
        object.__setattr__(self, "cuts", tuple(cuts.tolist()))

    @property
    def _n_categories(self) -> int:
        return len(self.cuts) + 1


@dataclass(frozen=True)
class _Alternatives(Outcome):
    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number("n", self.n, 2, MAX_COLUMNS))

    @property
    def _width(self) -> int:
        return self.n

    @property
    def _n_categories(self) -> int:
        return self.n


class Choice(_Alternatives):
    """Which of ``n`` utilities is highest, from 0. The simulator returns the ``n`` utilities.

    Parameters
    ----------
    n : int
        The number of alternatives.
    """

    _kind = factors.CHOICE


class Probabilities(_Alternatives):
    """One of ``n`` categories, from 0. The simulator returns their probabilities given its shocks.

    This is Kristensen and Shin's eq. 7, and eq. 8 if the values are importance weights. It needs no
    smoothing, so prefer it wherever the last step of a choice has a closed form.

    Parameters
    ----------
    n : int
        The number of categories.
    """

    _kind = factors.PROBABILITIES


def read_outcomes(outcomes: Outcome | Sequence[Outcome]) -> tuple[Outcome, ...]:
    """Return the outcomes as a tuple."""
    listed = tuple(outcomes) if isinstance(outcomes, list | tuple) else (outcomes,)
    if not listed or not all(isinstance(outcome, Outcome) for outcome in listed):
        raise TypeError(
            "outcomes must be one of Continuous(), Discrete(), Threshold(), Choice(n) and "
            f"Probabilities(n) for each column of the data, not {outcomes!r}."
        )
    return listed


def describe_columns(outcomes: Sequence[Outcome]) -> Columns:
    """Return the outcomes as the kernels read them."""
    cuts = [getattr(outcome, "cuts", ()) for outcome in outcomes]
    padded = [(-math.inf, *own, *[math.inf] * (max(map(len, cuts)) + 1 - len(own))) for own in cuts]
    support, limits = (
        frozen([interval(name, getattr(outcome, name, _REAL_LINE)) for outcome in outcomes])
        for name in ("support", "censored")
    )
    offset = np.cumsum([0, *(outcome._width for outcome in outcomes)])
    kinds = [outcome._kind for outcome in outcomes]
    return Columns(
        frozen(kinds, np.int64), frozen(offset, np.int64), support, limits, frozen(padded)
    )


@dataclass(frozen=True)
class Outliers:
    """A share of observations, such as lapses of attention, that are uniform noise.

    Parameters
    ----------
    share : float or str
        The share, or the name of the model's parameter that holds it.
    bounds : (lower, upper), or a sequence of them
        The range of the noise before any censoring, for each `Continuous` or `Discrete` column. For
        a `Discrete` one it is the whole numbers in that range. Categories are equally likely.
    """

    share: float | str
    bounds: Interval | Sequence[Interval] = ()

    def _ranges(self, outcomes: Sequence[Outcome]) -> Floats:
        open_ended = [outcome for outcome in outcomes if outcome._n_categories is None]
        given: list[Any] = list(self.bounds)
        if given and not isinstance(given[0], tuple | list):
            given = [self.bounds] * len(open_ended)
        ends = [interval("The outliers' bounds", pair) for pair in given]
        if len(ends) != len(open_ended) or not np.isfinite(ends).all():
            raise ValueError(
                f"Outliers needs finite bounds for each of the model's {len(open_ended)} "
                f"continuous or Discrete columns, not {self.bounds!r}."
            )
        ranges = []
        for outcome in outcomes:
            low, high = (0, outcome._n_categories) if outcome._n_categories else ends.pop(0)
            floor, ceiling = interval("support", getattr(outcome, "support", _REAL_LINE))
            if low < floor or high > ceiling:
                raise ValueError(f"The outliers' bounds must lie within the support of {outcome}.")
            whole = isinstance(outcome, Discrete)
            ranges.append((math.ceil(low), math.floor(high) + 1) if whole else (low, high))
        return frozen(ranges)

    def _share(self, parameters: Parameters) -> tuple[float, int]:
        if not isinstance(self.share, str):
            if not 0 <= self.share < 1:
                raise ValueError(f"The outliers' share must be in [0, 1), not {self.share}.")
            return float(self.share), -1
        if self.share not in parameters.names:
            raise ValueError(
                f"The outliers' share {self.share!r} is not in params. "
                f"{suggest(self.share, parameters.names)}"
            )
        j = parameters.names.index(self.share)
        if parameters.lower[j] < 0 or parameters.upper[j] > 1:
            raise ValueError(f"{self.share!r} is a share, so give it bounds within (0, 1).")
        return 0.0, j


def describe_outliers(
    outliers: Outliers | None, outcomes: Sequence[Outcome], parameters: Parameters
) -> Adjustments:
    """Return the outlier mixture as the kernels read it, with no trimming."""
    columns = describe_columns(outcomes)
    if outliers is None:
        return Adjustments(columns, 0.0, -1, frozen(np.empty((0, 2))), 0.0)
    if not isinstance(outliers, Outliers):
        raise TypeError(f"outliers must be Outliers(share, bounds), not {outliers!r}.")
    return Adjustments(columns, *outliers._share(parameters), outliers._ranges(outcomes), 0.0)


def draw_outliers(mixture: Adjustments, theta: Floats, n: int, rng: np.random.Generator) -> Floats:
    """Return n rows, each an outlier with the mixture's probability and otherwise NaN."""
    rows = np.full((n, mixture.columns.kind.size), np.nan)
    if len(mixture.ranges):
        share = theta[:, mixture.share_index] if mixture.share_index >= 0 else mixture.share
        chosen = rng.random(n) < share
        noise = rng.uniform(*mixture.ranges.T, size=rows[chosen].shape)
        censored = np.clip(noise, *mixture.columns.limits.T)
        rows[chosen] = np.where(
            mixture.columns.kind == factors.CONTINUOUS, censored, np.floor(noise)
        )
    return rows
