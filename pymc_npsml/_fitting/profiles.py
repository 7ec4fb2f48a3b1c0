"""A criterion's maximum over all parameters but one, and the intervals that it gives."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize

from .._checks import warn
from .._numerics.jit import Floats
from .maximise import read_values, restricted

if TYPE_CHECKING:
    from .result import Fit

_DOUBLINGS = 8


class _Profile:
    """The profile of parameter j. Each point starts from the nearest one that is known.

    Twice its fall is chi-squared if the curvature is the estimates' precision. Otherwise it is so
    after a rescaling by the ratio of the two, which also brings in the simulation error.
    """

    def __init__(self, result: "Fit", j: int) -> None:
        self._result, self._j, self._name = result, j, result.params.index[j]
        self._criterion, theta = result._live_criterion(), result.params.to_numpy()
        self._known = {theta[j]: (theta, result._top)}
        self._scale = result._bread_inverse[j, j] / result.cov.iloc[j, j]
        if math.isnan(self._scale) and self._criterion._calibrated:
            self._scale = 1.0

    def point(self, value: float) -> tuple[Floats, float]:
        """Return the best parameters with this value, and the test statistic."""
        if value not in self._known:
            start = self._known[min(self._known, key=lambda known: abs(known - value))][0]
            theta, height = restricted(
                self._criterion, self._result._held({self._name: value}), start
            )
            if height == -math.inf:
                return theta, math.inf
            if 2 * self._result._fall(height) * self._scale < -0.1:
                warn(f"The criterion is higher at {self._name}={value:.6g}. Fit again from there.")
            self._known[value] = theta, height
        theta, height = self._known[value]
        return theta, max(2 * self._result._fall(height), 0.0) * self._scale

    def end(self, z: float, side: int) -> float:
        """Return where the statistic's root reaches z on one side, or else that side's bound."""
        inner, bound = self._result.params.iloc[self._j], self._result._ends[side > 0][self._j]
        estimate, step = inner, z * self._result.std_errors.iloc[self._j]
        if math.isnan(self._scale):
            return math.nan
        step = step if step > 0 else 0.01 * (abs(inner) or 1.0)

        def excess(value: float) -> float:
            return min(math.sqrt(self.point(value)[1]), 10 * z) - z

        for k in range(_DOUBLINGS):
            outer = estimate + side * min(1.1 * step * 2**k, abs(bound - estimate))
            outer = float(np.clip(outer, *sorted((estimate, bound))))
            if excess(outer) > 0:
                return float(optimize.brentq(excess, inner, outer, xtol=2e-3 * abs(outer - inner)))
            inner = outer
        return float(bound)


def intervals(result: "Fit", z: float) -> Floats:
    """Return the lower ends, then the upper ones."""
    ends = np.full((2, result.params.size), np.nan)
    for j in np.flatnonzero(np.isnan(result._held())).tolist():
        profile = _Profile(result, j)
        ends[:, j] = profile.end(z, -1), profile.end(z, 1)
    return ends


def table(result: "Fit", name: str, values: Any) -> pd.DataFrame:
    """Return the table of `Fit.profile`."""
    criterion = result._live_criterion()
    criterion._parameters.by_name({name: 0.0}, "name", complete=False)
    j, estimate = result.params.index.get_loc(name), result.params[name]
    if name in result.fixed:
        raise ValueError(f"{name!r} was held fixed. Fit it to get its profile.")
    if values is None:
        if math.isnan(error := result.std_errors[name]):
            raise ValueError(f"{name!r} has no standard error to set a range. Give the values.")
        lower, upper = (end[j] for end in result._ends)
        values = np.linspace(max(estimate - 3 * error, lower), min(estimate + 3 * error, upper), 21)
    values = [read_values(criterion, {name: value}, "values")[j] for value in np.ravel(values)]
    profile, rows = _Profile(result, j), {}
    for value in sorted(values, key=lambda value: abs(value - estimate)):
        theta, statistic = profile.point(value)
        rows[value] = [*theta, criterion(theta), statistic]
    columns = [*result.params.index, "criterion value", "test statistic"]
    return pd.DataFrame([rows[value] for value in values], columns=columns).set_index(name)
