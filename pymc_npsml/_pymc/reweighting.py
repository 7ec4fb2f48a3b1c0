"""Correct a posterior that was sampled on a surrogate, by importance sampling.

A draw's weight is the likelihood over its surrogate. A bootstrap filter's estimate will do for the
likelihood, since it has no bias (Vihola, Helske and Franks 2020).
"""

import copy
import functools
from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from .._arrays import Floats, Ints
from .._checks import Seed, seed_for, warn
from .._criterion.core import value_at
from .._criterion.options import identity
from .._criterion.protocols import Emulator, StandIn
from .._progress import shows_progress
from .._running.checkpoint import digest
from .._running.storage import Location
from .._running.tasks import Runner, describe_failures
from .._sieve.runs import Evaluation
from .compat import pareto_smooth
from .posterior import PosteriorTerm, simulated_terms

# The names of the posterior's attributes.
PARETO_K = "pareto_k"
KEPT_SHARE = "reweighting_efficiency"

_LARGEST_K = 0.7  # Vehtari, Simpson, Gelman, Yao and Gabry (2024)
_LEAST_KEPT = 0.1
_MOST_AT_EDGE = 0.02  # of the draws
_LOWEST = 50.0  # below the largest log weight, where a weight is as good as zero
# Those whose draws belong to the posterior's. The sampler's own record stays as it was.
_GROUPS = (
    "posterior",
    "unconstrained_posterior",
    "log_likelihood",
    "log_prior",
    "posterior_predictive",
    "predictions",
)


@shows_progress("reweighting")
def reweight(
    idata: Any,
    model: pm.Model | None = None,
    *,
    n_jobs: int | None = None,
    checkpoint: Location | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """Turn the posterior of a `Surrogate` into that of the criterion it stands for.

    The criterion is evaluated at every draw. ArviZ smooths the weights, and the draws are then
    resampled in their order, so that its effective sample sizes count the repeats.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What ``pm.sample`` returned. It is not changed.
    model : pymc.Model, optional
        Its model; by default the one in context.
    n_jobs, checkpoint, progressbar, random_seed
        As for `Surrogate`.

    Returns
    -------
    InferenceData or DataTree
        A copy with the new draws. Its ``posterior.attrs`` have ``"pareto_k"``, which must be under
        0.7, and ``"reweighting_efficiency"``, the effective share of the weights.
    """
    if not hasattr(idata, "posterior"):
        raise TypeError(f"reweight takes what pm.sample returned, not {idata!r}.")
    if PARETO_K in idata.posterior.attrs:
        raise ValueError("This posterior has been reweighted already. Use it as it is.")
    terms = [t for t in simulated_terms(model, idata, None) if isinstance(t.criterion, Emulator)]
    if not terms:
        raise ValueError("The model has no Surrogate, so its posterior needs no weights.")
    sources = [_source_of(term) for term in terms]

    def settings() -> dict[str, Any]:  # checkpoints depend on these names and values
        graphs = [source.simulator.graph_setting(source.data) for source in sources]
        criteria = [identity(source) for source in sources]
        return {"kind": "reweighting", "criteria": criteria, "the models' code": graphs}

    runner = Runner(n_jobs, progressbar, checkpoint, random_seed, settings)
    log_weights = np.sum([_log_weights(term, runner) for term in terms], axis=0)
    if not np.isfinite(log_weights).any():
        raise ValueError("The criterion is not finite at any draw. Check the surrogate's notes.")
    log_weights = np.maximum(log_weights - log_weights.max(), -_LOWEST)
    smoothed, shape = pareto_smooth(log_weights)
    weights = special.softmax(smoothed)
    kept = 1 / (weights @ weights) / weights.size

    offset = np.random.default_rng(seed_for("resampling", random_seed)).random()
    places = (np.arange(weights.size) + offset) / weights.size
    chosen = np.searchsorted(np.cumsum(weights), places).clip(max=weights.size - 1)
    result = _with_draws(idata, chosen)
    result.posterior.attrs.update({PARETO_K: shape, KEPT_SHARE: kept})
    edges = [describe_edge(term._replace(thetas=term.thetas[chosen])) for term in terms]
    for problem in (describe_weights(shape, kept), *edges):
        if problem:
            warn(problem)
    return result


def describe_weights(shape: float, kept: float) -> str | None:
    """Say so if reweighting cannot be trusted."""
    if shape <= _LARGEST_K and kept >= _LEAST_KEPT:
        return None
    return (
        f"The reweighted posterior is unreliable: Pareto's k is {shape:.2f}, and the weights keep "
        f"{kept:.0%} of the draws. Reparametrise so that the likelihood is nearer to normal, or "
        "give a filter a larger n_sim."
    )


def describe_edge(term: PosteriorTerm) -> str | None:
    """Say so if a surrogate's posterior reaches the end of its design."""
    criterion = term.criterion
    share = criterion.at_edge(term.thetas[:, 0]).mean() if isinstance(criterion, Emulator) else 0
    if share <= _MOST_AT_EDGE:
        return None
    return (
        f"{share:.0%} of the draws are at the edge of the region that the surrogate of "
        f"{term.name!r} covers, so the posterior may be cut off. Give it bounds that hold them."
    )


def _source_of(term: PosteriorTerm) -> Any:
    if not isinstance(term.criterion, StandIn):
        raise ValueError(
            f"{term.name!r} has no criterion to reweight by, as it is an SNPMD or was loaded from "
            "a file. Build the Surrogate again: with its checkpoint, that evaluates nothing."
        )
    return term.criterion.source


def _log_weights(term: PosteriorTerm, runner: Runner) -> Floats:
    surrogate = term.criterion
    source = _source_of(term)
    thetas = term.thetas[:, 0]
    stage = f"weights of {term.name} at {digest(thetas)}"
    runs = Evaluation(source).run(runner, stage, thetas, cast(StandIn, surrogate).particles)
    exact = runs.totals
    if errors := runs.failures:
        warn(f"{describe_failures(errors, len(thetas), 'draws')} They get no weight.")
    own = np.array([value_at(surrogate, theta) for theta in term.thetas])
    if term.adjustment is None:
        return np.asarray(source.description.unit * (exact - own))
    exact -= np.median(exact - own)  # a constant between the two must not be stretched
    return np.asarray(term.adjustment(thetas, exact) - term.adjustment(thetas, own))


def _with_draws(idata: Any, chosen: Ints) -> Any:
    """Return a copy that has these of its draws, counted through all chains."""
    result = copy.deepcopy(idata)
    for group in filter(functools.partial(hasattr, result), _GROUPS):
        for name in result[group].data_vars:
            variable: xr.DataArray = result[group][name]
            if (
                variable.dims[:2] == ("chain", "draw")
                and np.prod(variable.shape[:2]) == chosen.size
            ):
                variable.values = np.concatenate(variable.values)[chosen].reshape(variable.shape)
    return result
