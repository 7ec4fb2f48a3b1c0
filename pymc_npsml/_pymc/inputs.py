"""A criterion's parameters as a PyTensor graph, and checks of them at the sampler's start."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from .._checks import warn
from .._criteria.base import Criterion
from .._numerics.jit import Floats

PYTHON = pytensor.compile.Mode(linker="py", optimizer=None)  # for graphs that run once


def stack(criterion: Criterion, params: Any) -> tuple[Any, tuple[bool, ...]]:
    """Return the parameters as a matrix, and which of them can vary."""
    columns = []
    for name, value in criterion._parameters.by_name(params, "params").items():
        column = pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value, float))
        if column.ndim > 1:
            raise ValueError(
                f"{name!r} must be a scalar or have one value a row, but has {column.ndim} "
                "dimensions."
            )
        columns.append(column)
    vectors = pt.broadcast_arrays(*(pt.atleast_1d(column.astype("float64")) for column in columns))
    return pt.stack(vectors, axis=1), tuple(not isinstance(column, Constant) for column in columns)


def constants(criterion: Criterion, start: Floats, wanted: tuple[bool, ...]) -> dict[str, float]:
    """Return the parameters that cannot vary, by name."""
    names = criterion._parameters.names
    return {n: v for n, v, free in zip(names, start[0], wanted, strict=True) if not free}


def start_points(criterion: Criterion, theta: Any, context: pm.Model) -> tuple[Floats, Floats]:
    """Return the parameters at PyMC's initial point, and near it where no two are equal."""
    point, rng = context.initial_point(random_seed=0), np.random.default_rng(0)
    [output] = context.replace_rvs_by_values([theta])
    function = pytensor.function(context.value_vars, output, mode=PYTHON, on_unused_input="ignore")
    values = [point[variable.name] for variable in context.value_vars]
    nearby = [
        (v + rng.uniform(0, 1e-3, v.shape)).astype(v.dtype) if v.dtype.kind == "f" else v
        for v in values
    ]
    with np.errstate(all="ignore"):
        start, near = (np.array(function(*inputs), order="C") for inputs in (values, nearby))
    n_rows = len(criterion._data.table)
    if len(start) > 1 and not criterion._rowwise:
        raise ValueError(f"A parameter has {len(start)} values, but this criterion takes scalars.")
    if len(start) not in (1, n_rows):
        raise ValueError(
            f"A parameter has {len(start)} values, but the data has {n_rows} rows. Give each a "
            "scalar or one value a row, as in sigma[subject]."
        )
    return start, near


def check_start(criterion: Criterion, start: Floats, wanted: tuple[bool, ...]) -> None:
    """Warn of what would trouble a sampler, and find the parameters that make a staircase."""
    try:
        criterion._parameters.require_within(start)
    except ValueError as error:
        warn(f"At the model's initial point, {error} Keep the priors within the bounds.")
        return
    if not np.isfinite(criterion._terms(start)).all():
        warn(
            f"{criterion._explain(start)} Sampling will need initvals at which the model can "
            "produce the data."
        )
    for message in criterion._cautions(start):
        warn(message)
    criterion._look_for_stairs(start, wanted)
