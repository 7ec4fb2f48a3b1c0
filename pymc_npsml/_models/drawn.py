"""A count that a simulator returns straight from one of the ``draws`` has a known law.

Such a column is a `Family` in disguise. Its probability is then a formula, where a search along the
shock would call the simulator some seventy times, and could not reach the far tails.

The function is copied, with the draw replaced by its arguments. Those are a tuple, so the copy
compiles only if no branch does arithmetic with the draw. It is also traced on the data's own rows,
and at extreme parameters and shocks, to see that the draw takes a plain shock which nothing else
uses. If not, the model stays as it is.
"""

import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arrays import Floats
from .._compile.interface import leaves
from .._compile.snapshot import snapshot
from .._data import Data
from .._numerics.table import DT
from .kernels.discrete_time import UNIFORM
from .observation import Observation
from .outcomes import Discrete, Family
from .parameters import Parameters
from .shocks import transform
from .trials import Function

_Draw = TypeVar("_Draw", bound=Function)

_EXTREMES = (1e-9, 1 - 1e-9)  # of a uniform
_FAR_SHOCK = 6.0  # as a standard normal
_FAR = 1e3  # a parameter's distance from a lone bound or from zero, and the inverse of a near one
_ARGUMENTS: dict[str, Function] = {
    "poisson": lambda u, rate: (rate,),
    "binomial": lambda u, n, p: (n if np.floor(n) == n else np.nan, p),
}
_MOST_ROWS = 48  # of the data that are tried, besides the extremes
_draws: dict[str, Function] = {}


def has_family(draw: _Draw) -> _Draw:
    """Record that a function in ``draws`` has the law of the `Family` of its name."""
    _draws[draw.__name__] = draw
    return draw


class _Shock(np.float64):
    """A shock that knows its ``place``, while a function is traced. Arithmetic loses that."""

    place: int


@dataclass(frozen=True, eq=False)
class _Drawn:
    """What a draw returns while a function is traced. It refuses to be looked at."""

    name: str
    shock: int

    def __bool__(self) -> bool:
        raise TypeError

    def __eq__(self, other: object) -> bool:
        raise TypeError

    __hash__ = object.__hash__


class Families(NamedTuple):
    """A function that returns laws' parameters, its observation, and the shocks that it drops."""

    function: Function
    observation: Observation
    shocks: list[int]
    key: tuple[Any, ...]  # which tells it from other ways


def rows_to_try(data: Data, lags: int, made_up: Floats) -> Floats:
    """Return values of x: made-up ones, and the data's extremes and a spread of its others."""
    table = data.table[data.unit_order]
    d = len(data.frame.names)
    lagged = [table[lags - k : len(table) - k, :d] for k in range(1, lags + 1)]
    x = np.hstack([*lagged, table[lags:, d:DT]]) if len(table) > lags else made_up
    x = np.unique(x[np.isfinite(x).all(axis=1)], axis=0) if x.size else made_up
    if not len(x):
        return made_up
    spread = np.linspace(0, len(x) - 1, _MOST_ROWS).astype(int)
    return np.vstack([made_up, x[np.unique([*spread, *x.argmin(axis=0), *x.argmax(axis=0)])]])


def with_extremes(
    cases: Sequence[dict[str, Any]], parameters: Parameters, kinds: Floats
) -> list[dict[str, Any]]:
    """Add a copy of each case with some parameters and shocks far out, to reach rare branches."""
    lower, upper = parameters.lower, parameters.upper
    margin = np.minimum(upper - lower, 1.0) / _FAR
    low = np.where(np.isfinite(lower), lower + margin, np.minimum(upper, 0.0) - _FAR)
    high = np.where(np.isfinite(upper), upper - margin, np.maximum(lower, 0.0) + _FAR)
    far_shocks = transform(np.tile([-_FAR_SHOCK, _FAR_SHOCK], (kinds.size, 1)), kinds).T
    rng = np.random.default_rng(0)

    def mixed(*choices: Any) -> Floats:
        return np.asarray(np.choose(rng.integers(len(choices), size=len(choices[0])), choices))

    copies = []
    # Few rows are gone through several times.
    for case in itertools.islice(itertools.cycle(cases), max(len(cases), _MOST_ROWS)):
        theta = parameters.named(mixed(np.array(case["theta"]), low, high))
        copies.append(case | {"theta": theta, "eps": mixed(case["eps"], *far_shocks)})
    return [*cases, *copies]


