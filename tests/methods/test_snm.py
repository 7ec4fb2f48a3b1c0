"""SNM, against exact answers."""

import functools
import math

import numpy as np
import pytest
from scipy import stats

import pymc_npsml as npsml
from pymc_npsml._criterion.public import core_of

from ..common import (
    AR1,
    AR_TRUTH,
    NOISY,
    NOISY_TRUTH,
    POSITIVE,
    REAL,
    ar_data,
    ar_terms,
)
from .sampling import Z, assert_near_mle, assert_sampling_law

Y = NOISY.simulate(NOISY_TRUTH, 1500, random_seed=1)
SERIES = ar_data(600)
LINE = npsml.Transition(
    lambda t, x, eps: t.a + t.b * x[0] + t.s * eps[0], {"a": REAL, "b": REAL, "s": POSITIVE}, lags=0
)
X = np.random.default_rng(0).random(500)
DESIGN = np.column_stack([np.ones(X.size), X])
PROJECTION = np.linalg.pinv(DESIGN).T


def test_the_nonstationary_variant_fits_a_random_walk():
    walk = npsml.Transition(
        lambda t, x, eps: x[0] + t.drift + t.sd * eps[0], {"drift": REAL, "sd": POSITIVE}
    )
    y = walk.simulate([0.1, 1.0], 100, initial=0.0)
    result = npsml.fit(npsml.SNM(walk, y, kind="nonstationary", n_sim=128, weights="hac"))
    # The instruments of a random walk never settle, so there is no normal law to hold it to.
    assert_near_mle(
        result, lambda a, s: stats.norm.logpdf(np.diff(y), a, s), {"drift": 0.1, "sd": 1}
    )


@pytest.mark.slow
def test_the_nonstationary_variant_has_the_spread_that_it_reports():
    def sample(seed):
        return AR1.simulate(AR_TRUTH, 300, initial=5.0, random_seed=seed)

    options = {"kind": "nonstationary", "n_sim": 128, "weights": "identity"}
    assert_sampling_law(npsml.SNM, AR1, AR_TRUTH, sample, ar_terms, options)


@pytest.mark.slow
def test_the_papers_kernel_regression_has_its_known_bias():
    """Its kernel adds noise to the lag, and the estimates make up for the slope that this loses."""
    mu, rho, sigma = AR_TRUTH.values()
    n_sim = 16
    noise = (999 * n_sim) ** -0.4 * sigma**2 / (1 - rho**2)  # Scott's bandwidth, squared
    variance = (sigma**2 + rho**2 * noise) / (1 - rho**2)
    slope = rho * (1 + noise / variance)
    centre = np.array([mu / (1 - rho) * (1 - slope), slope, math.sqrt(variance * (1 - slope**2))])
    options = {"weights": "identity", "bandwidth": "scott", "trim": 1e-3, "n_sim": n_sim}
    sample = functools.partial(ar_data, 1000)
    assert_sampling_law(npsml.SNM, AR1, AR_TRUTH, sample, ar_terms, options, centre)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["stationary", "unbiased"])
def test_moments_given_a_covariate_have_the_spread_that_they_report(kind):
    truth = {"a": 10, "b": 1, "s": 1}

    def sample(seed):
        return LINE.simulate(truth, X.size, covariates=X, random_seed=seed)

    def terms(y, a, b, s):
        return stats.norm.logpdf(y, a + b * X, s)

    options = {"covariates": X, "kind": kind, "n_sim": 16}
    assert_sampling_law(npsml.SNM, LINE, truth, sample, terms, options)


def least_squares(kind, **fit_options):
    """Return a line's fit by as many moments as parameters, and OLS's estimates and residuals."""
    y = LINE.simulate([10, 5, 1], X.size, covariates=X)
    snm = npsml.SNM(LINE, y, covariates=X, kind=kind, degree=1, weights="identity", n_sim=256)
    result = npsml.fit(snm, fixed={"s": 1.0}, n_shock_sets=0, **fit_options)
    return result, y @ PROJECTION, y - DESIGN @ (y @ PROJECTION)


