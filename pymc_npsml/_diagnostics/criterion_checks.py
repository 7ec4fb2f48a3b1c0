"""Checks of a criterion at a point, for a fit and a posterior alike."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import Floats
from .._criterion.core import Criterion, evaluate, value_at
from .._criterion.inspection import (
    can_predict,
    discontinuities_near,
    is_rough,
    is_surprising,
    makes_draws,
    origin,
    term_jacobian,
    underlying,
)
from .._criterion.protocols import Adjustable, Filter, FullLikelihood
from .._data import Frame
from .._models.simulator import Memory
from .._numerics.uniformity import departures, independence_pvalue, uniformity_pvalue
from .check import LEVEL, Check
from .predictions import pit_residuals

_MANY_FAILED = 0.01  # of the draws
_FEW_EFFECTIVE = 1.5  # draws: a row then rests on a single one
_LEAST_DRAWS = 32

_STEP = 0.02  # standard errors, for the check of the gradient
_SHARE_OF_ROOM = 1 / 20  # so that the step stays where a bound does not bend the criterion
_ROUGH = 0.1  # an error of the gradient that would move a maximum by this many standard errors

_LEAST_RESIDUALS = 10
_SHAPES = ("centre", "spread", "skew", "tails")  # as ``departures`` orders them


def check_draws(criterion: Criterion, theta: Floats) -> Iterator[Check]:
    """Check the failed draws, and the rows that few draws reach."""
    if not makes_draws(criterion):
        return
    source = underlying(criterion)
    if isinstance(source, FullLikelihood):
        yield from _check_rows(source.report(theta), source.data.frame)
        built = origin(source)  # a sampler's fewer draws were checked against that one's
        if isinstance(built, Adjustable) and built.n_sim < _LEAST_DRAWS:
            message = f"{built.n_sim} draws are too few to show a density's tails."
            yield Check.of("draws", False, message, "Raise n_sim, or leave it out.")
    elif (failed := criterion.failed_share(theta)) >= 0:
        yield Check(
            "failed draws", failed < _MANY_FAILED, f"{failed:.2%} of the simulations failed."
        )


def _check_rows(report: pd.DataFrame, frame: Frame) -> Iterator[Check]:
    failed = report.failed_share
    message = f"{failed.mean():.2%} of the draws failed"
    if failed.any():
        message += (
            f", and {failed.max():.1%} for {frame.row(failed.idxmax())}. They count as zero "
            "density: check that the model is defined wherever it can go"
        )
    yield Check("failed draws", bool(failed.mean() < _MANY_FAILED), f"{message}.")

    thin = report[(report.effective_draws < _FEW_EFFECTIVE) | is_surprising(report, frame)]
    message = f"Every row rests on at least {report.effective_draws.min():.1f} effective draws."
    if len(thin):
        message = (
            f"Few draws reach {frame.rows(thin.log_density.sort_values().index)}. Check the data, "
            "allow for outliers or jumps, or raise n_sim."
        )
    yield Check("reach", thin.empty, message)


def check_notes(criterion: Criterion, theta: Floats) -> Iterator[Check]:
    """Pass on what the criterion itself has to say."""
    if notes := criterion.notes(theta):
        yield Check("criterion", False, " ".join(notes))


def check_gradient(criterion: Criterion, theta: Floats, scales: Floats) -> Iterator[Check]:
    """Compare the gradient with the change over a short step, in the parameters with a scale."""
    if is_rough(criterion):  # whose gradient nothing uses
        return
    parameters = criterion.parameters
    jumps = discontinuities_near(criterion, theta, scales > 0, quiet=True)
    if jumps.any() and isinstance(criterion, Filter):
        yield Check("gradient", True, "The draws leave ripples, so gradients step across them.")
        return
    if jumps.any():
        names = ", ".join(np.array(parameters.names)[jumps])
        value_name = criterion.description.value_name
        finding = f"The {value_name} is a staircase in {names}, so its gradient is rough."
        remedy = (
            "Return a latent index, probabilities or a weight in place of a comparison with a "
            "shock."
        )
        yield Check.of("gradient", False, finding, remedy)
        return

    gradient = term_jacobian(criterion, theta, evaluate(criterion, theta), ties=[]).sum(axis=0)
    room = np.minimum(theta - parameters.lower, parameters.upper - theta).min(axis=0)
    errors = np.zeros(scales.size)
    for j in np.flatnonzero((scales > 0) & (room > 0)).tolist():
        h = min(_STEP * scales[j], _SHARE_OF_ROOM * room[j])
        errors[j] = abs(_five_point_slope(criterion, theta, j, h) - gradient[j]) * scales[j]
    worst = int(np.argmax(np.nan_to_num(errors, nan=np.inf)))
    name = parameters.names[worst]
    finding = f"The gradient's largest error is {errors[worst]:.1g} a standard error, in {name}."
    yield Check.of(
        "gradient", errors[worst] < _ROUGH, finding, "The criterion is rough: raise n_sim."
    )


def _five_point_slope(criterion: Criterion, theta: Floats, j: int, h: float) -> float:
    step = np.zeros(theta.shape[1])
    step[j] = h
    near = value_at(criterion, theta + step) - value_at(criterion, theta - step)
    far = value_at(criterion, theta + 2 * step) - value_at(criterion, theta - 2 * step)
    return (8 * near - far) / (12 * h)


def check_residuals(criterion: Criterion, theta: Floats) -> Iterator[Check]:
    """Check that the PIT residuals are uniform and, in a series, independent."""
    if not can_predict(criterion):
        return
    data = criterion.data
    residuals = pit_residuals(criterion, theta)[data.unit_order]
    units = data.units[data.unit_order].astype(np.int64)
    shapes: list[tuple[float, str]] = []
    patterns: list[tuple[float, str]] = []
    for name, column in zip(data.frame.names, residuals.T, strict=True):
        known = ~np.isnan(column)
        if known.sum() < _LEAST_RESIDUALS:
            continue
        u = column[known]
        where = f" of column {name!r}" if len(data.frame.names) > 1 else ""
        shape = _SHAPES[np.abs(departures(u)).argmax()]
        shapes.append((uniformity_pvalue(u), f"the model has the {shape}{where} wrong"))
        for kind, series in {"level": special.ndtri(u), "volatility": np.abs(u - 0.5)}.items():
            pvalue = independence_pvalue(series, units[known])
            patterns.append((pvalue, f"the {kind}{where} has a memory that the model lacks"))
    yield from _verdict("uniformity", "uniform", shapes)
    if criterion.simulator.lags or criterion.simulator.memory is Memory.HIDDEN_STATE:
        yield from _verdict("independence", "independent", patterns)


def _verdict(name: str, quality: str, tests: list[tuple[float, str]]) -> Iterator[Check]:
    """Yield one check for several tests, each a p-value and a cause, by Bonferroni's bound."""
    if not tests:
        yield Check.unchecked(
            f"PIT {name}", f"The test needs {_LEAST_RESIDUALS} residuals or more."
        )
        return
    least, cause = min(tests)
    p = least * len(tests)
    message = f"The PIT residuals look {quality} (p = {min(p, 1):.2g})."
    if p < LEVEL:
        message = (
            f"The PIT residuals are not {quality} (p = {p:.1g}): {cause}. Change the model, or "
            'use cov="hac" for errors that allow for it.'
        )
    yield Check(f"PIT {name}", p >= LEVEL, message)
