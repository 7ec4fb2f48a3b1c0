"""Covariances, tests, profiles, searches and studies, against least squares."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_npsml as npsml

from .common import AR1, AR_TRUTH, NOISY, NOISY_TRUTH, POSITIVE, REAL, ar_data

Y = ar_data(200)
X, N = np.column_stack([np.ones(199), Y[:-1]]), 199
BETA = np.linalg.lstsq(X, Y[1:])[0]
E = Y[1:] - X @ BETA
CLUSTERS = np.arange(200) // 5


@pytest.fixture(scope="module")
def result():
    return npsml.fit(npsml.NPSML(AR1, Y))


def ratio(rho):
    """The exact likelihood-ratio statistic for a value of rho."""
    return N * math.log(np.var(Y[1:] - rho * Y[:-1]) / E.var())


@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({"cov": "sandwich"}, np.eye(N)),
        (
            {"cov": "hac", "hac_lags": 4},
            np.maximum(1 - np.abs(np.arange(N) - np.arange(N)[:, None]) / 5, 0),
        ),
        ({"clusters": CLUSTERS}, (CLUSTERS[1:] == CLUSTERS[1:, None]) * 40 / 39),
    ],
)
def test_robust_covariances_are_those_of_least_squares(result, options, weights):
    scores = (X * E[:, None]) @ np.linalg.inv(X.T @ X)
    found = npsml.fit(result.criterion, result.params, **options).cov.iloc[:2, :2]
    np.testing.assert_allclose(found, scores.T @ weights @ scores, rtol=0.01)


def test_the_outer_product(result):
    scores = np.column_stack([X * E[:, None] / E.var(), (E**2 / E.var() - 1) / E.std()])
    found = npsml.fit(result.criterion, result.params, cov="outer product")
    np.testing.assert_allclose(
        found.std_errors**2, np.diag(np.linalg.inv(scores.T @ scores)), rtol=0.01
    )


def test_tests_profiles_and_information_criteria(result):
    assert result.lr_test({"rho": 0.5}).statistic == pytest.approx(ratio(0.5), rel=0.005)
    held = npsml.fit(result.criterion, fixed={"rho": 0.5})
    assert held.std_errors.isna().tolist() == [False, True, False]
    assert result.lr_test(held).pvalue == pytest.approx(stats.chi2.sf(ratio(0.5), 1), rel=0.02)
    assert held.aic - result.aic == pytest.approx(ratio(0.5) - 2, abs=0.02)
    assert result.bic - result.aic == pytest.approx(3 * (math.log(N) - 2))
    wald = (BETA[1] - 0.5) ** 2 / (E.var() * np.linalg.inv(X.T @ X)[1, 1])
    for null in ({"rho": 0.5}, lambda theta: 2 * theta.rho - 1):
        assert result.wald_test(null).statistic == pytest.approx(wald, rel=0.01)
    ends = [optimize.brentq(lambda rho: ratio(rho) - 3.841459, BETA[1], end) for end in (0, 1)]
    np.testing.assert_allclose(result.conf_int(method="profile").loc["rho"], ends, atol=1e-3)
    np.testing.assert_allclose(
        result.profile("rho", [0.4, 0.7])["test statistic"], [ratio(0.4), ratio(0.7)], 0.01
    )


def test_what_would_be_wrong_for_a_distance_is_refused():
    sne = npsml.SNE(AR1, Y, n_sim=16)
    with pytest.raises(ValueError, match="would be wrong"):
        npsml.fit(sne, cov="hessian")
    found = npsml.fit(sne)
    with pytest.raises(TypeError, match="full likelihood"):
        _ = found.aic
    with pytest.raises(TypeError, match="moment conditions"):
        found.j_test()
    null = {"rho": found.params["rho"] - found.std_errors["rho"]}
    assert found.lr_test(null).statistic == pytest.approx(1, rel=0.25)


def test_the_bootstrap_agrees_with_the_hessian(result):
    found = result.bootstrap(60, progressbar=False)
    np.testing.assert_allclose(found.std_errors, result.std_errors, rtol=3.5 / math.sqrt(2 * 60))
    assert found.cov_method == "bootstrap"


@pytest.mark.filterwarnings("ignore:Another random_seed")
@pytest.mark.parametrize(
    "build",
    [
        lambda seed: npsml.NPSML(
            AR1, Y[:60], n_sim=256, bandwidth=0.3, sampling="plain", random_seed=seed
        ),
        lambda seed: npsml.SNE(AR1, Y, n_sim=16, random_seed=seed),
    ],
)
def test_the_simulation_error_is_the_spread_over_seeds(build):
    fits = [npsml.fit(build(seed), AR_TRUTH, n_shock_sets=4) for seed in range(30)]
    spread = np.std([[*f.params, f.criterion(fits[0].params)] for f in fits], axis=0, ddof=1)
    reported = np.sqrt(np.mean(np.square([[*f.sim_errors, f.value_error] for f in fits]), axis=0))
    assert (np.abs(np.log(reported / spread))[:3] < math.log(1.5)).all(), (reported, spread)
    assert abs(math.log(reported[3] / spread[3])) < math.log(2)


def test_enough_draws_are_found(tmp_path):
    def build():
        return npsml.SNE(AR1, ar_data(1200), n_sim="auto")

    found = npsml.fit(build())
    assert found.criterion.n_sim > build().n_sim
    assert (found.sim_errors < 0.1 * found.std_errors).all()
    found.save(tmp_path / "fit")
    assert npsml.load(tmp_path / "fit", build()).criterion.n_sim == found.criterion.n_sim


def test_the_sensitivity_table_shows_a_coarse_scheme():
    y = npsml.models.vasicek().simulate([0, 1, 1], 400)
    table = npsml.fit(npsml.NPSML(npsml.models.vasicek(2), y)).sensitivity()
    assert table.loc["n_sim", "largest shift"].max() < 0.02
    assert table.loc[("substeps", 8), "largest shift"] > 1
    slope = np.polyfit(y[:-1], y[1:], 1)[0]
    for steps in (1, 8):
        assert table.loc[("substeps", steps), "kappa"] == pytest.approx(
            steps * (1 - slope ** (1 / steps)), rel=0.005
        )


@pytest.mark.parametrize("method", ["multistart", "annealing", "evolution"])
def test_global_searches_find_the_higher_peak_and_name_its_rival(method):
    y = np.random.default_rng(0).normal(size=(40, 2)) + np.array([4, 0.2])
    model = npsml.Transition(
        lambda t, x, eps: (t.a**2 + eps[0], 0.02 * t.a + eps[1]), {"a": (-4, 4)}, shocks=2, lags=0
    )
    lik = npsml.NPSML(model, y, n_sim=512, bandwidth=0.5)
    assert npsml.fit(lik, {"a": -2}).params["a"] < 0
    with pytest.warns(npsml.SimulationWarning, match="rival .* a=-"):
        found = npsml.fit(lik, {"a": -2}, method=method)
    assert found.params["a"] == pytest.approx(math.sqrt(y[:, 0].mean()), abs=0.05)


def test_the_search_without_gradients(result):
    found = npsml.fit(result.criterion, method="nelder-mead")
    assert found.converged
    assert ((found.params - result.params).abs() < 0.02 * result.std_errors).all()


def test_the_normal_approximation_and_start_values(result):
    posterior = result.to_arviz(2000, chains=2).posterior
    draws = pd.DataFrame({name: posterior[name].to_numpy().ravel() for name in AR_TRUTH})
    assert ((draws.mean() - result.params).abs() < 4 * draws.sem()).all()
    np.testing.assert_allclose(draws.std(), result.std_errors, rtol=4 / math.sqrt(8000))
    assert result.initvals() == result.params.to_dict()
    edge = npsml.Transition(
        lambda t, x, eps: t.a + t.s * eps[0], {"a": (5, None), "s": POSITIVE}, lags=0
    )
    with pytest.warns(npsml.SimulationWarning, match="At a bound"):
        bounded = npsml.fit(npsml.NPSML(edge, Y))
    assert bounded.initvals()["a"] > 5
    with pytest.raises(ValueError, match="no standard error for a"):
        bounded.to_arviz()


def test_a_study_tabulates_an_estimator_with_known_properties():
    model = npsml.Transition(lambda t, x, eps: t.a + eps[0], {"a": REAL}, lags=0)

    def biased_mean(y, seed):
        if seed % 10 == 0:
            raise RuntimeError("no luck")
        return pd.Series({"params": [y.mean() + 0.2], "std_errors": [0.2]})

    with pytest.warns(npsml.SimulationWarning, match="no luck"):
        study = npsml.recover(model, {"a": 1}, 25, biased_mean, n_samples=500, progressbar=False)
    row = study.to_frame().loc["a"]
    assert abs(row.rmse - math.sqrt(0.08)) < 4 * row.rmse_error
    assert abs(row.coverage - np.diff(stats.norm.cdf([-2.645, 0.645]))[0]) < 4 * row.coverage_error
    assert len(study.failures) == study.estimates["a"].isna().sum() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": "sandwhich"}, "Did you mean 'sandwich'"),
        ({"cov": "cluster"}, "1 cluster"),
        ({"cov": "sandwich", "hac_lags": 3}, "hac_lags with"),
        ({"clusters": [1, 2]}, "clusters has 2 rows"),
        ({"fixed": AR_TRUTH}, "every parameter"),
        ({"fixed": {"rho": 2}}, "outside its bounds"),
        ({"method": "anneal"}, "annealing"),
    ],
)
def test_faults_are_named(result, options, message):
    with pytest.raises(ValueError, match=message):
        npsml.fit(result.criterion, **options)


def test_a_hidden_state_can_be_held_and_resampled():
    y = NOISY.simulate(NOISY_TRUTH, 300)
    y[10] = np.nan
    found = npsml.fit(npsml.NPSML(NOISY, y, lags=1, n_sim=16), fixed={"noise": 1.0, "phi": 0.8})
    resampled = found.bootstrap(20, progressbar=False)
    assert resampled.std_errors["sigma"] == pytest.approx(
        found.std_errors["sigma"], rel=3.5 / math.sqrt(40)
    )


def test_a_flat_fit_is_not_converged_because_a_parameter_is_held():
    model = npsml.Transition(lambda t, x, eps: t.a + eps[0], {"a": REAL, "b": REAL}, lags=0)
    with pytest.warns(npsml.SimulationWarning):
        assert not npsml.fit(npsml.NPSML(model, Y), fixed={"a": 0.5}).converged
