"""Draws, smoothing and time steps move no estimate far, or the fit says that they do."""

import functools
import math
import warnings

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import pymc_npsml as npsml
from benchmarks import audit, exact, families
from pymc_npsml._criterion.public import core_of
from pymc_npsml._inference.budget import _Gauge, measure_errors
from pymc_npsml._inference.result import estimate_of

from ..common import LOCATION_SCALE, NORMAL, POSITIVE, REAL, assert_matches_mle

DECAY = math.exp(-1.5)
QUICK = 1 + signal.lfilter(
    [math.sqrt((1 - DECAY**2) / 3)], [1, -DECAY], np.random.default_rng(0).normal(size=4000)
)
FAST = 15.0  # radians between rows
SEASONAL = npsml.Diffusion(
    lambda theta, y, t: FAST * (theta.a * math.cos(FAST * t) + theta.b * math.sin(FAST * t)),
    lambda theta, y, t: theta.sigma,
    {"a": REAL, "b": REAL, "sigma": POSITIVE},
)
ANGLES = FAST * np.arange(1500)
WAVE = np.sin(ANGLES) + np.random.default_rng(0).normal(size=ANGLES.size).cumsum()


def quick_terms(*theta):
    return exact.vasicek(QUICK, 1.0, *theta)


def wave_terms(a, b, sigma):
    return stats.norm.logpdf(np.diff(WAVE - a * np.sin(ANGLES) + b * np.cos(ANGLES)), 0, sigma)


