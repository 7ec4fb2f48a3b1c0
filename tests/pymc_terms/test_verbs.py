"""PyMC's own verbs: however data arrives, it means what it would in a new model."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model.fgraph import clone_model
from scipy import stats

import pymc_npsml as npsml

from ..common import AR1, NOISY, NORMAL, REAL, ar_data, assert_mean
from .common import MODES, posterior_of

Y = ar_data(60)
STEPS = np.random.default_rng(2).uniform(0.1, 0.5, 60)
UNITS = np.repeat([1, 2, 3], 20)
QUICK = {"mode": "FAST_COMPILE"}
LINE = npsml.Transition(lambda theta, x, eps: theta.mu * x[0] + eps[0], {"mu": REAL}, lags=0)
CIR = npsml.models.cir(substeps=40)  # or each data set would get its own
CONSTANTS = {
    AR1: {"rho": 0.6, "sigma": 0.8},
    NORMAL: {"scale": 1.0},
    NOISY: {"sigma": 1.0, "noise": 1.0},
    LINE: {},
    CIR: {"kappa": 0.5, "sigma": 1.0},
}


def build(simulator=AR1, wrap=lambda name, value: value, options=None, **inputs):
    with pm.Model() as model:
        inputs = {name: wrap(name, value) for name, value in ({"observed": Y} | inputs).items()}
        params = {next(iter(simulator.params)): pm.Uniform("a", 0, 1), **CONSTANTS[simulator]}
        npsml.SimulatedLikelihood("y", simulator, params, **inputs, **(options or {}))
    return model


def logp(model):
    return float(model.compile_logp(**QUICK)({"a_interval__": 0.3}))


def posterior(**moments):
    rng = np.random.default_rng(0)
    return posterior_of({name: rng.normal(*pair, (2, 200)) for name, pair in moments.items()})


def findings(idata, model):
    return npsml.diagnose(idata, model).checks.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "inputs"),
    [
        (CIR, {"observed": np.exp(Y), "dt": STEPS[:, None]}),
        (CIR, {"observed": np.exp(Y), "dt": 0.5}),
        (AR1, {"groups": np.c_[UNITS, np.arange(60) % 2]}),
        (AR1, {"groups": np.round(np.sin(np.arange(60)))}),
        (NOISY, {"groups": UNITS}),
        (LINE, {"covariates": STEPS}),
    ],
)
def test_any_input_may_be_data_now_or_later(simulator, inputs, monkeypatch):
    # Only data that cannot change may get fewer draws than its fit had.
    monkeypatch.setattr("pymc_npsml._pymc.likelihood.cheapest_alike", lambda own, _: own)
    inputs = {"observed": Y} | inputs
    model = build(simulator, pm.Data, **inputs)
    assert logp(model) == pytest.approx(logp(build(simulator, **inputs)), rel=1e-12)
    others = {name: 2 * v[10:] if np.ndim(v) else 2 * v for name, v in inputs.items()}
    pm.set_data(others, model)
    fresh = build(simulator, **others)
    assert logp(model) == pytest.approx(logp(fresh), rel=1e-12)
    idata = posterior(a=(0.5, 0.05))
    assert findings(idata, model) == findings(idata, fresh)


@pytest.mark.slow
@MODES
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("observed", np.where(UNITS == 2, np.inf, 1.0), "inf in row 20"),
        ("observed", np.where(UNITS == 2, -1.0, 1.0), "row 20.*strictly inside"),
        ("observed", np.exp(Y[:40]), "dt has 60 rows, but the data has 40"),
        ("dt", np.where(UNITS == 2, -1.0, 1.0), "dt has -1 in row 20"),
    ],
)
def test_bad_data_is_refused_even_by_a_function_that_is_compiled_already(
    mode, name, value, message
):
    model = build(CIR, pm.Data, observed=np.exp(Y), dt=STEPS)
    compiled = model.compile_logp(mode=mode)
    pm.set_data({name: value}, model)
    with pytest.raises(ValueError, match=message):
        compiled({"a_interval__": 0.0})
    with pytest.raises(ValueError, match=message):
        model.logp()


@pytest.mark.slow
def test_observe_changes_the_density_the_diagnosis_and_the_start_of_predictions():
    new = ar_data(60, seed=3) + 10
    idata = posterior(a=(0.5, 0.001))
    with pm.observe(build(), {"y": new}) as model:
        drawn = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
    assert_mean(drawn.posterior_predictive["y"].values[..., 1], 0.5 + 0.6 * new[0])
    assert logp(model) == pytest.approx(logp(build(observed=new)))
    assert findings(idata, model) == findings(idata, build(observed=new))


@pytest.mark.slow
def test_predictions_start_from_the_data_of_the_model_that_is_passed():
    new = ar_data(60, seed=3) + 10
    idata = posterior(a=(0.5, 0.001))
    first = build()
    second = pm.observe(first, {"y": new})
    options = {"progressbar": False, "random_seed": 0}
    drawn = pm.sample_posterior_predictive(idata, second, **options)
    assert_mean(drawn.posterior_predictive["y"].values[..., 1], 0.5 + 0.6 * new[0])
    with second:
        drawn = pm.sample_posterior_predictive(idata, first, **options)
    assert_mean(drawn.posterior_predictive["y"].values[..., 1], 0.5 + 0.6 * Y[0])
    prior = pm.sample_prior_predictive(5, second, random_seed=0)
    assert (prior.prior_predictive["y"].values[..., 0] == new[0]).all()


def test_observed_values_keep_the_first_datas_dates():
    dates = pd.date_range("2000", periods=62, freq="MS").delete([7, 30])
    model = pm.observe(build(observed=pd.Series(Y, dates)), {"y": 2 * Y})
    assert logp(model) == pytest.approx(logp(build(observed=pd.Series(2 * Y, dates))))


def test_a_posterior_of_other_data_gets_a_warning():
    model = build(AR1, pm.Data)
    step = pm.Metropolis(model=model, compile_kwargs={**QUICK})
    options = {"tune": 20, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(50, step=step, model=model, **options)
    npsml.forecast(idata, 1, model)
    pm.set_data({"observed": Y + 1}, model)
    with pytest.warns(npsml.SimulationWarning, match="changed since the posterior was sampled"):
        npsml.forecast(idata, 1, model)


@pytest.mark.parametrize("change", [clone_model, lambda model: pm.do(model, {"other": 0.0})])
def test_a_copied_or_nested_model_has_the_same_diagnosis(change):
    with pm.Model() as model:
        pm.Normal("other")
        params = {"mu": pm.Flat("mu"), "rho": 0.6, "sigma": 0.8}
        with pm.Model("inner") as inner:
            npsml.QuasiLikelihood("quasi", npsml.NPSML(AR1, Y), params)
            npsml.SimulatedLikelihood("y", AR1, params, observed=Y)
    idata = posterior(other=(0, 1), mu=(0.2, 0.1))
    assert findings(idata, change(model)) == findings(idata, inner) == findings(idata, model)


@pytest.mark.slow
def test_minibatches_give_the_whole_density_on_average():
    with pm.Model() as model:
        y, x = pm.Minibatch(Y, STEPS, batch_size=20)
        params = {"mu": pm.Flat("mu")}
        npsml.SimulatedLikelihood("y", LINE, params, observed=y, covariates=x, total_size=60)
    density = model.compile_logp(random_seed=0, **QUICK)
    values = [density({"mu": 1.0}) for _ in range(200)]
    assert_mean(values, stats.norm.logpdf(Y - STEPS).sum())
    assert "PIT uniformity" in npsml.diagnose(posterior(mu=(1, 0.4)), model).checks.index
    with pytest.raises(ValueError, match="not each other's past"):
        build(observed=pm.Minibatch(Y, batch_size=20))


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda name, value: value, pm.Data], ids=["arrays", "data"])
def test_loo_in_a_panel_of_short_units_is_the_exact_models(wrap):
    first, second = Y.reshape(30, 2).T
    with pm.Model() as exact:
        pm.Normal("y", pm.Uniform("a", 0, 1) + 0.6 * first, 0.8, observed=second)

    def loo(model):
        idata = posterior(a=(0.5, 0.1))
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
        return az.loo(idata).se

    assert loo(build(AR1, wrap, groups=np.arange(60) // 2)) == pytest.approx(loo(exact), rel=0.01)


@pytest.mark.slow
def test_a_compiled_panel_keeps_every_term_of_other_units():
    model = build(AR1, pm.Data, groups=np.arange(60) // 2)
    compiled = model.compile_logp()
    pm.set_data({"groups": np.arange(60) // 30}, model)
    expected = logp(build(groups=np.arange(60) // 30))
    assert compiled({"a_interval__": 0.3}) == pytest.approx(expected)


def test_a_batch_of_data_sets():
    with pm.Model():
        variable = npsml.SimulatedLikelihood("y", AR1, {"mu": 0.2} | CONSTANTS[AR1], observed=Y)
    batch = np.stack([Y, 2 * Y])
    expected = [npsml.NPSML(AR1, y)([0.2, 0.6, 0.8]) for y in batch]
    np.testing.assert_allclose(pm.logp(variable, batch).sum(axis=1).eval(), expected)


def test_one_row_or_one_category_has_a_posterior():
    probit = npsml.Transition(
        lambda theta, x, eps: theta.mu + eps[0], {"mu": REAL}, lags=0, outcomes=npsml.Threshold()
    )
    with pm.Model() as model:
        mu = pm.Flat("mu")
        npsml.SimulatedLikelihood("yes", probit, {"mu": mu}, observed=np.ones(12))
        npsml.SimulatedLikelihood("one", NORMAL, {"loc": mu, "scale": 1}, observed=[1.3])
    expected = 12 * stats.norm.logcdf(0.8) + stats.norm.logpdf(0.5)
    assert model.compile_logp(**QUICK)({"mu": 0.8}) == pytest.approx(expected, abs=0.02)
    with pytest.raises(ValueError, match="constant"):
        npsml.NPSML(probit, np.ones(12))


@pytest.mark.slow
@pytest.mark.parametrize(("n_sim", "is_faulted"), [(None, False), (16, True)])
def test_diagnose_faults_few_draws_only_if_the_user_chose_them(n_sim, is_faulted):
    vasicek = npsml.models.vasicek()
    y = vasicek.simulate([1.0, 0.8, 1.5], 60, dt=0.25, random_seed=0)
    with pm.Model() as model:
        params = {"mu": 1.0, "kappa": pm.HalfNormal("kappa"), "sigma": 1.5}
        npsml.SimulatedLikelihood("y", vasicek, params, observed=y, dt=0.25, n_sim=n_sim)
    found = npsml.diagnose(posterior(kappa=(0.8, 0.03)), model)
    assert "16.0 effective draws" in found.checks.message["reach"]
    assert ("draws" in found.problems) == is_faulted
