"""The checks of a posterior. This module imports PyMC and ArviZ, and is itself imported late."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
from scipy import special

from .._arrays import Floats
from .._criterion.core import Criterion, value_at
from .._criterion.inspection import is_rough
from .._criterion.protocols import Emulator, FullLikelihood, Reseedable
from .._inference.budget import with_more_substeps
from .._inference.burn_in import describe_held_covariates, describe_other_past, other_pasts
from .._inference.clustering import describe_clustering
from .._inference.errors import LARGE
from .._pymc.posterior import PosteriorTerm, simulated_terms
from .._pymc.reweighting import KEPT_SHARE, PARETO_K, describe_edge, describe_weights
from .check import MATERIAL, MORE_DRAWS, Check
from .criterion_checks import check_draws, check_gradient, check_notes, check_residuals
from .filter_checks import check_filter

_REWEIGHTED_DRAWS = 200  # each costs five evaluations' worth of draws
_DRAWS_FOR_SUPPORT = 50
_LEAST_KEPT = 0.5  # the effective share of them after reweighting
# The limits of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).
_LARGEST_RHAT = 1.01
_LEAST_ESS_PER_CHAIN = 100
_TAILS = (0.05, 0.95)


def check_posterior(idata: Any, model: Any) -> Iterator[Check]:
    """Yield every check that applies, with each term's name if there are several."""
    terms = list(simulated_terms(model, idata, _REWEIGHTED_DRAWS))
    if not terms:
        raise ValueError("The model has no SimulatedLikelihood or QuasiLikelihood to check.")
    yield from _check_sampler(idata)
    if PARETO_K in (attributes := idata.posterior.attrs):
        shape, kept = attributes[PARETO_K], attributes[KEPT_SHARE]
        problem = describe_weights(shape, kept)
        finding = f"Pareto's k is {shape:.2f}, and the weights keep {kept:.0%} of the draws."
        yield Check("reweighting", problem is None, problem or finding)
    for term in terms:
        for check in _check_term(term):
            yield check._replace(name=f"{check.name} ({term.name})") if len(terms) > 1 else check


def _check_term(term: PosteriorTerm) -> Iterator[Check]:
    criterion = term.criterion
    theta = np.median(term.thetas, axis=0)
    scales = np.where(term.wanted, term.thetas.std(axis=0).min(axis=0), 0.0)
    if isinstance(criterion, FullLikelihood) and criterion.has_edge:
        yield (support := _check_support(criterion, term.thetas))
        if not support.passed:
            return
    yield from check_draws(criterion, theta)
    yield from check_gradient(criterion, theta, scales)
    if isinstance(criterion, Emulator):
        problem = describe_edge(term)
        yield Check("region", problem is None, problem or "The surrogate covers the posterior.")
    if isinstance(criterion, Reseedable):
        if criterion.makes_draws:
            yield _check_finer(term, criterion.refined(), "draws", "Four times", MORE_DRAWS)
        if (finer := with_more_substeps(criterion)) is not None:
            yield _check_finer(term, finer, "substeps", "Twice", "Raise substeps.")
    yield from check_filter(criterion, theta, _standard_moves(term))
    yield from check_residuals(criterion, theta)
    yield from check_notes(criterion, theta)
    if term.adjustment is None and len(theta) == 1:
        varies = np.ptp(term.thetas[:, 0], axis=0) > 0
        cov = np.cov(term.thetas[:, 0].T) * np.outer(varies, varies)
        if message := describe_clustering(criterion, theta, cov):
            yield Check("clustering", False, message)
        if is_rough(criterion) and (message := describe_held_covariates(criterion, theta, cov)):
            yield Check("burn-in", False, message)
    if not is_rough(criterion):
        yield from _check_burn_in(term)
    if term.adjustment is None and not criterion.description.calibrated:
        yield Check("calibration", False, "The posterior is not adjusted, and will not cover.")


