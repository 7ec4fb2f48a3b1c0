"""Models that do something only late, rarely or by a jump, which a few trial steps would miss."""

import functools
import math

import numpy as np
import pytest
from scipy import stats

import pymc_npsml as npsml
from benchmarks import exact
from benchmarks.exact_filters import scalar_state
from tests.common import NOISY, POSITIVE, REAL

from .common import assert_matches_terms, noisy_terms, on_ar1

SCALES = {"sigma": POSITIVE, "noise": POSITIVE}


def assert_exact(model, y, theta, terms, **options):
    assert_matches_terms(functools.partial(npsml.ParticleFilter, model, y, **options), theta, terms)


def forward(mass, moves, densities):
    """Return the terms of a finite chain."""
    terms = []
    for density in densities:
        mass = mass @ moves * density
        terms.append(np.log(mass.sum()))
        mass /= mass.sum()
    return terms


@pytest.mark.slow
def test_a_shock_that_acts_once_a_year():
    model = npsml.StateSpace(
        lambda theta, s, eps: (s[0] + (theta.sigma * eps[0] if s[1] % 12 == 11 else 0.0), s[1] + 1),
        lambda theta, s, eps: s[0] + theta.noise * eps[1],
        SCALES,
        initial=(0.0, 0.0),
        burn_in=0,
    )
    y = model.simulate([1, 0.5], 60, random_seed=1)
    years = np.arange(1, 61) // 12
    covariance = np.minimum.outer(years, years) + 0.25 * np.eye(60)
    assert_exact(model, y, [1, 0.5], stats.multivariate_normal.logpdf(y, cov=covariance))


def test_a_shock_that_acts_at_a_time_that_no_trial_has():
    model = npsml.Diffusion(
        lambda theta, y, t: (y[1], 0.0),
        lambda theta, y, t: (theta.noise, theta.sigma if 1.5 < t < 2.5 else 0.0),
        SCALES,
        substeps=1,
        initial=(0.0, 0.0),
    ).observed_as(lambda theta, y, t: y[0], burn_in=0)
    y = model.simulate([1, 3], 60, random_seed=2)
    has_drift = np.arange(59) >= 3
    covariance = np.outer(has_drift, has_drift) + 9 * np.eye(59)
    terms = stats.multivariate_normal.logpdf(np.diff(y), cov=covariance)
    assert_exact(model, y, [1, 3], terms, method="bootstrap")


def test_a_component_that_turns_negative_after_the_trials():
    model = npsml.StateSpace(
        lambda theta, s, eps: (theta.phi * s[0] + theta.sigma * eps[0], s[1] - 1 + 1e-6 * eps[2]),
        lambda theta, s, eps: s[0] + s[1] + theta.noise * eps[1],
        NOISY.params,
        initial=(0.0, 1300.0),
        shocks=3,
    )
    y = model.simulate([0.8, 1, 1], 1200, random_seed=3)
    found = npsml.ParticleFilter(model, y).pointwise([0.8, 1, 1])
    terms = noisy_terms(y - 1099 + np.arange(1200), 0.8, 1, 1)
    np.testing.assert_allclose(found, terms, atol=0.02)


@pytest.mark.slow
def test_a_floor_that_is_far_from_the_start():
    model = npsml.StateSpace(
        lambda theta, s, eps: max(0.9 * s + theta.sigma * eps[0], 0.0),
        lambda theta, s, eps: s + theta.noise * eps[1],
        {"sigma": (0, 1), "noise": POSITIVE},
        initial=30.0,
        burn_in=0,
    )
    y = model.simulate([0.5, 0.5], 100, random_seed=4)
    s = np.arange(0, 32, 0.05)
    edges = np.concatenate([[-np.inf], s[1:] - 0.025, [np.inf]])
    moves = np.diff(stats.norm.cdf(edges, 0.9 * s[:, None], 0.5))
    terms = forward(1.0 * (np.arange(s.size) == 600), moves, stats.norm.pdf(y[:, None], s, 0.5))
    assert_exact(model, y, [0.5, 0.5], terms)


def regimes(low, high):
    def advance(theta, s, eps):
        return s if eps[0] < theta.stay else low + high - s

    return npsml.StateSpace(
        advance,
        lambda theta, s, eps: s + theta.noise * eps[1],
        {"stay": (0, 1), "noise": POSITIVE},
        initial=low,
        shocks=["uniform", "normal"],
    )


@pytest.mark.slow
@pytest.mark.parametrize("stay", [0.5, 0.9])
def test_a_shock_that_only_switches_is_not_solved_for(stay):
    y = regimes(0.0, 2.0).simulate([stay, 1], 60, random_seed=5)
    moves = np.where(np.eye(2), stay, 1 - stay)
    terms = forward(np.full(2, 0.5), moves, stats.norm.pdf(y[:, None], [0, 2]))
    assert_exact(regimes(0.0, 2.0), y, [stay, 1], terms)


def test_smoothed_regimes_keep_to_their_values():
    model = regimes(0.5, 2.5)
    y = model.simulate([0.9, 1], 80, random_seed=6)
    result = npsml.fit(npsml.ParticleFilter(model, y), {"noise": 1.0}, fixed={"stay": 0.9})
    draws = npsml.states(result, n_draws=4000)[:, :, 0].to_numpy()
    assert set(np.unique(draws)) == {0.5, 2.5}
    densities = stats.norm.pdf(y[:, None], [0.5, 2.5], result.params["noise"])
    chain = functools.partial(forward, np.full(2, 0.5), np.where(np.eye(2), 0.9, 0.1))
    for row in range(0, 80, 8):
        high = np.where(np.arange(80)[:, None] == row, [0, 1], 1) * densities
        probability = np.exp(np.sum(chain(high)) - np.sum(chain(densities)))
        assert (draws[:, row] > 1).mean() == pytest.approx(probability, abs=0.05)


