"""The quantile functions of `draws`, and the counts that come straight from them."""

import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks.count_models import POISSON_AR
from pymc_npsml import draws
from pymc_npsml._compile.interface import Argument
from pymc_npsml._compile.jit import run_loop
from pymc_npsml._graph.functions import CompiledFunction, TrialInputs
from pymc_npsml.draws import binomial as imported_binomial

POSITIVE = (0, None)
TAILS = special.ndtr(np.linspace(-7.9, 7.9, 317))


def assert_is_quantile(k, u, law, slack=1e-9):
    """Check each count on the side of its lesser tail, where SciPy has all its digits."""
    tail = np.minimum(u, 1 - u)
    too_low = np.where(u < 0.5, u - law.cdf(k), law.sf(k) - tail)
    too_high = np.where(u < 0.5, law.cdf(k - 1) - u, tail - law.sf(k - 1))
    assert (np.maximum(too_low, too_high) < slack * tail).all()


@pytest.mark.parametrize("mean", [1e-6, 0.3, 2, 9.9, 19.9, 20, 20.1, 30, 500, 1e5])
def test_counts_are_exact_quantiles_even_beside_their_edges(mean):
    cases = [(stats.poisson(mean), lambda u: draws.poisson(u, mean))]
    for p in (1e-7, 0.3, 0.5, 0.98):
        n = math.ceil(mean / min(p, 1 - p))
        cases.append((stats.binom(n, p), lambda u, n=n, p=p: draws.binomial(u, n, p)))
    for law, quantile in cases:
        edges = law.cdf(quantile(TAILS))
        near = np.minimum(edges, 1 - edges) * 1e-6
        u = np.concatenate([TAILS, edges - near, edges + near])
        u = u[(u > 0) & (u < 1)]
        assert_is_quantile(quantile(u), u, law)


def test_a_vectorised_loop_draws_the_same_counts_whatever_shares_its_lanes():
    def draw(theta, u, n, p):
        return draws.binomial(u, n, p), (draws.poisson(u, n * p) if p < 0.7 else -1.0)

    rng = np.random.default_rng(0)
    size = 40_003
    u = np.where(rng.random(size) < 0.1, rng.choice(TAILS, size), rng.random(size))
    n = np.floor(10 ** rng.uniform(0, rng.choice([2, 9], size)))
    p = rng.random(size) ** rng.choice([1, 9], size)
    columns = np.array([u, n, p])
    for row in columns:
        row[rng.choice(size, 700)] = rng.choice([0, 1, 0.5, -1, 40, math.nan, math.inf], 700)
    arguments = [Argument(False, k, None) for k in range(3)]
    trials = TrialInputs(*np.empty((2, 0, 1)), np.empty((0, 3)))
    function = CompiledFunction({"draw": draw}, ("a",), arguments, 2, trials)
    found = np.empty((2, size))
    run_loop(function.pointer, np.zeros(1), np.zeros(1), columns, found)
    assert function.graph

    u, n, p = columns
    with np.errstate(invalid="ignore"):
        wanted = draws.binomial(u, n, p), np.where(p < 0.7, draws.poisson(u, n * p), -1)
    np.testing.assert_array_equal(found, wanted)


def test_huge_counts_are_within_a_tiny_probability():
    u = np.random.default_rng(0).random(2000)
    assert_is_quantile(draws.poisson(u, 1e7), u, stats.poisson(1e7), 1e-7)
    assert_is_quantile(draws.binomial(u, 1e9, 0.01), u, stats.binom(10**9, 0.01), 1e-7)


@pytest.mark.parametrize("shape", [1e-6, 0.01, 0.5, 1, 3, 14.9, 15.1, 300, 5000, 1e5])
def test_gamma_draws_are_exact_quantiles(shape):
    lower = special.gammaincinv(shape, TAILS)
    wanted = np.where(TAILS < 0.5, lower, special.gammainccinv(shape, 1 - TAILS))
    np.testing.assert_allclose(draws.gamma(TAILS, shape), wanted, rtol=1e-8, atol=1e-300)


@given(st.floats(0, 1), st.floats(0, 1), st.integers(0, 10**12), st.floats(0, 1))
def test_draws_rise_with_the_shock_and_stay_in_their_support(u, v, n, p):
    u = sorted([u, v])
    low, high = draws.binomial(u, n, p)
    assert 0 <= low <= high <= n
    assert low == int(low)
    low, high = draws.poisson(u, n * p)
    assert 0 <= low <= high
    low, high = draws.gamma(u, n * p)
    assert 0 <= low <= high * (1 + 1e-8)


