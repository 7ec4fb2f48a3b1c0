"""Wald, likelihood-ratio and overidentification tests."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from .._arrays import Bools, Floats
from .._checks import warn
from .._criterion.core import holding
from .._criterion.inspection import is_rough, origin
from .._criterion.protocols import Likelihood, MomentConditions
from .._progress import shows_progress
from .estimate import About, Estimate
from .irregular import (
    can_be_checked,
    is_regular,
    is_regular_within,
    pvalue_of_estimates,
    pvalue_of_ratio,
)
from .normal import interior_values

NEGATIVE_STATISTIC = -0.1  # beyond what a search's tolerance explains
N_BOOT = 99  # samples at most, so that a simulated p-value is exact at 0.01, 0.05 and 0.1
_STEP = 1e-4  # standard errors, for the delta method
_LEAST_SCALE = 1e-3  # stands for the standard error of a parameter at zero that has none
_REDUNDANT = 1e-9  # an eigenvalue of the restrictions' correlations
_PROJECTIONS = 20
_DRAWS_OF_WEIGHTS = 20_000  # which give each to 0.004


class TestResult(NamedTuple):
    """A chi-squared test, with its ``statistic``, degrees of freedom ``df`` and ``pvalue``."""

    statistic: float
    df: float
    pvalue: float


def _chi_squared(statistic: float, df: float, weights: Any = (1.0,)) -> TestResult:
    """Return the test for a mixture with ``weights[k]`` on k fewer degrees of freedom."""
    if statistic < NEGATIVE_STATISTIC:
        warn("The restricted fit is the better one, so this fit is not at the highest maximum.")
    statistic = max(statistic, 0.0)
    freedoms = df - np.arange(len(weights))
    tails = np.where(freedoms > 0, special.chdtrc(freedoms, statistic), statistic == 0)
    return TestResult(float(statistic), df, float(tails @ weights))


def _on_bounds(estimate: Estimate, null: Floats) -> Bools:
    return np.asarray((null == estimate.parameters.lower) | (null == estimate.parameters.upper))


def _weights_on_bounds(estimate: Estimate, null: Floats) -> Floats:
    """Return the chance under the null that 0, 1, 2... of the tested estimates are on their bounds.

    Each such estimate costs the statistic a degree of freedom (Self and Liang 1987).
    """
    parameters = estimate.parameters
    inward = 1.0 * (null == parameters.lower) - (null == parameters.upper)
    on_bound = inward != 0
    if on_bound.sum() < 2:
        return np.full(on_bound.sum() + 1, 1 / (on_bound.sum() + 1))
    signs = inward[on_bound]
    root = np.linalg.cholesky(_correlations(estimate, on_bound) * np.outer(signs, signs))
    whitening = np.linalg.inv(root)
    draws = np.random.default_rng(0).standard_normal((_DRAWS_OF_WEIGHTS, signs.size))
    counts = [(optimize.nnls(whitening, z)[0] == 0).sum() for z in draws]
    return np.bincount(counts, minlength=signs.size + 1) / len(counts)


def _correlations(estimate: Estimate, chosen: Bools) -> Floats:
    """Return those of some estimates, were they free to cross their bounds."""
    cov = estimate.cov
    source = estimate.core
    is_lacking = np.isnan(np.diag(cov)[chosen]).any()
    if is_lacking and isinstance(source, Likelihood) and not is_rough(source):
        # A scale enters by its square, so its scores vanish on the bound itself.
        theta = estimate.held(interior_values(estimate))
        scores = holding(source, estimate.held()).row_scores(theta[None])
        scores /= np.where(scores.any(axis=0), np.linalg.norm(scores, axis=0), 1.0)
        cov = np.linalg.inv(scores.T @ scores + _REDUNDANT * np.eye(theta.size))
    block = cov[np.ix_(chosen, chosen)]
    if np.isnan(block).any():
        raise ValueError(
            f"The null puts {estimate.names(chosen)} on their bounds, and its p-value needs their "
            "covariance, which this fit lacks. Test them one at a time."
        )
    return np.asarray(block / np.sqrt(np.outer(np.diag(block), np.diag(block))))


def _require_errors(estimate: Estimate, involved: Any) -> None:
    lacking = involved & np.isnan(estimate.std_errors)
    if lacking.any():
        raise ValueError(f"{estimate.names(lacking)} has no standard error, which this test needs.")


def wald(estimate: Estimate, null: Any) -> TestResult:
    """Return the test of `Fit.wald_test`, by the delta method."""
    parameters = estimate.parameters
    theta = estimate.theta
    given = {} if callable(null) else parameters.by_name(null, "null", complete=False)
    values = np.array([given.get(name, np.nan) for name in parameters.names], float)
    on_bounds = _on_bounds(estimate, values)
    if on_bounds.any():
        # A scale enters by its square, which would make Wald's statistic four times too large.
        return likelihood_ratio(estimate, given)

    def restrictions(values: Floats) -> Floats:
        named = parameters.named(values)
        if callable(null):
            return np.ravel(np.array(null(named), float))
        return np.ravel(np.array([getattr(named, n) - value for n, value in given.items()], float))

    scales = np.where(estimate.std_errors > 0, estimate.std_errors, np.abs(theta) + _LEAST_SCALE)
    steps = np.where(estimate.free, _STEP * scales, 0.0)
    slopes = _slopes(restrictions, theta, steps)
    _require_errors(estimate, slopes.any(axis=0))
    variance = slopes @ np.nan_to_num(estimate.cov) @ slopes.T
    errors = np.sqrt(np.diag(variance))
    all_vary = errors.size > 0 and (errors > 0).all()
    if not all_vary or np.linalg.eigvalsh(variance / np.outer(errors, errors))[0] < _REDUNDANT:
        raise ValueError("The null must hold restrictions on free parameters, none of them twice.")

    def statistic(values: Floats) -> float:
        return float(restrictions(values) @ np.linalg.solve(variance, restrictions(values)))

    test = _chi_squared(statistic(theta), errors.size)
    if not can_be_checked(estimate):
        return test
    nearest = _nearest_null(estimate, restrictions, steps)
    if given:
        is_usual = is_regular(estimate, np.where(np.isnan(values), nearest, values), on_bounds)
        return test if is_usual else likelihood_ratio(estimate, given)
    on_bounds = _on_bounds(estimate, nearest) & slopes.any(axis=0)
    if not on_bounds.any() and is_regular(estimate, nearest, on_bounds):
        return test
    return test._replace(pvalue=pvalue_of_estimates(statistic, estimate, nearest, N_BOOT))


def _slopes(function: Callable[[Floats], Floats], theta: Floats, steps: Floats) -> Floats:
    changes = np.array([function(theta + h) - function(theta - h) for h in np.diag(steps)])
    return np.asarray(changes.T / np.where(steps > 0, 2 * steps, 1.0))


def _nearest_null(
    estimate: Estimate, restrictions: Callable[[Floats], Floats], steps: Floats
) -> Floats:
    """Return the point that meets some restrictions in the fewest standard errors, by Newton."""
    cov = np.nan_to_num(estimate.cov)
    lower, upper = estimate.parameters.lower, estimate.parameters.upper
    theta = estimate.theta
    for _ in range(_PROJECTIONS):
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(_slopes(restrictions, theta, steps))
            misses = np.nan_to_num(restrictions(theta))
        moved = theta - cov @ slopes.T @ np.linalg.pinv(slopes @ cov @ slopes.T) @ misses
        # A parameter that only follows the others must not be dragged onto a bound.
        inner = np.clip(moved, (estimate.theta + lower) / 2, (estimate.theta + upper) / 2)
        theta = np.where(slopes.any(axis=0), np.clip(moved, lower, upper), inner)
    return np.select([theta < lower + steps, theta > upper - steps], [lower, upper], theta)


@shows_progress("testing")
def likelihood_ratio(estimate: Estimate, null: Any, n_boot: int = N_BOOT) -> TestResult:
    """Return the test of `Fit.lr_test`, against values or another estimate."""
    if isinstance(null, Estimate):
        if (
            null.core is None
            or estimate.core is None
            or origin(null.core) is not origin(estimate.core)
        ):
            return _between_models(estimate, null, n_boot)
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
    theta, height = estimate.restricted(estimate.held(null), estimate.theta)
    statistic = 2 * estimate.fall_to(height)
    if can_be_checked(estimate) and not is_regular(estimate, theta, _on_bounds(estimate, values)):
        smaller = replace(estimate, theta=theta, fixed={**estimate.fixed, **null})
        pvalue = pvalue_of_ratio(estimate.top - height, estimate, smaller, n_boot)
        return _chi_squared(statistic, int(tested.sum()))._replace(pvalue=pvalue)
    on_bounds = _weights_on_bounds(estimate, values)
    if criterion.description.calibrated and estimate.trusts_curvature:
        return _chi_squared(statistic, int(tested.sum()), on_bounds)
    # The statistic is a weighted sum of chi-squares, to which Satterthwaite fits a single one.
    _require_errors(estimate, tested)
    block = np.ix_(tested, tested)
    ratios = linalg.eigvalsh(estimate.cov[block], estimate.quadratic.inverse_curvature[block])
    tests = []
    for k in range(len(on_bounds)):  # k estimates on bounds take away at least the k least weights
        mean = ratios[k:].sum()
        half_variance = (ratios[k:] ** 2).sum() or 1.0
        scaled = statistic * (mean or 1.0) / half_variance
        tests.append(_chi_squared(scaled, float(mean**2 / half_variance)))
    return tests[0]._replace(pvalue=float(on_bounds @ [test.pvalue for test in tests]))


def _between_models(estimate: Estimate, null: Estimate, n_boot: int) -> TestResult:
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
    statistic = 2 * (estimate.value - null.value)
    if can_be_checked(estimate) and can_be_checked(null) and not is_regular_within(estimate, null):
        pvalue = pvalue_of_ratio(statistic / 2, estimate, null, n_boot)
        return _chi_squared(statistic, df)._replace(pvalue=pvalue)
    values = np.where(estimate.free, estimate.held(null.fixed), np.nan)
    return _chi_squared(statistic, df, _weights_on_bounds(estimate, values))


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
