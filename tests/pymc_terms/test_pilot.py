"""A sampler gets fewer draws only where the likelihood keeps its shape."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks import exact
from pymc_npsml._inference.result import estimate_of

from ..common import CIR_TRUTH, cir_data

CIR = npsml.models.cir()
Y = cir_data()
THETA = np.array(list(CIR_TRUTH.values()))


def build(observed=Y, dt=1 / 12, as_data=False, simulator=CIR, **options):
    with pm.Model() as model:
        params = {name: pm.Flat(name, initval=value) for name, value in CIR_TRUTH.items()}
        observed = pm.Data("rates", observed) if as_data else observed
        npsml.SimulatedLikelihood("y", simulator, params, observed=observed, dt=dt, **options)
    return model


def log_density(model):
    function = model.compile_logp()
    return lambda theta: float(function(dict(zip(CIR_TRUTH, theta, strict=True))))


@pytest.mark.slow
def test_a_short_series_gets_fewer_draws_and_the_exact_posterior():
    found = log_density(build())
    assert not math.isclose(found(THETA), npsml.NPSML(CIR, Y, dt=1 / 12)(THETA), rel_tol=1e-9)
    best = exact.mle(lambda *theta: exact.cir(Y, 1 / 12, *theta), THETA)
    proposal = stats.multivariate_t(best.params, np.diag(best.std_errors**2), df=5, seed=0)
    draws = proposal.rvs(2000)
    draws = draws[(draws > 0).all(axis=1)]
    log_ratios = stats.lognorm.logpdf(draws, 0.5, scale=THETA).sum(axis=1) - proposal.logpdf(draws)
    ours = special.softmax(log_ratios + [found(theta) for theta in draws])
    true = special.softmax(log_ratios + [exact.cir(Y, 1 / 12, *theta).sum() for theta in draws])
    sds = np.sqrt(true @ (draws - true @ draws) ** 2)
    assert np.abs((ours - true) @ draws / sds).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("options", "as_data"), [({"n_sim": 64}, False), ({}, True)])
def test_draws_that_the_user_chose_and_data_that_may_change_keep_their_number(options, as_data):
    found = log_density(build(as_data=as_data, **options))(THETA)
    assert math.isclose(found, npsml.NPSML(CIR, Y, dt=1 / 12, **options)(THETA), rel_tol=1e-9)


@pytest.mark.slow
def test_a_symbolic_value_and_a_parameter_that_is_data_get_the_full_draws():
    wanted = npsml.NPSML(CIR, Y, dt=1 / 12)(THETA)
    model = build()
    value = pt.vector()
    values = {model[name]: each for name, each in CIR_TRUTH.items()}
    assert math.isclose(pm.logp(model["y"], value).sum().eval({value: Y, **values}), wanted)
    with pm.Model() as model:
        params = {name: pm.Flat(name, initval=CIR_TRUTH[name]) for name in ("mu", "kappa")}
        params["sigma"] = pm.Data("sigma", CIR_TRUTH["sigma"])
        npsml.SimulatedLikelihood("y", CIR, params, observed=Y, dt=1 / 12)
    assert math.isclose(model.compile_logp()({"mu": THETA[0], "kappa": THETA[1]}), wanted)


@pytest.mark.slow
def test_other_data_gets_the_full_draws():
    other = cir_data(seed=1)
    with pm.Model() as model:  # pm.observe takes no initial values
        params = {name: pm.Uniform(name, 0, 1, default_transform=None) for name in CIR_TRUTH}
        npsml.SimulatedLikelihood("y", CIR, params, observed=Y, dt=1 / 12)
    found = log_density(pm.observe(model, {"y": other}))(THETA)
    assert math.isclose(found, npsml.NPSML(CIR, other, dt=1 / 12)(THETA), rel_tol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Another random_seed would move the log-likelihood")
def test_yearly_steps_have_no_draws_to_spare():
    y = exact.sample_cir(150, 1.0, *THETA, seed=0)
    euler = npsml.models.cir(substeps=40)  # whose guide is not as close as that on the root
    found = log_density(build(y, dt=1.0, simulator=euler))
    wanted = estimate_of(npsml.fit(npsml.NPSML(euler, y, dt=1.0))).searched
    theta = np.array(THETA)
    fall = wanted.terms(theta[None]).sum() - wanted.terms(1.1 * theta[None]).sum()
    assert math.isclose(found(theta) - found(1.1 * theta), fall, rel_tol=1e-7)
