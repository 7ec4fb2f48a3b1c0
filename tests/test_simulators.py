"""Users' functions: what is accepted, what is refused, and what ``simulate`` makes of them."""

import functools
import math
import pickle
import random

import numpy as np
import pytest
from scipy import special, stats

import pymc_npsml as npsml

from .common import (
    AR1,
    AR_PARAMS,
    AR_TRUTH,
    CIR_TRUTH,
    LOCATION_SCALE,
    NORMAL,
    POSITIVE,
    REAL,
    ar_data,
    ar_step,
    ar_terms,
    assert_matches_mle,
    assert_mean,
    shifted,
)

Y = ar_data(40)
STANDARD = {"loc": 0.0, "scale": 1.0}


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (lambda theta, x: 0.0, {}, r"step\(theta, x, eps\)"),
        (lambda theta, x, eps: None, {}, "must return a number"),
        (lambda theta, x, eps: np.ones((2, 2)), {}, "not a matrix"),
        (lambda theta, x, eps: (1.0, 2.0) if eps[0] > 0 else 1.0, {}, "same number of values"),
        (lambda theta, x, eps: theta.sigam, {}, "Did you mean 'sigma'"),
        (lambda theta, x, eps: theta.rh0 if x[0] > 99 else eps[0], {}, "theta.rh0"),
        (lambda theta, x, eps: theta["mu"], {}, "theta.name"),
        (lambda theta, x, eps: eps[2], {"shocks": 2}, r"eps\[2\].*shocks=3"),
        (lambda theta, x, eps: np.random.normal(), {}, "its own random numbers"),  # noqa: NPY002
        (lambda theta, x, eps: eps[0] + (random.random() < 1e-9), {}, "its own random numbers"),
        (lambda theta, x, eps: np.random.default_rng().normal(), {}, "its own random numbers"),
        (ar_step, {"weighted": True}, "and then a weight"),
        (ar_step, {"outcomes": npsml.Choice(3)}, "3 are needed"),
        (ar_step, {"outcomes": "discrete"}, "outcomes must be"),
        (ar_step, {"shocks": ["gamma"]}, "not a kind of shock"),
        (ar_step, {"lags": -1}, "lags must be"),
        (ar_step, {"outliers": npsml.Outliers(0.1)}, "finite bounds"),
        (ar_step, {"outliers": npsml.Outliers("mu", (0, 1))}, "is a share"),
    ],
)
def test_faulty_steps_are_refused_when_the_model_is_built(step, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        npsml.Transition(step, AR_PARAMS, **options)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"lambda": REAL}, "cannot name"),
        ({"a); import os #": REAL}, "cannot name"),
        ({"a": (1, 0)}, "lower end below"),
        ({"a": 1.0}, r"\(lower, upper\)"),
        (["a"], "must map"),
    ],
)
def test_faulty_parameters_are_refused(params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        npsml.Transition(lambda theta, x, eps: eps[0], params)


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (lambda theta, y: y, lambda theta, y, t: 1.0, r"drift\(theta, y, t\)"),
        (lambda theta, y, t: -y, lambda theta, y, t: theta.sigm, "Did you mean 'sigma'"),
        (lambda theta, y, t: (y[1], -y[0]), lambda theta, y, t: 1.0, "diffusion must return 2"),
        (lambda theta, y, t: (y[2], -y[0]), lambda theta, y, t: 1.0, "y of any length"),
    ],
)
def test_faulty_diffusions_are_refused(drift, diffusion, message):
    with pytest.raises((TypeError, ValueError), match=message):
        npsml.Diffusion(drift, diffusion, AR_PARAMS)


def test_a_missing_lag_or_covariate_is_named():
    model = npsml.Transition(lambda theta, x, eps: x[0] + x[1] + eps[0], AR_PARAMS)
    with pytest.raises(ValueError, match=r"needs 2 value\(s\) in x, but gets 1"):
        npsml.NPSML(model, Y)


def test_a_rare_read_past_the_shocks_raises():
    model = npsml.Transition(lambda theta, x, eps: eps[5 if x[0] > 50 else 0], AR_PARAMS)
    with pytest.raises(IndexError):
        npsml.NPSML(model, [0.0, 99.0, 1.0])(AR_TRUTH)


def helper(theta, lag):
    return theta.mu + theta.rho * lag


