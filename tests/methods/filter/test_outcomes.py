"""Each way of seeing a state, beside a fixed grid that is given the measurement density."""

import functools
import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks import exact
from benchmarks.exact_filters import scalar_state

from ...common import assert_matches_mle
from .common import assert_matches_terms, on_ar1

THETA = [0.8, 0.5]
CUTS = np.array([-np.inf, -0.5, 0.7, np.inf])


def gumbel(u):
    return -math.log(-math.log(u))


def logit(y, s):
    return special.softmax([0 * s, s, 0.3 - s], axis=0)[int(y)]


# What observe returns; the outcome; the shocks; and the density of y given the state s.
CASES = {
    "student": (
        lambda theta, s, eps: s + 0.5 * eps[1],
        None,
        ["normal", "t(3)"],
        lambda y, s: stats.t.pdf(y, 3, s, 0.5),
    ),
    "exponential": (
        lambda theta, s, eps: -math.exp(s) * math.log(eps[1]),
        npsml.Continuous(support=(0, None)),
        ["normal", "uniform"],
        lambda y, s: stats.expon.pdf(y, 0, np.exp(s)),
    ),
    "lognormal": (
        lambda theta, s, eps: math.exp(s + 0.6 * eps[1]),
        None,
        2,
        lambda y, s: stats.lognorm.pdf(y, 0.6, 0, np.exp(s)),
    ),
    "tobit": (
        lambda theta, s, eps: s + eps[1],
        npsml.Continuous(censored=(-0.3, None)),
        2,
        lambda y, s: stats.norm.pdf(y, s) if y > -0.3 else stats.norm.cdf(-0.3, s),
    ),
    "ordered probit": (
        lambda theta, s, eps: s + eps[1],
        npsml.Threshold(CUTS[1:-1]),
        2,
        lambda y, s: stats.norm.cdf(CUTS[int(y) + 1], s) - stats.norm.cdf(CUTS[int(y)], s),
    ),
    "choice": (
        lambda theta, s, eps: (gumbel(eps[1]), s + gumbel(eps[2]), 0.3 - s + gumbel(eps[3])),
        npsml.Choice(3),
        ["normal", "uniform", "uniform", "uniform"],
        logit,
    ),
    "probabilities": (
        lambda theta, s, eps: (1 / (1 + math.exp(s)), 1 / (1 + math.exp(-s))),
        npsml.Probabilities(2),
        1,
        lambda y, s: special.expit((2 * y - 1) * s),
    ),
    "discrete": (
        lambda theta, s, eps: 1.0 if s + eps[1] > 0 else 0.0,
        npsml.Discrete(),
        2,
        lambda y, s: stats.norm.cdf((2 * y - 1) * s),
    ),
    "poisson": (
        lambda theta, s, eps: 20 * math.exp(s),
        npsml.Family("poisson"),
        1,
        lambda y, s: stats.poisson.pmf(y, 20 * np.exp(s)),
    ),
    "own family": (
        lambda theta, s, eps: s,
        npsml.Family(
            logpdf=lambda y, mu: mu - y - math.exp(mu - y), draw=lambda u, mu: mu + gumbel(u)
        ),
        1,
        lambda y, s: stats.gumbel_r.pdf(y, s),
    ),
    "mixture": (
        lambda theta, s, eps: s + (3.0 if eps[2] < 0.1 else 0.5) * eps[1],
        None,
        ["normal", "normal", "uniform"],
        lambda y, s: 0.1 * stats.norm.pdf(y, s, 3) + 0.9 * stats.norm.pdf(y, s, 0.5),
    ),
    "two modes": (
        lambda theta, s, eps: s * s + 0.5 * eps[1],
        None,
        2,
        lambda y, s: stats.norm.pdf(y, s * s, 0.5),
    ),
}


@functools.cache
def case(name):
    observe, outcome, shocks, density = CASES[name]
    model = on_ar1(observe, outcome, shocks)
    y = model.simulate(THETA, 100, random_seed=1)
    return model, y, scalar_state(y, *THETA, lambda value, s, _: density(value, s), n=321)


PAIRS = itertools.product(CASES, ["auto", "particles", "bootstrap"])


# Particles blur two sharp modes, and that pair is held to its effect on the estimates below.
@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [p for p in PAIRS if p != ("two modes", "particles")])
def test_the_likelihood_is_exact(name, method):
    model, y, terms = case(name)
    assert_matches_terms(
        functools.partial(npsml.ParticleFilter, model, y, method=method), THETA, terms
    )


