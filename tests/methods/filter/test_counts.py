"""Counts in the filter: states of whole numbers, and outcomes that are searched for."""

import math

import numpy as np
import pytest
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks import count_models, exact, exact_filters
from benchmarks.count_models import RICKER, RICKER_TRUTH, chain_binomial, forward_algorithm
from pymc_npsml import draws

from .common import assert_matches_terms, on_ar1


def assert_unbiased(model, y, theta, wanted, n_sim=32, n_seeds=150, **options):
    """Check the mean of the likelihood itself, with so few particles that its logarithm is off."""
    core = npsml.ParticleFilter(model, y, method="bootstrap", **options)._core
    keys = np.random.default_rng(0).integers(2**61, size=n_seeds).tolist()
    values = [core.unbiased_terms(np.tile(theta, (10, 1)), n_sim, key).sum(axis=1) for key in keys]
    ratios = np.exp(np.ravel(values) - wanted)
    assert stats.sem(ratios) < 0.04
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [[0.9, 0.3], [0.9, 0.3, 0.7]], ids=["searched for", "a law"])
def test_the_bootstrap_filter_has_no_bias_in_an_epidemic(theta):
    model = chain_binomial(50, 3, all_reported=len(theta) == 2)
    y = model.simulate(theta, 10, random_seed=1)
    assert npsml.ParticleFilter(model, y).method == "bootstrap"
    assert_unbiased(model, y, theta, forward_algorithm(y, 50, 3, *theta).sum())


def test_a_huge_count_that_is_seen_exactly_needs_no_lucky_draw():
    model = npsml.StateSpace(
        lambda theta, n, eps: draws.binomial(eps[0], n, theta.p),
        lambda theta, n, eps: n,
        {"p": (0, 1)},
        initial=1e10,
        shocks=["uniform"],
        burn_in=0,
        outcomes=npsml.Discrete(),
    )
    y = model.simulate([0.8], 6, random_seed=1)
    wanted = np.log(stats.binom.pmf(y, [1e10, *y[:-1]], 0.8))
    rounding = 4 * np.finfo(float).eps * 1e10 * math.log(1e10)  # of the log factorials
    np.testing.assert_allclose(npsml.ParticleFilter(model, y).pointwise([0.8]), wanted, 0, rounding)


