"""One call that says, in plain words, whether a fit or a posterior can be trusted."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._fitting.result import Fit
from . import checks
from .checks import LEVEL, MATERIAL, Check

if TYPE_CHECKING:
    from .._pymc.posterior import Term

_REWEIGHTED_DRAWS = 200
_MORE = "Raise n_sim."
_SOUND = {
    "convergence": "The estimates are a checked maximum.",
    "bounds": "No estimate is at a bound.",
    "identification": "The criterion curves in every direction.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """The result of `diagnose`.

    Attributes
    ----------
    checks : DataFrame
        For each check that applied, whether it ``passed``, and its ``message``.
    """

    checks: pd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return bool(self.checks.passed.all())

    @property
    def problems(self) -> dict[str, str]:
        """The message of each check that failed."""
        return dict(self.checks.message[~self.checks.passed])

    def __repr__(self) -> str:
        n, failed = len(self.checks), len(self.problems)
        lines = [
            f"{failed} of {n} checks found a problem." if failed else f"All {n} checks passed.",
            "",
        ]
        for name, passed, message in self.checks.sort_values("passed", kind="stable").itertuples():
            start = f"{'ok' if passed else 'PROBLEM':8}{name}: "
            lines.append(
                textwrap.fill(message, 88, initial_indent=start, subsequent_indent=" " * 8)
            )
        return "\n".join(lines)


def diagnose(result: Any, model: Any = None) -> Diagnosis:
    """Check a fit or a posterior for simulation error, misfit and trouble in the search.

    Parameters
    ----------
    result : Fit, InferenceData or DataTree
        What `fit` or ``pm.sample`` returned.
    model : pymc.Model, optional
        The model of a posterior; by default the one in context.

    Returns
    -------
    Diagnosis
        Print it to read the findings.
    """
    if isinstance(result, Fit):
        found = list(_of_fit(result))
    elif hasattr(result, "posterior"):
        found = list(_of_posterior(result, model))
    else:
        raise TypeError(f"diagnose takes a Fit, or what pm.sample returned, not {result!r}.")
    return Diagnosis(pd.DataFrame(found, columns=Check._fields).set_index("name"))


def _of_fit(result: Fit) -> Iterator[Check]:
    criterion, findings = result._live_criterion(), result._about.findings
    theta, free = result.params.to_numpy()[None].copy(), criterion._holding(result._held())
    for name, message in (_SOUND | findings).items():
        yield Check(name, name not in findings, message)
    yield from checks.draws(criterion, theta)
    if notes := criterion._notes(theta):
        yield Check("criterion", False, " ".join(notes))
    scales = np.sqrt(np.diag(result._bread_inverse))
    yield from checks.smoothness(
        free, theta, np.where(np.isnan(scales), 0.01 * np.abs(theta[0]), scales)
    )
    yield from _simulation_error(result)
    yield from checks.residuals(criterion, theta)
    if criterion._overidentified:
        test = result.j_test()
        verdict = "meets" if test.pvalue >= LEVEL else "does not meet"
        yield Check(
            "J test",
            test.pvalue >= LEVEL,
            f"The model {verdict} the moment conditions (p = {test.pvalue:.2g}).",
        )


def _simulation_error(result: Fit) -> Iterator[Check]:
    """Check the spread over sets of shocks, and the bias that more draws would remove."""
    criterion, known = result._live_criterion(), result.std_errors.notna().to_numpy()
    if result.sim_errors.notna().any():
        ratio, limit = result._simulation_ratio, MATERIAL * (1 + 1e-9)
        message = f"Other shocks would move an estimate by {ratio:.2g} standard errors."
        yield Check.of("simulation error", ratio <= limit, message, _MORE)
    if known.any() and (finer := criterion._finer()) is not None:
        theta = result.params.to_numpy()[None].copy()
        finer._look_for_stairs(theta, quiet=True)
        step = result._bread_inverse[np.ix_(known, known)] @ finer._slope(theta).gradient[known]
        shifts = np.abs(step) / result.std_errors[known]
        name, shift = shifts.idxmax(), shifts.max()
        limit = max(MATERIAL, 3 * min(result._simulation_ratio, MATERIAL))
        message = f"Four times the draws would move {name} by {shift:.2g} standard errors."
        yield Check.of("more draws", shift < limit, message, _MORE)


def _of_posterior(idata: Any, model: Any) -> Iterator[Check]:
    from .._pymc.posterior import simulated_terms

    terms = list(simulated_terms(model, idata.posterior, _REWEIGHTED_DRAWS))
    if not terms:
        raise ValueError("The model has no SimulatedLikelihood or QuasiLikelihood to check.")
    yield from checks.sampler(idata)
    for term in terms:
        criterion, theta = term.criterion, np.median(term.thetas, axis=0)
        found = [
            *checks.draws(criterion, theta),
            *checks.smoothness(criterion, theta, term.thetas.std(axis=0).min(axis=0) * term.wanted),
            *_reweighting(term),
            *checks.residuals(criterion, theta),
        ]
        if notes := criterion._notes(theta):
            found.append(Check("criterion", False, " ".join(notes)))
        if term.adjustment is None and not criterion._calibrated:
            found.append(
                Check("calibration", False, "The posterior is not adjusted, and will not cover.")
            )
        for check in found:
            yield check._replace(name=f"{check.name} ({term.name})") if len(terms) > 1 else check


def _reweighting(term: "Term") -> Iterator[Check]:
    """Weight the posterior's draws by how a criterion with four times the draws differs."""
    finer = term.criterion._finer()
    if finer is None:
        return
    values = np.array(
        [[c._terms(theta).sum() for theta in term.thetas] for c in (term.criterion, finer)]
    )
    if term.adjustment is not None:  # a constant between the two must not be stretched
        values[1] -= np.median(values[1] - values[0])
        values = term.adjustment(term.thetas[:, 0], values)
    weights = special.softmax(values[1] - values[0])
    flat = term.thetas.reshape(len(term.thetas), -1)
    spread = np.where(np.ptp(flat, axis=0) > 0, flat.std(axis=0), np.inf)
    shifts = np.abs(weights @ flat - flat.mean(axis=0)) / spread
    kept = 1 / (weights @ weights) / weights.size
    name = term.criterion._parameters.names[int(shifts.argmax()) % term.thetas.shape[2]]
    limit = 2 * MATERIAL if term.criterion._simulation_share else MATERIAL
    message = (
        f"Four times the draws would move the mean of {name} by {shifts.max():.2g} posterior "
        f"standard deviations; reweighting keeps {kept:.0%} of the sample."
    )
    yield Check.of("more draws", shifts.max() < limit and kept > 0.5, message, _MORE)