def test_invalid_arguments_fail_the_draw():
    bad = [-1.0, math.nan, math.inf]
    assert np.isnan(draws.poisson(0.5, bad)).all()
    assert np.isnan(draws.gamma(0.5, bad)).all()
    assert np.isnan(draws.binomial(0.5, [*bad, 2.5], 0.5)).all()
    assert np.isnan(draws.binomial(0.5, 3, [*bad, 1.1])).all()
    assert np.isnan(draws.poisson([*bad, 1.1], 1)).all()
    assert np.isnan(draws.exits((0.5, 0.5), 9, (2.0, -1.0))).all()
    assert draws.poisson(0.9, 0) == draws.binomial(0.9, 0, 0.5) == draws.gamma(0.9, 0) == 0
    assert draws.exits((0.9, 0.9), 9, (0, 0)) == (0, 0)


@pytest.mark.slow
def test_exits_are_multinomial_in_python_and_compiled():
    rates, n, dt = (0.5, 2, 0.1), 6, 0.4
    u = np.random.default_rng(0).random((3, 40_000))
    counts = np.array(draws.exits(u, n, rates, dt)).T
    leaving = 1 - math.exp(-dt * sum(rates))
    law = stats.multinomial(n, [*np.multiply(rates, leaving / sum(rates)), 1 - leaving])
    cells, found = np.unique(counts, axis=0, return_counts=True)
    expected = len(counts) * law.pmf(np.column_stack([cells, n - cells.sum(axis=1)]))
    assert (np.abs(found - expected) < 4.5 * np.sqrt(expected + 1)).all()

    as_tuple = numba.njit(lambda u: draws.exits(u, n, rates, dt=dt))
    as_list = numba.njit(lambda u: draws.exits(u, n, [0.5, 2.0, 0.1], dt))
    for own, wanted in zip(u.T[:50].copy(), counts, strict=False):
        assert list(as_tuple(own)) == list(as_list(own)) == list(wanted)
    with pytest.raises(TypeError, match="one uniform shock for each"):
        draws.exits(0.5, n, rates)


def test_a_shock_that_is_not_uniform_is_named():
    with pytest.raises(ValueError, match=r'shocks=\["uniform"'):
        npsml.Transition(lambda theta, x, eps: draws.poisson(eps[0], theta.a), {"a": POSITIVE})


@pytest.mark.parametrize("mean", [2, 2000, 2e6])
def test_a_poisson_autoregression_has_its_exact_likelihood_in_the_far_tails_too(mean):
    y = POISSON_AR.simulate([mean / 2, 0.5], 200, random_seed=1)[50:]
    y[20] += math.ceil(12 * math.sqrt(mean))
    lik = npsml.NPSML(POISSON_AR, y)
    rates = mean / 2 + 0.5 * y[:-1]
    wanted = stats.poisson.logpmf(y[1:], rates)
    np.testing.assert_allclose(lik.pointwise([mean / 2, 0.5]), wanted, atol=1e-7)
    scores = (y[1:] / rates - 1)[:, None] * np.column_stack([0 * rates + 1, y[:-1]])
    misses = (lik.gradient([mean / 2, 0.5]) - scores.sum(axis=0)) / np.linalg.norm(scores, axis=0)
    assert np.abs(misses).max() < 1e-3


def counts(step, shocks=("uniform",)):
    return npsml.Transition(step, {"p": (0, 1)}, list(shocks), lags=0, outcomes=npsml.Discrete())


def capped_late(theta, x, eps):
    count = draws.binomial(eps[0], 12, theta.p)
    return min(count, 8.0) if x[0] > 50 else count


@pytest.mark.parametrize(
    ("step", "pmf"),
    [
        (lambda t, x, e: imported_binomial(e[0], 12, t.p), lambda y: stats.binom.pmf(y, 12, 0.6)),
        (
            lambda t, x, e: npsml.draws.poisson(e[0], rate=9 * t.p),
            lambda y: stats.poisson.pmf(y, 5.4),
        ),
        (
            lambda t, x, e: 2 + draws.binomial(e[0], 12, t.p),
            lambda y: stats.binom.pmf(y - 2, 12, 0.6),
        ),
        (
            lambda t, x, e: draws.binomial(e[0] ** 2, 12, t.p),
            lambda y: np.diff(np.sqrt(stats.binom.cdf([y - 1, y], 12, 0.6)), axis=0)[0],
        ),
        (
            capped_late,
            lambda y: np.where(y < 8, stats.binom.pmf(y, 12, 0.6), stats.binom.sf(7, 12, 0.6)),
        ),
    ],
    ids=["imported", "by keyword", "shifted", "of another uniform", "capped in an untried branch"],
)
def test_only_a_draw_that_is_returned_as_it_is_counts_as_its_law(step, pmf):
    y = np.array([3.0, 5, 7, 8])
    lik = npsml.NPSML(counts(step), y, covariates=np.full(4, 99.0))
    np.testing.assert_allclose(lik.pointwise([0.6]), np.log(pmf(y)), atol=1e-7)