@pytest.mark.slow
def test_a_count_of_a_continuous_state_is_smooth_whatever_makes_it():
    model = on_ar1(lambda theta, s, eps: np.floor(math.exp(3 + s + 0.2 * eps[1])), npsml.Discrete())
    y = model.simulate([0.7, 0.3], 40, random_seed=1)

    def density(value, state, shock):
        ends = (np.log([[value], [value + 1]]) - 3 - np.ravel(state)) / 0.2
        return np.diff(special.ndtr(ends), axis=0).reshape(np.shape(state))

    def terms(phi, sigma):
        return exact_filters.scalar_state(y, phi, sigma, density)

    lik = npsml.ParticleFilter(model, y)
    assert lik.method == "grid"
    np.testing.assert_allclose(lik.pointwise([0.7, 0.3]), terms(0.7, 0.3), atol=1e-4)
    slopes = exact.scores(terms, np.array([0.7, 0.3])).sum(axis=0)
    np.testing.assert_allclose(lik.gradient([0.7, 0.3]), slopes, atol=0.02)
    assert_matches_terms(
        lambda **seed: npsml.ParticleFilter(model, y, method="particles", **seed),
        [0.7, 0.3],
        terms(0.7, 0.3),
        n_seeds=6,
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", [RICKER, npsml.models.ricker()], ids=["by hand", "built in"])
def test_rickers_map_matches_a_fine_grid(model):
    y = model.simulate(RICKER_TRUTH, 30, random_seed=2)
    terms = count_models.ricker_on_grid(y, *RICKER_TRUTH.values())
    assert_matches_terms(lambda **seed: npsml.ParticleFilter(model, y, **seed), RICKER_TRUTH, terms)


@pytest.mark.slow
def test_the_built_in_epidemic_matches_a_plain_filter():
    model = npsml.models.sir(200)
    theta = [2.0, 0.5, 0.8, 0.3]
    y = np.array([2.0, 7, 25, 58, 70, 49, 30, 22])
    plain = count_models.large_filter(y, 200, 20_000)
    theirs = [plain(*theta) for _ in range(6)]
    ours = [npsml.ParticleFilter(model, y, random_seed=seed)(theta) for seed in range(12)]
    assert abs(np.mean(ours) - np.mean(theirs)) < 4 * np.hypot(stats.sem(ours), stats.sem(theirs))
    cases = npsml.models.sir(200, 20, reported="cases").simulate([9, 0.01, 1, 0], 9, random_seed=1)
    assert abs(cases.sum() - 180) < 4 * math.sqrt(180)


def test_trials_that_are_not_whole_are_named():
    model = npsml.StateSpace(
        lambda theta, n, eps: draws.binomial(eps[0], n, theta.p),
        lambda theta, n, eps: n,
        {"p": (0, 1)},
        initial=lambda theta: 100 * theta.p,
        shocks=["uniform"],
        burn_in=0,
        outcomes=npsml.Family("poisson"),
    )
    with pytest.raises(ValueError, match="round the number of trials"):
        npsml.fit(npsml.ParticleFilter(model, [5, 3, 1]), {"p": 0.505})


def hidden_count(observe, shocks=("uniform", "uniform"), advance=None, **options):
    return npsml.StateSpace(
        advance or (lambda theta, n, eps: draws.poisson(eps[0], theta.rate)),
        observe,
        {"rate": (0, None)},
        shocks=list(shocks),
        burn_in=0,
        outcomes=npsml.Discrete(),
        **options,
    )


def test_a_shock_that_the_state_shares_only_later_is_not_dropped():
    model = hidden_count(
        lambda theta, n, eps: draws.poisson(eps[1], n),
        advance=lambda theta, n, eps: 30.0 if n < 25 else 30.0 + 30 * (eps[1] > 0.5),
    )
    # The second count comes with a uniform above one half, and so is never below its median of 60.
    assert npsml.ParticleFilter(model, [30, 50])([1.0]) == -math.inf


@pytest.mark.parametrize("rate", [66.0, 4.0], ids=["folded far out", "folded within reach"])
def test_a_count_that_folds_keeps_its_probability(rate):
    model = hidden_count(
        lambda theta, n, eps: np.floor((math.sqrt(n) + 0.5 * eps[1]) ** 2 + 0.5),
        ["uniform", "normal"],
    )
    y = model.simulate([rate], 4, random_seed=1)
    n = np.arange(200)
    ends = np.sqrt(np.maximum([y - 0.5, y + 0.5], 0))[:, :, None]
    within = special.ndtr(2 * (ends - np.sqrt(n))) - special.ndtr(2 * (-ends - np.sqrt(n)))
    wanted = np.log((within[1] - within[0]) @ stats.poisson.pmf(n, rate)).sum()
    assert_unbiased(model, y, [rate], wanted, n_sim=256, n_seeds=30)


def test_a_start_that_always_fails_has_no_likelihood():
    model = hidden_count(
        lambda theta, n, eps: draws.poisson(eps[1], n),
        initial=lambda theta, eps: draws.poisson(eps[0], 5 - theta.rate),
    )
    assert npsml.ParticleFilter(model, [3, 4], n_sim=32)([9.0]) == -math.inf


def test_a_filter_with_jumps_gets_enough_particles_for_each_count_of_them():
    process = npsml.Diffusion(
        lambda theta, y, t: (0.0, y[0]),
        lambda theta, y, t: (0.0, 0.5),
        {"rate": (0, None)},
        jumps=npsml.Jumps(
            lambda theta, y, t: theta.rate, lambda theta, y, t, eps: (1 - 2 * y[0], 0.0)
        ),
        initial=(0.0, 0.0),
        substeps=2,
    )
    model = process.observed_as(lambda theta, y, t: y[1], 1)
    core = npsml.ParticleFilter(model, [0.1, 1.2, 1.9], method="bootstrap")._core
    values = core.unbiased_terms(np.full((40, 1), 0.3), 32, 0).sum(axis=1)
    wanted = core.terms(np.array([[0.3]])).sum()
    assert abs(special.logsumexp(values, b=1 / 40) - wanted) < 4 * np.std(values) / 2
