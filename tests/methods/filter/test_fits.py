"""Fits with default options and no start values, beside the exact MLE."""

import functools

import numpy as np
import pytest
from scipy import stats
from statsmodels.datasets import nile

import pymc_npsml as npsml
from benchmarks import exact, exact_filters, hidden_models
from benchmarks.hidden_models import (
    LEVERAGE,
    LEVERAGE_TRUTH,
    LINEAR_TRUTH,
    PANEL_TRUTH,
    VOLATILITY_TRUTH,
)
from tests.common import assert_matches_mle

VOLATILITY = npsml.models.stochastic_volatility()
RETURNS = VOLATILITY.simulate(VOLATILITY_TRUTH, 500, random_seed=1)
RETURN_TERMS = functools.partial(exact.stochastic_volatility, RETURNS)


@pytest.fixture(scope="module")
def volatility():
    return npsml.fit(npsml.ParticleFilter(VOLATILITY, RETURNS))


def test_volatility_on_a_grid(volatility):
    assert volatility.criterion.method == "grid"
    assert_matches_mle(volatility, RETURN_TERMS, VOLATILITY_TRUTH, within=0.02, errors=0.02)


@pytest.mark.slow
def test_volatility_by_particles_counts_their_error():
    result = npsml.fit(npsml.ParticleFilter(VOLATILITY, RETURNS, method="particles"))
    assert_matches_mle(result, RETURN_TERMS, VOLATILITY_TRUTH)
    assert ((result.sim_errors > 0) & (result.sim_errors < 0.1 * result.std_errors)).all()


def test_tests_and_profiles_are_the_exact_likelihoods(volatility):
    best = exact.mle(RETURN_TERMS, list(VOLATILITY_TRUTH.values()))
    held = exact.mle(lambda b, e: RETURN_TERMS(0.85, b, e), best.params[1:])
    statistic = 2 * (best.value - held.value)
    assert volatility.lr_test({"phi": 0.85}).statistic == pytest.approx(statistic, abs=0.01)
    profile = volatility.profile("phi", [0.85])
    assert profile["test statistic"].iloc[0] == pytest.approx(statistic, abs=0.01)
    assert volatility.aic == pytest.approx(6 - 2 * best.value, abs=0.01)


def test_a_saved_fit_opens_with_its_filter(volatility, tmp_path):
    volatility.save(tmp_path / "fit.npz")
    loaded = npsml.load(tmp_path / "fit.npz", volatility.criterion)
    assert str(loaded.summary()) == str(volatility.summary())
    np.testing.assert_array_equal(
        npsml.states(loaded, n_draws=5), npsml.states(volatility, n_draws=5)
    )


def test_the_nile():
    y = nile.load_pandas().data["volume"].to_numpy()
    result = npsml.fit(npsml.ParticleFilter(npsml.models.local_level(), y))
    assert_matches_mle(result, functools.partial(exact_filters.local_level, y), [40, 120], 0.02)
    # Durbin and Koopman's variances.
    np.testing.assert_allclose(result.params**2, [1469.2, 15098.5], rtol=0.01)


@pytest.mark.long
def test_leverage_solves_for_a_shock_that_the_state_shares():
    y = LEVERAGE.simulate(LEVERAGE_TRUTH, 400, random_seed=2)
    result = npsml.fit(npsml.ParticleFilter(LEVERAGE, y))
    assert_matches_mle(result, functools.partial(exact_filters.leverage, y), LEVERAGE_TRUTH)


# Beyond alpha + beta = 1, this start is negative and the likelihood has a false maximum.
UNGUARDED_GARCH = npsml.StateSpace(
    lambda theta, h, eps, x: theta.omega + theta.alpha * (x[0] - theta.mu) ** 2 + theta.beta * h,
    lambda theta, h, eps: theta.mu + np.sqrt(h) * eps[0],
    npsml.models.garch().params,
    initial=lambda theta: theta.omega / (1 - theta.alpha - theta.beta),
    shocks=1,
    burn_in=0,
    lags=1,
)


@pytest.mark.slow
@pytest.mark.parametrize("model", [npsml.models.garch(), UNGUARDED_GARCH])
@pytest.mark.parametrize("seed", [3, 101])
def test_garch(model, seed):
    truth = {"mu": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85}
    y = model.simulate(truth, 1000, random_seed=seed)
    result = npsml.fit(npsml.ParticleFilter(model, y))
    assert_matches_mle(result, functools.partial(exact_filters.garch, y), truth, 0.02, 0.02)


