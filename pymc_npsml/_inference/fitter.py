"""Search, conclude, and do so again with a finer criterion while the errors call for one."""

import contextlib
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._checks import seed_for, warn
from .._criterion.core import Criterion, holding, with_discontinuities
from .._criterion.inspection import is_rough
from .._criterion.protocols import Emulator, Filter, FullLikelihood
from .._criterion.public import PublicCriterion, core_of, with_core
from .._optimize.curvature import Curvature
from .._optimize.global_search import LOCAL_SEARCHES, find_optima
from .._optimize.jump_rates import with_unknown_jump_rate_flat
from .._optimize.maximise import is_maximum, maximise, maximise_from, ranked
from .._optimize.problem import Problem
from .budget import measure_errors
from .burn_in import describe_held_covariates
from .clustering import describe_clustering
from .covariance import measure_uncertainty
from .errors import LEVEL_UNIT
from .estimate import About
from .findings import CUT_OFF, describe_search, is_lost_in_rounding
from .refinement import (
    describe_draws,
    describe_excess,
    refine,
    refined,
    refined_for_level,
    with_enough_draws,
)
from .request import CURVATURE_COVARIANCES, Request
from .result import Fit, estimate_of
from .rough import RoughSearch, Smoothed, Tasks

_FALSE_MAXIMUM = 10.0  # an error, in standard errors
_OF_INDEPENDENT_SCORES = (*CURVATURE_COVARIANCES, "sandwich")


class _Found(NamedTuple):
    """The ``optima`` of a ``problem``, which for a noisy filter is its ``smoothed`` surface."""

    problem: Problem
    optima: list[Curvature]
    smoothed: Smoothed | None = None


@dataclass
class Fitter:
    """One call of `fit`, with the values that are ``held`` and ``given``, and NaN for the rest."""

    criterion: PublicCriterion
    held: Floats
    given: Floats
    request: Request
    tasks: Tasks
    _rough: RoughSearch | None = None
    _latest: Fit | None = None

    def fit(self, method: str, n_starts: int) -> Fit:
        """Return the result, from one of the ``SEARCHES``."""
        first, found = self._search(core_of(self.criterion), method, n_starts)

        def measure(core: Criterion) -> Fit:
            nonlocal found
            found = found if core is first else self._search_again(core, found)
            self._latest = self._conclude(core, found)
            return self._latest

        def finer(_: Criterion, result: Fit) -> Criterion | None:
            estimate = estimate_of(result)
            core = estimate.criterion
            if found.smoothed:  # whose level is the surface's, and so needs another search too
                return refine(core, measure_errors(estimate))
            return (
                self._with_more_jumps(core, found)
                or with_enough_draws(core, estimate.simulation_ratio)
                or refine(core, measure_errors(estimate).of_estimates)
            )

        _, result = refined(first, measure, finer)
        return _with_burn_in_checked(_with_error_note(_with_level(result)))

    def _search(self, core: Criterion, method: str, n_starts: int) -> tuple[Criterion, _Found]:
        """Return the criterion to go on with, and its optima."""
        restricted = holding(core, self.held)
        if is_rough(core):
            self._rough = RoughSearch(restricted, self.given, self.tasks)
            n_others = 0 if method in LOCAL_SEARCHES else n_starts
            return core, _on_surface(self._rough.from_start(restricted, self.given, n_others))
        if self.tasks.checkpoint is not None and not isinstance(core, Filter):
            warn("Only the fit of a bootstrap filter keeps a checkpoint. Leave it out.")
        problem = Problem(restricted)
        seed = seed_for("search", self.tasks.random_seed)
        found = _Found(problem, find_optima(problem, self.given, method, n_starts, seed))
        return self._without_ripples(core, found) or (core, found)

    def _without_ripples(self, core: Criterion, found: _Found) -> tuple[Criterion, _Found] | None:
        """Return the bootstrap filter's optima, if smooth particles did badly and it does well."""
        problem, (best, *others), _ = found
        converged = is_maximum(problem, best)
        is_sound = converged and not problem.is_discontinuous
        if is_sound or others or self.request.firm or not isinstance(core, Filter):
            return None
        if (rough := core.rough_alternative()) is None:
            return None
        source = holding(rough, self.held)
        search = RoughSearch(source, self.given, self.tasks)
        smoothed = search.if_cheap(source, self.given, best.theta if converged else None)
        if smoothed is None or not smoothed.converged:
            return None
        self._rough = search
        return rough, _on_surface(smoothed)

    def _search_again(self, core: Criterion, found: _Found) -> _Found:
        """Return a finer criterion's optima, from those that were found."""
        latest = estimate_of(cast(Fit, self._latest))
        restricted = holding(core, self.held)
        if self._rough is not None:
            name = f"search with {getattr(core.simulator, 'substeps', 1)} substeps"
            smoothed = self._rough.from_estimate(restricted, latest.theta, latest.cov, name)
            return _on_surface(smoothed)
        problem = Problem(with_discontinuities(restricted, latest.criterion.discontinuous))
        starts = [each.theta for each in found.optima if problem.is_finite(each.theta)]
        optima = [maximise_from(problem, theta) for theta in starts]
        # Coarse steps or too few jumps can make a false maximum, far from the true one.
        is_false = latest.errors is None or latest.errors.of_estimates.largest > _FALSE_MAXIMUM
        if not optima:
            optima.append(maximise(problem, self.given))
        elif is_false and core.simulator is not latest.criterion.simulator:
            with contextlib.suppress(ValueError):  # as when the jumps are too few for the start
                optima.append(maximise(problem, self.given))
        return _Found(problem, ranked(problem, optima))

    def _with_more_jumps(self, core: Criterion, found: _Found) -> Criterion | None:
        """Allow for more jumps if the estimates call for them, unless their rate is unknown."""
        best = found.optima[0]
        if found.smoothed or not isinstance(core, FullLikelihood) or not np.isfinite(best.value):
            return None
        larger = core.with_enough_jumps(best.theta[None])
        is_known = larger is not core and with_unknown_jump_rate_flat(found.problem, best) is best
        return larger if is_known else None

    def _conclude(self, core: Criterion, found: _Found) -> Fit:
        """Return the fit at the first optimum, with its errors unless it needs more jumps."""
        if not found.smoothed:
            core = with_discontinuities(core, found.problem.criterion.discontinuous)
        is_own = core is core_of(self.criterion)
        result = _conclude(
            self.criterion if is_own else with_core(self.criterion, core), found, self.request
        )
        estimate = estimate_of(result)
        if self._with_more_jumps(core, found):
            return result
        return replace(result, _errors=measure_errors(estimate))


