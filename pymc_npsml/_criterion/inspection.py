"""What can be asked of any criterion, answered by the protocols that it has."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats
from .._checks import warn
from .._data import Frame
from .._models.simulator import ContinuousTime, Memory
from .._numerics.carried import carried_gradient
from .._numerics.differences import DifferenceRule
from .._numerics.discontinuities import are_noisy, find_discontinuities, has_ripples
from .core import Criterion, Terms, difference_rule, jacobian
from .protocols import Filter, FullLikelihood, Likelihood, Reseedable, StandIn

_SURPRISE = 18.0  # below the median log density: 6 standard deviations, for a Gaussian


def terms_near(criterion: Criterion, theta: Floats) -> Terms:
    """Return ``terms`` for ``theta`` with its columns moved, doing once what those calls share."""
    if isinstance(criterion, Likelihood):
        return criterion.terms_on(criterion.data.table, theta)
    return criterion.terms


def term_jacobian(criterion: Criterion, theta: Floats, terms: Floats, ties: Any = None) -> Floats:
    """Return each term's derivatives; with parameters for each row, those of the sum in each.

    ``ties`` is as for ``carried_gradient``.
    """
    function = terms_near(criterion, theta)
    rule = difference_rule(criterion)
    if isinstance(criterion, Filter) and len(theta) > 1:
        weights = np.ones(terms.size)
        return carried_gradient(function, theta, terms, rule, criterion.data.units, weights, ties)
    return jacobian(function, theta, terms, rule)


def discontinuities_near(
    criterion: Criterion, theta: Floats, wanted: Any = True, *, quiet: bool = False
) -> Bools:
    """Return the parameters in which the terms are known to jump, or are found to near a point."""
    known = criterion.discontinuous
    if not criterion.may_jump:
        return known
    rule = difference_rule(criterion, ~known & wanted)
    if isinstance(criterion, Filter):  # whose simulation error counts the ripples
        return known | _is_rippled(criterion, theta, rule)
    found = find_discontinuities(terms_near(criterion, theta), theta, rule)
    if found.any() and not quiet:
        names = ", ".join(np.array(criterion.parameters.names)[found])
        warn(
            f"The {criterion.description.value_name} is a staircase in {names}: draws jump as the "
            "parameters move, so small differences would miss the slope. Gradients will span many "
            "stairs, which is less precise. To make it smooth, return a latent index, "
            "probabilities or a weight in place of a comparison with a shock."
        )
    return known | found


def _is_rippled(criterion: Filter, theta: Floats, rule: DifferenceRule) -> bool:
    own = terms_near(criterion, theta)
    if has_ripples(own, theta, rule):
        return True
    both = own, terms_near(criterion.reseeded(0), theta)
    forward = rule._replace(central=False)
    return are_noisy(*(jacobian(terms, theta, terms(theta), forward) for terms in both))


def explain_failure(criterion: Criterion, theta: Floats) -> str:
    """Say where the criterion is not finite and, if it can tell, why."""
    where = criterion.parameters.describe(theta[0])
    cause = criterion.explain_failure(theta)
    return f"The {criterion.description.value_name} is not finite at {where}. {cause}".rstrip()


def is_rough(criterion: Criterion) -> bool:
    """Return whether a criterion is noise around a likelihood, so that it has no gradient."""
    return isinstance(criterion, Filter) and not criterion.is_smooth


def is_approximate(criterion: Criterion) -> bool:
    """Return whether a criterion has draws or time steps that could be refined."""
    has_draws = isinstance(criterion, Reseedable) and not criterion.is_exact
    return has_draws or isinstance(criterion.simulator, ContinuousTime)


def makes_draws(criterion: Criterion) -> bool:
    """Return whether a criterion rests on draws, and not on a grid alone."""
    source = underlying(criterion)
    return not isinstance(source, Reseedable) or source.makes_draws


def is_surprising(report: pd.DataFrame, frame: Frame) -> Bools:
    """Return which rows of a likelihood's report the model finds all but impossible.

    Positive data may span many orders of magnitude, and then its largest values have low densities
    by their scale alone. If that makes up most of the densities' spread, the log scale is used.
    """
    density = report["log_density"].to_numpy()
    values = frame.values[report.index]
    is_positive = ~(values <= 0).any(axis=0)
    of_logs = density + np.nansum(np.log(values[:, is_positive]), axis=1)
    if _spread(of_logs) < _spread(density) / 2:
        density = of_logs
    return np.asarray(density < np.median(density) - _SURPRISE)


def _spread(values: Floats) -> float:
    with np.errstate(invalid="ignore"):  # where most rows are impossible
        return float(np.median(np.abs(values - np.median(values))))


def underlying(criterion: Criterion) -> Criterion:
    """Return the criterion that made the simulations: a stand-in's source, or else this one."""
    return criterion.source if isinstance(criterion, StandIn) else criterion


def origin(criterion: Criterion) -> Criterion:
    """Return the criterion that the user built, if this is a refinement of it."""
    return criterion.origin or criterion


def can_predict(criterion: Criterion) -> bool:
    """Return whether each row can be drawn given the observed rows before it."""
    is_full = isinstance(underlying(criterion), FullLikelihood)
    return is_full or criterion.simulator.memory is Memory.LAGS


def predict(
    criterion: Criterion, theta: Floats, past: Floats, out: Floats, rng: np.random.Generator
) -> None:
    """Do as ``FullLikelihood.predict`` does, for any criterion that ``can_predict``."""
    source = underlying(criterion)
    if isinstance(source, FullLikelihood):
        source.predict(theta, past, out, rng)
    else:
        predict_from_lags(source, theta, past, out, rng)


def predict_from_lags(
    criterion: Criterion, theta: Floats, past: Floats, out: Floats, rng: np.random.Generator
) -> None:
    """Predict with a model whose rows depend on their lags alone."""
    for draw in out:
        table = np.hstack([draw, past[:, draw.shape[1] :]])
        criterion.simulator.fill(theta, past, table, criterion.data.usual_dt, rng)
        draw[:] = table[:, : draw.shape[1]]
