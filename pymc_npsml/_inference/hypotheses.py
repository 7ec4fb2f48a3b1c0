"""Wald, likelihood-ratio and overidentification tests."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Floats
from .._checks import warn
from .._criterion.core import holding
from .._criterion.inspection import origin
from .._criterion.protocols import MomentConditions
from .._progress import shows_progress
from .estimate import About, Estimate

NEGATIVE_STATISTIC = -0.1  # beyond what a search's tolerance explains
_STEP = 1e-4  # standard errors, for the delta method
_LEAST_SCALE = 1e-3  # stands for the standard error of a parameter at zero that has none
_REDUNDANT = 1e-9  # an eigenvalue of the restrictions' correlations


class TestResult(NamedTuple):
    """A chi-squared test, with its ``statistic``, degrees of freedom ``df`` and ``pvalue``."""

    statistic: float
    df: float
    pvalue: float


def _chi_squared(statistic: float, df: float) -> TestResult:
    if statistic < NEGATIVE_STATISTIC:
        warn("The restricted fit is the better one, so this fit is not at the highest maximum.")
    statistic = max(statistic, 0.0)
    return TestResult(float(statistic), df, float(special.chdtrc(df, statistic)))


def _require_errors(estimate: Estimate, involved: Any) -> None:
    lacking = involved & np.isnan(estimate.std_errors)
    if lacking.any():
        raise ValueError(f"{estimate.names(lacking)} has no standard error, which this test needs.")


def wald(estimate: Estimate, null: Any) -> TestResult:
    """Return the test of `Fit.wald_test`, by the delta method."""
    parameters = estimate.parameters
    theta = estimate.theta
    given = {} if callable(null) else parameters.by_name(null, "null", complete=False)

    def restrictions(values: Floats) -> Floats:
        named = parameters.named(values)
        if callable(null):
            return np.ravel(np.array(null(named), float))
        return np.ravel(np.array([getattr(named, n) - value for n, value in given.items()], float))

    scales = np.where(estimate.std_errors > 0, estimate.std_errors, np.abs(theta) + _LEAST_SCALE)
    steps = np.where(estimate.free, _STEP * scales, 0.0)
    changes = np.array([restrictions(theta + h) - restrictions(theta - h) for h in np.diag(steps)])
    slopes = changes.T / np.where(estimate.free, 2 * steps, 1.0)
    _require_errors(estimate, slopes.any(axis=0))
    variance = slopes @ np.nan_to_num(estimate.cov) @ slopes.T
    errors = np.sqrt(np.diag(variance))
    all_vary = errors.size > 0 and (errors > 0).all()
    if not all_vary or np.linalg.eigvalsh(variance / np.outer(errors, errors))[0] < _REDUNDANT:
        raise ValueError("The null must hold restrictions on free parameters, none of them twice.")
    misses = restrictions(theta)
    return _chi_squared(float(misses @ np.linalg.solve(variance, misses)), errors.size)


@shows_progress("testing")
def likelihood_ratio(estimate: Estimate, null: Any) -> TestResult:
    """Return the test of `Fit.lr_test`, against values or another estimate."""
    if isinstance(null, Estimate):
        if (
            null.core is None
            or estimate.core is None
            or origin(null.core) is not origin(estimate.core)
        ):
            return _between_models(estimate, null)
        if not estimate.fixed.items() <= null.fixed.items():
            raise ValueError("The null's fit must hold all that this one holds, and more.")
        null = {name: value for name, value in null.fixed.items() if name not in estimate.fixed}
    if not isinstance(null, Mapping):
        raise TypeError(f"null must map parameters to values, or be a fit, not {null!r}.")
    criterion = estimate.criterion
    values = criterion.parameters.partial_vector(null, "null")
    tested = ~np.isnan(values)
    if not tested.any() or (tested & ~estimate.free).any():
        raise ValueError("The null must hold at least one parameter, and only ones that were free.")
    if ((values == estimate.parameters.lower) | (values == estimate.parameters.upper)).any():
        warn("The null is on a bound, where the chi-squared p-value is only a guide: too large.")
    _, height = estimate.restricted(estimate.held(null), estimate.theta)
    statistic = 2 * estimate.fall_to(height)
    if criterion.description.calibrated and estimate.trusts_curvature:
        return _chi_squared(statistic, int(tested.sum()))
    # The statistic is a weighted sum of chi-squares, to which Satterthwaite fits a single one.
    _require_errors(estimate, tested)
    block = np.ix_(tested, tested)
    weights = np.linalg.solve(estimate.quadratic.inverse_curvature[block], estimate.cov[block])
    mean = np.trace(weights)
    half_variance = np.trace(weights @ weights)
    return _chi_squared(statistic * mean / half_variance, float(mean**2 / half_variance))


def _between_models(estimate: Estimate, null: Estimate) -> TestResult:
    if estimate.about.n_terms is None or not estimate.trusts_curvature:
        raise ValueError("Two models compare only by likelihoods. Give the null as values instead.")
    df = int(estimate.free.sum() - null.free.sum())
    own, other = (
        each.about.rows if each.core is None else About.of(each.core, {}).rows
        for each in (estimate, null)
    )
    differ = own is not None and other is not None and own != other
    if differ or estimate.about.n_terms != null.about.n_terms or df < 1:
        raise ValueError(
            "The null must be a likelihood of the same rows, with fewer free parameters."
        )
    if own is None or other is None:
        warn(
            "One of these fits does not record its data, so the test cannot check that both are of "
            "the same rows. Load it with its criterion to have that checked."
        )
    return _chi_squared(2 * (estimate.value - null.value), df)


def overidentification(estimate: Estimate) -> TestResult:
    """Return the test of `Fit.j_test`."""
    criterion = holding(estimate.criterion, estimate.held())
    if not isinstance(criterion, MomentConditions):
        name = criterion.description.name
        raise TypeError(f"The J test needs moment conditions, which SNM has and {name} lacks.")
    statistic, df = criterion.j_statistic(estimate.theta[None])
    if df < 1:
        raise ValueError("The J test needs more moment conditions than parameters.")
    return _chi_squared(statistic, df)