def _on_surface(smoothed: Smoothed) -> _Found:
    return _Found(Problem(smoothed.surface), smoothed.optima, smoothed)


def _conclude(criterion: PublicCriterion, found: _Found, request: Request) -> Fit:
    core = core_of(criterion)
    problem, optima, smoothed = found
    restricted = problem.criterion
    converged = smoothed.converged if smoothed else is_maximum(problem, optima[0])
    best = with_unknown_jump_rate_flat(problem, optima[0]) if converged else optima[0]
    optima = [best, *optima[1:]]
    parameters = restricted.parameters
    names = list(parameters.names)
    uncertainty = measure_uncertainty(restricted, best, request)
    is_cut_off = (
        isinstance(restricted, Emulator) and not smoothed and restricted.cuts_off(best.theta)
    )
    converged = converged and not is_cut_off and not is_lost_in_rounding(best, uncertainty)
    findings = describe_search(parameters, optima, converged, uncertainty)
    if is_cut_off:
        findings["convergence"] = CUT_OFF
    scored = core if smoothed else restricted  # a surface has no rows
    if uncertainty.method in _OF_INDEPENDENT_SCORES and (
        message := describe_clustering(scored, best.theta[None], uncertainty.sampling)
    ):
        findings["clustering"] = message
    if smoothed and smoothed.notes:
        findings["surface"] = " ".join(smoothed.notes)
    values = [optimum.value if smoothed else criterion(optimum.theta) for optimum in optima]
    table = np.column_stack([[optimum.theta for optimum in optima], values])
    resampled = uncertainty.resampled
    return Fit(
        params=pd.Series(best.theta, names, name="estimate"),
        cov=pd.DataFrame(
            uncertainty.sampling + np.nan_to_num(uncertainty.simulation), names, names
        ),
        sim_cov=pd.DataFrame(uncertainty.simulation, names, names),
        cov_method=uncertainty.method,
        value=values[0],
        value_error=smoothed.value_error if smoothed else uncertainty.value_error,
        converged=converged,
        notes=(*findings.values(), *core.notes(best.theta[None])),
        fixed={names[j]: float(parameters.lower[j]) for j in np.flatnonzero(parameters.held)},
        optima=pd.DataFrame(table, columns=[*names, "criterion value"]),
        resampled=None if resampled is None else pd.DataFrame(resampled, columns=names),
        criterion=criterion,
        _quadratic=uncertainty.quadratic,
        _about=About.of(core, findings, smoothed.facts if smoothed else {}),
        _sim_offset=uncertainty.sim_offset if converged else None,
    )


def _with_level(result: Fit) -> Fit:
    """Return the fit with a finer criterion and its value, if the level needs one."""
    estimate = estimate_of(result)
    if is_rough(estimate.criterion):
        return result
    core, errors = refined_for_level(
        estimate.criterion, estimate.theta[None], measure_errors(estimate)
    )
    if core is estimate.criterion:
        return replace(result, _errors=errors)
    criterion = with_core(cast(PublicCriterion, result.criterion), core)
    values = [criterion(theta) for theta in result.optima.to_numpy()[:, :-1]]
    return replace(
        result,
        criterion=criterion,
        value=values[0],
        value_error=LEVEL_UNIT * float(errors.noise[-1]),
        optima=result.optima.assign(**{"criterion value": values}),
        _about=About.of(core, estimate.about.findings),
        _errors=errors,
        _searched=estimate.criterion,
    )


def _with_error_note(result: Fit) -> Fit:
    """Return the fit with a note, if its errors are large."""
    estimate = estimate_of(result)
    note = describe_excess(estimate.criterion, measure_errors(estimate), warning=True)
    note = note or describe_draws(estimate.criterion, estimate.simulation_ratio)
    return _with_note(result, note) if note else result


def _with_burn_in_checked(result: Fit) -> Fit:
    """Return the fit with a finding, if it rests on the covariates that a burn-in held."""
    estimate = estimate_of(result)
    restricted = holding(estimate.searched, estimate.held())
    cov = estimate.quadratic.inverse_curvature
    if not (note := describe_held_covariates(restricted, estimate.theta[None], cov)):
        return result
    about = replace(estimate.about, findings=estimate.about.findings | {"burn-in": note})
    return _with_note(replace(result, _about=about), note)


def _with_note(result: Fit, note: str) -> Fit:
    return replace(result, notes=(*result.notes, note))