def find_families(
    function: Function, observation: Observation, kinds: Floats, cases: Sequence[dict[str, Any]]
) -> Iterator[Families]:
    """Yield the ways to turn counts into families. Each case has a call's arguments, in order."""
    for names in [list(_draws), *([name] for name in _draws)]:
        traced = _substituted(function, {name: _tracer(name) for name in names})
        found = {_trace(traced, observation, case) for case in cases} - {None}
        if len(found) != 1 or not (drawn := found.pop()):
            continue
        shocks = [j for _, _, j in drawn]
        outcomes = list(observation.outcomes)
        for c, name, _ in drawn:
            outcomes[c] = Family(name)
        own = _substituted(function, {name: _ARGUMENTS[name] for name in names})
        are_private = len(set(shocks)) == len(shocks) and ignores(own, cases, shocks)
        if are_private and (kinds[shocks] == UNIFORM).all():
            yield Families(own, observation.with_outcomes(outcomes), shocks, (*names, *drawn))


def ignores(function: Function, cases: Sequence[dict[str, Any]], shocks: list[int]) -> bool:
    """Return whether a function's results stay the same with other values of some uniforms."""
    rng = np.random.default_rng(0)
    for case in cases:
        results = []
        for u in (*_EXTREMES, rng.random(len(shocks))):
            eps = np.array(case["eps"])
            eps[shocks] = u
            results.append(results_of(function, case | {"eps": eps}) or [])
        if not all(np.array_equal(results[0], other, equal_nan=True) for other in results[1:]):
            return False
    return True


def results_of(function: Function, case: dict[str, Any]) -> list[Any] | None:
    """Return a function's results for a case, or None if that is outside its domain."""
    try:
        with np.errstate(all="ignore"):
            return leaves(function(*case.values()))
    except (ArithmeticError, AssertionError, LookupError, NameError, RuntimeError, ValueError):
        return None


def _trace(
    traced: Function, observation: Observation, case: dict[str, Any]
) -> tuple[tuple[int, str, int], ...] | None:
    """Return the column, the law and the shock of each draw; none if one is not a count's own."""
    eps = np.empty(len(case["eps"]), object)
    for j, value in enumerate(case["eps"]):
        eps[j] = _Shock(value)
        eps[j].place = j
    try:
        results = results_of(traced, case | {"eps": eps})
    except (AttributeError, TypeError):
        return ()
    if results is None:
        return None
    first_results = observation.columns.offset[:-1].tolist()
    drawn = []
    for k, result in enumerate(results):
        if isinstance(result, _Drawn):
            c = first_results.index(k) if k in first_results else None
            if c is None or not isinstance(observation.outcomes[c], Discrete):
                return ()
            drawn.append((c, result.name, result.shock))
    return tuple(drawn)


def _tracer(name: str) -> Callable[..., _Drawn]:
    def trace(u: Any, *arguments: Any, **named: Any) -> _Drawn:
        np.array([u, *arguments, *named.values()], np.float64)  # refuses another draw's result
        return _Drawn(name, u.place)

    return trace


def _substituted(function: Function, stand_ins: dict[str, Function]) -> Function:
    """Return a copy that calls these in place of some draws, by whichever name it knows them."""
    module = sys.modules[_draws["poisson"].__module__]
    package = sys.modules[module.__name__.partition(".")[0]]
    own_module = ModuleType("draws")
    vars(own_module).update({name: getattr(module, name) for name in module.__all__}, **stand_ins)
    own_package = ModuleType("package")
    vars(own_package).update(draws=own_module)
    substitutes = {_draws[name]: stand_in for name, stand_in in stand_ins.items()}
    copy: Function = snapshot(
        function, substitutes=substitutes | {module: own_module, package: own_package}
    )
    return copy
