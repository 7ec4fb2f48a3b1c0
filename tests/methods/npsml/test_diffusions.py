"""Diffusions and jumps, against exact transition densities."""

import functools
import math

import numpy as np
import pytest
from arch.data import nasdaq, sp500
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import pymc_npsml as npsml
from benchmarks import exact, peers
from pymc_npsml._criterion.public import core_of
from pymc_npsml._inference.result import estimate_of
from pymc_npsml._optimize.jump_rates import starts_by_jump_rate
from pymc_npsml._optimize.problem import Problem

from ...common import CIR_TRUTH, POSITIVE, REAL, ar_data, assert_matches_mle, cir_data

MERTON = {"mu": 0.1, "sigma": 0.5, "intensity": 0.4, "jump_mean": -0.5, "jump_sd": 1.2}


@given(st.floats(-3, 3), st.floats(0.01, 8), st.floats(0.01, 5))
def test_steering_is_exact_for_a_linear_model(mu, kappa, sigma):
    y = ar_data(20)
    found = npsml.NPSML(npsml.models.vasicek(10), y, n_sim=4).pointwise([mu, kappa, sigma])
    np.testing.assert_allclose(
        found, exact.euler_vasicek(y, 1.0, mu, kappa, sigma), rtol=1e-8, atol=1e-8
    )


def test_cir_converges_to_its_density_at_first_order():
    y, errors = cir_data(60), []
    for substeps in (5, 10, 20):
        found = npsml.NPSML(npsml.models.cir(substeps), y, dt=1 / 12, n_sim=8192).pointwise(
            CIR_TRUTH
        )
        errors.append(np.abs(found - exact.cir(y, 1 / 12, **CIR_TRUTH)).mean())
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 2, rtol=0.1)
    assert errors[-1] < 0.005


def test_cir_on_treasury_bills_matches_the_exact_fit():
    y = npsml.datasets.tbill()
    result = npsml.fit(npsml.NPSML(npsml.models.cir(), y, dt=0.25))
    assert_matches_mle(
        result, lambda *theta: exact.cir(y.to_numpy(), 0.25, *theta), [0.04, 0.04, 0.07], within=0.5
    )


def test_the_papers_settings_for_cir():
    y = cir_data(40)
    lik = npsml.NPSML(
        npsml.models.cir(), y, dt=1 / 12, n_sim=100, bandwidth=0.0035, sampling="antithetic"
    )
    u = y[:-1, None]
    for z in core_of(lik).engine.plan.draws.shocks[0]:
        u = u + 0.5 * (0.06 - u) / 120 + 0.15 * np.sqrt(u.clip(0) / 120) * z
    np.testing.assert_allclose(
        lik.pointwise(CIR_TRUTH), np.log(stats.norm.pdf(u, y[1:, None], 0.0035).mean(axis=1))
    )


def test_ckls_holds_cir_and_recovers_its_exponent():
    y = cir_data(1000)
    lik = npsml.NPSML(npsml.models.ckls(), y, dt=1 / 12)
    assert lik(CIR_TRUTH | {"gamma": 0.5}) == pytest.approx(
        npsml.NPSML(npsml.models.cir(), y, dt=1 / 12)(CIR_TRUTH), rel=1e-12
    )
    result = npsml.fit(lik)
    assert abs(result.params["gamma"] - 0.5) < 3 * result.std_errors["gamma"]


