"""Densities of continuous outcomes, by the default settings and by the paper's."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks import exact
from pymc_npsml._criterion.public import core_of

from ...common import (
    AR1,
    AR_TRUTH,
    CIR_TRUTH,
    LOCATION_SCALE,
    NORMAL,
    POSITIVE,
    REAL,
    ar_data,
    ar_terms,
    assert_matches_mle,
    cir_data,
    opaque,
    shifted,
)

STANDARD = {"loc": 0.0, "scale": 1.0}
Y = ar_data()


@given(st.floats(-0.3, 0.5), st.floats(0.3, 0.8), st.floats(0.8, 3), st.integers(0, 99))
def test_the_default_is_the_exact_density(mu, rho, sigma, seed):
    found = npsml.NPSML(AR1, Y, random_seed=seed).pointwise({"mu": mu, "rho": rho, "sigma": sigma})
    np.testing.assert_allclose(found, ar_terms(Y, mu, rho, sigma), atol=0.02)


@pytest.mark.parametrize("differences", ["central", "forward"])
def test_the_gradient_is_the_exact_score(differences):
    scores = exact.scores(lambda *theta: ar_terms(Y, *theta), list(AR_TRUTH.values()))
    found = npsml.NPSML(AR1, Y, differences=differences).gradient(AR_TRUTH)
    assert (np.abs(found - scores.sum(axis=0)) < 0.02 * np.linalg.norm(scores, axis=0)).all()


def test_the_gradient_at_a_bound_and_at_zero():
    y, theta = np.random.default_rng(0).normal(size=200).cumsum(), [0.0, 1.0, 1.0]
    scores = exact.scores(lambda *theta: ar_terms(y, *theta), theta)
    assert (
        np.abs(npsml.NPSML(AR1, y).gradient(theta) - scores.sum(axis=0))
        < 0.02 * np.linalg.norm(scores, axis=0)
    ).all()


def test_parameters_are_checked():
    lik = npsml.NPSML(AR1, Y)
    assert lik(AR_TRUTH | {"rho": 1.5}) == lik(AR_TRUTH | {"sigma": 0}) == -np.inf
    assert np.isnan(lik.gradient(AR_TRUTH | {"rho": 1.5})).all()
    assert lik(dict(reversed(AR_TRUTH.items()))) == lik(AR_TRUTH)
    for theta, message in [
        (AR_TRUTH | {"sigm": 1}, "Did you mean 'sigma'"),
        ({"mu": 0}, "no value for 'rho', 'sigma'"),
        (AR_TRUTH | {"mu": np.nan}, "mu=nan"),
        (AR_TRUTH | {"mu": "0"}, "must be a number"),
        (AR_TRUTH | {"mu": np.zeros(299)}, "each of the 300 rows"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            lik(theta)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_sim": 10**12}, "GiB of memory, and the limit is 8 GiB"),
        ({"n_sim": 10**7, "fresh_shocks": True}, "or shared shocks"),
        ({"n_sim": 1}, "at least 2"),
        ({"bandwidth": 0}, "positive"),
        ({"bandwidth": "silvermann"}, "Did you mean 'silverman'"),
        ({"bandwidth": [1, 2]}, "one for each of 1"),
        ({"kernel_order": 4}, "needs a fixed bandwidth"),
        ({"kernel_order": 4, "bandwidth": None}, "needs a fixed bandwidth"),
        ({"sampling": "halton"}, "Choose from"),
    ],
)
def test_options_are_checked(options, message):
    with pytest.raises(ValueError, match=message):
        npsml.NPSML(AR1, Y, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "y", "theta"), [(AR1, Y, AR_TRUTH), (npsml.models.cir(), cir_data(), CIR_TRUTH)]
)
def test_results_depend_on_the_seed_alone(model, y, theta):
    one, two = (npsml.NPSML(model, y, threads=threads) for threads in (1, 2))
    for other in (two, pickle.loads(pickle.dumps(one))):
        np.testing.assert_array_equal(other.pointwise(theta), one.pointwise(theta))
        np.testing.assert_array_equal(other.gradient(theta), one.gradient(theta))
    values = [npsml.NPSML(model, y, n_sim=one.n_sim, random_seed=seed)(theta) for seed in (0, 1)]
    assert values[0] != values[1]


def plain_draws(lik):
    """Return each row's AR(1) draws, from the likelihood's own shocks."""
    shocks = core_of(lik).engine.plan.draws.shocks[:, 0]
    return 0.2 + 0.6 * Y[:-1, None] + 0.8 * (shocks if len(shocks) == 1 else shocks[:-1])


@pytest.mark.parametrize("sampling", ["plain", "antithetic"])
@pytest.mark.parametrize("fresh", [False, True])
def test_a_number_gives_the_papers_equation_2(sampling, fresh):
    lik = npsml.NPSML(AR1, Y, n_sim=100, bandwidth=0.02, sampling=sampling, fresh_shocks=fresh)
    draws = plain_draws(lik)
    expected = special.logsumexp(stats.norm.logpdf(draws, Y[1:, None], 0.02), axis=1, b=0.01)
    np.testing.assert_allclose(lik.pointwise(AR_TRUTH), expected, rtol=1e-9)
    shocks = draws - 0.2 - 0.6 * Y[:-1, None]
    assert np.allclose(shocks.mean(axis=1), 0) == (sampling == "antithetic")
    assert np.allclose(shocks[0], shocks[1]) != fresh


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_bias_falls_with_the_kernels_order(order):
    def bias(h):
        lik = npsml.NPSML(NORMAL, [0.0, 0.1], n_sim=8192, bandwidth=h, kernel_order=order)
        return lik.pointwise(STANDARD)[0] - stats.norm.logpdf(0)

    assert math.log2(bias(0.2) / bias(0.1)) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("rule", ["silverman", "scott"])
def test_rules_of_thumb_use_the_changes_of_the_data(rule):
    sd = np.diff(Y).std(ddof=1)
    h = 0.8 * (sd if rule == "scott" else 0.9 * min(sd, stats.iqr(np.diff(Y)) / 1.34)) * 100**-0.2
    found = npsml.NPSML(AR1, Y, n_sim=100, bandwidth=rule, undersmooth=0.8)(AR_TRUTH)
    assert found == pytest.approx(npsml.NPSML(AR1, Y, n_sim=100, bandwidth=h)(AR_TRUTH))


def test_trimming_fades_terms_out_between_a_and_half_of_it():
    y = np.linspace(1.5, 3, 400)
    full, trimmed = (
        npsml.NPSML(NORMAL, y, bandwidth=0.1, trim=a).pointwise(STANDARD) for a in (None, 0.05)
    )
    kept, density = trimmed / full, np.exp(full)
    assert (kept[density > 0.05] == 1).all()
    assert (kept[density < 0.025] == 0).all()
    assert (np.diff(kept) <= 0).all()
    assert np.abs(np.diff(kept, 2)).max() < 0.002


def test_shared_simulations_give_the_direct_sums():
    y = np.append(np.random.default_rng(0).normal(size=200), 30.0)
    for bandwidth in ("auto", 0.1):
        shared = npsml.NPSML(NORMAL, y, n_sim=2048, bandwidth=bandwidth)
        apart = npsml.NPSML(NORMAL, y, n_sim=2048, bandwidth=bandwidth, covariates=np.arange(201))
        np.testing.assert_allclose(shared.pointwise(STANDARD), apart.pointwise(STANDARD), atol=1e-4)


def test_rows_with_equal_parameters_are_simulated_once():
    calls = []

    def simulate(theta, size, rng):
        calls.append(theta)
        return rng.normal(theta.loc, theta.scale, size)

    lik = npsml.NPSML(npsml.BlackBox(simulate, LOCATION_SCALE), Y, n_sim=2000)
    counts = []
    for n_groups in (3, 3, 30):
        calls.clear()
        lik.gradient({"loc": np.arange(300) % n_groups / 100 + 0.5, "scale": 1.0})
        counts.append(len(calls) / n_groups)
    assert counts[1:] == [5, 5]  # the value, and two sides of two parameters


def test_a_parameter_for_each_row():
    rng = np.random.default_rng(0)
    loc, scale = rng.normal(size=100), rng.uniform(0.5, 2, 100)
    y, theta = rng.normal(loc, scale), {"loc": loc, "scale": scale}
    lik, z = npsml.NPSML(NORMAL, y), (y - loc) / scale
    np.testing.assert_allclose(lik.pointwise(theta), stats.norm.logpdf(y, loc, scale), atol=0.01)
    np.testing.assert_allclose(
        lik.gradient(theta), np.column_stack([z, z * z - 1]) / scale[:, None], atol=0.02
    )


def test_a_far_outlier_is_finite_pulls_the_right_way_and_is_named():
    y = Y.copy()
    y[-1] += 50 * 0.8
    lik = npsml.NPSML(AR1, y)
    assert -1400 < lik.pointwise(AR_TRUTH)[-1] < -500
    assert (lik.gradient(AR_TRUTH) - npsml.NPSML(AR1, y[:-1]).gradient(AR_TRUTH))[[0, 2]].min() > 0
    assert lik.report(AR_TRUTH).log_density.idxmin() == 299
    with pytest.warns(npsml.SimulationWarning, match="row 299 all but impossible"):
        npsml.fit(lik)


@given(st.floats(3, 1e6), st.floats(1.05, 3))
def test_the_density_keeps_falling_in_the_far_tail(y, factor):
    near, far = npsml.NPSML(NORMAL, [y, y * factor]).pointwise(STANDARD)
    assert -np.inf < far < near


@pytest.mark.parametrize("df", [1, 2])
@pytest.mark.parametrize("shared", [True, False])
def test_shocks_without_a_variance(df, shared):
    model = npsml.Transition(shifted, LOCATION_SCALE, [f"t({df})"], lags=0)
    y = stats.t.rvs(df, 1, 2, 400, random_state=0)
    result = npsml.fit(npsml.NPSML(model, y, covariates=None if shared else np.arange(400)))
    assert_matches_mle(result, lambda *theta: stats.t.logpdf(y, df, *theta), [1, 2])


def test_both_humps_survive():
    model = npsml.Transition(
        lambda theta, x, eps: math.copysign(theta.loc, eps[1]) + theta.scale * eps[0],
        LOCATION_SCALE,
        2,
        0,
    )
    y = np.linspace(-4.2, 4.2, 85)
    expected = (stats.norm.pdf(y, 3, 0.5) + stats.norm.pdf(y, -3, 0.5)) / 2
    found = np.exp(npsml.NPSML(model, y).pointwise({"loc": 3, "scale": 0.5}))
    humps = np.abs(y) > 1.8
    np.testing.assert_allclose(found[humps], expected[humps], rtol=0.02)
    assert found[np.abs(y) < 1].max() < 0.02 * found.max()


@pytest.mark.parametrize(
    ("step", "support", "law"),
    [
        (lambda theta, x, eps: -theta.a * math.log(eps[0]), (0, None), stats.expon(0, 2)),
        (
            lambda theta, x, eps: 1 + theta.a * math.log(eps[0]),
            (None, 1),
            stats.weibull_max(1, 1, 2),
        ),
        (lambda theta, x, eps: 1 + 3 * eps[0] ** theta.a, (1, 4), stats.beta(0.5, 1, 1, 3)),
    ],
)
def test_bounded_outcomes_have_no_boundary_bias(step, support, law):
    model = npsml.Transition(
        step, {"a": POSITIVE}, ["uniform"], 0, outcomes=npsml.Continuous(support)
    )
    y = law.ppf([0.001, 0.01, 0.5, 0.99, 0.999])
    np.testing.assert_allclose(npsml.NPSML(model, y).pointwise({"a": 2}), law.logpdf(y), atol=0.03)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_failed_draws_stay_in_the_denominator_and_are_reported(bad):
    model = npsml.Transition(
        lambda theta, x, eps: eps[0] if eps[1] > theta.p else bad,
        {"p": (0, 1)},
        ["normal", "uniform"],
        0,
    )
    y = np.linspace(-2, 2, 41)
    report = npsml.NPSML(model, y).report({"p": 0.3})
    np.testing.assert_allclose(report.log_density, stats.norm.logpdf(y) + math.log(0.7), atol=0.02)
    np.testing.assert_allclose(report.failed_share, 0.3, atol=0.002)


def test_when_every_draw_fails():
    model = npsml.Transition(lambda theta, x, eps: math.sqrt(theta.a - x[0]) + eps[0], {"a": REAL})
    lik = npsml.NPSML(model, [0.0, 1.0, 5.0, 2.0])
    assert lik({"a": 3}) == -np.inf
    with pytest.raises(ValueError, match=r"a=3\. Every draw fails.* row 3"):
        npsml.fit(lik, {"a": 3})


@pytest.mark.parametrize("bad", [np.nan, -np.inf, 1e30, 1e300])
def test_one_wild_draw_in_200_000_changes_nothing(bad):
    def simulate(theta, size, rng):
        return np.append(bad if theta.a else 0.0, rng.normal(size=size - 1))

    lik = npsml.NPSML(npsml.BlackBox(simulate, {"a": REAL}), np.linspace(-3, 3, 30), n_sim=200_000)
    np.testing.assert_allclose(lik.pointwise({"a": 1}), lik.pointwise({"a": 0}), atol=0.005)


@pytest.mark.parametrize("threshold", [1.645, 99.0])
@pytest.mark.parametrize("n_sim", [None, 256])
def test_tied_draws_point_to_discrete_outcomes(threshold, n_sim):
    model = npsml.Transition(
        opaque(lambda theta, x, eps: theta.a * max(eps[0] - threshold, 0.0)),
        {"a": POSITIVE},
        lags=0,
    )
    with pytest.warns(npsml.SimulationWarning, match=r"(95|100)% of the draws equal.*Discrete"):
        value = npsml.NPSML(model, [0.0, 0.0, 0.3], n_sim=n_sim)({"a": 1})
    if n_sim is None:
        expected = 2 * stats.norm.logcdf(threshold) + stats.norm.logpdf(threshold + 0.3)
        assert value == pytest.approx(expected)
    else:
        assert np.isfinite(value) if threshold < 99 else value == -np.inf


def correlated(theta, x, eps):
    return theta.a * x[1] + theta.scale * eps[0], theta.rho * eps[0] + math.sqrt(
        1 - theta.rho**2
    ) * eps[1]


PAIR = npsml.Transition(correlated, {"a": REAL, "scale": POSITIVE, "rho": (-1, 1)}, shocks=2)
PAIR_TRUTH = {"a": 0.5, "scale": 20.0, "rho": -0.8}


def pair_terms(y, a, scale, rho):
    first = stats.norm.logpdf(
        y[1:, 0], a * y[:-1, 1] + rho * scale * y[1:, 1], scale * np.sqrt(1 - rho**2)
    )
    return first + stats.norm.logpdf(y[1:, 1])


@pytest.mark.slow
def test_a_vector_observation_keeps_its_correlation():
    y = PAIR.simulate(PAIR_TRUTH, 200)
    assert_matches_mle(
        npsml.fit(npsml.NPSML(PAIR, y)),
        lambda *theta: pair_terms(y, *theta),
        PAIR_TRUTH,
        within=0.35,
        errors=0.2,
    )


def test_a_missing_column_is_marginalised():
    y = np.array([[1.0, 0.5], [3.0, -0.2], [np.nan, 0.7], [2.0, 0.1], [9.0, np.nan]])
    report = npsml.NPSML(PAIR, y).report(PAIR_TRUTH)
    expected = [
        pair_terms(y, **PAIR_TRUTH)[0],
        stats.norm.logpdf(0.7),
        stats.norm.logpdf(9, 0.05, 20),
    ]
    assert list(report.index) == [1, 2, 4]
    np.testing.assert_allclose(report.log_density, expected, atol=0.03)


def test_a_weighted_step_is_smooth_in_a_mixtures_share():
    def step(theta, x, eps):
        wide = eps[1] < 0.5
        return theta.scale * eps[0] * (4 if wide else 1), 2 * (theta.p if wide else 1 - theta.p)

    def terms(p, scale):
        return np.log(p * stats.norm.pdf(y, 0, 4 * scale) + (1 - p) * stats.norm.pdf(y, 0, scale))

    rng = np.random.default_rng(0)
    y = rng.normal(0, np.where(rng.random(500) < 0.2, 4, 1))
    model = npsml.Transition(
        step, {"p": (0, 1), "scale": POSITIVE}, ["normal", "uniform"], 0, weighted=True
    )
    assert_matches_mle(npsml.fit(npsml.NPSML(model, y)), terms, [0.2, 1])


def test_weights_count_only_in_proportion():
    """A weight of exp(a * eps), whose mean is not one, tilts a normal shock to the mean a."""
    model = npsml.Transition(
        lambda theta, x, eps: (theta.scale * eps[0], math.exp(theta.a * eps[0])),
        {"a": (-2, 2), "scale": POSITIVE},
        lags=0,
        weighted=True,
    )
    y = model.simulate({"a": 1.0, "scale": 2.0}, 300)
    result = npsml.fit(npsml.NPSML(model, y))
    assert_matches_mle(result, lambda a, scale: stats.norm.logpdf(y, a * scale, scale), [1, 2])


def test_the_grid_ends_without_losing_draws():
    model = npsml.Transition(
        lambda theta, x, eps: (theta.a * eps[0], eps[1]), {"a": POSITIVE}, 2, 0
    )
    y = np.column_stack([np.linspace(-6, 6, 200), np.linspace(0, 0.1, 200)])
    found = npsml.NPSML(model, y, bandwidth=[0.06, 0.5], n_sim=65536).pointwise({"a": 4})
    np.testing.assert_allclose(
        found, stats.norm.logpdf(y, 0, [4, 1.25**0.5]).sum(axis=1), atol=0.05
    )


def test_a_ten_sd_outlier_moves_the_fit_as_it_moves_the_exact_one():
    y = Y.copy()
    y[100] += 8
    with pytest.warns(npsml.SimulationWarning, match="row 100"):
        result = npsml.fit(npsml.NPSML(AR1, y))
    assert_matches_mle(result, lambda *theta: ar_terms(y, *theta), AR_TRUTH)


def test_a_black_box_from_scipy_matches_the_exact_fit():
    def simulate(theta, size, rng):
        return stats.gumbel_r.rvs(theta.loc, theta.scale, size, random_state=rng)

    model, y = npsml.BlackBox(simulate, LOCATION_SCALE), np.random.default_rng(0).gumbel(3, 2, 300)
    result = npsml.fit(npsml.NPSML(model, y))
    assert_matches_mle(
        result, lambda *theta: stats.gumbel_r.logpdf(y, *theta), [3, 2], within=0.3, errors=0.2
    )
    assert stats.kstest(model.simulate(STANDARD, 2000), "gumbel_r").pvalue > 0.001


def test_data_and_likelihood_never_share_shocks():
    model = npsml.BlackBox(lambda theta, size, rng: rng.normal(size=size), LOCATION_SCALE)
    y = model.simulate(STANDARD, 50, random_seed=3)
    assert npsml.NPSML(model, y, n_sim=50, bandwidth=1e-6, random_seed=3)(STANDARD) < -1e6
    assert np.isfinite(npsml.NPSML(NORMAL, y)(STANDARD))