def test_a_moving_average_solves_for_a_shock_that_passes_through_the_state():
    y = npsml.models.ma1().simulate([0.6], 400, random_seed=4)
    result = npsml.fit(npsml.ParticleFilter(npsml.models.ma1(), y))
    assert_matches_mle(result, functools.partial(exact.ma1, y), [0.6], 0.02, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("model", [hidden_models.POISSON_PANEL, hidden_models.LOGIT_PANEL])
def test_a_panel_draws_each_units_effect_once(model):
    y, layout = hidden_models.panel_data(model)
    result = npsml.fit(npsml.ParticleFilter(model, y, **layout))
    assert_matches_mle(
        result,
        hidden_models.panel_terms(model is hidden_models.POISSON_PANEL, y, **layout),
        PANEL_TRUTH,
        0.02,
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "linear"),
    [
        (hidden_models.TWO_STATES, hidden_models.two_states),
        (hidden_models.FOUR_STATES, hidden_models.four_states),
    ],
)
def test_linear_models_with_gaps(model, linear):
    y = hidden_models.with_gaps(model.simulate(LINEAR_TRUTH, 300, random_seed=5))
    result = npsml.fit(npsml.ParticleFilter(model, y))

    def terms(*theta):
        return exact_filters.kalman(y, linear(*theta)).terms

    assert_matches_mle(result, terms, LINEAR_TRUTH, within=0.25)


@pytest.mark.long
def test_a_hidden_diffusion_with_jumps_is_mertons_model():
    truth = {"mu": 0.1, "sigma": 0.2, "intensity": 10.0, "jump_mean": -0.03, "jump_sd": 0.05}
    model = npsml.models.merton(max_count=4).observed_as(lambda theta, y, t: y, burn_in=0)
    y = model.simulate(truth, 500, dt=1 / 52, random_seed=6)
    result = npsml.fit(npsml.ParticleFilter(model, y, dt=1 / 52))
    assert_matches_mle(result, functools.partial(exact.merton, np.diff(y), 1 / 52), truth)


@pytest.mark.slow
def test_a_price_that_depends_on_the_parameters_gets_its_jacobian():
    truth = {"mu": 0.05, "kappa": 0.8, "sigma": 0.02}
    bond = npsml.models.vasicek().observed_as(
        lambda theta, y, t: np.exp(-theta.mu - (y - theta.mu) / (1 + theta.kappa))
    )
    prices = bond.simulate(truth, 200, dt=0.25, random_seed=7)

    def terms(mu, kappa, sigma):
        rates = mu - (np.log(prices) + mu) * (1 + kappa)
        steps = np.append(200, np.ones(199))  # the first row ends the burn-in
        densities = exact.euler_vasicek(
            np.append(mu, rates), steps / 4, mu, kappa, sigma, 10 * steps
        )
        return densities + np.log((1 + kappa) / prices)

    assert_matches_mle(npsml.fit(npsml.ParticleFilter(bond, prices, dt=0.25)), terms, truth)


@pytest.mark.slow
def test_a_study_filters_a_hidden_state():
    def exact_fit(y, seed):
        return exact.mle(functools.partial(exact.ma1, y), [0.5])

    run = functools.partial(
        npsml.recover, npsml.models.ma1(), [0.5], 100, n_samples=4, progressbar=False
    )
    reference = run(exact_fit)
    assert ((run().estimates - reference.estimates).abs() < 0.02 * reference.std_errors).all().all()


@pytest.mark.slow
def test_mixed_logit_draws_a_taste_for_each_unit():
    def probabilities(theta, taste, eps, x):
        return 1.0, np.exp(taste * x[0]), np.exp(theta.a + taste * x[1])

    model = npsml.StateSpace(
        lambda theta, taste, eps: taste,
        probabilities,
        {"a": (None, None), "b": (None, None), "tau": (0, None)},
        initial=lambda theta, eps: theta.b + theta.tau * eps[0],
        shocks=1,
        outcomes=npsml.Family("categorical"),
    )
    x = stats.norm.rvs(size=(600, 2), random_state=8)
    units = np.arange(600) % 100
    y = model.simulate(PANEL_TRUTH, 600, covariates=x, groups=units, random_seed=8)

    def terms(a, b, tau):
        def log_density(z):
            indices = np.array(
                [0 * z * x[:, 0], (b + tau * z) * x[:, 0], a + (b + tau * z) * x[:, 1]]
            )
            return np.choose(y.astype(int), indices) - np.log(np.exp(indices).sum(axis=0))

        return exact_filters.unit_effects(log_density, units)

    result = npsml.fit(npsml.ParticleFilter(model, y, covariates=x, groups=units))
    assert_matches_mle(result, terms, PANEL_TRUTH, within=0.02)