def linear_terms(y, drift, loading, dt, steps=10):
    """Return the Euler densities of ``dy = drift y dt + loading dW``, marginalising NaN."""
    move, covariance = np.eye(2) + np.array(drift) * dt / steps, np.zeros((2, 2))
    for _ in range(steps):
        covariance = (
            move @ covariance @ move.T + np.array(loading) @ np.transpose(loading) * dt / steps
        )
    errors = y[1:] - y[:-1] @ np.linalg.matrix_power(move, steps).T
    seen = ~np.isnan(errors)
    return [
        stats.multivariate_normal.logpdf(e[s], cov=covariance[np.ix_(s, s)])
        for e, s in zip(errors, seen, strict=True)
        if s.any()
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "loading"),
    [
        (lambda theta, y, t: (theta.s, 0.3), [[2, 0], [0, 0.3]]),
        (lambda theta, y, t: ((theta.s, 0), (-0.4, 0.3)), [[2, 0], [-0.4, 0.3]]),
        (
            lambda theta, y, t: np.array([[theta.s, 0, 1], [0.2, 0.3, -0.5]]),
            [[2, 0, 1], [0.2, 0.3, -0.5]],
        ),
        (lambda theta, y, t: (0.0, theta.s), [[0, 0], [0, 2]]),
    ],
    ids=["independent", "correlated", "three shocks", "singular"],
)
def test_vector_diffusions(diffusion, loading):
    model = npsml.Diffusion(
        lambda theta, y, t: (y[1] - theta.k * y[0], -y[1]),
        diffusion,
        {"k": REAL, "s": POSITIVE},
        substeps=10,
    )
    theta = {"k": 0.5, "s": 2.0}
    y = model.simulate(theta, 60, dt=0.3)
    y[-1, 0] = np.nan
    expected = linear_terms(y, [[-0.5, 1], [0, -1]], loading, 0.3)
    found = [
        npsml.NPSML(model, y, dt=0.3, n_sim=4096, random_seed=seed).pointwise(theta)
        for seed in range(8)
    ]
    errors = stats.sem(found)
    assert (np.abs(np.mean(found, axis=0) - expected) < 6 * errors + 1e-9).all()
    assert np.median(errors) < 0.02


def merton_with(substeps):
    return npsml.Diffusion(
        lambda theta, y, t: theta.mu,
        lambda theta, y, t: theta.sigma,
        npsml.models.merton().params,
        substeps,
        jumps=npsml.Jumps(
            lambda theta, y, t: theta.intensity,
            lambda theta, y, t, eps: theta.jump_mean + theta.jump_sd * eps[0],
        ),
    )


@pytest.mark.parametrize(
    ("substeps", "bandwidth", "tolerance"), [(1, "auto", 0.005), (4, "auto", 0.005), (4, 0.4, 0.1)]
)
def test_jumps_give_the_poisson_mixture(substeps, bandwidth, tolerance):
    returns = np.linspace(-6, 4, 21)
    lik = npsml.NPSML(
        merton_with(substeps),
        np.append(0, returns.cumsum()),
        dt=2.0,
        bandwidth=bandwidth,
        n_sim=None if bandwidth == "auto" else 16384,
    )
    sigma = 0.5 if bandwidth == "auto" else math.sqrt(0.25 + bandwidth**2 / 2)
    np.testing.assert_allclose(
        lik.pointwise(MERTON),
        exact.merton(returns, 2.0, *(MERTON | {"sigma": sigma}).values()),
        atol=tolerance,
    )


@pytest.mark.parametrize("intensity", [0.0, 0.4])
def test_the_likelihood_is_smooth_in_the_intensity(intensity):
    returns, theta = np.linspace(-1.5, 1.5, 7), MERTON | {"intensity": intensity}
    terms = [
        exact.merton(returns, 1.0, *(theta | {"intensity": intensity + h}).values()).sum()
        for h in (0, 1e-7)
    ]
    found = npsml.NPSML(npsml.models.merton(), np.append(0, returns.cumsum())).gradient(theta)[2]
    assert found == pytest.approx(np.diff(terms)[0] / 1e-7, rel=0.005)


