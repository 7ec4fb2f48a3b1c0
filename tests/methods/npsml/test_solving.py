"""Solving for a lone shock, by its graph and by a search, against closed forms."""

import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks import families
from pymc_npsml._criterion.public import core_of
from pymc_npsml._methods.npsml.kernels.shock_laws import ShockLaw, log_probability_between

from ...common import LOCATION_SCALE, NORMAL, POSITIVE, REAL, assert_matches_mle, opaque, shifted

BETWEEN = numba.njit(lambda law, low, high: log_probability_between(law, low, high))
LAWS = {"normal": stats.norm(), "t(1)": stats.t(1), "t(4.5)": stats.t(4.5)}
MODELS = {kind: npsml.Transition(shifted, LOCATION_SCALE, [kind], lags=0) for kind in LAWS}


@pytest.fixture(params=[lambda step: step, opaque], ids=["traced", "opaque"])
def pointwise(request):
    def terms(step, y, theta, shocks=1, **options):
        params = dict.fromkeys(theta, REAL)
        model = npsml.Transition(request.param(step), params, shocks, lags=0, **options)
        return npsml.NPSML(model, y).pointwise(theta)

    return terms


@given(st.sampled_from(list(LAWS)), st.floats(-3, 3), st.floats(-6, 6))
def test_the_density_is_exact_far_into_the_tails_and_in_any_unit(kind, loc, log_unit):
    z = np.array([-300, -50, -4, -0.4, 0, 0.3, 2, 9, 50])
    unit = 10**log_unit
    found = npsml.NPSML(MODELS[kind], unit * (loc + z)).pointwise([unit * loc, unit])
    np.testing.assert_allclose(found, LAWS[kind].logpdf(z) - math.log(unit), rtol=1e-9, atol=1e-9)


@given(st.floats(0.5, 200), st.floats(-40, 40), st.floats(1e-3, 30))
def test_students_intervals(df, low, width):
    law = ShockLaw(df, stats.t.logpdf(0, df))
    near, far = (low, low + width) if low > 0 else (-low - width, -low)
    expected = stats.t.sf(near, df) - stats.t.sf(far, df)
    found = BETWEEN(law, low, low + width)
    assert found == pytest.approx(math.log(expected), abs=1e-7)


@pytest.mark.parametrize(
    ("step", "kind", "law"),
    [
        (lambda t, x, e: math.exp(t.a * e[0]), "normal", stats.lognorm(0.8)),
        (lambda t, x, e: -t.a * math.log(e[0]), "uniform", stats.expon(0, 0.8)),
        (lambda t, x, e: (-math.log(1 - e[0])) ** (1 / t.a), "uniform", stats.weibull_min(0.8)),
    ],
    ids=["lognormal", "falling", "with a pole"],
)
def test_curved_models(pointwise, step, kind, law):
    y = np.append(law.ppf([1e-7, 0.01, 0.3, 0.9]), law.isf(1e-8))
    np.testing.assert_allclose(pointwise(step, y, {"a": 0.8}, [kind]), law.logpdf(y), atol=1e-4)


def test_a_bend_between_the_nodes_of_a_straight_line_is_seen(pointwise):
    def step(theta, x, eps):
        return theta.a + (eps[0] ** 3 / 0.3**2 if abs(eps[0]) < 0.3 else eps[0])

    z = np.array([-1.0, -0.2, 0.25, 0.35, 2.0])
    is_bent = np.abs(z) < 0.3
    y = np.where(is_bent, z**3 / 0.3**2, z)
    expected = stats.norm.logpdf(z) - np.log(np.where(is_bent, 3 * z**2 / 0.3**2, 1.0))
    # With a value of a for each row, each has a simulation of its own.
    found = pointwise(step, y + np.arange(5), {"a": np.arange(5.0)})
    np.testing.assert_allclose(found, expected, atol=1e-3)


@given(st.integers(2, 150), st.integers(1, 60), st.integers(1, 3))
def test_rows_that_share_lines_in_any_pattern_keep_their_own(n, n_levels, threads):
    rng = np.random.default_rng(n)
    loc = rng.integers(n_levels, size=n) * 1.0
    z = rng.normal(size=n) * rng.choice([1, 8], n, p=[0.95, 0.05])  # some are beyond the nodes
    lik = npsml.NPSML(NORMAL, loc + (1 + loc) * z, threads=threads)
    found = lik.pointwise({"loc": loc, "scale": 1 + loc})
    np.testing.assert_allclose(found, stats.norm.logpdf(z) - np.log1p(loc), rtol=1e-9)


