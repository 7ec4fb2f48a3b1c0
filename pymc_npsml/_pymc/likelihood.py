"""``SimulatedLikelihood``: a simulator as an observed variable of a PyMC model."""

import functools
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.printing import str_for_dist
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .._checks import one_of, warn
from .._criterion.core import Criterion
from .._criterion.inspection import can_predict
from .._criterion.options import wants_enough_draws
from .._criterion.protocols import Filter, FullLikelihood
from .._criterion.public import PublicCriterion, core_of
from .._data import Data
from .._inference.fit import fit
from .._inference.result import estimate_of
from .._methods.default import default_likelihood
from .._models.api import Model
from .._numerics.table import DT, ORIGIN, UNIT
from .._running.pickling import replaced
from . import compat
from .inputs import PYTHON, ParameterGraph, check_start, read_params
from .variable import SimulatedRV

_WITH_THE_DATA = ("dt", "covariates", "groups")


def SimulatedLikelihood(
    name: str,
    model: Model,
    params: Mapping[str, Any],
    *,
    observed: Any,
    dims: Any = None,
    predictive: str = "path",
    **options: Any,
) -> pt.TensorVariable:
    """Add data from a simulator to the PyMC model in context, as an observed variable.

    The variable has the data's shape, and its log-likelihood one entry a row. A row without a term,
    such as the first of a time series, contributes zero.

    Parameters
    ----------
    name : str
        The variable's name.
    model : Transition, Diffusion, StateSpace or BlackBox
        The simulator.
    params : mapping
        Each parameter's prior, expression or constant: a scalar, or one value for each row.
    observed : array-like or pm.Data
        The data, as for `NPSML`. Missing values are never imputed.
    dims : str or tuple of str, optional
        The names of the data's dimensions.
    predictive : {"path", "one-step"}, default "path"
        What a predictive draw of a time series is: a new path from the observed start, or each row
        drawn given the observed rows before it.
    **options
        The options of `ParticleFilter` for a hidden state, and otherwise those of `NPSML`. One that
        only `NPSML` has, such as ``lags``, asks for its limited-information likelihood. ``dt``,
        ``covariates`` and ``groups`` may be ``pm.Data``. A filter's ``differences`` are forward by
        default.

    Returns
    -------
    TensorVariable
        The observed variable.
    """
    context = pm.modelcontext(None)
    one_step = one_of("predictive", predictive, ("path", "one-step")) == "one-step"
    inputs = {"observed": observed} | {key: options.pop(key, None) for key in _WITH_THE_DATA}
    values = {key: _present_value(key, value, context) for key, value in inputs.items()}
    criterion = default_likelihood(model, values.pop("observed"), **values, **options)
    graph = read_params(core_of(criterion), params, context)
    likelihood = _with_draws_for(criterion, graph)
    if isinstance(likelihood, Filter) and "differences" not in options:
        # A sampler needs no more digits, and each evaluation is a whole run of the filter.
        likelihood = replaced(likelihood, options={**likelihood.options, "differences": "forward"})
    check_start(likelihood, graph)
    if not likelihood.description.calibrated:
        warn(
            "This is a composite likelihood, and its posterior is not adjusted: credible intervals "
            "will not cover. For ones that do, pass NPSML(model, data) to QuasiLikelihood."
        )
    if one_step and not can_predict(likelihood):
        raise ValueError('This likelihood cannot draw a row given the data. Use predictive="path".')

    value = _observed_value(likelihood.data, observed)
    dims = (dims,) if isinstance(dims, str) else dims
    _check_dims(dims, likelihood.data.frame.values.shape[: value.ndim], context)
    output = "(n)" if value.ndim == 1 else f"(n,{likelihood.simulator.n_columns})"
    op = SimulatedRV(likelihood, graph.wanted, one_step, signature=f"(r,p),(n,c)->{output}")
    draw = compat.draw(op, graph.theta, _table(likelihood.data, inputs))
    variable = context.register_rv(draw, name, observed=value, dims=dims)
    # As PyMC's own distributions do, so that the variable prints like them.
    latex = functools.partial(str_for_dist, formatting="latex")
    variable.str_repr = types.MethodType(str_for_dist, variable)
    variable._repr_latex_ = types.MethodType(latex, variable)
    return variable


def _with_draws_for(criterion: PublicCriterion, graph: ParameterGraph) -> Criterion:
    """Return the likelihood with the draws that suit these parameters."""
    likelihood = core_of(criterion)
    if wants_enough_draws(likelihood.options):
        if graph.by_row:
            raise ValueError(
                'n_sim="auto" needs scalar parameters. Give a number, and check it with diagnose.'
            )
        return estimate_of(fit(criterion, fixed=graph.constants(likelihood.parameters))).criterion
    if graph.by_row and isinstance(likelihood, FullLikelihood):
        return likelihood.suited_to(graph.nearby)
    return likelihood


def _present_value(name: str, value: Any, context: pm.Model) -> Any:
    if not isinstance(value, Variable):
        return value
    if set(ancestors([value])) & set(context.basic_RVs):
        raise TypeError(
            f"{name} must be data, but depends on a random variable. Put that in params, where it "
            "may have one value a row."
        )
    return pytensor.function([], value, mode=PYTHON)()


def _observed_value(data: Data, observed: Any) -> Any:
    """Return the observations as a tensor, since PyMC would impute the NaN of an array."""
    if isinstance(observed, Variable):
        return pt.as_tensor(observed)
    values = data.frame.values
    return pt.constant(np.array(values[:, 0] if values.shape[1] == 1 else values))


def _check_dims(dims: Any, shape: tuple[int, ...], context: pm.Model) -> None:
    for dim, length in zip(dims or (), shape, strict=False):
        if dim not in context.dim_lengths:
            continue
        found = int(context.dim_lengths[dim].eval(mode=PYTHON))
        if found != length:
            raise ValueError(
                f"The dimension {dim!r} has length {found}, but the data has {length} along it."
            )


def _table(data: Data, inputs: dict[str, Any]) -> Any:
    """Return the table of the data, as a graph of those parts that ``pm.set_data`` can change."""
    if not any(isinstance(value, Variable) for value in inputs.values()):
        return pt.constant(np.array(data.table))

    def part(key: str, columns: Any) -> Any:
        value = inputs[key]
        present = np.array(data.table[:, columns])
        if not isinstance(value, Variable):
            return pt.constant(present)
        return (
            value[:, None] if value.ndim == 1 else pt.specify_shape(value, (None, present.shape[1]))
        )

    d = len(data.frame.names)
    values = part("observed", slice(d))
    zeros = pt.zeros((values.shape[0], 1))  # a column that follows the data's length
    dt = inputs["dt"]
    if isinstance(dt, Variable) and dt.ndim == 0:
        steps = zeros + dt
    elif isinstance(dt, Variable):  # with or without an entry for the first row
        steps = pt.concatenate([[1.0], dt])[-values.shape[0] :, None]
    elif isinstance(dt, str) or np.ndim(dt):
        steps = part("dt", [DT])
    else:
        steps = zeros + data.usual_dt
    covariates = [] if inputs["covariates"] is None else [part("covariates", slice(d, DT))]
    origin = part("dt", [ORIGIN]) if isinstance(dt, str) else zeros
    unit = zeros if inputs["groups"] is None else part("groups", [UNIT])
    return pt.concatenate([values, *covariates, steps, origin, unit], axis=1).astype("float64")
