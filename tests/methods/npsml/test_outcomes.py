"""Discrete, mixed and censored outcomes, and the outlier mixture."""

import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import pymc_npsml as npsml
from benchmarks import exact

from ...common import (
    LOCATION_SCALE,
    POSITIVE,
    REAL,
    assert_matches_mle,
    assert_mean,
    opaque,
    shifted,
)

X = np.random.default_rng(0).normal(size=500)
LINE = {"a": REAL, "b": REAL}
LBA = {"drift0": 3.0, "drift1": 2.0, "start_range": 0.8, "gap": 0.6, "t0": 0.25}


def index(theta, x, eps):
    return theta.a + theta.b * x[0] + eps[0]


def probit_terms(y, a, b):
    return stats.norm.logcdf((2 * y - 1) * (a + b * X))


PROBIT = npsml.Transition(index, LINE, lags=0, outcomes=npsml.Threshold())


def test_probit():
    y = PROBIT.simulate({"a": 0.3, "b": 1}, 500, covariates=X)
    result = npsml.fit(npsml.NPSML(PROBIT, y, covariates=X))
    assert_matches_mle(
        result, lambda *theta: probit_terms(y, *theta), [0.3, 1], within=0.05, errors=0.03
    )


def test_probit_by_indicators_explains_its_staircase_and_still_fits():
    model = npsml.Transition(
        lambda theta, x, eps: index(theta, x, eps) > 0, LINE, lags=0, outcomes=npsml.Discrete()
    )
    theta = {"a": 0.3, "b": 1.0}
    y = model.simulate(theta, 500, covariates=X)
    lik = npsml.NPSML(model, y, covariates=X, n_sim=1024)
    with pytest.warns(npsml.SimulationWarning, match="staircase in a, b"):
        gradient = lik.gradient(theta)
    scores = exact.scores(lambda *theta: probit_terms(y, *theta), [0.3, 1])
    assert (np.abs(gradient - scores.sum(axis=0)) < 0.25 * np.linalg.norm(scores, axis=0)).all()
    with pytest.warns(npsml.SimulationWarning, match="staircase in a, b"):
        result = npsml.fit(lik)
    assert_matches_mle(
        result, lambda *theta: probit_terms(y, *theta), theta, within=0.5, errors=0.2
    )


def test_an_opaque_staircase_is_found_by_name():
    model = npsml.Transition(
        opaque(lambda theta, x, eps: theta.size * (eps[1] < theta.p) + eps[0]),
        {"p": (0, 1), "size": REAL},
        ["normal", "uniform"],
        0,
    )
    rng = np.random.default_rng(0)
    y = rng.normal(4.0 * (rng.random(400) < 0.3))
    with pytest.warns(npsml.SimulationWarning, match="staircase in p:"):
        result = npsml.fit(npsml.NPSML(model, y))
    assert_matches_mle(
        result,
        lambda p, size: np.log(p * stats.norm.pdf(y, size) + (1 - p) * stats.norm.pdf(y)),
        [0.3, 4],
        within=0.25,
    )


@given(st.floats(-2, 2), st.floats(0.5, 3))
def test_ordered_categories(loc, scale):
    lik = npsml.NPSML(ORDERED, [0, 1, 2, 3])
    found = np.exp(lik.pointwise([loc, scale]))
    np.testing.assert_allclose(
        found, np.diff(stats.norm.cdf([-np.inf, -1, 0, 0.5, np.inf], loc, scale)), atol=1e-3
    )
    assert found.sum() == pytest.approx(1, abs=1e-9)


ORDERED = npsml.Transition(shifted, LOCATION_SCALE, lags=0, outcomes=npsml.Threshold([-1, 0, 0.5]))


def test_a_hopeless_category_is_finite_and_pulls_the_right_way():
    lik = npsml.NPSML(ORDERED, [3, 2])
    assert np.isfinite(lik([-50, 1]))
    assert lik.gradient([-50, 1])[0] > 0


def test_gumbel_utilities_give_the_logit():
    def utilities(theta, x, eps):
        return (
            -math.log(-math.log(eps[0])),
            theta.a - math.log(-math.log(eps[1])),
            theta.b - math.log(-math.log(eps[2])),
        )

    model = npsml.Transition(utilities, LINE, ["uniform"] * 3, 0, outcomes=npsml.Choice(3))
    expected = special.softmax([0, 1, -1.5])
    np.testing.assert_allclose(
        np.exp(npsml.NPSML(model, [0, 1, 2], n_sim=16384).pointwise([1, -1.5])), expected, rtol=0.02
    )
    assert_mean(model.simulate([1, -1.5], 3000) == 1, expected[1])


