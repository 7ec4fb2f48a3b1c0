"""What an observation is conditioned on, in the data and in its simulated copies alike.

Series are arrays of ``(columns, rows, copies)``, with each unit's rows together. The data is a
series with one copy.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._checks import MAX_COLUMNS, whole_number
from ..._numerics.features import compress, past_average
from ..._numerics.jit import Floats, Ints
from ..._numerics.rows import DT, UNIT

_LEVEL_DECAY = 0.75
_SIZE_DECAYS = (0.75, 0.95)


class View(NamedTuple):
    """Variables of ``(rows, copies)``. ``opens`` marks the first view of these targets.

    ``column`` is the data's column that a lone target stands for, on a log scale if ``stretched``.
    """

    given: list[Floats]
    targets: list[Floats]
    column: int = 0
    opens: bool = True
    stretched: bool = False


def read_lags(lags: Any) -> tuple[int, ...]:
    """Return the lags that a count or a sequence names."""
    if np.ndim(lags) == 0:
        return tuple(range(1, whole_number("lags", lags, 0, MAX_COLUMNS) + 1))
    return tuple(dict.fromkeys(whole_number("Each of the lags", lag, 1) for lag in lags))


def call_on_arrays(
    name: str, function: Any, shape: tuple[int, ...], *arguments: Any
) -> list[Floats]:
    """Call a user's function on all rows at once, and return its results as arrays of one shape."""
    with np.errstate(all="ignore"):
        result = function(*arguments)
    several = isinstance(result, tuple | list) or np.ndim(result) > len(shape)
    parts = [np.asarray(part) for part in (result if several else [result])]
    if not parts or any(p.dtype.kind not in "biuf" or p.shape not in ((), shape) for p in parts):
        raise TypeError(f"{name} must return real values, or a tuple of them, one for each row.")
    return [np.broadcast_to(part.astype(np.float64, copy=False), shape) for part in parts]


def require_rowwise(name: str, apply: Callable[[slice], Sequence[Floats]]) -> None:
    """Check that a user's function runs on arrays, and treats each row by itself."""
    try:
        whole, part = np.array(apply(slice(None))), np.array(apply(slice(1, None, 2)))
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name} failed: {error}. It gets arrays with an entry for each row, so write it with "
            "NumPy's functions (np.log, np.where), and read only the values that it is given."
        ) from error
    if not np.allclose(whole[:, 1::2], part, rtol=1e-9, atol=0, equal_nan=True):
        raise ValueError(
            f"{name} mixes rows, as a mean or a sum over a whole array does. Each row's result may "
            "depend on that row's values alone."
        )


def require_finite(name: str, values: Sequence[Floats], describe: Callable[[int], str]) -> None:
    """Raise an error that names the first row at which a user's function is not finite."""
    wrong = ~np.isfinite(values).all(axis=(0, 2))
    if wrong.any():
        raise ValueError(
            f"{name} is not finite at {describe(int(wrong.argmax()))} of the data. For the log of "
            "a value that can be 0, add a small constant to it."
        )


