"""Wald, likelihood-ratio and overidentification tests."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from .._checks import warn
from .._models.parameters import Parameters
from .._numerics.jit import Floats
from .maximise import read_values, restricted

if TYPE_CHECKING:
    from .result import Fit


class TestResult(NamedTuple):
    """A chi-squared test."""

    statistic: float
    df: float
    pvalue: float


def _chi_squared(statistic: float, df: float) -> TestResult:
    if statistic < -0.1:
        warn("The restricted fit is the better one, so this fit is not at the highest maximum.")
    statistic = max(statistic, 0.0)
    return TestResult(float(statistic), df, float(special.chdtrc(df, statistic)))


def _require_errors(result: "Fit", involved: Any) -> None:
    if len(lacking := result.params.index[involved & result.std_errors.isna().to_numpy()]):
        raise ValueError(f"{', '.join(lacking)} has no standard error, which this test needs.")


def wald(result: "Fit", null: Any) -> TestResult:
    """Return the test of `Fit.wald_test`, by the delta method."""
    parameters, theta = Parameters(result._about.bounds), result.params.to_numpy()
    given = {} if callable(null) else parameters.by_name(null, "null", complete=False)

    def misses(values: Floats) -> Floats:
        named = parameters.named(values)
        found = null(named) if callable(null) else [getattr(named, n) - v for n, v in given.items()]
        return np.ravel(np.array(found, float))

    errors = result.std_errors.to_numpy()
    steps = 1e-4 * np.where(errors > 0, errors, np.abs(theta) + 1e-3) * np.isnan(result._held())
    slopes = np.array([misses(theta + h) - misses(theta - h) for h in np.diag(steps)]).T
    slopes = slopes / np.where(steps > 0, 2 * steps, 1.0)
    _require_errors(result, slopes.any(axis=0))
    variance = slopes @ np.nan_to_num(result.cov.to_numpy()) @ slopes.T
    spread = np.sqrt(np.diag(variance))
    usable = spread.size and (spread > 0).all()
    if not usable or np.linalg.eigvalsh(variance / np.outer(spread, spread))[0] < 1e-9:
        raise ValueError("The null must hold restrictions on free parameters, none of them twice.")
    return _chi_squared(
        float(misses(theta) @ np.linalg.solve(variance, misses(theta))), spread.size
    )


def likelihood_ratio(result: "Fit", null: Any) -> TestResult:
    """Return the test of `Fit.lr_test`."""
    if isinstance(null, type(result)):
        if null.criterion is None or null.criterion is not result.criterion:
            return _between_models(result, null)
        if not result.fixed.items() <= null.fixed.items():
            raise ValueError("The null's fit must hold all that this one holds, and more.")
        null = {name: value for name, value in null.fixed.items() if name not in result.fixed}
    if not isinstance(null, Mapping):
        raise TypeError(f"null must map parameters to values, or be a fit, not {null!r}.")
    criterion = result._live_criterion()
    values = read_values(criterion, null, "null")
    tested = ~np.isnan(values)
    if not tested.any() or (tested & ~np.isnan(result._held())).any():
        raise ValueError("The null must hold at least one parameter, and only ones that were free.")
    if (values == np.array(result._ends)).any():
        warn("The null is on a bound, where the chi-squared p-value is only a guide: too large.")
    height = restricted(criterion, result._held(null), result.params.to_numpy())[1]
    fall = 2 * result._fall(height)
    if criterion._calibrated and result.cov_method in ("hessian", "outer product"):
        return _chi_squared(fall, int(tested.sum()))
    # The fall is a weighted sum of chi-squares, to which Satterthwaite fits a single one.
    _require_errors(result, tested)
    block = np.ix_(tested, tested)
    weights = np.linalg.solve(result._bread_inverse[block], result.cov.to_numpy()[block])
    first, second = np.trace(weights), np.trace(weights @ weights)
    return _chi_squared(fall * first / second, float(first**2 / second))


def _between_models(result: "Fit", null: "Fit") -> TestResult:
    df = result.params.size - len(result.fixed) - null.params.size + len(null.fixed)
    if result._about.n_terms is None or result.cov_method not in ("hessian", "outer product"):
        raise ValueError("Two models compare only by likelihoods. Give the null as values instead.")
    same = result._about.n_terms == null._about.n_terms
    if same and result.criterion is not None and null.criterion is not None:
        own, other = (fit._live_criterion()._observed.frame.values for fit in (result, null))
        same = np.array_equal(own[-10:], other[-10:], equal_nan=True)
    if not same or df < 1:
        raise ValueError(
            "The null must be a likelihood of the same rows, with fewer free parameters."
        )
    return _chi_squared(2 * (result.value - null.value), df)


def overidentification(result: "Fit") -> TestResult:
    """Return the test of `Fit.j_test`."""
    criterion = result._live_criterion()._holding(result._held())
    statistic, df = criterion._overidentification(result.params.to_numpy()[None])
    if df < 1:
        raise ValueError("The J test needs more moment conditions than parameters.")
    return _chi_squared(statistic, df)
