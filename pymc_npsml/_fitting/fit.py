"""Maximise a criterion, check that the result is a maximum, and measure its uncertainty."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Seed, one_of, seed_for, warn, whole_number
from .._criteria.base import Criterion
from .._numerics.jit import Floats
from .covariance import Request, assess, choose
from .curvature import Curvature
from .exploration import METHODS, describe_rivals, explore
from .maximise import finish, is_maximum, read_values
from .result import About, Fit

_SMALL, _LARGE = 0.1, 0.5  # simulation errors, beside the errors from the data
_MOST_GROWTH = 64  # of the draws, under n_sim="auto"


def fit(
    criterion: Criterion,
    start: Any = None,
    *,
    fixed: Any = None,
    method: str = "local",
    n_starts: int = 10,
    cov: str | None = None,
    hac_lags: int | None = None,
    clusters: Any = None,
    n_shock_sets: int | None = None,
    random_seed: Seed = None,
) -> Fit:
    """Maximise a criterion within its parameters' bounds.

    The result counts as converged only if, in the parameters that are identified and not at a
    bound, the Hessian is negative definite and a Newton step would move the estimates by less than
    0.01 standard errors (0.5 if the criterion is a staircase).

    Parameters
    ----------
    criterion : NPSML, SNE, SNM, SNPMD or Surrogate
        What to maximise.
    start : mapping, optional
        Start values for some or all parameters. The others are found by a search over many orders
        of magnitude. A surrogate needs none: its global optimum is taken.
    fixed : mapping, optional
        Parameters to hold at these values.
    method : {"local", "nelder-mead", "multistart", "annealing", "evolution"}, default "local"
        A climb by gradients, or one without. The last three then look for a higher maximum: from
        ``n_starts`` further starts, or by scipy's dual annealing or differential evolution.
    n_starts : int, default 10
        The number of starts for ``"multistart"``.
    cov : {"hessian", "outer product", "sandwich", "hac", "cluster", "simulated", "bootstrap"}
        How the covariance is estimated. The default suits the criterion, and one that would be
        wrong for it is refused.
    hac_lags : int, optional
        Newey and West's lags for ``cov="hac"``. By default the data chooses them.
    clusters : array-like, optional
        A label for each row, for ``cov="cluster"``. The default is the criterion's ``groups``.
    n_shock_sets : int, optional
        How many other sets of shocks measure the simulation error; 0 for none. The default is 16,
        but stops at 3 if the error is under a twentieth of a standard error.
    random_seed : int or Generator, optional
        Seeds a global search and a bootstrap.

    Returns
    -------
    Fit
        Estimates, standard errors and notes. Each note is also issued as a `SimulationWarning`.

    Raises
    ------
    ValueError
        If the criterion is not finite at the start. The message names the row and the parameters.
    """
    if not isinstance(criterion, Criterion):
        raise TypeError(f"fit takes a criterion, such as NPSML(model, data), not {criterion!r}.")
    one_of("method", method, METHODS)
    refits = cov == "bootstrap" and "bootstrap" not in criterion._covariances
    request = choose(criterion, None if refits else cov, hac_lags, clusters, n_shock_sets)
    given, held = read_values(criterion, start, "start"), read_values(criterion, fixed, "fixed")
    if not np.isnan(held).any():
        raise ValueError("fixed holds every parameter. For the value there, call the criterion.")
    criterion._prepare()
    search = whole_number("n_starts", n_starts, 1), seed_for("search", random_seed)
    optima = explore(
        criterion._holding(held), np.where(np.isnan(held), given, held), method, *search
    )
    result = _conclude(criterion, held, optima, request)
    if criterion._wants_enough_draws:
        result = _with_enough_draws(result, held, optima, request)
    for note in result.notes:
        warn(note)
    return result.bootstrap(random_seed=random_seed) if refits else result


def _conclude(criterion: Criterion, held: Floats, optima: list[Curvature], request: Request) -> Fit:
    free, shape, names = criterion._holding(held), optima[0], list(criterion._parameters.names)
    converged, errors = is_maximum(free, shape), assess(free, shape, request)
    findings = _describe(free, shape, converged)
    findings["optima"] = describe_rivals(names, optima, errors)
    table = [[*optimum.theta, criterion(optimum.theta)] for optimum in optima]
    result = Fit(
        params=pd.Series(shape.theta, names, name="estimate"),
        cov=pd.DataFrame(errors.sampling + np.nan_to_num(errors.simulation), names, names),
        sim_cov=pd.DataFrame(errors.simulation, names, names),
        cov_method=errors.method,
        value=table[0][-1],
        value_error=errors.value_error,
        converged=converged,
        notes=(),
        fixed={name: float(v) for name, v in zip(names, held, strict=True) if not math.isnan(v)},
        optima=pd.DataFrame(table, columns=[*names, "criterion value"]),
        resampled=None
        if errors.resampled is None
        else pd.DataFrame(errors.resampled, columns=names),
        criterion=criterion,
        _bread_inverse=errors.bread_inverse,
        _convexity=errors.convexity,
        _about=About.of(criterion, {name: text for name, text in findings.items() if text}),
    )
    notes = [*result._about.findings.values(), *criterion._notes(shape.theta[None])]
    if (share := result._simulation_ratio) > _LARGE:
        notes.append(
            f"Another random_seed would move an estimate by about {share:.1f} times its error from "
            'the data. The standard errors include that. Raise n_sim, or pass n_sim="auto".'
        )
    return replace(result, notes=tuple(notes))


def _with_enough_draws(result: Fit, held: Floats, optima: list[Curvature], request: Request) -> Fit:
    """Refit with more draws until the simulation error is small beside the standard error."""
    criterion: Any = result.criterion
    most = _MOST_GROWTH * criterion.n_sim
    while (share := result._simulation_ratio) > _SMALL * (1 + 1e-9):
        wanted = min(
            criterion.n_sim * 2 ** math.ceil(math.log2(min((share / _SMALL) ** 2, 8))), most
        )
        try:
            if wanted <= criterion.n_sim:
                raise ValueError(f"It adds at most {_MOST_GROWTH} times the draws.")
            criterion = criterion._rebuilt(n_sim=wanted)
        except ValueError as error:
            note = f'n_sim="auto" stopped with a simulation error of {share:.2f} standard errors.'
            return replace(result, notes=(*result.notes, f"{note} {error}"))
        criterion._prepare()
        optima = [finish(criterion._holding(held), optima[0].theta), *optima[1:]]
        result = _conclude(criterion, held, optima, request)
    return result


def _describe(criterion: Criterion, shape: Curvature, converged: bool) -> dict[str, str]:
    parameters, findings = criterion._parameters, {}
    names = np.array(parameters.names)
    at_bound = shape.at_bound & ~parameters.held
    if not converged:
        cause = "the criterion does not fall away in every direction"
        if shape.concave and shape.axes.size:
            cause = f"a maximum seems to lie {shape.distance:.2g} standard errors away"
        findings["convergence"] = (
            f"The fit has not converged: {cause}. Try another start, tighter bounds or more draws."
        )
    if at_bound.any():
        findings["bounds"] = (
            "At a bound, or with too little effect to tell from it, and so without a standard "
            f"error: {', '.join(names[at_bound])}. The other standard errors take this as known."
        )
    if shape.flat.any():
        findings["identification"] = (
            f"Not identified, and so without a standard error: {', '.join(names[shape.flat])}. The "
            "criterion is flat along some change in them. Fix one, or reparametrise the model."
        )
    return findings