def _check_support(criterion: FullLikelihood, thetas: Floats) -> Check:
    """Check that no chain is still on its way in from a start outside the support."""
    for theta in thetas[:: max(len(thetas) // _DRAWS_FOR_SUPPORT, 1)]:
        if (outside := criterion.rows_outside(theta)).size:
            finding = "A chain has not found the support, so it needs more tuning or initvals."
            return Check(
                "support", False, f"{finding} {criterion.describe_outside(theta, outside)}"
            )
    return Check("support", True, "Every row lies inside the support.")


def _standard_moves(term: PosteriorTerm) -> dict[str, Floats]:
    """Return how all parameters move, by regression, as each one's row mean rises by 1 sd."""
    departures = term.thetas - term.thetas.mean(axis=0)
    return {
        name: np.tensordot(own / own.std(), departures, 1) / own.size
        for name, own, draws in zip(
            term.criterion.parameters.names, departures.mean(axis=1).T, term.thetas.T, strict=True
        )
        if np.ptp(draws, axis=1).any()
    }


def _check_finer(
    term: PosteriorTerm, refined: Criterion, what: str, times: str, remedy: str
) -> Check:
    """Check how a criterion with more of something would move the posterior."""
    effect = _reweight(term, refined)
    # Other paths move a mean by their known share of the noise, which the adjustment includes.
    limit = 2 * MATERIAL if term.criterion.description.simulation_share else MATERIAL
    finding = f"{times} the {what} would {effect}."
    return Check.of(f"more {what}", effect.is_under(limit), finding, remedy)


def _check_burn_in(term: PosteriorTerm) -> Iterator[Check]:
    """Yield a failure if other covariates before the data would move the posterior."""
    for other in other_pasts(term.criterion):
        if not (effect := _reweight(term, other)).is_under(LARGE):
            yield Check("burn-in", False, describe_other_past(f"that could {effect}"))
            return


@dataclass(frozen=True)
class _Effect:
    """The largest ``shift`` of a mean by some weights, and the share of draws that they keep."""

    name: str
    shift: float
    kept: float

    def is_under(self, limit: float) -> bool:
        return self.shift < limit and self.kept > _LEAST_KEPT

    def __str__(self) -> str:
        return (
            f"move the mean of {self.name} by {self.shift:.2g} posterior standard deviations; "
            f"reweighting keeps {self.kept:.0%} of the sample"
        )


def _reweight(term: PosteriorTerm, rival: Criterion) -> _Effect:
    """Weight the posterior's draws by how another criterion differs."""
    criterion = term.criterion
    own = np.array([value_at(criterion, theta) for theta in term.thetas])
    other = np.array([value_at(rival, theta) for theta in term.thetas])
    if term.adjustment is not None:
        other -= np.median(other - own)  # a constant between the two must not be stretched
        own = term.adjustment(term.thetas[:, 0], own)
        other = term.adjustment(term.thetas[:, 0], other)
    weights = special.softmax(other - own)

    draws = term.thetas.reshape(len(term.thetas), -1)
    sds = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), np.inf)
    shifts = np.abs(weights @ draws - draws.mean(axis=0)) / sds
    name = criterion.parameters.names[int(shifts.argmax()) % len(criterion.parameters)]
    return _Effect(name, shifts.max(), 1 / (weights @ weights) / weights.size)


def _check_sampler(idata: Any) -> Iterator[Check]:
    """Check ArviZ's R-hat and effective sample size, and the divergences."""
    chains = idata.posterior.sizes["chain"]
    remedy = "Run longer chains, or reparametrise."
    if chains > 1:
        rhat, name = _extreme(az.rhat(idata), max)
        finding = f"The largest R-hat is {rhat:.3f}, for {name}."
        yield Check.of("R-hat", rhat <= _LARGEST_RHAT, finding, remedy)
    else:
        yield Check.unchecked(
            "R-hat", "One chain cannot show that sampling has converged. Run more."
        )

    bulk = _extreme(az.ess(idata, method="bulk"), min)
    tail = _extreme(az.ess(idata, method="tail", prob=_TAILS), min)
    ess, name = min(bulk, tail)
    finding = f"The least effective sample size is {ess:.0f}, for {name}."
    yield Check.of("ESS", ess >= _LEAST_ESS_PER_CHAIN * chains, finding, remedy)

    if hasattr(idata, "sample_stats") and "diverging" in idata.sample_stats:
        count = int(idata.sample_stats["diverging"].sum())
        yield Check.of(
            "divergences", not count, f"{count} transitions diverged.", "Raise target_accept."
        )


def _extreme(measure: Any, choose: Any) -> tuple[float, str]:
    """Return the largest or least of a measure over all variables, and that variable's name."""
    found = [
        (value, str(name))
        for name in measure.data_vars
        for value in np.ravel(measure[name])
        if not np.isnan(value)
    ]
    extreme: tuple[float, str] = choose(found, default=(np.nan, "any variable"))
    return extreme