def test_simulated_probabilities_give_a_mixed_logit():
    def probabilities(theta, x, eps):
        p = 1 / (1 + math.exp(-theta.loc - theta.scale * eps[0]))
        return 1 - p, p

    model = npsml.Transition(probabilities, LOCATION_SCALE, lags=0, outcomes=npsml.Probabilities(2))
    expected = stats.norm(1, 2).expect(special.expit)
    np.testing.assert_allclose(
        np.exp(npsml.NPSML(model, [0, 1]).pointwise([1, 2])), [1 - expected, expected], rtol=1e-5
    )
    assert_mean(model.simulate([1, 2], 3000), expected)


def test_categories_are_checked():
    with pytest.raises(ValueError, match="2 in row 1: the model's categories are 0 to 1"):
        npsml.NPSML(PROBIT, [1, 2], covariates=[0, 0])


def test_tobit():
    model = npsml.Transition(
        lambda theta, x, eps: theta.a + theta.b * x[0] + theta.s * eps[0],
        LINE | {"s": POSITIVE},
        lags=0,
        outcomes=npsml.Continuous(censored=(0, None)),
    )
    y = model.simulate([0.3, 1, 1.5], 500, covariates=X)

    def terms(a, b, s):
        return np.where(
            y > 0, stats.norm.logpdf(y, a + b * X, s), stats.norm.logcdf(0, a + b * X, s)
        )

    assert 0.3 < (y == 0).mean() < 0.6
    assert_matches_mle(
        npsml.fit(npsml.NPSML(model, y, covariates=X)), terms, [0.3, 1, 1.5], within=0.05
    )


@pytest.mark.long
def test_the_accumulator():
    y = npsml.models.lba().simulate(LBA, 1000)
    result = npsml.fit(npsml.NPSML(npsml.models.lba(), y))
    assert_matches_mle(result, lambda *theta: exact.lba(y, *theta), LBA, within=0.25, errors=0.3)


@pytest.mark.long
def test_a_deadline_that_cuts_off_15_percent():
    model = npsml.models.lba(deadline=0.68)
    y = model.simulate(LBA, 1000)
    late = y[:, 0] == 0.68
    y[late, 1] = np.nan
    assert 0.12 < late.mean() < 0.18
    result = npsml.fit(npsml.NPSML(model, y))
    assert_matches_mle(
        result, lambda *theta: exact.lba(y, *theta, deadline=0.68), LBA, within=0.5, errors=0.3
    )


def test_a_lapse_mixture_with_censoring_integrates_to_one():
    def trial(theta, x, eps):
        return math.exp(0.5 * eps[0] - 0.3), eps[0] + eps[1]

    outcomes = [npsml.Continuous((0, None), censored=(None, 1.25)), npsml.Threshold()]
    model = npsml.Transition(
        trial, {"lapse": (0, 1)}, 2, 0, outcomes=outcomes, outliers=npsml.Outliers("lapse", (0, 2))
    )
    times = np.linspace(1e-9, 1.25 - 1e-9, 201)
    y = np.vstack([np.column_stack([np.tile(times, 2), np.repeat([0, 1], 201)]), [1.25, np.nan]])
    density = np.exp(npsml.NPSML(model, y).pointwise({"lapse": 0.1}))
    late = 0.9 * stats.lognorm.sf(1.25, 0.5, scale=math.exp(-0.3)) + 0.1 * 0.75 / 2
    assert integrate.simpson(density[:-1].reshape(2, 201), x=times).sum() + density[
        -1
    ] == pytest.approx(1, abs=0.002)
    assert density[-1] == pytest.approx(late, abs=0.002)
    assert density[0] == pytest.approx(0.1 / 2 / 2, rel=1e-3)
    assert_mean(model.simulate({"lapse": 0.1}, 5000)[:, 0] == 1.25, late)


def test_the_outlier_mixture_matches_its_exact_fit():
    model = npsml.Transition(
        shifted,
        LOCATION_SCALE | {"share": (0, 1)},
        lags=0,
        outliers=npsml.Outliers("share", (-60, 60)),
    )
    y = model.simulate([1, 1, 0.05], 500)
    result = npsml.fit(npsml.NPSML(model, y))
    assert_matches_mle(
        result,
        lambda loc, scale, p: np.log((1 - p) * stats.norm.pdf(y, loc, scale) + p / 120),
        [1, 1, 0.05],
    )


