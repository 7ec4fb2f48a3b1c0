"""The maximum is found from far starts, from none, and in any units."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_npsml as npsml
from benchmarks import audit, exact, families
from pymc_npsml._criterion.public import core_of
from pymc_npsml._optimize.curvature import measure_curvature
from pymc_npsml._optimize.problem import Problem
from pymc_npsml._optimize.restarts import other_starts

from ..common import AR1, CIR_TRUTH, REAL, ar_data, assert_matches_mle, cir_data

Y = ar_data(200)


@pytest.fixture(scope="module")
def result():
    return npsml.fit(npsml.NPSML(AR1, Y))


@pytest.mark.parametrize(
    "start",
    [{"sigma": 1e4}, {"mu": 300, "rho": -0.99, "sigma": 0.01}, {"mu": 0, "rho": 1, "sigma": 50}],
)
def test_far_and_partial_starts(result, start):
    other = npsml.fit(result.criterion, start)
    assert other.converged
    assert ((other.params - result.params).abs() < 0.02 * result.std_errors).all()


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"rh": 0}, "Did you mean 'rho'"),
        ({"rho": 2}, "rho=2 is outside"),
        ({"mu": np.nan}, "mu=nan"),
    ],
)
def test_starts_are_checked(result, start, message):
    with pytest.raises(ValueError, match=message):
        npsml.fit(result.criterion, start)


@pytest.mark.parametrize("unit", [1e-6, 100, 1e6])
def test_units_only_rescale_the_fit(result, unit):
    cir = npsml.fit(npsml.NPSML(npsml.models.cir(), cir_data(), dt=1 / 12))
    for base, y, dt, factors in [
        (result, Y, None, [unit, 1, unit]),
        (cir, cir_data(), 1 / 12, [unit, 1, unit**0.5]),
    ]:
        scaled = npsml.fit(npsml.NPSML(base.criterion.model, unit * y, dt=dt))
        assert ((scaled.params / factors - base.params).abs() < 0.02 * base.std_errors).all()
        np.testing.assert_allclose(scaled.std_errors / factors, base.std_errors, rtol=0.01)


def test_a_level_far_from_zero():
    y = Y + 1000
    slope, intercept = np.polyfit(y[:-1], y[1:], 1)
    result = npsml.fit(npsml.NPSML(AR1, y))
    assert result.converged
    assert (np.abs(result.params[:2] - [intercept, slope]) < 0.05 * result.std_errors[:2]).all()


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_cir_needs_no_start(seed):
    y = cir_data(seed=seed)
    result = npsml.fit(npsml.NPSML(npsml.models.cir(), y, dt=1 / 12))
    assert_matches_mle(result, lambda *theta: exact.cir(y, 1 / 12, *theta), CIR_TRUTH, within=0.3)


def test_trial_points_that_fail_are_survived():
    model = npsml.Transition(
        lambda theta, x, eps: theta.loc + math.sqrt(theta.variance) * eps[0],
        {"loc": REAL, "variance": REAL},
        lags=0,
    )
    y = 0.01 * Y
    for start in (None, {"loc": 1, "variance": 5}):
        result = npsml.fit(npsml.NPSML(model, y), start)
        assert_matches_mle(
            result,
            lambda loc, variance: stats.norm.logpdf(y, loc, variance**0.5),
            [y.mean(), y.var()],
        )


def fit_jumps(seed):
    problem, reference, _ = audit.draw_problem(seed)
    result = npsml.fit(npsml.NPSML(problem.model, problem.data, **problem.layout))
    assert (np.abs(result.params - reference.params) < 0.1 * reference.std_errors).all()
    return problem, result


@pytest.mark.long
def test_jumps_in_large_units_need_no_start():
    fit_jumps(174)  # whose first start is on a plateau


@pytest.mark.slow
def test_a_lower_maximum_is_left_behind_and_named():
    with pytest.warns(npsml.SimulationWarning, match="1 rival"):
        problem, result = fit_jumps(120)
    *rival, height = result.optima.iloc[1]
    assert height == pytest.approx(problem.terms(*rival).sum(), abs=0.01)
    assert 1 < result.value - height < 5


def test_a_scale_that_sticks_at_zero_is_tried_further_in():
    problem = families.stochastic_frontier(np.random.default_rng(0), 400, 1.0)
    likelihood = Problem(core_of(npsml.NPSML(problem.model, problem.data, **problem.layout)))
    slope, intercept = np.polyfit(problem.layout["covariates"], problem.data, 1)
    spread = np.std(problem.data - intercept - slope * problem.layout["covariates"])
    stuck = measure_curvature(likelihood, np.array([intercept, slope, spread, 0.0]))
    starts = other_starts(
        likelihood, replace(stuck, at_bound=stuck.theta == 0), np.full(4, np.nan), False
    )
    gain = problem.terms(*problem.truth).sum() - stuck.value
    assert max(map(likelihood.value, starts)) > stuck.value + gain / 2 > stuck.value