def test_a_draw_of_a_draw_is_averaged_over_the_inner_one():
    def step(theta, x, eps):
        return draws.poisson(eps[0], 40 * theta.p * draws.gamma(eps[1], 3) / 3)

    y = np.array([4.0, 11, 20, 45])
    found = npsml.NPSML(counts(step, ["uniform"] * 2), y).pointwise([0.5])
    np.testing.assert_allclose(found, stats.nbinom.logpmf(y, 3, 3 / 23), atol=0.01)


def test_a_count_that_is_not_whole_is_refused_and_equation_5_is_still_there():
    with pytest.raises(ValueError, match="whole"):
        npsml.NPSML(POISSON_AR, [1, 2.5, 3])
    terms = npsml.NPSML(POISSON_AR, [2, 3, 1], n_sim=64, sampling="plain").pointwise([1, 0.5])
    assert np.abs(terms - stats.poisson.logpmf([3, 1], [2, 2.5])).max() > 1e-3


def truncated(theta, x, eps):
    none = math.exp(-200 * theta.p)
    return draws.poisson(none + (1 - none) * eps[0], 200 * theta.p)


def truncated_in_some_rows(theta, x, eps):
    u = math.exp(-1) + (1 - math.exp(-1)) * eps[0] if x[0] == 99 else eps[0]
    return draws.poisson(u, 200 * theta.p)


def truncated_if_rare(theta, x, eps):
    u = math.exp(-1) + (1 - math.exp(-1)) * eps[0] if theta.p < 0.01 else eps[0]
    return draws.poisson(u, 200 * theta.p)


def drawn_again(theta, x, eps):
    count = draws.poisson(eps[0], 200 * theta.p)
    return count if count else draws.poisson(eps[1], 200 * theta.p)


@pytest.mark.parametrize(
    ("step", "n_shocks", "factor", "tolerance"),
    [
        (truncated, 1, 1 / (1 - math.exp(-1)), 1e-7),
        (truncated_in_some_rows, 1, 1 / (1 - math.exp(-1)), 1e-7),
        (truncated_if_rare, 1, 1 / (1 - math.exp(-1)), 1e-7),
        (drawn_again, 2, 1 + math.exp(-1), 0.1),
    ],
)
def test_a_draw_whose_shock_is_changed_or_that_is_looked_at_keeps_its_own_law(
    step, n_shocks, factor, tolerance
):
    y = np.array([1.0, 2, 1])
    lik = npsml.NPSML(counts(step, ["uniform"] * n_shocks), y, covariates=np.full(3, 99.0))
    np.testing.assert_allclose(
        lik.pointwise([0.005]), np.log(factor * stats.poisson.pmf(y, 1)), atol=tolerance
    )


def high_now_and_then(theta, x, eps):
    u = 0.999 + 0.001 * eps[0] if eps[1] > 0.995 else eps[0]
    return draws.poisson(u, 8 * theta.p)


def tripled_in_the_middle(theta, x, eps):
    return draws.poisson(eps[0], 8 * theta.p * (3 if 0.3 < eps[0] < 0.7 else 1))


@pytest.mark.parametrize("step", [high_now_and_then, tripled_in_the_middle])
def test_a_shock_that_only_some_branches_touch_is_not_dropped(step):
    model = counts(step, ["uniform"] * 2)
    y = model.simulate([0.5], 20_000)
    values = np.arange(2.0, 8)
    probabilities = np.exp(npsml.NPSML(model, values).pointwise([0.5]))
    shares = (y[:, None] == values).mean(axis=0)
    assert (np.abs(shares - probabilities) <= 4 * np.sqrt(probabilities / y.size)).all()


def test_trials_that_are_not_whole_have_no_likelihood():
    model = counts(lambda theta, x, eps: draws.binomial(eps[0], 4 * theta.p, 0.9))
    lik = npsml.NPSML(model, [1, 2, 1])
    assert lik([0.5]) == pytest.approx(stats.binom.logpmf([1, 2, 1], 2, 0.9).sum())
    assert lik([0.6]) == -math.inf