def test_a_value_that_no_shock_gives_has_no_density_and_points_the_way_back():
    # Only a positive shape gives this law a lower edge.
    model = npsml.Transition(
        lambda t, x, e: t.loc + math.expm1(t.shape * e[0]) / t.shape,
        {"loc": (None, None), "shape": (-2, 1)},
        lags=0,
    )
    lik = npsml.NPSML(model, [-1.5, 0.7, 1.0])
    assert np.exp(lik.pointwise([0.6, 0.5])[0]) == 0
    for_sampler = core_of(lik).with_walls()
    assert for_sampler.linearise(np.array([[0.6, 0.5]])).gradient[0] < 0


@pytest.mark.parametrize("kind", LAWS)
def test_categories_and_censoring(pointwise, kind):
    law = LAWS[kind]
    theta = {"loc": 0.3, "scale": 0.1}
    found = pointwise(shifted, [0, 1, 2], theta, [kind], outcomes=npsml.Threshold((0.0, 1.5)))
    expected = [law.cdf(-3), law.cdf(12) - law.cdf(-3), law.sf(12)]
    np.testing.assert_allclose(found, np.log(expected), atol=1e-7)
    outcome = npsml.Continuous(censored=(0, 1.5))
    found = pointwise(shifted, [0, 0.5, 2], theta, [kind], outcomes=outcome)
    np.testing.assert_allclose(
        found, np.log([expected[0], 10 * law.pdf(2), expected[2]]), atol=1e-7
    )


@pytest.mark.parametrize("rate", [0.3, 20.0, 200.0])
def test_counts_have_their_exact_probabilities_and_slopes(rate):
    y = np.unique(stats.poisson.ppf([1e-6, 0.01, 0.5, 0.9, 1 - 1e-6], rate))
    lik = npsml.NPSML(families.COUNTS, np.append(0, y))
    np.testing.assert_allclose(lik.pointwise([rate, 0]), stats.poisson.logpmf(y, rate), atol=1e-6)
    assert lik.gradient([rate, 0])[0] == pytest.approx((y / rate - 1).sum(), abs=1e-3)


def test_a_value_between_two_counts_is_impossible():
    assert npsml.NPSML(families.COUNTS, [1, 2, 2.5])([2, 0]) == -math.inf


def test_large_counts_fit_from_no_start():
    def step(theta, x, eps):
        mean = theta.base + theta.carry * x[0]
        return np.rint(mean + math.sqrt(mean) * eps[0])

    def terms(base, carry):
        mean = base + carry * y[:-1]
        return np.log(
            np.diff(stats.norm.cdf(np.add.outer([-0.5, 0.5], y[1:]), mean, mean**0.5), axis=0)[0]
        )

    model = npsml.Transition(step, {"base": POSITIVE, "carry": (0, 1)}, outcomes=npsml.Discrete())
    y = model.simulate([250, 0.5], 250)
    assert_matches_mle(npsml.fit(npsml.NPSML(model, y)), terms, [250, 0.5], within=0.02)


def test_an_atom_that_was_not_declared_has_its_probability():
    model = npsml.Transition(lambda t, x, eps: max(0.0, t.mu + eps[0]), {"mu": REAL}, lags=0)
    y = model.simulate([-1.6], 400)
    result = npsml.fit(npsml.NPSML(model, y))

    def terms(mu):
        return np.where(y == 0, special.log_ndtr(-mu), stats.norm.logpdf(y - mu))

    assert_matches_mle(result, terms, [-1.6], within=0.02)


def test_failed_draws_have_no_density_and_are_counted():
    model = npsml.Transition(lambda theta, x, eps: math.sqrt(theta.a + eps[0]), {"a": REAL}, lags=0)
    y = np.array([0.4, 1.0, 2.0])
    report = npsml.NPSML(model, y).report([1.0])
    expected = stats.norm.logpdf(y**2 - 1) + np.log(2 * y)
    np.testing.assert_allclose(report.log_density, expected, atol=1e-3)
    np.testing.assert_allclose(report.failed_share, special.ndtr(-1), atol=1 / 4096)  # its draws


