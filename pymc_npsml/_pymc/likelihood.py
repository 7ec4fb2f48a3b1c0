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
from .._criteria.npsml import NPSML
from .._fitting.fit import fit
from .._models.base import Model
from .._numerics.rows import DT, ORIGIN, UNIT
from . import compat
from .inputs import PYTHON, check_start, constants, stack, start_points
from .variable import SimulatedRV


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
        The simulator. With a hidden state, prefer `QuasiLikelihood`.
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
        The options of `NPSML`. ``dt``, ``covariates`` and ``groups`` may be ``pm.Data``.

    Returns
    -------
    TensorVariable
        The observed variable.
    """
    context = pm.modelcontext(None)
    one_step = one_of("predictive", predictive, ("path", "one-step")) == "one-step"
    given = {"observed": observed} | {
        key: options.pop(key, None) for key in ("dt", "covariates", "groups")
    }
    now = {key: _present_value(key, value, context) for key, value in given.items()}
    likelihood: Any = NPSML(model, now.pop("observed"), **now, **options)
    theta, wanted = stack(likelihood, params)
    start, near = start_points(likelihood, theta, context)
    likelihood = likelihood._suited_to(near) if len(near) > 1 else likelihood
    if likelihood._wants_enough_draws:
        if len(near) > 1:
            raise ValueError(
                'n_sim="auto" needs scalar parameters. Give a number, and check it with diagnose.'
            )
        likelihood = fit(likelihood, fixed=constants(likelihood, start, wanted)).criterion
    check_start(likelihood, start, wanted)
    if not likelihood._calibrated:
        warn(
            "This is a composite likelihood, and its posterior is not adjusted: credible intervals "
            "will not cover. For ones that do, pass NPSML(model, data) to QuasiLikelihood."
        )
    if one_step and model._latent:
        raise ValueError('A hidden state cannot be drawn given the data. Use predictive="path".')

    d = len(model._outcomes)
    if isinstance(observed, Variable):
        value = pt.as_tensor(observed)
    else:  # a tensor, since PyMC would impute the NaN of an array
        values = likelihood._data.frame.values
        value = pt.constant(np.array(values[:, 0] if d == 1 else values))
    signature = "(r,p),(n,c)->(n)" if value.ndim == 1 else f"(r,p),(n,c)->(n,{d})"
    op = SimulatedRV(likelihood, wanted, one_step, signature=signature)
    dims = (dims,) if isinstance(dims, str) else dims
    _check_dims(dims, likelihood._data.frame.values.shape[: value.ndim], context)
    variable = context.register_rv(
        compat.draw(op, theta, _table(likelihood, given)), name, observed=value, dims=dims
    )
    variable.str_repr = types.MethodType(str_for_dist, variable)
    variable._repr_latex_ = types.MethodType(
        functools.partial(str_for_dist, formatting="latex"), variable
    )
    return variable


def _present_value(name: str, value: Any, context: pm.Model) -> Any:
    if not isinstance(value, Variable):
        return value
    if set(ancestors([value])) & set(context.basic_RVs):
        raise TypeError(
            f"{name} must be data, but depends on a random variable. Put that in params, where it "
            "may have one value a row."
        )
    return pytensor.function([], value, mode=PYTHON)()


def _check_dims(dims: Any, shape: tuple[int, ...], context: pm.Model) -> None:
    for dim, length in zip(dims or (), shape, strict=False):
        if (
            dim in context.dim_lengths
            and (found := int(context.dim_lengths[dim].eval(mode=PYTHON))) != length
        ):
            raise ValueError(
                f"The dimension {dim!r} has length {found}, but the data has {length} along it."
            )


def _table(likelihood: NPSML, given: dict[str, Any]) -> Any:
    """Return the table of the data, as a graph of those parts that ``pm.set_data`` can change."""
    fixed, d = likelihood._data.table, len(likelihood.model._outcomes)
    if not any(isinstance(value, Variable) for value in given.values()):
        return pt.constant(np.array(fixed))

    def part(key: str, columns: Any) -> Any:
        value = given[key]
        if not isinstance(value, Variable):
            return pt.constant(np.array(fixed[:, columns]))
        width = fixed[:, columns].shape[1]
        return value[:, None] if value.ndim == 1 else pt.specify_shape(value, (None, width))

    values, dt = part("observed", slice(d)), given["dt"]
    zeros = pt.zeros((values.shape[0], 1))
    if isinstance(dt, Variable):  # with or without an entry for the first row
        steps = (
            zeros + dt if dt.ndim == 0 else pt.concatenate([[1.0], dt])[-values.shape[0] :, None]
        )
    elif isinstance(dt, str) or np.ndim(dt):
        steps = part("dt", [DT])
    else:
        steps = zeros + likelihood._data.usual_dt
    covariates = [] if given["covariates"] is None else [part("covariates", slice(d, DT))]
    origin = part("dt", [ORIGIN]) if isinstance(dt, str) else zeros
    unit = zeros if given["groups"] is None else part("groups", [UNIT])
    return pt.concatenate([values, *covariates, steps, origin, unit], axis=1).astype("float64")
