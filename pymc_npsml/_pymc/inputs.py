"""A criterion's parameters as a PyTensor graph, and checks of them at the sampler's start."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from .._arrays import Floats
from .._checks import warn
from .._criterion.core import Criterion
from .._criterion.inspection import explain_failure, is_rough, look_for_discontinuities
from .._criterion.protocols import FullLikelihood
from .._models.parameters import Parameters
from .graphs import PYTHON

_JITTER = 1e-3  # of the free variables: enough to part equal values, too little to matter otherwise


class ParameterGraph(NamedTuple):
    """The matrix ``theta``, which of its columns can vary, and its values.

    ``start`` is at PyMC's initial point. There a hierarchy's units are often all alike, so
    ``nearby`` shows which rows truly share their parameters.
    """

    theta: Any
    wanted: tuple[bool, ...]
    start: Floats
    nearby: Floats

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
    start, nearby = _values_at_start(theta, context.root)  # priors may be an outer model's
    if len(start) > 1 and not isinstance(criterion, FullLikelihood):
        raise ValueError(f"A parameter has {len(start)} values, but this criterion takes scalars.")
    if len(start) not in (1, criterion.n_terms):
        raise ValueError(
            f"A parameter has {len(start)} values, but the data has {criterion.n_terms} rows. Give "
            "each a scalar or one value a row, as in sigma[subject]."
        )
    wanted = tuple(not isinstance(column, Constant) for column in columns)
    return ParameterGraph(theta, wanted, start, nearby)


def _as_column(name: str, value: Any) -> Any:
    column = pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value, float))
    if column.ndim > 1:
        raise ValueError(
            f"{name!r} must be a scalar or have one value a row, but has {column.ndim} dimensions."
        )
    return column


def _values_at_start(theta: Any, context: pm.Model) -> tuple[Floats, Floats]:
    point = context.initial_point(random_seed=0)
    [output] = context.replace_rvs_by_values([theta])
    function = pytensor.function(context.value_vars, output, mode=PYTHON, on_unused_input="ignore")
    rng = np.random.default_rng(0)

    def jittered(value: Any) -> Any:
        if value.dtype.kind != "f":
            return value
        return (value + rng.uniform(0, _JITTER, value.shape)).astype(value.dtype)

    values = [point[variable.name] for variable in context.value_vars]
    with np.errstate(all="ignore"):
        start = np.array(function(*values), order="C")
        nearby = np.array(function(*map(jittered, values)), order="C")
    return start, nearby


def check_start(criterion: Criterion, graph: ParameterGraph) -> None:
    """Warn of what would trouble a sampler, and find the parameters in which the terms jump."""
    try:
        criterion.parameters.require_within(graph.start)
    except ValueError as error:
        warn(f"At the model's initial point, {error} Keep the priors within the bounds.")
        return
    terms = criterion.terms(graph.start)
    if not np.isfinite(terms).all():
        warn(
            f"{explain_failure(criterion, graph.start)} Sampling will need initvals at which the "
            "model can produce the data."
        )
    if isinstance(criterion, FullLikelihood):
        for message in criterion.sampling_cautions(graph.start, terms):
            warn(message)
    if not is_rough(criterion):
        look_for_discontinuities(criterion, graph.start, graph.wanted)