@pytest.mark.parametrize(
    "step",
    [
        lambda theta, x, eps: helper(theta, x[0]) + theta.sigma * eps[0],
        lambda theta, x, eps: theta.mu + (theta.rho * x + theta.sigma * eps).sum(),
        lambda theta, x, eps: theta.mu + theta.rho * x[0] + theta.sigma * ((x + eps)[0] - x[0]),
        lambda theta, x, eps: np.array(
            [helper(theta, x[0]) + np.exp(np.log(theta.sigma)) * eps[0]]
        ),
        lambda theta, x, eps: helper(theta, x[0]) + (theta.sigma**1.7) ** (1 / 1.7) * eps[0],
    ],
    ids=["helper", "arrays", "tuples would join", "exp and log", "powers"],
)
def test_ways_to_write_one_model_agree_without_a_warning(step):
    found = npsml.NPSML(npsml.Transition(step, AR_PARAMS), Y).pointwise(AR_TRUTH)
    np.testing.assert_allclose(found, npsml.NPSML(AR1, Y).pointwise(AR_TRUTH), rtol=1e-10)


@pytest.mark.parametrize(
    ("step", "cost"),
    [
        (
            lambda theta, x, eps: ar_step(theta, x, [special.ndtri(special.ndtr(eps[0]))]),
            "NumPy arrays",
        ),
        (lambda theta, x, eps: ar_step(theta, x, [special.cbrt(np.sum(eps) ** 3)]), "draw by draw"),
        (functools.partial(ar_step), "NumPy arrays"),
    ],
)
def test_what_numba_cannot_compile_runs_with_one_warning(step, cost):
    model = npsml.Transition(step, AR_PARAMS)
    with pytest.warns(
        npsml.SimulationWarning, match=f"numba cannot compile step .*{cost}"
    ) as caught:
        liks = [npsml.NPSML(model, Y) for _ in range(2)]
    values = [lik(AR_TRUTH) for lik in (*liks, pickle.loads(pickle.dumps(liks[0])))]
    assert len(caught) == 1
    np.testing.assert_allclose(values, npsml.NPSML(AR1, Y)(AR_TRUTH), rtol=1e-8)
    np.testing.assert_allclose(model.simulate(AR_TRUTH, 9), AR1.simulate(AR_TRUTH, 9))


def test_a_diffusion_in_python_equals_the_compiled_one():
    model = npsml.Diffusion(
        lambda theta, y, t: theta.kappa * (theta.mu - y),
        lambda theta, y, t: theta.sigma * special.cbrt(np.maximum(y, 0)) ** 1.5,
        npsml.models.cir().params,
    )
    y = npsml.models.cir().simulate(CIR_TRUTH, 20, dt=0.1)
    with pytest.warns(npsml.SimulationWarning, match="cbrt"):
        lik = npsml.NPSML(model, y, dt=0.1)
    assert lik(CIR_TRUTH) == pytest.approx(
        npsml.NPSML(npsml.models.cir(), y, dt=0.1)(CIR_TRUTH), rel=1e-10
    )


def test_closures_keep_the_values_they_had_when_the_model_was_built():
    def step(theta, x, eps):
        return ar_step(theta, x, (factor * eps[0],))

    factor = 1.0
    models = [npsml.Transition(step, AR_PARAMS)]
    factor = 2.0
    models.append(npsml.Transition(step, AR_PARAMS))
    for model, sigma in zip(models, (0.8, 1.6), strict=True):
        copy = pickle.loads(pickle.dumps(npsml.NPSML(model, Y)))
        np.testing.assert_allclose(
            copy.pointwise(AR_TRUTH), ar_terms(Y, 0.2, 0.6, sigma), atol=0.01
        )


def test_a_transition_simulates_its_own_law():
    y = AR1.simulate(AR_TRUTH, 4000, random_seed=1)
    assert y.shape == (4000,)
    assert stats.kstest((y[1:] - 0.2 - 0.6 * y[:-1]) / 0.8, "norm").pvalue > 0.001


def test_seeds_and_starts():
    np.testing.assert_array_equal(AR1.simulate(AR_TRUTH, 5), AR1.simulate(AR_TRUTH, 5))
    assert not np.array_equal(AR1.simulate(AR_TRUTH, 5, random_seed=1), AR1.simulate(AR_TRUTH, 5))
    panel = AR1.simulate(AR_TRUTH, 6, groups=list("ababab"), initial=7.0)
    assert list(panel == 7.0) == [True, True, False, False, False, False]
    with pytest.raises(ValueError, match="rho=2 is outside"):
        AR1.simulate(AR_TRUTH | {"rho": 2}, 5)


