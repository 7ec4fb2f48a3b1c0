"""Users' functions give the same answers whether they compile or fall back to Python."""

import functools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special

import pymc_npsml as npsml
from pymc_npsml._models import transition, trials

from ..common import AR1, AR_PARAMS, AR_TRUTH, CIR_TRUTH, ar_data, ar_step, ar_terms, in_python

Y = ar_data(40)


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
        lambda theta, x, eps: ar_step(theta, x, [special.ndtri(special.ndtr(eps[0]))]),
        functools.partial(lambda *given: ar_step(*given)),
        lambda theta, x, eps: helper(theta, x[0]) + (theta.sigma**1.7) ** (1 / 1.7) * eps[0],
    ],
    ids=["helper", "arrays", "tuples would join", "exp and log", "scipy", "partial", "powers"],
)
def test_ways_to_write_one_model_agree_without_a_warning(step):
    found = npsml.NPSML(npsml.Transition(step, AR_PARAMS), Y).pointwise(AR_TRUTH)
    np.testing.assert_allclose(found, npsml.NPSML(AR1, Y).pointwise(AR_TRUTH), rtol=1e-10)


@pytest.mark.parametrize(
    ("step", "cost"),
    [
        (lambda theta, x, eps: ar_step(theta, x, [in_python(eps[0])]), "NumPy arrays"),
        (lambda theta, x, eps: ar_step(theta, x, [in_python(np.sum(eps))]), "draw by draw"),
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
    np.testing.assert_allclose(values, npsml.NPSML(AR1, Y, n_sim=256)(AR_TRUTH), rtol=1e-8)
    np.testing.assert_allclose(model.simulate(AR_TRUTH, 9), AR1.simulate(AR_TRUTH, 9))


def test_a_diffusion_in_python_equals_the_compiled_one():
    model = npsml.Diffusion(
        lambda theta, y, t: theta.kappa * (theta.mu - y),
        lambda theta, y, t: theta.sigma * np.sqrt(in_python(np.maximum(y, 0))),
        npsml.models.cir().params,
    )
    y = npsml.models.cir().simulate(CIR_TRUTH, 20, dt=0.1)
    with pytest.warns(npsml.SimulationWarning, match="numba cannot compile"):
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


def test_threads_that_use_a_new_model_at_once_share_one_loop(monkeypatch):
    model = npsml.Transition(lambda theta, x, eps: theta.a + in_python(eps[0]), {"a": (0, 1)})
    y = ar_data(30)
    barrier = threading.Barrier(4, timeout=60)

    def compiled_together(*arguments):
        barrier.wait()
        return trials.compiled(*arguments)

    monkeypatch.setattr(transition, "compiled", compiled_together)
    warns = pytest.warns(npsml.SimulationWarning, match="numba cannot compile")
    with warns as caught, ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda _: npsml.NPSML(model, y)([0.5]), range(4)))
    assert values == [npsml.NPSML(model, y)([0.5])] * 4
    assert [warning.filename for warning in caught] == [__file__]
