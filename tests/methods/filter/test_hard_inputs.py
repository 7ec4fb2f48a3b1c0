"""Models and data on which filters are known to fail."""

import functools
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_npsml as npsml
from benchmarks import exact, exact_filters, hidden_models
from benchmarks.exact_filters import Linear, kalman
from benchmarks.hidden_models import STABLE, VOLATILITY_TRUTH
from pymc_npsml._criterion.public import core_of
from pymc_npsml._inference.budget import measure_errors
from pymc_npsml._inference.result import estimate_of
from tests.common import NOISY, POSITIVE, REAL

from . import common
from .common import assert_matches_terms, noisy_terms

METHODS = pytest.mark.parametrize("method", ["auto", "particles"])
VOLATILITY = npsml.models.stochastic_volatility()


@pytest.mark.slow
def test_a_crash_has_its_exact_density_and_is_named():
    y = pd.Series(VOLATILITY.simulate(VOLATILITY_TRUTH, 300, random_seed=1))
    y.index = pd.bdate_range("1987-01-01", periods=300)
    y["1987-10-19"] = -20 * y.std()
    likelihood = npsml.ParticleFilter(VOLATILITY, y)
    terms = common.volatility_terms(y.to_numpy(), **VOLATILITY_TRUTH)
    assert likelihood(VOLATILITY_TRUTH) == pytest.approx(terms.sum(), abs=0.01)
    report = npsml.ParticleFilter(VOLATILITY, y, method="particles").report(VOLATILITY_TRUTH)
    assert np.isfinite(report.log_density).all()
    assert report.log_density.idxmin() == pd.Timestamp("1987-10-19")
    with pytest.warns(npsml.SimulationWarning, match="1987-10-19.*effective sample size"):
        npsml.fit(likelihood, fixed={"phi": 0.95, "sigma_e": 0.25})


def test_a_count_that_no_state_explains_is_named():
    model = common.on_ar1(
        lambda theta, s, eps: (5, 1 / (1 + math.exp(-s))), npsml.Family("binomial"), 1
    )
    y = model.simulate([0.8, 0.5], 50)
    y[17] = 6
    assert npsml.ParticleFilter(model, y)([0.8, 0.5]) == -np.inf
    with pytest.raises(ValueError, match="row 17"):
        npsml.fit(npsml.ParticleFilter(model, y))


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize(("sigma", "noise"), [(1, 0.1), (1, 1e-3), (1, 1e-9), (1, 0), (0, 1)])
def test_little_or_no_noise(method, sigma, noise):
    theta = [0.8, sigma, noise]
    y = NOISY.simulate(theta, 150, random_seed=2)
    build = functools.partial(npsml.ParticleFilter, NOISY, y, method=method)
    assert_matches_terms(build, theta, noisy_terms(y, *theta))


@pytest.mark.slow
@METHODS
def test_a_random_walk_that_goes_far(method):
    y = 1e4 + np.cumsum(stats.norm.rvs(size=2000, random_state=3)) + np.arange(2000)
    build = functools.partial(npsml.ParticleFilter, npsml.models.local_level(), y, method=method)
    assert_matches_terms(build, [1.5, 0.7], exact_filters.local_level(y, 1.5, 0.7))


@pytest.mark.slow
def test_log_prices_have_the_likelihood_of_their_returns():
    model = npsml.models.heston()
    theta = [0.05, 3.0, 0.04, 0.3, -0.5]
    y = model.simulate(theta, 100, dt=1 / 252, random_seed=4)
    terms = [
        npsml.ParticleFilter(model, y + level, dt=1 / 252).pointwise(theta) for level in (0, 7)
    ]
    assert terms[0].size == 99
    np.testing.assert_allclose(*terms, atol=1e-6)
    # With a constant variance, the returns are normal.
    calm = npsml.ParticleFilter(model, y, dt=1 / 252).pointwise([0.05, 3.0, 0.04, 0.0, -0.5])
    expected = stats.norm.logpdf(np.diff(y), 0.03 / 252, math.sqrt(0.04 / 252))
    np.testing.assert_allclose(calm, expected, atol=1e-3)


@pytest.mark.slow
def test_many_unobserved_steps_leave_a_positive_state_its_stationary_law():
    kappa, level, xi = 4.0, 0.04, 0.5
    theta = [0.0, kappa, level, xi, -0.7]
    y = np.array([0.0, 0.005])
    likelihood = npsml.ParticleFilter(npsml.models.heston(), y, dt=1 / 252, n_sim=2**15)
    law = stats.gamma(2 * kappa * level / xi**2, scale=xi**2 / (2 * kappa))
    density = law.expect(lambda v: stats.norm.pdf(y[1], -v / 504, math.sqrt(v / 252)))
    for k in range(3):  # Euler's steps and the leverage make the rest of the difference
        found = core_of(likelihood).reseeded(k).terms(np.array([theta])).sum()
        assert found == pytest.approx(math.log(density), abs=0.05)


