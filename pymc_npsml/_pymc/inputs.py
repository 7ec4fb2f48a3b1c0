"""A criterion's parameters as a PyTensor graph, and checks of them at the sampler's start."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from .._arrays import Floats
from .._checks import warn
from .._criterion.core import Criterion, with_discontinuities
from .._criterion.inspection import discontinuities_near, explain_failure, is_rough
from .._criterion.protocols import FullLikelihood
from .._models.parameters import Parameters
from .._numerics.differences import within
from .graphs import PYTHON, as_tensor, is_data

_JITTER = 1e-3  # of the free variables: enough to part equal values, too little to matter otherwise
# Each nearby point is a direction that a pilot fits, and these limit its time and memory.
_ROWS_PER_NEARBY = 10
_MOST_NEARBY = 64
_NEARBY_NUMBERS = 2**24
_SCATTERED_POINTS = 200
_TRIES_FOR_ALL_ROWS = 20  # which in a large hierarchy are never inside at once
_REACHES = (0.5, 1.0, 2.0, 4.0, 8.0)  # of those in turn, on the sampler's scale


class ParameterGraph(NamedTuple):
    """The matrix ``theta``, which of its columns can vary, and its values.

    ``start`` is at PyMC's initial point. There a hierarchy's units are often all alike, so
    ``nearby()`` gives values around it, which show how the rows' parameters can differ.
    ``scattered()`` yields its values all over the priors' supports. It ``has_data`` if a held
    parameter is not a plain number.
    """

    theta: Any
    wanted: tuple[bool, ...]
    start: Floats
    nearby: Callable[[], Floats]
    scattered: Callable[[], Iterator[Floats]]
    has_data: bool

    @property
    def by_row(self) -> bool:
        """Whether some parameter has one value a row."""
        return len(self.start) > 1

    def constants(self, parameters: Parameters) -> dict[str, float]:
        """Return the parameters that cannot vary, by name."""
        each = zip(parameters.names, self.start[0], self.wanted, strict=True)
        return {name: value for name, value, can_vary in each if not can_vary}


def read_params(criterion: Criterion, params: Any, context: pm.Model) -> ParameterGraph:
    """Check users' priors, expressions and constants, and stack them as columns."""
    given = criterion.parameters.by_name(params, "params")
    columns = [_as_column(name, value) for name, value in given.items()]
    vectors = pt.broadcast_arrays(*(pt.atleast_1d(column.astype("float64")) for column in columns))
    theta = pt.stack(vectors, axis=1)
    start, nearby, scattered = _values_at_start(theta, context.root)  # which has all the priors
    if len(start) > 1 and not isinstance(criterion, FullLikelihood):
        raise ValueError(f"A parameter has {len(start)} values, but this criterion takes scalars.")
    if len(start) not in (1, criterion.n_terms):
        raise ValueError(
            f"A parameter has {len(start)} values, but the data has {criterion.n_terms} rows. Give "
            "each a scalar or one value a row, as in sigma[subject]."
        )
    wanted = tuple(not isinstance(column, Constant) for column in columns)
    has_data = any(is_data([column]) and not isinstance(column, Constant) for column in columns)
    return ParameterGraph(theta, wanted, start, nearby, scattered, has_data)


def _as_column(name: str, value: Any) -> Any:
    column = as_tensor(value if isinstance(value, Variable) else np.asarray(value, float))
    if column.ndim > 1:
        raise ValueError(
            f"{name!r} must be a scalar or have one value a row, but has {column.ndim} dimensions."
        )
    return column


def _values_at_start(theta: Any, context: pm.Model) -> tuple[Floats, Any, Any]:
    point = context.initial_point(random_seed=0)
    [output] = context.replace_rvs_by_values([theta])
    function = pytensor.function(context.value_vars, output, mode=PYTHON, on_unused_input="ignore")
    rng = np.random.default_rng(0)

    def moved(move: Callable[[Any], Any]) -> Floats:
        values = (point[variable.name] for variable in context.value_vars)
        with np.errstate(all="ignore"):
            own = [(v + move(v)).astype(v.dtype) if v.dtype.kind == "f" else v for v in values]
            return np.array(function(*own), order="C")

    def leap(reach: float, value: Any) -> Any:
        return reach * (1 + np.abs(value)) * rng.standard_normal(value.shape)

    def scattered() -> Iterator[Floats]:
        for reach in np.resize(_REACHES, _SCATTERED_POINTS):
            yield moved(functools.partial(leap, reach))

    def jitter(value: Any) -> Any:
        return rng.uniform(0, _JITTER, value.shape)

    start = moved(np.zeros_like)

    def nearby() -> Floats:
        n = np.clip(len(start) // _ROWS_PER_NEARBY, 1, _MOST_NEARBY)
        return np.array([moved(jitter) for _ in range(min(n, 1 + _NEARBY_NUMBERS // start.size))])

    return start, nearby, scattered


def check_start(criterion: Criterion, graph: ParameterGraph) -> Criterion:
    """Warn of what would trouble a sampler. Return the criterion that knows where it jumps."""
    try:
        criterion.parameters.require_within(graph.start)
    except ValueError as error:
        warn(f"At the model's initial point, {error} Keep the priors within the bounds.")
        return criterion
    theta = _inside_edges(criterion, graph)
    terms = criterion.terms(theta)
    if not np.isfinite(terms).all():
        warn(
            f"{explain_failure(criterion, theta)} Sampling will need initvals at which the "
            "model can produce the data."
        )
    if isinstance(criterion, FullLikelihood):
        for message in criterion.sampling_cautions(theta, terms):
            warn(message)
    if is_rough(criterion):
        return criterion
    return with_discontinuities(criterion, discontinuities_near(criterion, theta, graph.wanted))


def _inside_edges(criterion: Criterion, graph: ParameterGraph) -> Floats:
    """Return the start, or if rows lie outside the support there, a point where none does.

    That may not be found. But it is an error if the priors leave some row outside everywhere.
    """
    if not isinstance(criterion, FullLikelihood) or not criterion.has_walls:
        return graph.start
    always = criterion.rows_outside(graph.start)
    parameters = criterion.parameters
    for k, point in enumerate(graph.scattered() if always.size else ()):
        is_possible = np.isfinite(
            criterion.report(np.clip(point, parameters.lower, parameters.upper)).log_density
        )
        if is_possible.all() and within(point, parameters.lower, parameters.upper):
            return point
        always = always[~is_possible.loc[always].to_numpy()]
        if not always.size and k >= _TRIES_FOR_ALL_ROWS:
            break
    if always.size:
        raise ValueError(
            "The priors seem to allow no parameters that can produce the data. At their initial "
            f"point: {criterion.describe_outside(graph.start, always)}"
        )
    return graph.start
