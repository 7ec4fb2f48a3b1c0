"""Outcomes whose law is known, against SciPy's."""

import math

import numpy as np
import pytest
from scipy import stats

import pymc_npsml as npsml

REAL = (None, None)
CASES = {
    "normal": ((1.0, 2.0), stats.norm(1, 2)),
    "student_t": ((3.5, 1.0, 2.0), stats.t(3.5, 1, 2)),
    "lognormal": ((0.3, 0.5), stats.lognorm(0.5, scale=math.exp(0.3))),
    "gamma": ((0.7, 3.0), stats.gamma(0.7, scale=1 / 3)),
    "poisson": ((2000.0,), stats.poisson(2000)),
    "binomial": ((12.0, 0.9), stats.binom(12, 0.9)),
    "negative_binomial": ((4.0, 1.5), stats.nbinom(1.5, 1.5 / 5.5)),
    "categorical": ((2.0, 5.0, 3.0), stats.rv_discrete(values=([0, 1, 2], [0.2, 0.5, 0.3]))),
}
STEPS = {
    1: lambda theta, x, eps: theta.a,
    2: lambda theta, x, eps: (theta.a, theta.b),
    3: lambda theta, x, eps: (theta.a, theta.b, theta.c),
}


def independent(family, n):
    params = dict.fromkeys("abc"[:n], REAL)
    return npsml.Transition(STEPS[n], params, lags=0, outcomes=family)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_named_family_has_scipys_density_and_draws(name):
    theta, exact = CASES[name]
    model = independent(npsml.Family(name), len(theta))
    y = model.simulate(theta, 1500, random_seed=1)
    log_density = exact.logpmf(y) if hasattr(exact, "pmf") and y[0] % 1 == 0 else exact.logpdf(y)
    np.testing.assert_allclose(npsml.NPSML(model, y).pointwise(theta), log_density, atol=1e-9)
    for level in (0.1, 0.5, 0.8):
        cut = exact.ppf(level)
        p = exact.cdf(cut)
        assert abs(np.mean(y <= cut) - p) <= 4 * math.sqrt(p * (1 - p) / y.size) + 1e-12


def test_a_negative_binomial_with_a_huge_alpha_is_poissons():
    y = np.arange(12.0)
    lik = npsml.NPSML(independent(npsml.Family("negative_binomial"), 2), y)
    np.testing.assert_allclose(lik.pointwise((4.0, 1e13)), stats.poisson.logpmf(y, 4), atol=1e-9)


def test_parameters_outside_the_law_give_no_density():
    lik = npsml.NPSML(independent(npsml.Family("binomial"), 2), [0, 3, 5])
    assert lik((5.0, 1.2)) == lik((4.0, 0.5)) == -math.inf
    np.testing.assert_allclose(lik.pointwise((5.0, 1.0)), [-math.inf, -math.inf, 0.0], atol=1e-9)


def test_the_simulators_shocks_are_integrated_out():
    model = npsml.Transition(
        lambda theta, x, eps: math.exp(theta.a + theta.b * eps[0]),
        {"a": REAL, "b": (0, None)},
        lags=0,
        outcomes=npsml.Family("poisson"),
    )
    y = model.simulate((1.0, 0.5), 200)
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    exact = np.log(stats.poisson.pmf(y[:, None], np.exp(1 + 0.5 * z)) @ weights / weights.sum())
    np.testing.assert_allclose(npsml.NPSML(model, y).pointwise((1.0, 0.5)), exact, atol=1e-3)


def test_a_users_own_family():
    exponential = npsml.Family(
        logpdf=lambda y, rate: math.log(rate) - rate * y,
        draw=lambda u, rate: -math.log(1 - u) / rate,
    )
    model = npsml.Transition(STEPS[1], {"a": (0, None)}, lags=0, outcomes=exponential)
    y = model.simulate({"a": 3.0}, 400)
    result = npsml.fit(npsml.NPSML(model, y))
    assert result.params["a"] == pytest.approx(1 / y.mean(), abs=0.01 * result.std_errors["a"])
    assert abs(result.params["a"] - 3) < 4 * result.std_errors["a"]


def test_outliers_mix_with_a_family():
    outliers = npsml.Outliers(0.1, (0, 49))
    family = npsml.Family("poisson")
    model = npsml.Transition(STEPS[1], {"a": REAL}, lags=0, outcomes=family, outliers=outliers)
    y = model.simulate((3.0,), 300)
    exact = np.log(0.9 * stats.poisson.pmf(y, 3) + 0.1 / 50)
    np.testing.assert_allclose(npsml.NPSML(model, y).pointwise((3.0,)), exact, atol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: npsml.Family("poison"), "Did you mean 'poisson'"),
        (lambda: npsml.Family(logpdf=math.log), "both logpdf"),
        (lambda: independent(npsml.Family("normal"), 1), "returns 1 value.*2 are needed"),
        (lambda: independent(npsml.Family(logpdf=lambda y: y, draw=abs), 1), "each parameter"),
        (lambda: npsml.NPSML(independent(npsml.Family("poisson"), 1), [1, 2.5]), "row 1.*whole"),
        (lambda: npsml.NPSML(independent(npsml.Family("gamma"), 2), [1, 0]), "row 1.*positive"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