@pytest.mark.slow
def test_a_grid_that_leaves_all_to_the_particles_counts_their_noise():
    model = common.on_ar1(lambda t, s, eps: s - 0.5 * math.log(eps[1]), None, ["normal", "uniform"])
    y = model.simulate([0.8, 1.0], 150, random_seed=1)
    with warnings.catch_warnings(action="ignore"):
        result = npsml.fit(npsml.ParticleFilter(model, y, n_sim=256), [0.8, 1.0])
    assert result.criterion.method == "grid"
    assert not result.criterion.report(result.params).grid_share.any()
    estimate = estimate_of(result)
    assert measure_errors(estimate).noise.max() == pytest.approx(estimate.simulation_ratio)


@pytest.mark.long
def test_heston_has_the_slopes_of_the_bootstrap_filter():
    model = npsml.models.heston(burn_in=200)
    theta = np.array([0.05, 4.0, 0.04, 0.45, -0.7])
    y = model.simulate(theta, 150, dt=1 / 252, random_seed=5)
    smooth = npsml.ParticleFilter(model, y, dt=1 / 252)
    rough = npsml.ParticleFilter(model, y, dt=1 / 252, method="bootstrap", n_sim=2**16)
    # A slope along a step of one standard error is a shift of the estimate in those.
    steps = np.diag([0.2, 2.0, 0.012, 0.15, 0.2])
    errors = [[smooth(theta + s) - rough(theta + s) for s in (step, -step)] for step in steps]
    assert np.abs(np.diff(errors) / 2).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("method", [npsml.SNE, npsml.SNM, npsml.NPSML])
