"""A model's parameters: their names, their order and their bounds."""

import copy
import keyword
from collections import namedtuple
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np

from .._checks import interval, suggest
from .._numerics.jit import Bools, Floats, frozen

Bounds = Mapping[str, tuple[float | None, float | None]]


@cache
def theta_type(names: tuple[str, ...]) -> Any:
    """Return the named tuple in which users' functions receive these parameters."""
    return namedtuple("Theta", names)


def inside(lower: Any, upper: Any, fraction: Any = 0.5) -> Floats:
    """Return points strictly within intervals; a fraction of 0.5 gives the plainest ones."""
    low, high = np.isfinite(lower), np.isfinite(upper)
    lower, upper = np.where(low, lower, 0.0), np.where(high, upper, 0.0)
    choices = [lower + fraction * (upper - lower), lower + 2 * fraction, upper - 2 * fraction]
    points: Floats = np.select([low & high, low, high], choices, 4 * fraction - 2.0)
    return points


class Parameters:
    """Names in order, with closed bounds."""

    def __init__(self, bounds: Bounds) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise TypeError(
                'params must map each name to (lower, upper), as in {"sigma": (0, None)}, '
                f"not {bounds!r}."
            )
        for name in bounds:
            valid = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
            if not valid or name.startswith("_"):
                raise ValueError(
                    f"{name!r} cannot name a parameter, since theta.<name> must be valid Python "
                    "and not start with an underscore. Rename it."
                )
        self.names = tuple(map(str, bounds))
        ends = [interval(f"The bounds of {name!r}", bounds[name]) for name in self.names]
        self.lower, self.upper = (frozen(side) for side in zip(*ends, strict=True))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def bounds(self) -> dict[str, tuple[float | None, float | None]]:
        """The bounds as users write them."""
        return {
            name: (
                None if lower == -np.inf else float(lower),
                None if upper == np.inf else float(upper),
            )
            for name, lower, upper in zip(self.names, self.lower, self.upper, strict=True)
        }

    @property
    def held(self) -> Bools:
        """Which parameters cannot move."""
        return np.asarray(self.lower == self.upper)

    def holding(self, values: Floats) -> "Parameters":
        """Return these parameters with both bounds at each of the values that is not NaN."""
        other, held = copy.copy(self), ~np.isnan(values)
        other.lower, other.upper = (
            frozen(np.where(held, values, end)) for end in (self.lower, self.upper)
        )
        return other

    def named(self, values: Iterable[Any]) -> Any:
        """Return the values as the named tuple that users' functions receive."""
        return theta_type(self.names)(*values)

    def describe(self, values: Floats) -> str:
        """Spell out one set of values for a message."""
        return ", ".join(f"{n}={v:.6g}" for n, v in zip(self.names, values, strict=True))

    def by_name(self, given: Any, what: str, *, complete: bool = True) -> dict[str, Any]:
        """Check the names of a mapping, a Series or a named tuple, and put them in order."""
        given = given._asdict() if hasattr(given, "_asdict") else given
        if not hasattr(given, "keys"):
            raise TypeError(f"{what} must map the names {', '.join(self.names)} to values.")
        given = dict(given)
        for name in given:
            if name not in self.names:
                raise ValueError(
                    f"{what} has {name!r}, which is not a parameter. {suggest(name, self.names)}"
                )
        missing = [name for name in self.names if name not in given]
        if complete and missing:
            raise ValueError(f"{what} has no value for {', '.join(map(repr, missing))}.")
        return {name: given[name] for name in self.names if name in given}

    def matrix(self, theta: Any, n_rows: int = 1, what: str = "theta") -> Floats:
        """Return one row of values, or ``n_rows`` if some parameter has one value a row."""
        if isinstance(theta, list | tuple | np.ndarray) and not hasattr(theta, "_asdict"):
            if np.shape(theta) != (len(self),):
                raise ValueError(f"{what} must have one value for each of {', '.join(self.names)}.")
            return np.array([theta], np.float64)
        given, columns = self.by_name(theta, what), []
        if all(isinstance(value, float) for value in given.values()):
            return np.array([list(given.values())])
        for name, value in given.items():
            column = np.asarray(value)
            if column.dtype.kind not in "biuf":
                raise TypeError(f"{name!r} in {what} must be a number, not {value!r}.")
            if column.shape not in ((), (1,), (n_rows,)):
                rows = f" or one value for each of the {n_rows} rows" if n_rows > 1 else ""
                raise ValueError(
                    f"{name!r} must be a number{rows}, but has the shape {column.shape}."
                )
            columns.append(column)
        matrix = np.empty((max(column.size for column in columns), len(self)))
        for j, column in enumerate(columns):
            matrix[:, j] = column
        return matrix

    def require_within(self, theta: Floats) -> None:
        """Raise an error that names the first value that is out of bounds or not finite."""
        wrong = ~((theta >= self.lower) & (theta <= self.upper) & np.isfinite(theta))
        if wrong.any():
            r, j = np.argwhere(wrong)[0]
            name = self.names[j]
            raise ValueError(f"{name}={theta[r, j]:g} is outside its bounds {self.bounds[name]}.")