def test_cir_simulates_its_exact_transitions():
    y, dt = npsml.models.cir().simulate(CIR_TRUTH, 4000, dt=1 / 12, random_seed=1), 1 / 12
    c = 2 * 0.5 / (0.15**2 * -math.expm1(-0.5 * dt))
    ranks = stats.ncx2.cdf(
        2 * c * y[1:], 4 * 0.5 * 0.06 / 0.15**2, 2 * c * y[:-1] * math.exp(-0.5 * dt)
    )
    assert stats.kstest(ranks, "uniform").pvalue > 0.001
    assert (npsml.models.cir().simulate(CIR_TRUTH | {"sigma": 0.6}, 2000, dt=1) > 0).all()


def test_merton_simulates_its_moments():
    theta = {"mu": 0.1, "sigma": 0.5, "intensity": 0.8, "jump_mean": -0.4, "jump_sd": 0.7}
    returns = np.diff(npsml.models.merton().simulate(theta, 20_000, dt=2.0))
    assert_mean(returns, 2 * (0.1 - 0.8 * 0.4))
    assert_mean((returns - returns.mean()) ** 2, 2 * (0.25 + 0.8 * (0.16 + 0.49)))


@pytest.mark.parametrize(("kind", "law"), [("uniform", stats.uniform), ("t(3)", stats.t(3))])
def test_kinds_of_shock(kind, law):
    y = npsml.Transition(shifted, LOCATION_SCALE, [kind], lags=0).simulate(STANDARD, 3000)
    assert stats.kstest(y, law.cdf).pvalue > 0.001


def test_a_weighted_step_simulates_the_weighted_law():
    def tilted(theta, x, eps):
        return eps[0], math.exp(theta.loc * eps[0] - theta.loc**2 / 2)

    y = npsml.Transition(tilted, {"loc": REAL}, lags=0, weighted=True).simulate({"loc": 1.0}, 1000)
    assert stats.kstest(y, stats.norm(1).cdf).pvalue > 0.001


def test_a_path_that_fails_is_reported():
    model = npsml.Transition(lambda theta, x, eps: math.sqrt(x[0]) - theta.a, {"a": POSITIVE})
    with pytest.warns(npsml.SimulationWarning, match="first being row 2"):
        model.simulate({"a": 2.0}, 5, initial=1.0)


def test_a_black_box_from_scipy_matches_the_exact_fit():
    def simulate(theta, size, rng):
        return stats.gumbel_r.rvs(theta.loc, theta.scale, size, random_state=rng)

    model, y = npsml.BlackBox(simulate, LOCATION_SCALE), np.random.default_rng(0).gumbel(3, 2, 300)
    result = npsml.fit(npsml.NPSML(model, y))
    assert_matches_mle(
        result, lambda *theta: stats.gumbel_r.logpdf(y, *theta), [3, 2], within=0.3, errors=0.2
    )
    assert stats.kstest(model.simulate(STANDARD, 2000), "gumbel_r").pvalue > 0.001


def test_a_black_box_must_use_its_generator_and_return_its_rows():
    with pytest.raises(TypeError, match="in 37 rows"):
        npsml.BlackBox(lambda theta, size, rng: rng.normal(size=5), LOCATION_SCALE)
    model = npsml.BlackBox(lambda theta, size, rng: stats.norm.rvs(size=size), LOCATION_SCALE)
    with pytest.raises(ValueError, match="random_state=rng"):
        npsml.NPSML(model, Y)


def test_an_error_in_a_black_box_reaches_the_user():
    def simulate(theta, size, rng):
        return rng.normal(size=size) + {True: 0.0}[theta.loc < 10]

    with pytest.raises(KeyError):
        npsml.NPSML(npsml.BlackBox(simulate, LOCATION_SCALE), Y)({"loc": 11, "scale": 1})


def test_data_and_likelihood_never_share_shocks():
    model = npsml.BlackBox(lambda theta, size, rng: rng.normal(size=size), LOCATION_SCALE)
    y = model.simulate(STANDARD, 50, random_seed=3)
    assert npsml.NPSML(model, y, n_sim=50, bandwidth=1e-6, random_seed=3)(STANDARD) < -1e6
    assert np.isfinite(npsml.NPSML(NORMAL, y)(STANDARD))