@pytest.mark.parametrize("model", [npsml.models.local_level(), VOLATILITY], ids=["walk", "returns"])
def test_the_other_methods_say_that_they_need_a_stationary_series(method, model):
    y = npsml.models.local_level().simulate([0.1, 0.1], 300, random_seed=6)
    with pytest.warns(npsml.SimulationWarning) as caught:
        npsml.fit(method(model, y))
    assert any("needs a stationary series" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_persistent_state_gets_a_word_or_a_stationary_start():
    theta = {"phi": 0.999, "sigma": 0.1, "noise": 1.0}
    started = npsml.StateSpace(
        lambda theta, s, eps: theta.phi * s + theta.sigma * eps[0],
        lambda theta, s, eps: s + theta.noise * eps[1],
        NOISY.params,
        initial=lambda theta, eps: theta.sigma / math.sqrt(1 - theta.phi**2) * eps[0],
        burn_in=0,
    )
    y = started.simulate(theta, 200, random_seed=7)
    stationary = noisy_terms(y, **theta, covariance=np.array([[0.01 / (1 - 0.999**2)]]))
    np.testing.assert_allclose(
        npsml.ParticleFilter(started, y).pointwise(theta), stationary, atol=1e-4
    )
    with pytest.warns(npsml.SimulationWarning, match="not forgotten its start after burn_in=200"):
        npsml.fit(npsml.ParticleFilter(NOISY, y), fixed={"phi": 0.999, "sigma": 0.1})


@pytest.mark.slow
def test_components_that_are_constant_deterministic_or_copies():
    def advance(theta, s, eps):
        level = theta.phi * s[0] + theta.sigma * eps[0]
        return level, level, s[2], s[3] + 1.0, s[0]

    model = npsml.StateSpace(
        advance,
        lambda theta, s, eps: (s[0] + s[1]) / 2 + s[2] + 0.1 * s[3] + theta.noise * eps[1],
        NOISY.params,
        initial=(0.0, 0.0, 3.0, -200.0, 0.0),
    )
    y = model.simulate([0.8, 1, 1], 150, random_seed=8)
    terms = noisy_terms(y - 3 - 0.1 * np.arange(1, 151), 0.8, 1, 1)
    assert_matches_terms(functools.partial(npsml.ParticleFilter, model, y), [0.8, 1, 1], terms)


@pytest.mark.slow
def test_a_missing_lag_is_drawn():
    model = npsml.StateSpace(
        lambda theta, s, eps: theta.phi * s + eps[0],
        lambda theta, s, eps, x: 0.5 * x[0] + s + eps[1],
        {"phi": STABLE},
        initial=0.0,
        burn_in=0,
        lags=1,
    )
    y = model.simulate([0.7], 100, random_seed=9)
    y[[10, 40, 41]] = np.nan
    moves = np.array([[0.7, 0], [0.7, 0.5]])  # of the state and the value
    linear = Linear(moves, np.array([[1.0, 0], [1, 1]]), np.eye(1, 2, 1), np.zeros((1, 2)))
    terms = kalman(y[1:], linear, [0, y[0]], np.zeros((2, 2))).terms
    assert_matches_terms(functools.partial(npsml.ParticleFilter, model, y), [0.7], terms)


@pytest.mark.slow
def test_uneven_times_and_gaps_in_a_diffusion():
    model = npsml.models.vasicek(substeps=20).observed_as(lambda theta, y, t: y, burn_in=0)
    steps = np.random.default_rng(10).choice([0.1, 0.2, 0.2, 0.2, 0.8], 99)
    y = model.simulate([1.0, 0.3, 0.5], 100, dt=steps, random_seed=10)
    y[[30, 31]] = np.nan
    seen = ~np.isnan(y)
    terms = exact.vasicek(y[seen], np.diff(np.append(0, steps).cumsum()[seen]), 1.0, 0.3, 0.5)
    build = functools.partial(npsml.ParticleFilter, model, y, dt=steps)
    assert_matches_terms(build, [1.0, 0.3, 0.5], terms)


@pytest.mark.slow
def test_draws_that_die_out_count_as_zero_density():
    # Each step, the state fails if its shock is under -0.5, whatever the row's value.
    model = npsml.StateSpace(
        lambda theta, s, eps: theta.phi * s + eps[0] if eps[1] > -0.5 else math.nan,
        lambda theta, s, eps: s + eps[2],
        {"phi": STABLE},
        shocks=3,
        burn_in=0,
    )
    y = NOISY.simulate([0.5, 1, 1], 30, random_seed=11)
    terms = noisy_terms(y, 0.5, 1, 1, np.zeros((1, 1))) + stats.norm.logsf(-0.5)
    assert_matches_terms(functools.partial(npsml.ParticleFilter, model, y), [0.5], terms)
    failed = npsml.ParticleFilter(model, y, method="bootstrap").report([0.5]).failed_share
    assert failed.mean() == pytest.approx(stats.norm.cdf(-0.5), abs=4 * stats.sem(failed))


def test_a_state_of_whole_numbers_gets_the_bootstrap_filter():
    # A chain that dies out in most draws, and whose survivors are counted with noise.
    def advance(theta, n, eps):
        return (n > 0) * (n + (1.0 if eps[0] < theta.p else -1.0))

    model = npsml.StateSpace(
        advance,
        lambda theta, n, eps: 3 * n,
        {"p": (0, 1)},
        initial=1.0,
        shocks=["uniform"],
        burn_in=0,
        outcomes=npsml.Family("poisson"),
    )
    y = np.array([5.0, 2, 7, 10, 8, 14, 11, 6])
    sizes = np.arange(11)
    moves = 0.4 * np.eye(11, k=1) + 0.6 * np.eye(11, k=-1)
    moves[0] = sizes == 0
    mass = 1.0 * (sizes == 1)
    for count in y:
        mass = mass @ moves * stats.poisson.pmf(count, 3 * sizes)
    build = functools.partial(npsml.ParticleFilter, model, y)
    assert build().method == "bootstrap"
    assert_matches_terms(build, [0.4], np.log(mass.sum()))


@pytest.mark.slow
def test_many_short_units():
    y, layout = hidden_models.panel_data(hidden_models.POISSON_PANEL, 5000, 4)
    terms = hidden_models.panel_terms(True, y, **layout)(**hidden_models.PANEL_TRUTH)
    found = npsml.ParticleFilter(hidden_models.POISSON_PANEL, y, **layout).pointwise(
        hidden_models.PANEL_TRUTH
    )
    assert np.bincount(layout["groups"], found).sum() == pytest.approx(terms.sum(), abs=0.05)


def test_one_long_series():
    y = NOISY.simulate([0.8, 1, 1], 100_000)
    found = npsml.ParticleFilter(NOISY, y)([0.8, 1, 1])
    assert found == pytest.approx(exact.noisy_ar1(y, 0.8, 1, 1).sum(), abs=0.05)


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [
        (npsml.models.cir(), TypeError, "no hidden state, so NPSML"),
        (
            npsml.BlackBox(lambda theta, n, rng: rng.random(n), {"a": REAL}),
            TypeError,
            "StateSpace, or use SNE",
        ),
        (
            npsml.StateSpace(lambda t, s, eps: t.a * s, lambda t, s, eps: s, {"a": POSITIVE}, 1.0),
            ValueError,
            "no density to filter by.*SNM",
        ),
    ],
)
def test_a_model_that_cannot_be_filtered_is_told_what_to_use(model, error, words):
    with pytest.raises(error, match=words):
        npsml.ParticleFilter(model, np.arange(1.0, 30))


def test_a_grid_that_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="cannot go on a grid: its state is not one number"):
        npsml.ParticleFilter(npsml.models.ma1(), np.arange(30.0), method="grid")


def test_a_state_cannot_step_without_its_covariate():
    model = npsml.StateSpace(
        lambda theta, s, eps, x: 0.5 * s + theta.b * x[0] + eps[0],
        lambda theta, s, eps: s + eps[1],
        {"b": REAL},
    )
    with pytest.raises(ValueError, match="covariate is missing in row 2"):
        npsml.ParticleFilter(model, [1.0, 2, 3, 4], covariates=[0, 1, np.nan, 0])


def test_too_many_particles_are_refused_at_once():
    with pytest.raises(ValueError, match="n_sim"):
        npsml.ParticleFilter(NOISY, np.arange(30.0), n_sim=10**12)