@pytest.mark.slow
def test_a_fold_that_no_formula_undoes_gets_a_kernel_or_a_note():
    square = npsml.Transition(lambda t, x, e: t.a * e[0] * (2 + e[0]), {"a": POSITIVE}, lags=0)
    y = square.simulate([1.0], 50)
    lik = npsml.NPSML(square, y)
    assert lik([1.0]) == npsml.NPSML(square, y, n_sim=lik.n_sim)([1.0])
    late = npsml.Transition(
        lambda t, x, eps: eps[0] + max(t.a - 5, 0.0) * eps[0] ** 2, {"a": POSITIVE}, lags=0
    )
    with pytest.warns(npsml.SimulationWarning) as caught:
        npsml.fit(npsml.NPSML(late, late.simulate([5.3], 200)), [5.3])
    assert any("both rises and falls" in str(warning.message) for warning in caught)


def test_a_fold_in_a_few_rows_gets_a_kernel():
    model = npsml.Transition(lambda t, x, e: t.a * (e[0] + x[0] * e[0] ** 2), {"a": REAL}, lags=0)
    y, x = np.linspace(-0.2, 2, 60), np.isin(np.arange(60), [1, 2, 3])
    lik = npsml.NPSML(model, y, covariates=x)
    assert lik([1.0]) == npsml.NPSML(model, y, covariates=x, n_sim=lik.n_sim)([1.0])


def test_rows_in_which_one_of_two_shocks_has_no_effect():
    model = npsml.Transition(lambda t, x, e: t.a * e[0] + x[0] * e[1], {"a": REAL}, 2, lags=0)
    y, x = np.linspace(0, 3, 60), np.linspace(2, 4, 60)
    x[7:10] = [0, 0.01, 0.003]
    found = npsml.NPSML(model, y, covariates=x).pointwise([1.0])
    np.testing.assert_allclose(found, stats.norm.logpdf(y, 0, np.hypot(1, x)), atol=0.05)


@pytest.mark.parametrize("sigma", [0.01, 0.5])
def test_a_count_with_a_random_rate(sigma):
    y = np.array([0, 3, 8, 18])  # the last has a probability of 1e-9, just within what is simulated
    z = np.linspace(-9, 9, 2001)[:, None]
    expected = (stats.poisson.pmf(y, np.exp(1 + sigma * z)) * stats.norm.pdf(z)).sum(axis=0) * 0.009
    found = npsml.NPSML(families.OVERDISPERSED, y).pointwise([1.0, sigma])
    np.testing.assert_allclose(found, np.log(expected), atol=0.02)


@pytest.mark.parametrize(
    ("step", "y", "law"),
    [
        (lambda t, x, e: -t.a * math.log(1 - e[0]), [0, 1e-14, 20, 24, 27, 100], stats.expon()),
        (lambda t, x, e: t.a * e[0], [0, 0.3, 1], stats.uniform()),
        (lambda t, x, e: t.a / e[0], [1, 5, 1e12], stats.pareto(1)),
    ],
    ids=["exponential", "uniform", "pareto"],
)
def test_a_uniforms_edges_and_far_tails(pointwise, step, y, law):
    found = pointwise(step, y, {"a": 1.0}, ["uniform"])
    np.testing.assert_allclose(found, law.logpdf(y), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("step", "y", "z", "slope"),
    [
        (lambda t, x, e: e[0] + 2 * abs(t.a) * (e[0] > 0), [-0.005, 2.005], [-0.005, 0.005], 1),
        (
            lambda t, x, e: e[0] * (1 + 2 * t.a * (e[0] > 0)),
            [-0.003, 0.003],
            [-0.003, 0.001],
            [1, 3],
        ),
        (lambda t, x, e: math.sqrt(t.a + e[0]), [0.01, 0.1], [-0.9999, -0.99], [50, 5]),
    ],
    ids=["gap", "kink", "singular"],
)
def test_a_slope_is_not_taken_across_a_break(pointwise, step, y, z, slope):
    expected = stats.norm.logpdf(z) - np.log(slope)
    np.testing.assert_allclose(pointwise(step, y, {"a": 1.0}), expected, atol=1e-3)


def test_milliseconds_fit_as_seconds_do():
    seconds = 0.3 + np.random.default_rng(0).lognormal(-1, 0.5, 300)
    right, found = (npsml.fit(npsml.NPSML(families.SHIFTED, k * seconds)) for k in (1, 1000))
    rescaled = found.params / [1000, 1, 1] - [0, math.log(1000), 0]
    assert (abs(rescaled - right.params) < 0.02 * right.std_errors).all()