def continuation_gain(profit, entry_cost):
    """Solve a firm's problem of entry and exit, and return the value of being in the market."""
    gain = 0.0
    for _ in range(60):
        inside, outside = profit + 0.9 * gain, profit - entry_cost + 0.9 * gain
        gain = expected_positive_part(inside) - expected_positive_part(outside)
    return gain


def expected_positive_part(v):
    return v * 0.5 * math.erfc(-v / math.sqrt(2)) + math.exp(-v * v / 2) / math.sqrt(2 * math.pi)


def test_a_dynamic_discrete_choice_is_recovered():
    def enter(theta, x, eps):
        gain = continuation_gain(theta.profit, theta.entry_cost)
        return theta.profit - theta.entry_cost * (1 - x[0]) + 0.9 * gain + eps[0]

    def terms(profit, cost):
        return stats.norm.logcdf(
            (2 * y[1:] - 1) * (profit - cost * (1 - y[:-1]) + 0.9 * continuation_gain(profit, cost))
        )

    model = npsml.Transition(
        enter, {"profit": REAL, "entry_cost": POSITIVE}, outcomes=npsml.Threshold()
    )
    truth = {"profit": 0.1, "entry_cost": 1.5}
    y = model.simulate(truth, 1000)
    result = npsml.fit(npsml.NPSML(model, y, n_sim=512))
    assert_matches_mle(result, terms, truth, within=0.05)
    assert ((result.params - list(truth.values())).abs() < 3 * result.std_errors).all()


def test_draws_that_never_finish_are_censored():
    model = npsml.Transition(
        lambda theta, x, eps: theta.a + eps[0] if eps[1] > 0.25 else np.inf,
        {"a": REAL},
        2,
        0,
        outcomes=npsml.Continuous(censored=(None, 2)),
    )
    finish = stats.norm.sf(0.25)
    found = np.exp(npsml.NPSML(model, [0.0, 2.0], n_sim=8192).pointwise({"a": 0}))
    np.testing.assert_allclose(
        found, [finish * stats.norm.pdf(0), 1 - finish * stats.norm.cdf(2)], rtol=0.02
    )


def test_a_noisy_alternative_does_not_blur_the_others():
    model = npsml.Transition(
        lambda theta, x, eps: (theta.a + eps[0], 100 * eps[2] - 1000, eps[1]),
        {"a": REAL},
        3,
        0,
        outcomes=npsml.Choice(3),
    )
    assert np.exp(npsml.NPSML(model, [0, 2]).pointwise({"a": 1}))[0] == pytest.approx(
        stats.norm.cdf(0.5**0.5), abs=0.01
    )


def test_equation_10_smooths_a_region_with_no_closed_form():
    """Is a normal pair in the unit disc? A uniform point of the disc stands in for the integral."""

    def step(theta, x, eps):
        radius, angle = math.sqrt(eps[2]), 2 * math.pi * eps[3]
        gap = (theta.s * eps[0] - radius * math.cos(angle)) ** 2 + (
            theta.s * eps[1] - radius * math.sin(angle)
        ) ** 2
        return 1.0, math.exp(-gap / (2 * 0.2**2)) / (2 * 0.2**2)

    model = npsml.Transition(
        step,
        {"s": POSITIVE},
        ["normal", "normal", "uniform", "uniform"],
        0,
        outcomes=npsml.Probabilities(2),
    )
    found = np.exp(npsml.NPSML(model, [1, 0], n_sim=65536).pointwise({"s": 1}))[0]
    assert found == pytest.approx(-math.expm1(-1 / (2 * 1.04)), rel=0.02)


@pytest.mark.slow
def test_24_000_trials_from_32_subjects_need_no_rows_by_draws_array():
    subject = np.arange(24_000) % 32
    theta = LBA | {"drift0": np.linspace(2.5, 3.5, 32)[subject]}
    model = npsml.models.lba(deadline=2.0)
    y = model.simulate(theta, 24_000)
    y[y[:, 0] == 2.0, 1] = np.nan
    lik = npsml.NPSML(model, y, n_sim=16_384)
    lik.gradient(theta)  # compiling takes memory too
    tracemalloc.start()
    terms, gradient = lik.pointwise(theta), lik.gradient(theta)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 24_000 * 16_384 / 20
    assert np.abs(terms - exact.lba(y, **theta, deadline=2.0)).mean() < 0.02
    assert gradient.shape == (24_000, 5)
