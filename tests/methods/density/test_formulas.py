"""The densities that a transition's graph gives, against closed forms and its own draws."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks import composed
from pymc_npsml import draws
from pymc_npsml._criterion.public import core_of

from ...common import POSITIVE, REAL, assert_matches_mle, assert_mean

PARAMS = {"a": REAL, "s": POSITIVE}
THETA = [0.3, 0.8]
UNIFORMS = ["uniform"] * 3
COUNT = npsml.Discrete()
norm = stats.norm


def gumbel(u):
    return -math.log(-math.log(u))


def model_of(step, shocks=1, outcomes=None):
    return npsml.Transition(step, PARAMS, shocks, lags=0, outcomes=outcomes)


EXACT = {
    "four normals": (model_of(lambda t, x, e: t.a + t.s * e.sum(), 4), norm(0.3, 1.6).logpdf),
    "fold": (
        model_of(lambda t, x, e: abs(t.a + t.s * e[0])),
        stats.foldnorm(0.3 / 0.8, 0, 0.8).logpdf,
    ),
    "square": (model_of(lambda t, x, e: (t.a + e[0]) ** 2), stats.ncx2(1, 0.09).logpdf),
    "frontier": (
        model_of(lambda t, x, e: t.a + t.s * e[0] + abs(e[1]), 2),
        stats.skewnorm(1 / 0.8, 0.3, math.hypot(1, 0.8)).logpdf,
    ),
    "mixture": (
        model_of(lambda t, x, e: 3 * (e[0] < t.a) + t.s * e[1], ["uniform", "normal"]),
        lambda y: np.log(0.3 * norm.pdf(y, 3, 0.8) + 0.7 * norm.pdf(y, 0, 0.8)),
    ),
    "cut at zero": (
        model_of(lambda t, x, e: max(0, t.a + t.s * e[0] + 0.6 * e[1]), 2),
        lambda y: np.where(y > 0, norm.logpdf(y, 0.3), norm.logcdf(-0.3)),
    ),
    "hurdle": (
        model_of(lambda t, x, e: 0 if e[0] < t.a else draws.gamma(e[1], t.s), UNIFORMS),
        lambda y: np.where(y > 0, math.log(0.7) + stats.gamma.logpdf(y, 0.8), math.log(0.3)),
    ),
    "zero inflation": (
        model_of(lambda t, x, e: 0 if e[0] < t.a else draws.poisson(e[1], 4), UNIFORMS, COUNT),
        lambda y: np.log(0.3 * (y == 0) + 0.7 * stats.poisson.pmf(y, 4)),
    ),
    "sum of large counts": (
        model_of(
            lambda t, x, e: draws.poisson(e[0], 500 * t.a) + draws.poisson(e[1], 400),
            UNIFORMS,
            COUNT,
        ),
        stats.poisson(550).logpmf,
    ),
    "capped count": (
        model_of(lambda t, x, e: min(draws.binomial(e[0], 10, t.a), 4), UNIFORMS, COUNT),
        lambda y: np.where(y < 4, stats.binom.logpmf(y, 10, 0.3), stats.binom.logsf(3, 10, 0.3)),
    ),
    "rounded": (
        model_of(lambda t, x, e: round(t.a + t.s * e[0], 1), 1, COUNT),
        lambda y: np.log(norm.cdf(y + 0.05, 0.3, 0.8) - norm.cdf(y - 0.05, 0.3, 0.8)),
    ),
    "an index": (
        model_of(lambda t, x, e: (-4, t.a, 4)[int(3 * e[0])] + e[1], ["uniform", "normal"]),
        lambda y: np.log(norm.pdf(y[:, None], [-4, 0.3, 4]).mean(axis=1)),
    ),
    "ten columns": (
        model_of(lambda t, x, e: t.a * e[10] + t.s * e[:10], 11),
        stats.multivariate_normal(None, 0.64 * np.eye(10) + 0.09).logpdf,
    ),
}
WITH_DRAWS = {
    "a sharp edge": (
        model_of(lambda t, x, e: t.a + 0.02 * e[0] - t.s * math.log(e[1]), ["normal", "uniform"]),
        stats.exponnorm(40, 0.3, 0.02).logpdf,
    ),
    "triangle": (
        model_of(lambda t, x, e: t.a + t.s * (e[0] + e[1]), UNIFORMS),
        stats.triang(0.5, 0.3, 1.6).logpdf,
    ),
    "ratio": (model_of(lambda t, x, e: t.a + t.s * e[0] / e[1], 2), stats.cauchy(0.3, 0.8).logpdf),
    "negative binomial": (
        model_of(lambda t, x, e: draws.poisson(e[0], 20 * draws.gamma(e[1], t.s)), UNIFORMS, COUNT),
        stats.nbinom(0.8, 1 / 21).logpmf,
    ),
    "logit": (
        model_of(
            lambda t, x, e: (t.a + gumbel(e[0]), t.s + gumbel(e[1]), gumbel(e[2])),
            UNIFORMS,
            npsml.Choice(3),
        ),
        lambda y: special.log_softmax([0.3, 0.8, 0])[y.astype(int)],
    ),
    "probit": (model_of(lambda t, x, e: t.s * e, 4, npsml.Choice(4)), lambda y: math.log(0.25)),
}


@pytest.mark.parametrize("name", EXACT | WITH_DRAWS)
def test_it_is_the_closed_form(name):
    model, log_density = (EXACT | WITH_DRAWS)[name]
    y = np.array(model.simulate(THETA, 200))
    lik = npsml.NPSML(model, y)
    assert core_of(lik).description.facts["shocks solved for"] == "by formula"
    np.testing.assert_allclose(
        lik.pointwise(THETA), log_density(y), atol=1e-9 if name in EXACT else 0.01
    )


def test_gaps_and_censoring_in_correlated_columns():
    outcomes = [npsml.Continuous(), npsml.Continuous(censored=(0, None))]
    model = model_of(lambda t, x, e: (e[0], t.a + t.s * e[0] + 0.6 * e[1]), 2, outcomes)
    y = [[0.5, 1.0], [0.5, 0.0], [np.nan, 1.0], [np.nan, 0.0], [0.7, np.nan]]
    given = np.add([norm.logpdf(1, 0.7, 0.6), norm.logcdf(0, 0.7, 0.6)], norm.logpdf(0.5))
    wanted = [*given, norm.logpdf(1, 0.3), norm.logcdf(0, 0.3), norm.logpdf(0.7)]
    np.testing.assert_allclose(npsml.NPSML(model, y).pointwise(THETA), wanted, atol=1e-9)


def test_a_zero_inflated_count_with_an_exposure_fits_with_no_start():
    model = npsml.Transition(
        lambda t, x, e: 0 if e[0] < t.p else draws.poisson(e[1], t.rate * x[0]),
        {"p": (0, 1), "rate": POSITIVE},
        UNIFORMS,
        lags=0,
        outcomes=COUNT,
    )
    effort = np.linspace(1, 10, 300)
    y = model.simulate([0.3, 1.5], 300, covariates=effort)

    def terms(p, rate):
        return np.log(p * (y == 0) + (1 - p) * stats.poisson.pmf(y, rate * effort))

    result = npsml.fit(npsml.NPSML(model, y, covariates=effort))
    assert_matches_mle(result, terms, [0.3, 1.5], within=0.02, errors=0.02)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_a_random_model_gives_its_own_draws_a_score_of_zero(seed):
    model, theta = composed.draw_model(np.random.default_rng(seed))
    y = np.array(model.simulate(theta, 2000, random_seed=seed))
    moved = theta * (1 + 0.02 * np.random.default_rng(seed).standard_normal(theta.size))
    lik = npsml.NPSML(model, y)
    # Under any law, a ratio of densities has a mean of one.
    assert_mean(np.exp(lik.pointwise(moved) - lik.pointwise(theta)), 1.0, errors=5)


def po(u, rate):
    return draws.poisson(u, rate)


# Each has the shocks u0, u1, u2, e3 and e4, and is held to the share of its own draws at a value.
AT_VALUES = {
    "even counts": (lambda t, x, e: 2 * po(e[0], 8) + po(e[1], 5), COUNT, [19, 20]),
    "thinned": (lambda t, x, e: draws.binomial(e[0], po(e[1], 100), 0.98), COUNT, [96, 99]),
    "lesser": (lambda t, x, e: min(po(e[0], 30), draws.binomial(e[1], 40, 0.7)), COUNT, [26, 27]),
    "squared": (lambda t, x, e: (po(e[0], 3) - 3) ** 2, COUNT, [0, 1, 4]),
    "share": (lambda t, x, e: po(e[0], 2) / (po(e[0], 2) + 1), COUNT, [0, 0.5]),
    "tiny unit": (lambda t, x, e: po(e[0], 20) / 2**25, COUNT, [15 / 2**25, 20 / 2**25]),
    "no exposure": (lambda t, x, e: x[0] * po(e[0], 4) + po(e[1], 1), COUNT, [0, 1]),
    "ratio": (lambda t, x, e: float(e[3] / e[4] < t.s), COUNT, [0, 1]),
    "coin times": (lambda t, x, e: draws.binomial(e[0], 1, 0.7) * math.exp(e[3]), None, [0, 0]),
    "compound": (lambda t, x, e: draws.gamma(e[0], 2 * po(e[1], 1)), None, [0, 0]),
    "cut, unexposed": (lambda t, x, e: max(0, x[0] * (t.a + e[3])), None, [0, 0]),
}


@pytest.mark.parametrize("name", AT_VALUES)
def test_a_value_has_the_probability_of_its_share_of_the_draws(name):
    step, outcome, values = AT_VALUES[name]
    model = model_of(step, [*UNIFORMS, "normal", "normal"], outcome)
    y = np.array(model.simulate(THETA, 100_000, covariates=np.zeros(100_000)))
    rows = [*values, y.max() + (y.max() == y.min())]  # since constant data is refused
    found = np.exp(npsml.NPSML(model, rows, covariates=np.zeros(len(rows))).pointwise(THETA))[:-1]
    shares = (y[:, None] == values).mean(axis=0)
    assert (np.abs(shares - found) <= 4 * np.sqrt(shares / y.size)).all()


@pytest.mark.parametrize(
    ("step", "density"),
    [
        (
            lambda t, x, e: po(e[0], 5) + 0.2 * e[3],
            lambda y: (
                norm.pdf(y[:, None], np.arange(40), 0.2) @ stats.poisson.pmf(np.arange(40), 5)
            ),
        ),
        (
            lambda t, x, e: (1 - math.exp(e[3])) / math.exp(e[3]),
            lambda y: stats.lognorm.pdf(y + 1, 1),
        ),
    ],
    ids=["a count with little noise", "odds beyond one"],
)
def test_densities_that_a_short_cut_would_miss(step, density):
    y = np.array([-0.5, 3, 4, 5])
    lik = npsml.NPSML(model_of(step, [*UNIFORMS, "normal"]), y)
    np.testing.assert_allclose(np.exp(lik.pointwise(THETA)), density(y), rtol=1e-8)


def test_a_column_that_is_the_sum_of_others_has_no_density():
    def step(t, x, e):
        first, second = t.a + e[0] + 0.7 * e[2], t.s * e[1] + 0.3 * e[2]
        return first, second, first + second

    model = model_of(step, 3)
    assert npsml.NPSML(model, model.simulate(THETA, 20))(THETA) == -math.inf