@pytest.mark.parametrize(
    ("pull", "bias"), [(0.3, 0.005), (1.0, 0.03)]
)  # steering assumes that jumps keep the state
def test_state_dependent_jumps_match_their_own_simulation(pull, bias):
    model = npsml.Diffusion(
        lambda theta, y, t: -y,
        lambda theta, y, t: 0.6,
        {"rate": POSITIVE},
        5,
        jumps=npsml.Jumps(
            lambda theta, y, t: theta.rate * y * y / (1 + y * y),
            lambda theta, y, t, eps: -pull * y + 0.5 * eps[0],
        ),
    )
    grid, n = np.linspace(-4, 4, 161), 20_000
    pairs = np.column_stack([np.full(161, 1.5), grid]).ravel()
    lik = npsml.NPSML(model, pairs, dt=0.5, groups=np.arange(322) // 2, n_sim=8192)
    cdf = integrate.cumulative_simpson(np.exp(lik.pointwise({"rate": 2})), x=grid, initial=0)
    draws = model.simulate({"rate": 2}, 2 * n, dt=0.5, groups=np.arange(2 * n) // 2, initial=1.5)[
        1::2
    ]
    assert cdf[-1] == pytest.approx(1, abs=bias)
    assert stats.kstest(draws, lambda y: np.interp(y, grid, cdf)).statistic < bias + 2 / math.sqrt(
        n
    )


@pytest.mark.slow
def test_merton_on_the_sp500_matches_the_exact_fit():
    prices = np.log(sp500.load()["Adj Close"]).iloc[-1501:]
    result = npsml.fit(npsml.NPSML(npsml.models.merton(), prices, dt=1 / 252))
    returns = np.diff(prices)
    assert_matches_mle(
        result,
        lambda *theta: exact.merton(returns, 1 / 252, *theta),
        [0.2, 0.07, 100, -0.001, 0.01],
        within=0.5,
    )


@pytest.mark.slow
def test_a_start_on_the_higher_of_two_peaks_stays_there():
    prices = np.log(sp500.load()["Adj Close"])["2017":]
    best = exact.mle(
        lambda *theta: exact.merton(np.diff(prices), 1 / 252, *theta), [0.1, 0.03, 200, 1e-3, 0.01]
    )
    likelihood = npsml.NPSML(npsml.models.merton(), prices, dt=1 / 252)
    result = npsml.fit(likelihood, best.params, cov="outer product", n_shock_sets=0)
    assert (np.abs(result.params - best.params) < 0.5 * best.std_errors).all()  # the other is at 4


@pytest.mark.slow
def test_a_search_that_loses_its_jumps_gets_them_back():
    prices = np.log(nasdaq.load()["Adj Close"])["2006":"2007"]
    result = npsml.fit(npsml.NPSML(npsml.models.merton(), prices, dt=1 / 252))
    best = exact.mle(
        lambda *theta: exact.merton(np.diff(prices), 1 / 252, *theta), [0.5, 0.05, 400, 0, 0.007]
    )
    assert result.converged
    assert (np.abs(result.params - best.params) < 0.25 * best.std_errors).all()


@pytest.mark.slow
def test_a_few_large_jumps_keep_their_errors_though_the_scores_say_little():
    prices = np.log(nasdaq.load()["Adj Close"])["2001":"2002"]
    start = [-0.5, 0.36, 4.5, 0.05, 0.035]
    result = npsml.fit(npsml.NPSML(npsml.models.merton(), prices, dt=1 / 252), start)
    terms = functools.partial(exact.merton, np.diff(prices), 1 / 252)
    assert_matches_mle(result, terms, start)


def in_logs(max_count):
    return npsml.Diffusion(
        lambda theta, y, t: theta.mu,
        lambda theta, y, t: math.exp(theta.log_sigma),
        {"mu": REAL, "log_sigma": REAL, "log_rate": REAL, "jump_sd": POSITIVE},
        substeps=1,
        jumps=npsml.Jumps(
            lambda theta, y, t: np.exp(theta.log_rate),
            lambda theta, y, t, eps: theta.jump_sd * eps[0],
            max_count=max_count,
        ),
    )


@pytest.mark.slow
def test_parameters_in_logs_get_a_start_at_each_rate_and_survive_data_without_jumps():
    y = np.random.default_rng(0).standard_normal(150).cumsum()
    likelihood = npsml.NPSML(in_logs(3), y, n_sim=64)
    theta, given = np.array([0.0, 0.0, -3.0, 1.0]), np.full(4, np.nan)
    starts = np.array(list(starts_by_jump_rate(Problem(core_of(likelihood)), theta, given)))
    np.testing.assert_allclose(np.exp(starts[:, 2]), [0.02, 0.2, 1.5], rtol=0.01)
    assert (starts[:, 1] != 0).all()  # the diffusion overflows at some values, but sets no rate
    with pytest.warns(npsml.SimulationWarning, match="log_rate"):
        result = npsml.fit(likelihood, fixed={"jump_sd": 5.0})
    assert math.exp(result.params["log_sigma"]) == pytest.approx(np.diff(y).std(), rel=0.005)


def test_jumps_too_rare_to_matter_are_no_staircase():
    prices = np.log(nasdaq.load()["Adj Close"])["2006":"2007"]
    problem = Problem(core_of(npsml.NPSML(npsml.models.merton(), prices, dt=1 / 252)))
    assert not problem.look_for_discontinuities(np.array([0.1, 0.16, 1e-5, 0.0, 0.01]))


@pytest.mark.long
def test_jumps_too_small_to_see_are_named_and_the_rest_keep_their_errors():
    # Kristensen and Shin's design: a jump is 2% of a step's standard deviation.
    truth = [0.0304, -0.012, 0.0145, 0.1153, 0.015, -0.6125, 0.02]
    y = npsml.models.jump_diffusion(substeps=100).simulate(truth, 1001, random_seed=2)
    likelihood = npsml.NPSML(npsml.models.jump_diffusion(), y, random_seed=2)
    on_the_ridge = [0.0228, -0.0201, 0.0235, 0.1169, 0.0226, -0.6158, 0.7334]
    with pytest.warns(npsml.SimulationWarning, match="Not identified.*: jump_sd, intensity"):
        result = npsml.fit(likelihood, on_the_ridge)
    assert result.converged
    assert estimate_of(result).searched.n_sim == likelihood.n_sim  # none are spent on the ridge
    # The log variance is an AR(1), whose scale has the standard error of a normal sample's.
    expected = result.params["alpha2"] / math.sqrt(2000)
    assert result.std_errors["alpha2"] == pytest.approx(expected, rel=0.15)


def test_too_low_a_cap_on_jumps_is_reported():
    y = npsml.models.merton().simulate(MERTON | {"intensity": 1.0}, 300)
    with pytest.warns(npsml.SimulationWarning, match="Raise max_count"):
        npsml.fit(npsml.NPSML(npsml.models.merton(max_count=2), y), MERTON)


@pytest.mark.slow
def test_the_default_cap_on_jumps_is_raised_to_what_the_estimates_need():
    """Claims of one size come 15 to a step, so the changes lie near a lattice."""
    model = npsml.Diffusion(
        lambda theta, y, t: 0.0,
        lambda theta, y, t: theta.sigma,
        {"sigma": (0, None), "rate": (0, None)},
        substeps=1,
        jumps=npsml.Jumps(lambda theta, y, t: theta.rate, lambda theta, y, t, eps: 1.0),
    )
    rng = np.random.default_rng(0)
    changes = rng.poisson(15, 100) + 0.2 * rng.standard_normal(100)
    counts = np.arange(80)[:, None]

    def terms(sigma, rate):
        return np.log(
            (stats.poisson.pmf(counts, rate) * stats.norm.pdf(changes, counts, sigma)).sum(0)
        )

    result = npsml.fit(npsml.NPSML(model, np.append(0, changes.cumsum())), {"sigma": 0.3})
    assert_matches_mle(result, terms, [0.2, 15])
    assert result.value == pytest.approx(terms(*result.params).sum(), abs=0.5)


def test_a_long_gap_keeps_its_substeps_or_says_that_it_cannot():
    y, dt = ar_data(6), np.array([1, 1, 400, 1, 1.0])
    found = npsml.NPSML(npsml.models.vasicek(10), y, dt=dt).pointwise([0, 0.5, 1])
    np.testing.assert_allclose(found, exact.euler_vasicek(y, dt, 0, 0.5, 1, 10 * dt))
    with pytest.warns(npsml.SimulationWarning, match="into row 3 is 160000 times"):
        npsml.NPSML(npsml.models.vasicek(), y, dt=dt**2)


def test_paths_that_die_at_zero_count_as_failed():
    euler = npsml.models.cir(substeps=10)
    report = npsml.NPSML(euler, [1e-5, 2e-5], dt=0.25).report([0.04, 0.04, 0.15])
    assert report.failed_share.iloc[0] > 0.5


def test_the_bivariate_likelihood_equals_plain_numpy():
    model, theta = npsml.models.jump_diffusion(), [0.03, -0.012, 0.0145, 0.1153, 0.5, -0.6, 0.3]
    y = model.simulate(theta, 40)
    lik = npsml.NPSML(model, y, n_sim=256, bandwidth=(0.25, 0.04))
    draws = peers.dense_jumps(core_of(lik).engine.plan.draws)
    assert lik(theta) == pytest.approx(
        peers.jump_kernel(np, theta, y, draws, (0.25, 0.04)), rel=1e-11
    )


@pytest.mark.parametrize("width", [np.inf, 3.0, 0.7])
def test_a_reflected_brownian_motion_has_the_sum_of_its_images(width):
    model = npsml.Diffusion(
        lambda theta, y, t: 0.0, lambda theta, y, t: theta.s, {"s": (0, None)}, support=(0, width)
    )
    y = np.random.default_rng(0).uniform(0, min(width, 2.0), 50)
    shifts = 2 * min(width, 100) * np.arange(-10, 11)[:, None]
    densities = stats.norm.pdf(shifts + y[1:], y[:-1], 0.6) + stats.norm.pdf(
        shifts - y[1:], y[:-1], 0.6
    )
    found = npsml.NPSML(model, y).pointwise([0.6])
    np.testing.assert_allclose(found, np.log(densities.sum(axis=0)), atol=1e-3)


@pytest.mark.slow
def test_a_queue_has_its_exact_estimates():
    model = npsml.Diffusion(
        lambda theta, y, t: theta.mu,
        lambda theta, y, t: theta.s,
        {"mu": (None, None), "s": (0, None)},
        support=(0, None),
    )

    # The path's end and its least value have a joint law (Harrison 1985), which gives exact draws.
    rng, y = np.random.default_rng(0), [0.5]
    for end in rng.normal(-0.8, 1, 300):
        least = (end - math.sqrt(end**2 - 2 * math.log(rng.random()))) / 2
        y.append(end + max(y[-1], -least))
    y = np.array(y)

    def terms(mu, s):
        far = (y[1:] + y[:-1] + mu) / s
        mirrored = stats.norm.pdf(far) / s - 2 * mu / s**2 * stats.norm.sf(far)
        return np.log(
            stats.norm.pdf(y[1:], y[:-1] + mu, s) + np.exp(2 * mu * y[1:] / s**2) * mirrored
        )

    result = npsml.fit(npsml.NPSML(model, y), [-0.5, 1.3])
    assert_matches_mle(result, terms, [-0.8, 1.0], within=0.25, errors=0.15)
    assert result.value == pytest.approx(terms(*result.params).sum(), abs=0.5)


def test_coupled_components_that_read_the_time_are_guided_as_well_as_others():
    def coupled(drift):
        return npsml.Diffusion(drift, lambda theta, y, t: (theta.s, 0.5), {"s": (0, None)})

    model = coupled(lambda theta, y, t: (2 * y[1] - y[0], -2 * y[0] - y[1]))
    timed = coupled(lambda theta, y, t: (2 * y[1] - y[0] + 1e-30 * t, -2 * y[0] - y[1]))
    y = model.simulate([1.0], 50, dt=0.5, initial=(0.0, 0.0))
    own, other = (npsml.NPSML(each, y, dt=0.5)([1.0]) for each in (model, timed))
    assert other == pytest.approx(own, abs=1e-6)


def test_an_upper_end_with_no_noise_is_the_mirror_of_a_lower_one():
    model = npsml.Diffusion(
        lambda theta, y, t: theta.mu - y,
        lambda theta, y, t: 0.6 * np.sqrt(y * (1 - y)),
        {"mu": (0, 1)},
        support=(0, 1),
    )
    y = model.simulate([0.15], 150, dt=0.5, initial=0.2)
    low, high = npsml.NPSML(model, y, dt=0.5)([0.15]), npsml.NPSML(model, 1 - y, dt=0.5)([0.85])
    assert high == pytest.approx(low, abs=1e-4)


@pytest.mark.parametrize("dimensions", [0.3, 1.2])
def test_a_simulated_cir_near_zero_has_the_exact_law(dimensions):
    mu, kappa, sigma = 0.03, 1.0, math.sqrt(0.12 / dimensions)
    y = np.array(npsml.models.cir().simulate([mu, kappa, sigma], 20_000, dt=0.25, initial=mu))
    scale = sigma**2 * -math.expm1(-kappa / 4) / (4 * kappa)
    law = stats.ncx2(4 * kappa * mu / sigma**2, y[:-1] * math.exp(-kappa / 4) / scale)
    assert stats.kstest(law.cdf(y[1:] / scale), "uniform").pvalue > 1e-3


def test_a_simulated_queue_has_its_stationary_law():
    model = npsml.Diffusion(
        lambda theta, y, t: theta.mu, lambda theta, y, t: 1.0, {"mu": (None, 0)}, support=(0, None)
    )
    y = np.array(model.simulate([-1.0], 5000, dt=6.0, initial=0.5))
    assert stats.kstest(y, stats.expon(scale=0.5).cdf).pvalue > 1e-3


def test_two_components_that_revert_to_their_ends_have_the_folded_density():
    model = npsml.Diffusion(
        lambda theta, y, t: (-theta.k * y[0], -2 * y[1]),
        lambda theta, y, t: (1.0, 1.0),
        {"k": (0, None)},
        support=[(0, None)] * 2,
    )
    y = np.abs(np.random.default_rng(0).normal(0, 0.5, (60, 2)))
    k = np.array([1.0, 2.0])
    means, sds = y[:-1] * np.exp(-k / 2), np.sqrt(-np.expm1(-k) / (2 * k))
    exact_terms = stats.foldnorm.logpdf(y[1:], means / sds, scale=sds)
    assert npsml.NPSML(model, y, dt=0.5)([1.0]) == pytest.approx(exact_terms.sum(), abs=0.01)


@pytest.mark.parametrize("dimensions", [0.1, 0.7])
def test_a_cir_with_a_pole_at_zero_has_the_exact_fit(dimensions):
    """Its likelihood also has a thin, curved ridge, along which only kappa mu is known."""
    truth = [0.03, 1.0, math.sqrt(0.12 / dimensions)]
    y = exact.sample_cir(301, 0.25, *truth, 0)
    result = npsml.fit(npsml.NPSML(npsml.models.cir(), y, dt=0.25))
    assert_matches_mle(result, functools.partial(exact.cir, y, 0.25), truth)
    assert result.value == pytest.approx(exact.cir(y, 0.25, *result.params).sum(), abs=0.01)


@pytest.mark.parametrize(("start", "hours"), [(0.5, 2), (12.3, 0.1), (20, 1)])
def test_a_drift_that_switches_in_time_acts_for_just_that_long(start, hours):
    def drift(theta, y, t):
        is_on = theta.start <= 24 * (t % 1) < theta.start + hours
        return (72 / hours if is_on else 0.0) - 0.3 * y

    def terms(start, s):
        left = 1 - np.array([start + hours, start]) / 24
        mean = y[:-1] * math.exp(-0.3) - 72 / hours / 0.3 * np.diff(np.exp(-0.3 * left))
        return stats.norm.logpdf(y[1:], mean, s * math.sqrt(-math.expm1(-0.6) / 0.6))

    model = npsml.Diffusion(drift, lambda theta, y, t: theta.s, {"start": (0, 21), "s": POSITIVE})
    y = model.simulate([start, 0.05], 200, dt=1.0, random_seed=0)
    result = npsml.fit(npsml.NPSML(model, y, dt=1.0))
    assert_matches_mle(result, terms, [start, 0.05])
    assert (abs(result.params - [start, 0.05]) < 4 * result.std_errors).all()