@pytest.mark.parametrize("name", ["student", "tobit", "ordered probit", "poisson", "two modes"])
def test_a_grid_gives_each_term(name):
    model, y, terms = case(name)
    likelihood = npsml.ParticleFilter(model, y, method="grid")
    np.testing.assert_allclose(likelihood.pointwise(THETA), terms, atol=1e-3)


def shift_of_estimates(likelihood, terms):
    """Return how far the filter's error would move the estimates, in standard errors."""
    scores = exact.scores(terms, THETA)
    error = likelihood.gradient(THETA) - scores.sum(axis=0)
    return math.sqrt(error @ np.linalg.solve(scores.T @ scores, error))


@pytest.mark.slow
def test_two_modes_survive_in_particles():
    model, y, _ = case("two modes")
    likelihood = npsml.ParticleFilter(model, y, method="particles")
    density = CASES["two modes"][-1]

    def terms(*theta):
        return scalar_state(y, *theta, lambda value, s, _: density(value, s), n=321)

    assert shift_of_estimates(likelihood, terms) < 0.25  # from which diagnose reports a bias
    states = npsml.states(npsml.fit(likelihood), kind="filtered")[:, y.argmax(), 0]
    assert (states > 0).mean() == pytest.approx(0.5, abs=0.1)
    assert (abs(states) > np.sqrt(y.max()) / 2).all()


def test_a_shock_with_two_unlike_roots_has_the_sum_of_both():
    model = on_ar1(lambda theta, s, eps: s + math.log((eps[1] + 0.5) ** 2))
    y = model.simulate(THETA, 100, random_seed=2)

    def density(value, s, _):
        return np.exp(value - s) * stats.ncx2.pdf(np.exp(value - s), 1, 0.25)

    # To take one of its two roots would about halve each density.
    found = npsml.ParticleFilter(model, y).pointwise(THETA)
    np.testing.assert_allclose(found, scalar_state(y, *THETA, density), atol=1e-5)


@pytest.mark.long
def test_a_value_with_two_roots_has_the_sum_of_both():
    model = on_ar1(lambda theta, s, eps: abs(1 + s + eps[1]))
    y = model.simulate(THETA, 300, random_seed=12)

    def terms(*theta):
        return scalar_state(y, *theta, lambda value, s, _: stats.foldnorm.pdf(value, abs(1 + s)))

    result = npsml.fit(npsml.ParticleFilter(model, y))
    assert_matches_mle(result, terms, THETA, within=0.05)
    assert result.value == pytest.approx(terms(*result.params).sum(), abs=0.05)


def test_the_kernel_works_on_the_scale_of_a_support():
    on_line = on_ar1(lambda theta, s, eps: s + eps[1])
    positive = on_ar1(lambda theta, s, eps: math.exp(s + eps[1]), npsml.Continuous((0, None)))
    y = on_line.simulate(THETA, 30)
    expected = npsml.ParticleFilter(on_line, y, kernel=True).pointwise(THETA) - y
    found = npsml.ParticleFilter(positive, np.exp(y), kernel=True).pointwise(THETA)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.slow
def test_the_kernel_can_be_asked_for():
    model = on_ar1(lambda theta, s, eps: s + eps[1])
    y = model.simulate(THETA, 100, random_seed=3)
    terms = scalar_state(y, *THETA, lambda value, s, _: stats.norm.pdf(value, s))
    assert_matches_terms(
        functools.partial(npsml.ParticleFilter, model, y, kernel=True), THETA, terms
    )


@pytest.mark.parametrize("never", [1.0, 1.5])
@pytest.mark.parametrize("options", [{}, {"method": "particles"}, {"kernel": True}], ids=str)
def test_a_censored_value_may_be_infinite(never, options):
    def observe(theta, s, eps):
        value = s + eps[1]
        return value if value < never else math.inf

    model = on_ar1(observe, npsml.Continuous(censored=(None, 1)), 2)
    y = np.array([1.0, 0.0, 0.995, 1.0, 1.0, -1.0])

    def density(y, s, _):
        return stats.norm.sf(1 - s) if y == 1 else stats.norm.pdf(y - s)

    report = npsml.ParticleFilter(model, y, **options).report(THETA)
    errors = np.abs(report.log_density - scalar_state(y, *THETA, density))
    if "kernel" in options:  # which has no draws on the far side of a value beside the edge
        errors = errors[y != 0.995]
    assert errors.max() < (0.1 if "kernel" in options else 0.01)
    assert not report.failed_share.any()
