"""First passages, and edges that move, in a PyMC model."""

import math

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks import exact_passages as exact

from ..common import POSITIVE, REAL
from .common import MODES

DDM = npsml.models.ddm()
SUBJECT = np.arange(300) % 6
DELAYS = np.linspace(0.2, 0.45, 6)
Y = DDM.simulate({"v": 1.0, "a": 1.5, "z": 0.5, "t0": DELAYS[SUBJECT]}, SUBJECT.size)
SHIFTED = npsml.Transition(
    lambda theta, x, eps: theta.t0 + math.exp(theta.mu + 0.5 * eps[0]),
    {"t0": POSITIVE, "mu": REAL},
    lags=0,
)
SAMPLE = {
    "draws": 500,
    "tune": 500,
    "chains": 2,
    "cores": 1,
    "progressbar": False,
    "random_seed": 1,
}


def assert_grid_posterior(idata, name, grid, log_density):
    """Check means against a grid's, to four Monte Carlo errors."""
    means = special.softmax(log_density, axis=-1) @ grid
    found = az.summary(idata, var_names=[name], round_to="none").astype(float)
    assert (np.abs(found["mean"] - means) < 4 * found["mcse_mean"]).all(), found


def with_delays(t0):
    params = {"v": 1.0, "a": 1.5, "z": 0.5, "t0": t0}
    return npsml.SimulatedLikelihood("y", DDM, params, observed=Y)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_chains_that_start_outside_the_support_find_the_exact_posterior(sampler):
    with pm.Model():
        with_delays(pm.Uniform("t0", 0, 3, shape=6)[SUBJECT])
        idata = pm.sample(nuts_sampler=sampler, **SAMPLE)
    grid = np.linspace(0, 0.7, 701)
    terms = np.array([exact.wiener(Y, 1.0, 1.5, 0.5, t0) for t0 in grid])
    assert_grid_posterior(idata, "t0", grid, terms.reshape(grid.size, -1, 6).sum(axis=1).T)


@pytest.mark.slow
def test_chains_enter_in_their_first_tuning_steps():
    with pm.Model():
        params = {"v": pm.Normal("v"), "a": pm.LogNormal("a", 0.5, 0.5), "z": 0.5}
        params["t0"] = pm.HalfNormal("t0", 0.5, shape=6)[SUBJECT]
        npsml.SimulatedLikelihood("y", DDM, params, observed=Y)
        options = SAMPLE | {"draws": 10, "tune": 30, "chains": 6, "discard_tuned_samples": False}
        idata = pm.sample(nuts_sampler="pymc", compute_convergence_checks=False, **options)
    delays = idata.warmup_posterior["t0"].values
    is_inside = (delays[:, :, SUBJECT] < Y[:, 0]).all(axis=2)
    assert is_inside[:, -1].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "others", "y"),
    [
        (DDM, {"v": np.linspace(0, 1, 300), "a": 1.5, "z": 0.5}, Y),
        (SHIFTED, {"mu": np.linspace(-1, 0, 300)}, Y[:, 0]),
    ],
)
def test_outside_only_the_farthest_row_of_each_edge_pulls(model, others, y):
    def density(rows):
        with pm.Model() as context:
            params = {name: np.resize(value, 300)[rows] for name, value in others.items()}
            params["t0"] = pm.HalfFlat("t0", shape=6, default_transform=None)[SUBJECT[rows]]
            npsml.SimulatedLikelihood("y", model, params, observed=y[rows])
        return context.compile_logp(), context.compile_dlogp()

    fastest = 6 * Y[:, 0].reshape(-1, 6).argmin(axis=0) + np.arange(6)
    (logp, slopes), (_, few_slopes) = density(slice(None)), density(fastest)
    point = {"t0": 30 + np.arange(6.0)}  # so far out that a row's units do not matter
    np.testing.assert_allclose(slopes(point), few_slopes(point), rtol=0.05)
    assert (slopes(point) < 0).all()
    # A sampler without jitter starts with all edges equal, and must be able to part them.
    assert logp({"t0": 2 + 1e-6 * np.arange(6)}) > logp({"t0": np.full(6, 2.0)})