def test_a_diffusions_regime_that_moves_by_jumps_is_discrete():
    def model(size):
        return npsml.Diffusion(
            lambda theta, y, t: (0.0, 0.0),
            lambda theta, y, t: (1 + y[1] ** 2, 0.0),
            {"rate": (0, 1)},
            jumps=npsml.Jumps(lambda theta, y, t: theta.rate, size),
            initial=(0.0, 0.0),
        ).observed_as(lambda theta, y, t: y[0])

    y = np.arange(20.0)
    flips = model(lambda theta, y, t, eps: (0.0, 1 - 2 * y[1]))
    slides = model(lambda theta, y, t, eps: (0.0, eps[0]))
    assert [npsml.ParticleFilter(m, y).method for m in (flips, slides)] == [
        "bootstrap",
        "particles",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.05, 0.1, 0.17, 0.2, 1.0])
def test_an_interval_beside_a_value_leaves_that_value_alone(noise):
    model = on_ar1(
        lambda theta, s, eps: (s + noise * eps[1], s + 0.6 * eps[1] + 0.8 * eps[2]),
        [npsml.Continuous(), npsml.Threshold()],
        3,
    )
    y = model.simulate([0.5, 1], 60, random_seed=7)

    def density(row, s, _):
        index = (s + 0.6 * (row[0] - s) / noise) / 0.8
        return stats.norm.pdf(row[0], s, noise) * stats.norm.cdf((2 * row[1] - 1) * index)

    assert_exact(model, y, [0.5, 1], scalar_state(y, 0.5, 1, density, n=801))


@pytest.mark.slow
def test_a_root_is_found_where_the_model_fails_at_the_first_try():
    model = on_ar1(lambda theta, s, eps: math.log(math.exp(s) + 0.5 * eps[1]))
    levels = np.exp(NOISY.simulate([0.8, 0.5, 0], 100, random_seed=8))
    levels += stats.norm.rvs(0, 0.5, 100, random_state=8)
    levels = levels[levels > 0]
    terms = scalar_state(levels, 0.8, 0.5, lambda v, s, _: v * stats.norm.pdf(v, np.exp(s), 0.5))
    assert_exact(model, np.log(levels), [0.8, 0.5], terms, method="bootstrap")


@pytest.mark.long
def test_an_edge_leaves_the_grid_and_keeps_its_standard_errors():
    model = npsml.StateSpace(
        lambda theta, s, eps: 0.8 * s + theta.sigma * eps[0],
        lambda theta, s, eps: s + theta.noise * (2 * eps[1] - 1),
        SCALES,
        shocks=["normal", "uniform"],
    )
    y = model.simulate([0.5, 1], 200, random_seed=9)
    nodes, weights = np.polynomial.legendre.leggauss(30)

    def terms(sigma, noise):
        states = y[:, None] + noise * nodes
        mass = stats.norm.pdf(states[0], 0, sigma / 0.6) * weights / 2
        moves = stats.norm.pdf(states[1:, None], 0.8 * states[:-1, :, None], sigma) * weights / 2
        found = [mass.sum()]
        for move in moves:
            mass = mass / found[-1] @ move
            found.append(mass.sum())
        return np.log(found)

    result = npsml.fit(npsml.ParticleFilter(model, y))
    best = exact.mle(terms, [0.5, 1])
    assert (abs(result.params - best.params) < 0.25 * best.std_errors).all()
    np.testing.assert_allclose(result.std_errors, best.std_errors, rtol=0.2)


def test_a_step_in_the_move_leaves_the_grid():
    model = npsml.StateSpace(
        lambda theta, s, eps: 0.5 * s + (theta.step if s > 0.2 else 0.0) + eps[0],
        lambda theta, s, eps: s + eps[1],
        {"step": REAL},
    )
    likelihood = npsml.ParticleFilter(model, model.simulate([0.3], 50))
    assert [likelihood.report([step]).grid_share.mean() for step in (0, 0.3)] == [1, 0]


@pytest.mark.slow
def test_a_faint_volatility_is_found_at_its_higher_maximum():
    model = npsml.models.stochastic_volatility()
    # Slow and fast volatility together give one factor a maximum for each.
    slow = NOISY.simulate([0.97, 0.12, 0], 500, random_seed=10)
    y = np.exp(slow / 2) * model.simulate([-0.3, 1, 0.5], 500, random_seed=11)
    terms = functools.partial(exact.stochastic_volatility, y)
    tops = [exact.mle(terms, start).value for start in ([0.97, 1, 0.12], [-0.3, 1, 0.6])]
    assert npsml.fit(npsml.ParticleFilter(model, y)).value == pytest.approx(max(tops), abs=0.01)


@pytest.mark.slow
def test_a_diffusion_whose_volatility_alone_is_hidden():
    model = npsml.models.short_rate_volatility(substeps=20, burn_in=20)
    theta = [3, 0.5, 3, 2, 0.8]
    y = model.simulate(theta, 100, dt=1 / 52, random_seed=12)
    terms = exact.short_rate_volatility(y, 1 / 52, *theta, burn_in=20)
    assert_exact(model, y, theta, terms, dt=1 / 52)


def test_the_short_rates_exact_chain_keeps_its_mass_when_the_volatility_ranges_widely():
    _, moves = exact._volatility_chain(b3=0.4, a2=1.2, dt=1 / 52, span=20)
    np.testing.assert_allclose(moves.sum(axis=1), 1)