@given(st.floats(-3, 2.5), st.floats(0.01, 2))
def test_the_default_steps_are_exact_for_a_linear_model_at_any_speed(log_kappa, dt):
    theta = [0.7, 10**log_kappa, 1.3]
    found = npsml.NPSML(npsml.models.vasicek(), QUICK[:20], dt=dt).pointwise(theta)
    np.testing.assert_allclose(found, exact.vasicek(QUICK[:20], dt, *theta), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("kappa", [1.0, 100.0])
def test_also_in_a_row_that_stays_at_zero(kappa):
    y = np.array([1.0, 0.0, 0.0, 0.0, -1.0])
    found = npsml.NPSML(npsml.models.vasicek(), y).pointwise([0.1, kappa, 1])
    np.testing.assert_allclose(found, exact.vasicek(y, 1, 0.1, kappa, 1))


def test_so_they_are_for_a_vector_with_a_missing_value():
    pair = npsml.Diffusion(
        lambda theta, y, t: (-theta.a * y[0], -theta.b * y[1]),
        lambda theta, y, t: (1.0, 2.0),
        {"a": POSITIVE, "b": POSITIVE},
    )
    y = QUICK[:40].reshape(20, 2).copy()
    y[-1, 0] = np.nan
    parts = exact.vasicek(y[:, 0], 1, 0, 30.0, 1), exact.vasicek(y[:, 1], 1, 0, 0.8, 2)
    np.testing.assert_allclose(npsml.NPSML(pair, y).pointwise([30, 0.8]), np.nansum(parts, axis=0))


@pytest.mark.slow
def test_coupled_components_need_no_more_substeps():
    problem = families.coupled_diffusions(np.random.default_rng(0), 800, 1.0)
    lik = npsml.NPSML(problem.model, problem.data, **problem.layout)
    result = npsml.fit(lik)
    assert estimate_of(result).criterion.simulator.substeps == 10
    assert_matches_mle(result, problem.terms, problem.truth, within=0.25)
    assert result.value == pytest.approx(problem.terms(*result.params).sum(), abs=0.5)
    other = npsml.NPSML(problem.model, problem.data, **problem.layout, random_seed=1)
    assert other(result.params) == pytest.approx(result.value, abs=1e-6)  # a linear model's guide


def test_fast_reversion_is_fitted_and_simulated_without_bias():
    model = npsml.models.vasicek()
    assert_matches_mle(npsml.fit(npsml.NPSML(model, QUICK)), quick_terms, [1, 1.5, 1], within=0.02)
    y = model.simulate([1, 1.5, 1], 20_000)
    found = exact.mle(lambda *theta: exact.vasicek(y, 1.0, *theta), [1, 1.5, 1])
    assert (np.abs(found.params - [1, 1.5, 1]) < 3.5 * found.std_errors).all()


def test_bounds_that_allow_steps_to_overshoot_give_no_false_maximum():
    model = npsml.Diffusion(
        lambda theta, y, t: -math.log(2) / theta.half_life * (y - 1),
        lambda theta, y, t: theta.vol,
        {"half_life": (0.001, 100), "vol": POSITIVE},
    )
    result = npsml.fit(npsml.NPSML(model, QUICK))
    assert_matches_mle(result, lambda t, s: quick_terms(1, math.log(2) / t, s), [0.5, 1])


def test_substeps_that_were_given_are_kept_and_checked():
    with pytest.warns(npsml.SimulationWarning, match="Euler steps moves .* Raise substeps"):
        result = npsml.fit(npsml.NPSML(npsml.models.vasicek(1), QUICK))
    assert_matches_mle(
        result, lambda *theta: exact.euler_vasicek(QUICK, 1, *theta, 1), [1, 0.8, 0.6]
    )
    assert "approximation" in npsml.diagnose(result).problems


@pytest.mark.slow
def test_a_bandwidth_that_was_given_is_kept_and_checked():
    with pytest.warns(npsml.SimulationWarning, match="Smoothing the draws moves scale"):
        result = npsml.fit(npsml.NPSML(NORMAL, QUICK, bandwidth=0.2))
    assert result.params["scale"] == pytest.approx(math.sqrt(QUICK.var() - 0.04), rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [0.06, 0.15])
def test_a_kernels_bias_is_measured_at_its_size(bandwidth):
    with warnings.catch_warnings(action="ignore"):
        result = npsml.fit(npsml.NPSML(NORMAL, QUICK, bandwidth=bandwidth, n_sim=8192))
    bias = (QUICK.std() - math.sqrt(QUICK.var() - bandwidth**2)) / result.std_errors["scale"]
    assert measure_errors(estimate_of(result)).smoothing[1] == pytest.approx(bias, rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_npsml.SimulationWarning")
def test_the_budget_counts_how_unlucky_a_fits_own_shocks_were():
    y = np.random.default_rng(0).normal(size=400)
    misses, counted, usual = [], [], []
    for seed in range(12):
        result = npsml.fit(npsml.NPSML(NORMAL, y, n_sim=4096, sampling="plain", random_seed=seed))
        misses.append(20 * abs(result.params.iloc[0] - y.mean()))
        counted.append(measure_errors(estimate_of(result)).chance[0])
        usual.append(20 * result.sim_errors.iloc[0])
    noise = np.mean(usual)
    assert max(misses) > 1.5 * noise
    assert (np.array(misses) < np.array(counted) + 3 * noise / math.sqrt(16)).all()


@pytest.mark.filterwarnings("ignore:With 2 copies")
def test_a_large_noise_of_replications_is_said():
    with pytest.warns(npsml.SimulationWarning, match="Another random_seed .* about 0.7 times"):
        npsml.fit(npsml.SNM(NORMAL, QUICK[::10], n_sim=2))


@pytest.fixture(scope="module")
def refined():
    lik = npsml.NPSML(SEASONAL, WAVE)
    return lik, npsml.fit(lik)


@pytest.mark.slow
def test_a_drift_that_changes_within_a_step_gets_more_substeps(refined):
    lik, result = refined
    assert result.criterion is not lik
    assert_matches_mle(result, wave_terms, [1, 0.1, 1], within=0.25)


@pytest.mark.slow
def test_what_refinement_cannot_mend_is_said():
    prices = np.exp(np.random.default_rng(0).normal(0, 0.6, 1500).cumsum())
    with pytest.warns(npsml.SimulationWarning, match="adds no more draws by itself"):
        result = npsml.fit(npsml.NPSML(families.GEOMETRIC, prices))
    returns = np.diff(np.log(prices))
    exact_estimates = [returns.mean() + returns.var() / 2, returns.std()]
    assert (np.abs(result.params - exact_estimates) < result.std_errors).all()


def test_a_row_is_not_called_impossible_for_its_scale_alone():
    prices = np.exp(np.random.default_rng(0).normal(0.1, 0.1, 500).cumsum())
    prices[5:] *= 3
    with pytest.warns(npsml.SimulationWarning, match="finds row 5 all but impossible"):
        npsml.fit(npsml.NPSML(families.GEOMETRIC, prices), n_shock_sets=0)


@pytest.mark.slow
def test_a_refined_fit_loads_and_is_tested_with_the_users_criterion(refined, tmp_path):
    lik, result = refined
    result.save(tmp_path / "fit")
    assert npsml.load(tmp_path / "fit", lik).criterion(result.params) == pytest.approx(
        result.value, abs=1e-9
    )
    null = npsml.fit(lik, fixed={"b": 0.0})
    assert result.lr_test(null) == result.lr_test({"b": 0.0})


@pytest.mark.slow
def test_a_pymc_term_is_refined_as_a_fit_is(refined):
    _, result = refined
    with pm.Model() as model:
        params = {"a": pm.Flat("a"), "b": pm.Flat("b"), "sigma": pm.HalfFlat("sigma")}
        npsml.SimulatedLikelihood("y", SEASONAL, params, observed=WAVE)
    point = {**result.params[["a", "b"]], "sigma_log__": math.log(result.params["sigma"])}
    assert model.compile_logp(jacobian=False)(point) == pytest.approx(result.value)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_near_zero_the_standard_errors_are_right_or_disowned(seed):
    y = exact.sample_cir(500, 1 / 12, 0.04, 0.5, 0.2, seed)
    reference = exact.mle(lambda *theta: exact.cir(y, 1 / 12, *theta), [0.04, 0.5, 0.2])
    with warnings.catch_warnings(action="ignore"):
        result = npsml.fit(npsml.NPSML(npsml.models.cir(), y, dt=1 / 12))
    is_disowned = any("unreliable" in note or "not converged" in note for note in result.notes)
    assert is_disowned or np.allclose(result.std_errors, reference.std_errors, rtol=0.3, atol=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_kink_does_not_set_the_standard_error(seed):
    laplace = npsml.Transition(
        lambda t, x, eps: (
            t.loc - t.scale * np.sign(eps[0] - 0.5) * math.log(1 - abs(2 * eps[0] - 1))
        ),
        LOCATION_SCALE,
        ["uniform"],
        lags=0,
    )
    y = np.random.default_rng(seed).laplace(size=400)
    result = npsml.fit(npsml.NPSML(laplace, y))
    error = np.abs(y - np.median(y)).mean() / 20
    assert abs(result.params["loc"] - np.median(y)) < 0.5 * error
    np.testing.assert_allclose(result.std_errors, error, rtol=0.3)


@pytest.mark.parametrize("seed", range(20_007, 20_014))
def test_a_slice_of_the_audit(seed):
    found = audit.audit(seed)
    assert found["right"], found


def test_the_level_of_the_log_likelihood_is_within_a_half():
    rates = npsml.datasets.tbill()
    result = npsml.fit(npsml.NPSML(npsml.models.cir(), rates, dt=0.25))
    terms = functools.partial(exact.cir, rates.to_numpy(), 0.25)
    assert_matches_mle(result, terms, [0.04, 0.04, 0.07], within=0.1, errors=0.15)
    assert result.value == pytest.approx(terms(*result.params).sum(), abs=0.5)


def test_a_bias_of_the_level_does_not_hide_one_of_an_estimate():
    """The estimate's is within one set's noise, and shows only in the mean of several."""
    source = core_of(npsml.NPSML(NORMAL, [0.0, 1.0, 2.0], n_sim=64))

    def step(criterion):
        return np.array([0.8, 50.0]) * (criterion.n_sim > source.n_sim)

    errors = _Gauge(source, step).errors(["loc", "level"], np.array([0.4, 0.0]), np.zeros(2))
    assert errors.smoothing[0] > 0.25