@pytest.mark.parametrize("kind", ["stationary", "unbiased"])
def test_exactly_identified_moments_are_least_squares(kind):
    result, estimates, _ = least_squares(kind)
    errors = np.linalg.norm(PROJECTION, axis=0)
    # The mean of 256 copies has a sixteenth of the data's noise.
    assert (np.abs(result.params[:2] - estimates) < Z * errors / 16).all()
    # The variance is measured on 500 simulated data sets.
    np.testing.assert_allclose(result.std_errors[:2], errors, rtol=Z / math.sqrt(2 * 500))


def projection(kind, result):
    """Return each row's weight in the estimates. Eq. 4.4's instruments are kernel sums of OLS's."""
    if kind == "stationary":
        return PROJECTION
    standardiser = core_of(result.criterion).standardisers[0]
    [points] = standardiser([X[:, None]])
    kernel = stats.norm.pdf(points - points[:, None]) * (1 - np.eye(X.size))
    instruments = kernel @ np.column_stack([np.ones(X.size), points])
    return instruments @ np.linalg.inv(DESIGN.T @ instruments)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["stationary", "unbiased"])
@pytest.mark.parametrize("cov", ["hac", "cluster"])
def test_robust_errors_are_those_of_the_linear_estimator(kind, cov):
    rows = np.arange(X.size)
    if cov == "hac":
        options = {"hac_lags": 4}
        weights = np.maximum(1 - np.abs(rows - rows[:, None]) / 5, 0)
    else:
        options = {"clusters": rows // 5}
        weights = (rows // 5 == rows[:, None] // 5) * 100 / 99
    result, _, residuals = least_squares(kind, **options)
    scores = projection(kind, result) * residuals[:, None]
    expected = np.sqrt(np.diag(scores.T @ weights @ scores))
    # Both use the same residuals, so they differ only by what the kernel does to the regression.
    np.testing.assert_allclose(result.std_errors[:2], expected, rtol=0.05)


@pytest.mark.slow
def test_the_j_statistic_is_chi_squared_under_the_model():
    # Many conditions, since a chi-squared with many degrees of freedom is known well from few fits.
    truth = {"a": 0.0, "b": 1.0, "s": 1.0}
    x = X[:200]
    tests = []
    for seed in range(40):
        y = LINE.simulate(truth, x.size, covariates=x, random_seed=seed)
        snm = npsml.SNM(
            LINE,
            y,
            covariates=x,
            degree=2,
            instruments=5,
            weights="identity",
            n_sim=8,
            random_seed=seed,
        )
        result = npsml.fit(snm, truth, hac_lags=0, n_shock_sets=0)
        tests.append(result.j_test())
    statistics, dfs, pvalues = np.transpose(tests)
    df = 2 * 6 - 3
    assert (dfs == df).all()
    assert abs(statistics.mean() - df) < Z * math.sqrt(2 * df / len(tests))
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


@pytest.mark.slow
def test_the_j_test_tells_a_wrong_model():
    assert npsml.fit(npsml.SNM(AR1, SERIES, lags=2, n_sim=16)).j_test().pvalue > 0.001
    test = npsml.fit(npsml.SNM(AR1, Y, lags=2, n_sim=16, degree=2)).j_test()
    assert test.df == 3
    assert test.pvalue < 1e-6


def test_fit_checks_its_arguments_before_the_first_step():
    def simulate(theta, size, rng):
        return rng.normal(size=size) * (np.nan if size == 80 else 1.0)

    criterion = npsml.SNM(npsml.BlackBox(simulate, {"a": (0, None)}), ar_data(80), n_sim=8)
    with pytest.raises(ValueError, match="'b', which is not a parameter"):
        npsml.fit(criterion, {"b": 1.0})
    with pytest.raises(ValueError, match="Give pilot="):
        npsml.fit(criterion)
