"""A model's parameters: their names, their order and their bounds."""

import copy
import keyword
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._arrays import Bools, Floats, frozen
from .._checks import interval, suggest
from .._compile.interface import theta_type
from .._graph.nodes import Node, input_node
from .._graph.ranges import Range, between

Bounds = Mapping[str, tuple[float | None, float | None]]

# An interval with one bound counts as this long, and one with none as this far each way from zero.
# Its middle is then 1 from the bound, or 0: the plainest guesses when no scale is known. Stored
# checkpoints depend on it, through the trial points that identify a model.
_UNBOUNDED_REACH = 2.0


def inside(lower: Any, upper: Any, fraction: Any = 0.5) -> Floats:
    """Return points strictly within intervals; a fraction of 0.5 gives the plainest ones."""
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    # Every case is computed for every interval, so no end may stay infinite.
    lower = np.where(has_lower, lower, 0.0)
    upper = np.where(has_upper, upper, 0.0)
    between = lower + fraction * (upper - lower)
    above = lower + _UNBOUNDED_REACH * fraction
    below = upper - _UNBOUNDED_REACH * fraction
    around_zero = 2 * _UNBOUNDED_REACH * fraction - _UNBOUNDED_REACH
    cases = [has_lower & has_upper, has_lower, has_upper]
    points: Floats = np.select(cases, [between, above, below], around_zero)
    return points


def _check_name(name: object) -> None:
    valid = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    if not valid or str(name).startswith("_"):
        raise ValueError(
            f"{name!r} cannot name a parameter, since theta.<name> must be valid Python "
            "and not start with an underscore. Rename it."
        )


def _read_column(name: str, value: Any, n_rows: int, what: str) -> Any:
    """Return one parameter's value, or its value in each row, as an array."""
    column = np.asarray(value)
    if column.dtype.kind not in "biuf":
        raise TypeError(f"{name!r} in {what} must be a number, not {value!r}.")
    if column.shape not in ((), (1,), (n_rows,)):
        rows = f" or one value for each of the {n_rows} rows" if n_rows > 1 else ""
        raise ValueError(f"{name!r} must be a number{rows}, but has the shape {column.shape}.")
    return column


class Parameters:
    """Names in order, with closed bounds."""

    def __init__(self, bounds: Bounds) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise TypeError(
                'params must map each name to (lower, upper), as in {"sigma": (0, None)}, '
                f"not {bounds!r}."
            )
        for name in bounds:
            _check_name(name)
        self.names = tuple(map(str, bounds))
        ends = [interval(f"The bounds of {name!r}", bounds[name]) for name in self.names]
        self.lower = frozen([lower for lower, _ in ends])
        self.upper = frozen([upper for _, upper in ends])

    def __len__(self) -> int:
        return len(self.names)

    @property
    def bounds(self) -> dict[str, tuple[float | None, float | None]]:
        """The bounds as users write them."""
        # Stored files and checkpoints depend on this form: plain floats, and None for no bound.
        bounds = {}
        for name, lower, upper in zip(self.names, self.lower, self.upper, strict=True):
            low = None if lower == -np.inf else float(lower)
            high = None if upper == np.inf else float(upper)
            bounds[name] = (low, high)
        return bounds

    @property
    def held(self) -> Bools:
        """Which parameters cannot move."""
        return np.asarray(self.lower == self.upper)

    @property
    def ranges(self) -> dict[Node, Range]:
        """The bounds, of the parameters as inputs of a graph."""
        ends = enumerate(zip(self.lower, self.upper, strict=True))
        return {input_node("theta", j): between(*own) for j, own in ends}

    def holding(self, values: Floats) -> "Parameters":
        """Return these parameters with both bounds at each of the values that is not NaN."""
        held = ~np.isnan(values)
        return self.within(np.where(held, values, self.lower), np.where(held, values, self.upper))

    def within(self, lower: Floats, upper: Floats) -> "Parameters":
        """Return these parameters with other bounds, which unlike a model's may be equal."""
        other = copy.copy(self)
        other.lower = frozen(lower)
        other.upper = frozen(upper)
        return other

    def named(self, values: Iterable[Any]) -> Any:
        """Return the values as the named tuple that users' functions receive."""
        return theta_type(self.names)(*values)

    def describe(self, values: Floats) -> str:
        """Spell out one set of values for a message."""
        return ", ".join(f"{n}={v:.6g}" for n, v in zip(self.names, values, strict=True))

    def by_name(self, given: Any, what: str, *, complete: bool = True) -> dict[str, Any]:
        """Check the names of a mapping, a Series or a named tuple, and put them in order."""
        if hasattr(given, "_asdict"):
            given = given._asdict()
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
        """Return one row of values, or ``n_rows`` if some parameter has one value a row.

        ``theta`` gives the values by name, or as a sequence in the parameters' order.
        """
        if isinstance(theta, list | tuple | np.ndarray) and not hasattr(theta, "_asdict"):
            if np.shape(theta) != (len(self),):
                raise ValueError(f"{what} must have one value for each of {', '.join(self.names)}.")
            return np.array([theta], np.float64)
        given = self.by_name(theta, what)
        if all(isinstance(value, float) for value in given.values()):  # the usual case, made quick
            return np.array([list(given.values())])
        columns = [_read_column(name, value, n_rows, what) for name, value in given.items()]
        length = max(column.size for column in columns)
        matrix = np.empty((length, len(self)))
        for j, column in enumerate(columns):
            matrix[:, j] = column
        return matrix

    def partial_vector(self, values: Any, what: str) -> Floats:
        """Return values for some or all parameters in order, with NaN for those not given."""
        if values is None or hasattr(values, "keys"):
            given = self.by_name({} if values is None else values, what, complete=False)
            theta = self.matrix(dict.fromkeys(self.names, np.nan) | given, what=what)
            is_given = np.isin(self.names, list(given))
        else:
            theta = self.matrix(values, what=what)
            is_given = np.ones(len(self), bool)
        # A NaN that the user gave is a mistake, so only the others are left out of the check.
        self.require_within(np.where(is_given, theta, np.clip(0.0, self.lower, self.upper)))
        return theta.ravel()

    def require_within(self, theta: Floats) -> None:
        """Raise an error that names the first value that is out of bounds or not finite."""
        within = (theta >= self.lower) & (theta <= self.upper) & np.isfinite(theta)
        if not within.all():
            r, j = np.argwhere(~within)[0]
            name = self.names[j]
            raise ValueError(f"{name}={theta[r, j]:g} is outside its bounds {self.bounds[name]}.")
