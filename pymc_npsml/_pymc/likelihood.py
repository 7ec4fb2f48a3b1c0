"""``SimulatedLikelihood``: a simulator as an observed variable of a PyMC model."""

import functools
import types
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.printing import str_for_dist
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .._checks import one_of
from .._criterion.core import Criterion, with_discontinuities
from .._criterion.inspection import can_predict
from .._criterion.options import wants_enough_draws
from .._criterion.protocols import Filter, FullLikelihood, Likelihood
from .._criterion.public import PublicCriterion, core_of, with_core
from .._data import Data
from .._inference.adjustment import make_adjustment
from .._inference.fit import fit
from .._inference.result import estimate_of
from .._methods.default import default_likelihood, under_a_prior
from .._models.api import Model, simulator_of
from .._models.simulator import Memory
from .._progress import shows_progress
from .._running.pickling import replaced
from . import compat
from .graphs import as_tensor, minibatches, present_values, unmask
from .inputs import ParameterGraph, check_start, read_params
from .labels import check_dims, label_terms, row_coords
from .pilot import Pilot, cheapest_alike, within_budget
from .reader import INPUTS, Reader, Reading, labelled
from .variable import SimulatedRV, signature


@shows_progress("building the PyMC term")
def SimulatedLikelihood(
    name: str,
    model: Model,
    params: Mapping[str, Any],
    *,
    observed: Any,
    dims: Any = None,
    predictive: str = "path",
    total_size: int | None = None,
    **options: Any,
) -> pt.TensorVariable:
    """Add data from a simulator to the PyMC model in context, as an observed variable.

    The variable has the data's shape, and its log-likelihood one entry a row. A row without a term,
    such as the first of a time series, contributes zero. If a tenth of the rows or more have none,
    as in a panel of short units, they get no entry, and the others keep their labels.

    Parameters
    ----------
    name : str
        The variable's name.
    model : Transition, Diffusion, FirstPassage, StateSpace or BlackBox
        The simulator.
    params : mapping
        Each parameter's prior, expression or constant: a scalar, or one value for each row.
    observed : array-like or pm.Data
        The data, as for `NPSML`. Missing values are never imputed. The index of ``pm.Data`` is
        the model's coordinate for its rows.
    dims : str or tuple of str, optional
        The names of the data's dimensions.
    predictive : {"path", "one-step"}, default "path"
        What a predictive draw of a time series is: a new path from the observed start, or each row
        drawn given the observed rows before it.
    total_size : int, optional
        The number of rows from which ``pm.Minibatch`` draws. They must be independent.
    **options
        The options of `ParticleFilter` for a hidden state, and otherwise those of `NPSML`. One that
        only `NPSML` has, such as ``lags``, asks for its limited-information likelihood. ``dt``,
        ``covariates`` and ``groups`` may be ``pm.Data``. By default ``differences`` are forward
        for a filter, and wherever the likelihood has no ripples.

    Returns
    -------
    TensorVariable
        The observed variable.
    """
    context = pm.modelcontext(None)
    one_step = one_of("predictive", predictive, ("path", "one-step")) == "one-step"
    given = {"observed": observed} | {key: options.pop(key, None) for key in INPUTS[1:]}
    graphs = {key: as_tensor(value) for key, value in given.items() if isinstance(value, Variable)}
    _check_graphs(graphs, model, options, context)
    unmask(list(graphs.values()))
    dims = (dims,) if isinstance(dims, str) else dims
    coords = functools.partial(
        row_coords, context, observed if "observed" in graphs else None, dims
    )
    values = given | dict(zip(graphs, present_values(list(graphs.values())), strict=True))
    if (index := coords()) is not None and len(index) == len(values["observed"]):
        given |= {k: v.set_axis(index) for k, v in given.items() if hasattr(v, "set_axis")}
        values |= {key: given[key] for key in given.keys() - graphs}
        values["observed"] = labelled(values["observed"], index)
    with under_a_prior():
        criterion = default_likelihood(model, values.pop("observed"), **values, **options)
    graph = read_params(core_of(criterion), params, context)
    pilot = _for_sampling(criterion, graph, "differences" not in options)
    likelihood, estimate = pilot[:2]
    likelihood = check_start(likelihood, graph)
    if one_step and not can_predict(likelihood):
        raise ValueError('This likelihood cannot draw a row given the data. Use predictive="path".')
    adjustment = None
    if not likelihood.description.calibrated and estimate is not None:
        adjustment = make_adjustment(estimate)

    value = graphs.get("observed", _as_constant(likelihood.data))
    check_dims(dims, likelihood.data.frame.values.shape[: value.ndim], context)
    inputs = [value, *(graphs.get(key, pt.constant(np.empty(0))) for key in INPUTS[1:])]
    # A minibatch differs each time, so the first reading is of the values that were checked above.
    rows = likelihood.data.frame.values
    checked = [rows[:, 0] if value.ndim == 1 else rows]
    checked += [np.array(values[key] if key in graphs else [], np.float64) for key in INPUTS[1:]]
    has_data = bool(graphs) or graph.has_data  # which may change
    reader = Reader(
        pilot,
        fixed={key: given[key] for key in INPUTS[1:] if key not in graphs},
        first=Reading(tuple(checked), likelihood.data),
        for_first=cast(Likelihood, cheapest_alike(likelihood, None if has_data else estimate)),
        settle=functools.partial(_for_other_data, criterion, likelihood, dict(params), context),
        coords=coords,
        adjustment=adjustment,
    )
    own_dims = None if total_size else label_terms(context, name, likelihood, value, dims)
    dims = own_dims or dims
    op = SimulatedRV(reader, graph.wanted, one_step, bool(own_dims), signature=signature(inputs))
    draw = compat.draw(op, graph.theta, *(each.astype("float64") for each in inputs))
    variable = context.register_rv(draw, name, observed=value, total_size=total_size, dims=dims)
    # As PyMC's own distributions do, so that the variable prints like them.
    latex = functools.partial(str_for_dist, formatting="latex")
    variable.str_repr = types.MethodType(str_for_dist, variable)
    variable._repr_latex_ = types.MethodType(latex, variable)
    return variable