class Past:
    """Builds views, with constants that its first call learns from the data.

    With ``lags=None`` the features suit a hidden state. A column's level is conditioned on the last
    row and on a moving average of those before. What a regression on these leaves, the innovation,
    is also conditioned on two moving averages of the earlier innovations' logarithmic size.

    A view has at most ``width`` features, and one target; a ``width`` of None keeps all together.
    With ``residualise``, a target is the innovation: then a view that holds only some features is
    not blurred by the effect of the others. ``marginal`` adds a view of the innovation's size
    alone, since views given the past say little of a persistent volatility's mean.
    """

    def __init__(
        self,
        table: Floats,
        d: int,
        lags: tuple[int, ...] | None,
        conditioning: Any,
        width: int | None,
        residualise: bool,
        marginal: bool,
    ) -> None:
        self._automatic, self.lags = lags is None, (1,) if lags is None else lags
        self._conditioning, self._width, self._residualise = conditioning, width, residualise
        self._marginal = marginal
        self._constants: dict[Any, Any] = {}
        self.values = np.ascontiguousarray(table[:, :d].T[:, :, None])
        self._covariates = np.ascontiguousarray(table[:, d:DT].T[:, :, None])
        self._known = ~np.isnan(table[:, :d]).any(axis=1)
        self._opens = np.diff(table[:, UNIT], prepend=np.nan) != 0
        usable = self._known & ~np.isnan(self._covariates).any(axis=(0, 2))
        by_unit = pd.Series(self._known).groupby(table[:, UNIT])
        for lag in self.lags:
            usable &= by_unit.shift(lag, fill_value=False).to_numpy(bool)
        self.rows: Ints = np.flatnonzero(usable)
        self._contiguous = self.rows.size > 0 and np.ptp(self.rows) == self.rows.size - 1
        self._first_terms = np.diff(table[self.rows, UNIT], prepend=np.nan) != 0

    def at(self, values: Floats, lag: int = 0) -> Floats:
        """Return the rows that have a term, or those some rows before them."""
        if self._contiguous:
            return values[..., self.rows[0] - lag : self.rows[-1] + 1 - lag, :]
        return values[..., self.rows - lag, :]

    def x(self, values: Floats) -> list[Floats]:
        """Return the lags, newest first, then the covariates: the ``x`` of users' functions."""
        shape = (self.rows.size, values.shape[2])
        covariates = [np.broadcast_to(column, shape) for column in self.at(self._covariates)]
        return [*(column for lag in self.lags for column in self.at(values, lag)), *covariates]

    def features(self, values: Floats, rows: slice = slice(None)) -> list[Floats]:
        """Return ``x``, or what the user's function makes of it."""
        x = [column[rows] for column in self.x(values)]
        if self._conditioning is None:
            return x
        shape = self.at(values)[0, rows].shape
        return call_on_arrays("conditioning", self._conditioning, shape, np.array(x))

    def views(self, values: Floats) -> list[View]:
        """Return the views of a series."""
        common, now = self.features(values), list(self.at(values))
        if self._width is None and not self._automatic:
            return [View(common, now)]
        views: list[View] = []
        innovations: list[Floats] = []
        sizes: list[Floats] = []
        for c, target in enumerate(now):
            given = [*common, self._level(c, values[c])] if self._automatic else common
            if self._residualise or self._automatic:
                target = self._innovation(c, target, given)
            views += self._split([*given, *innovations], target, c, stretched=False)
            innovations.append(target)
            if self._automatic:
                signed, size = compress(target, self._learn(("scale", c), _typical_size, target))
                given = [self._volatility(c, size, decay) for decay in _SIZE_DECAYS]
                views += self._split([*given, *sizes], signed, c, stretched=True)
                sizes.append(size)
                if self._marginal:
                    views.append(View([], [signed], c, True, True))
        return views

    def log_slope(self, view: View) -> Any:
        """Return the log derivative of a view's targets in the data's own values."""
        if not view.stretched:
            return 0.0
        return -np.log(self._constants["scale", view.column] * np.cosh(view.targets[0]))

    def _split(self, given: list[Floats], target: Floats, c: int, stretched: bool) -> list[View]:
        width = self._width or len(given)
        return [
            View(given[k : k + width], [target], c, k == 0, stretched)
            for k in range(0, max(len(given), 1), width)
        ]

    def _learn(self, key: Any, measure: Callable[..., Any], *arguments: Any) -> Any:
        if key not in self._constants:
            self._constants[key] = measure(*arguments)
        return self._constants[key]

    def _level(self, c: int, column: Floats) -> Floats:
        start = self._learn(("level", c), np.nanmean, column)
        return self.at(past_average(column, self._known, self._opens, _LEVEL_DECAY, start), 1)

    def _volatility(self, c: int, size: Floats, decay: float) -> Floats:
        start, known = self._learn(("size", c), np.mean, size), np.ones(len(size), bool)
        return past_average(size, known, self._first_terms, decay, start)

    def _innovation(self, c: int, target: Floats, given: list[Floats]) -> Floats:
        intercept, *slopes = self._learn(("regression", c), _regress, target, given)
        innovation: Floats = target - intercept
        for slope, feature in zip(slopes, given, strict=True):
            innovation -= slope * feature
        return innovation


def _regress(target: Floats, given: list[Floats]) -> list[float]:
    if not given:
        return [float(target.mean())]
    x = np.hstack(given)
    centre, spread = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    slopes = np.linalg.lstsq((x - centre) / spread, target[:, 0] - target.mean())[0] / spread
    return [float(target.mean() - centre @ slopes), *slopes.tolist()]


def _typical_size(innovation: Floats) -> float:
    sizes = np.abs(innovation)
    return float(max(1.5 * np.median(sizes), 0.5 * sizes.mean())) or 1.0