@pytest.mark.slow
def test_a_transitions_chains_that_start_outside_find_the_exact_posterior():
    y = SHIFTED.simulate([0.3, -1.0], 100)
    with pm.Model():
        params = {"t0": pm.Uniform("t0", 0, 3), "mu": -1.0}
        npsml.SimulatedLikelihood("y", SHIFTED, params, observed=y)
        idata = pm.sample(nuts_sampler="pymc", **SAMPLE)
    grid = np.linspace(0, 0.6, 1201)
    terms = stats.lognorm.logpdf(y, 0.5, grid[:, None], math.exp(-1))
    assert_grid_posterior(idata, "t0", grid, terms.sum(axis=1))


@pytest.mark.slow
@MODES
def test_inside_the_support_the_graph_has_the_exact_value_and_gradient(mode):
    with pm.Model() as model:
        with_delays(pm.Flat("t0", shape=6)[SUBJECT] + 0.1)
    point = {"t0": DELAYS - 0.1}
    terms = [exact.wiener(Y, 1.0, 1.5, 0.5, DELAYS[SUBJECT] + h) for h in (-1e-6, 0, 1e-6)]
    slopes = np.bincount(SUBJECT, terms[2] - terms[0]) / 2e-6
    assert model.compile_logp(mode=mode)(point) == pytest.approx(terms[1].sum())
    np.testing.assert_allclose(model.compile_dlogp(mode=mode)(point), slopes, 1e-5, 1e-4)
    assert np.exp(model.compile_logp(mode=mode)({"t0": DELAYS + 0.2}) / len(Y)) == 0


@pytest.mark.parametrize("prior", [lambda: 0.6, lambda: pm.Uniform("t0", 0.6, 1)])
def test_priors_that_leave_a_row_outside_are_an_error_that_names_it(prior):
    with pm.Model(), pytest.raises(ValueError, match=f"priors .* row {Y[:, 0].argmin()} lies out"):
        with_delays(prior())


@pytest.mark.slow
def test_loo_predictions_and_new_data_work_with_a_deadline():
    model = npsml.models.ddm(1.2)
    y = np.nan_to_num(model.simulate([1.0, 1.5, 0.5, 0.3], 300), nan=-1)  # which pm.Data refuses
    with pm.Model():
        params = {"v": pm.Normal("v"), "a": 1.5, "z": 0.5, "t0": 0.3}
        npsml.SimulatedLikelihood("y", model, params, observed=pm.Data("trials", y))
        idata = pm.sample(nuts_sampler="pymc", **SAMPLE | {"draws": 1000})
        assert npsml.diagnose(idata).ok
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.set_data({"trials": y[:100]})
        draws = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=1)
    drifts = idata.posterior["v"].values.ravel()
    late = np.array([exact.wiener_survival(0.9, v, 1.5, 0.5) for v in drifts])
    terms = np.array([exact.wiener(y, v, 1.5, 0.5, 0.3) for v in drifts])
    found = idata.log_likelihood["y"].values.reshape(terms.shape)
    np.testing.assert_allclose(
        found, np.where(y[:, 0] < 1.2, terms, np.log(late)[:, None]), atol=1e-4
    )
    assert np.max(az.loo(idata, pointwise=True).pareto_k) < 0.7
    is_late = np.isnan(draws.posterior_predictive["y"].values[..., 1])
    assert is_late.shape[-1] == 100
    assert abs(is_late.mean() - late.mean()) < 4 * math.sqrt(late.mean() / is_late.size)


@pytest.mark.slow
def test_a_chain_that_is_still_outside_is_a_problem():
    with pm.Model():
        with_delays(pm.Uniform("t0", 0, 3))
        step = pm.Metropolis(scaling=1e-6)
        idata = pm.sample(**SAMPLE | {"tune": 0, "draws": 100}, step=step)
        assert f"row {Y[:, 0].argmin()} lies outside" in npsml.diagnose(idata).problems["support"]