def _for_sampling(
    criterion: PublicCriterion, graph: ParameterGraph, chooses_differences: bool
) -> Pilot:
    """Return the likelihood with the settings that suit these parameters, and a sampler."""
    core = core_of(criterion)
    if graph.by_row and wants_enough_draws(core.options):
        raise ValueError('n_sim="auto" needs scalar parameters. Leave it out, or give a number.')
    if not core.description.calibrated and any(graph.wanted):
        fitted = estimate_of(fit(criterion, fixed=graph.constants(core.parameters)))
        return Pilot(fitted.criterion, fitted)
    pilot = within_budget(criterion, graph)
    likelihood = pilot.criterion
    if not isinstance(likelihood, FullLikelihood):
        return pilot
    if (likelihood.ripple_free or isinstance(likelihood, Filter)) and chooses_differences:
        # A sampler needs no more digits, and these take half the evaluations.
        likelihood = replaced(likelihood, options={**likelihood.options, "differences": "forward"})
    return pilot._replace(criterion=likelihood.with_walls())


def _for_other_data(
    criterion: PublicCriterion,
    first: Criterion,
    params: Mapping[str, Any],
    context: pm.Model,
    data: Data,
) -> Pilot:
    """Return the likelihood that a new model would have, for data in place of the ``first``'s."""
    core = core_of(criterion)
    with under_a_prior():
        other = Criterion.rebuilt(core, core.simulator, data)
        try:
            graph = read_params(other, params, context)
        except ValueError:  # the rows are those of a copy of the model, which is not at hand
            return Pilot(first.rebuilt(first.simulator, data))
        if not other.description.calibrated:
            return Pilot(other)
        is_forward = first.options.get("differences") == "forward"
        pilot = _for_sampling(with_core(criterion, other), graph, is_forward)
    return pilot._replace(criterion=with_discontinuities(pilot.criterion, first.discontinuous))


def _check_graphs(
    graphs: Mapping[str, Any], model: Model, options: Mapping[str, Any], context: pm.Model
) -> None:
    for name, graph in graphs.items():
        if set(ancestors([graph])) & set(context.root.basic_RVs):
            raise TypeError(
                f"{name} must be data, but depends on a random variable. Put that in params, where "
                "it may have one value a row."
            )
    simulator = simulator_of(model)
    has_past = simulator.lags or simulator.memory is Memory.HIDDEN_STATE or "lags" in options
    if has_past and minibatches(list(graphs.values())):
        raise ValueError(
            "A minibatch holds rows drawn at random, which are not each other's past. Pass the "
            "whole series; or use lags=0, and minibatch the lagged values as covariates."
        )


def _as_constant(data: Data) -> Any:
    """Return the observations as a tensor, since PyMC would impute the NaN of an array."""
    values = data.frame.values
    return pt.constant(np.array(values[:, 0] if values.shape[1] == 1 else values))
