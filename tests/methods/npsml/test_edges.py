"""Edges of the support that the user did not declare."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_npsml as npsml
from benchmarks import families
from pymc_npsml._models.api import simulator_of

from ...common import POSITIVE, REAL, assert_matches_mle

PARAMS = {"t0": REAL, "mu": REAL, "sigma": POSITIVE}
TRUTH = [0.3, -1.0, 0.8]
Y = 0.3 + np.random.default_rng(0).lognormal(-1.0, 0.8, 400)


def solved(theta, x, eps):
    return theta.t0 + math.exp(theta.mu + theta.sigma * eps[0])


def smoothed(theta, x, eps):
    return theta.t0 + math.exp(theta.mu + theta.sigma * (eps[0] + eps[1]) / math.sqrt(2))


SOLVED = npsml.Transition(solved, PARAMS, lags=0)
BOTH = pytest.mark.parametrize(
    "model", [SOLVED, npsml.Transition(smoothed, PARAMS, 2, lags=0)], ids=["solved", "smoothed"]
)


def exact_terms(t0, mu, sigma):
    return stats.lognorm.logpdf(Y, sigma, t0, np.exp(mu))


@BOTH
def test_a_shifted_lognormal_has_the_exact_mle(model):
    assert_matches_mle(npsml.fit(npsml.NPSML(model, Y)), exact_terms, TRUTH)


@BOTH
@given(st.floats(0.2, 2), st.floats(-3, 1), st.floats(0.2, 2))
def test_exactly_the_rows_beyond_the_edge_are_impossible(model, t0, mu, sigma):
    terms = npsml.NPSML(model, Y).pointwise([t0, mu, sigma])
    np.testing.assert_array_equal(terms == -np.inf, t0 >= Y)


@BOTH
def test_an_error_names_the_row_outside(model):
    with pytest.raises(ValueError, match=f"row {Y.argmin()} lies outside .* which is at 0.5"):
        npsml.fit(npsml.NPSML(model, Y), fixed={"t0": 0.5})


def test_an_accumulator_cannot_respond_before_its_delay():
    model = npsml.models.lba(deadline=1.0)
    y = model.simulate([3.0, 2.0, 0.8, 0.6, 0.25], 200)
    terms = npsml.NPSML(model, y, n_sim=4096).pointwise([3.0, 2.0, 0.8, 0.6, 0.5])
    np.testing.assert_array_equal(terms == -np.inf, y[:, 0] <= 0.5)


def test_outliers_may_lie_beyond_the_edge():
    model = npsml.Transition(solved, PARAMS, lags=0, outliers=npsml.Outliers(0.1, (0, 10)))
    expected = np.logaddexp(math.log(0.9) + exact_terms(0.5, -1, 0.8), math.log(0.01))
    np.testing.assert_allclose(npsml.NPSML(model, Y).pointwise([0.5, -1, 0.8]), expected, atol=1e-3)


def test_an_upper_edge_may_follow_the_lags():
    model = npsml.Transition(
        lambda theta, x, eps: theta.rho * x[0] - math.exp(eps[0]), {"rho": (-1, 1)}
    )
    y = model.simulate([0.5], 100)
    terms = npsml.NPSML(model, y).pointwise([0.9])
    np.testing.assert_array_equal(terms == -np.inf, y[1:] >= 0.9 * y[:-1])


@pytest.mark.slow
def test_a_maximum_on_the_edge_is_found_and_said_to_be_there():
    model = npsml.Transition(
        lambda theta, x, eps: theta.least * eps[0] ** (-1 / theta.alpha),
        {"least": POSITIVE, "alpha": POSITIVE},
        ["uniform"],
        lags=0,
    )
    y = stats.pareto.rvs(3, scale=2, size=500, random_state=0)
    with pytest.warns(npsml.SimulationWarning, match="edge of the support meets .*: least"):
        result = npsml.fit(npsml.NPSML(model, y))
    alpha = 1 / np.log(y / y.min()).mean()
    error = alpha / math.sqrt(y.size)
    assert result.converged
    assert 0 < y.min() - result.params["least"] < 0.1 * y.min() / (alpha * y.size)
    assert result.params["alpha"] == pytest.approx(alpha, abs=0.1 * error)
    assert result.std_errors["alpha"] == pytest.approx(error, rel=0.1)


def test_a_least_value_that_extreme_shocks_do_not_give_is_no_edge():
    model = npsml.Transition(
        lambda theta, x, eps: theta.t0 + (eps[0] - 0.7) ** 2 + (eps[1] - 0.7) ** 2,
        {"t0": REAL},
        2,
        lags=0,
    )
    y = np.array([0.5, 0.8, 2.0])  # the shocks (0, 0) give 0.98
    found = npsml.NPSML(model, y).pointwise([0.0])
    np.testing.assert_allclose(found, stats.ncx2.logpdf(y, 2, 0.98), atol=0.1)


def test_a_loop_that_extreme_shocks_would_never_end_is_not_run_with_them():
    def step(theta, x, eps):
        total = 0.0
        while total < 1.0:
            total += 0.05 * math.exp(min(0.1 * eps[0], 1.0))
        return theta.loc + eps[0] + eps[1] + 0.0 * total

    model = npsml.Transition(step, {"loc": REAL}, 2, lags=0)
    found = npsml.NPSML(model, [0.0, 1.0]).pointwise([0.0])
    np.testing.assert_allclose(found, stats.norm.logpdf([0, 1], 0, math.sqrt(2)), atol=0.01)


@pytest.mark.parametrize("shocks", [1, 2])
def test_an_edge_may_change_sides_with_a_covariate(shocks):
    model = npsml.Transition(
        lambda theta, x, eps: theta.m + x[0] * math.exp(0.25 * (eps[0] + eps[-1])),
        {"m": REAL},
        shocks,
        lags=0,
    )
    x = np.resize([1.0, -2.0], 100)
    y = model.simulate([1.0], x.size, covariates=x)
    expected = stats.lognorm.logpdf((y - 1) / x, 0.5 / math.sqrt(shocks)) - np.log(np.abs(x))
    np.testing.assert_allclose(
        npsml.NPSML(model, y, covariates=x).pointwise([1]), expected, atol=0.03
    )


def test_a_black_box_that_stays_positive_is_smoothed_as_if_it_said_so():
    y = np.exp(np.linspace(-4, 1, 11))
    likelihood = npsml.NPSML(families.LOGNORMAL_BOX, y, n_sim=2**19)
    report = likelihood.report([0.0, 1.0])
    errors = np.abs(report.log_density - stats.lognorm.logpdf(y, 1.0))
    # An estimate from n draws has a relative error of about 1 / sqrt(n).
    assert (errors < 4 / np.sqrt(report.effective_draws)).all(), errors


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda theta, size, rng: rng.exponential(theta.scale, size), [True]),
        (lambda theta, size, rng: np.log(rng.exponential(3, size)) ** 0.5, [True]),  # some NaN
        (lambda theta, size, rng: theta.scale * rng.normal(2.6, 1, size), [False]),
        (lambda theta, size, rng: rng.normal(100, theta.scale, size), [False]),
        (lambda theta, size, rng: [1, -1] * rng.exponential(theta.scale, (size, 2)), [True, False]),
    ],
)
def test_zero_is_an_edge_only_if_draws_come_near_it_and_never_pass(draw, expected):
    assert simulator_of(npsml.BlackBox(draw, {"scale": POSITIVE})).is_positive.tolist() == expected
