"""A method that the package lacks, written against the core interface alone."""

import math

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npsml as npsml
from pymc_npsml._criterion.core import Criterion, Description
from pymc_npsml._criterion.public import PublicCriterion
from pymc_npsml._models.api import simulator_of

from ..common import AR1, AR_TRUTH, ar_data, ar_terms, assert_matches_mle

Y = ar_data(120)


class GaussianMoments(Criterion):
    """Simulated pseudo-likelihood (Laroque and Salanié 1989).

    Each row gets the normal density with the mean and variance of its own one-step draws.
    """

    # If the draws are not normal, the curvature is not the estimates' precision.
    description = Description(
        "PseudoML", "pseudo-likelihood", covariances=("sandwich", "hac"), calibrated=False
    )

    def terms(self, theta):
        # Each row and the one before it become n_sim units, so that one call draws them all.
        n_sim = self.options["n_sim"]
        y = self.data.table[:, 0]
        pairs = np.column_stack([y[:-1], y[1:]]).repeat(n_sim, axis=0).ravel()
        table = self.data.table[:1].repeat(pairs.size, axis=0)
        table[:, 0] = pairs
        table[:, -1] = np.arange(pairs.size) // 2
        rng = np.random.default_rng(self.options["random_seed"])
        self.simulator.fill(theta, table, table, self.data.usual_dt, rng)
        draws = table[1::2, 0].reshape(-1, n_sim)
        with np.errstate(all="ignore"):
            terms = stats.norm.logpdf(y[1:], draws.mean(axis=1), draws.std(axis=1, ddof=1))
        return np.append(0.0, np.where(np.isnan(terms), -np.inf, terms))


class PseudoML(PublicCriterion):
    def __init__(self, model, data, n_sim=400, random_seed=0):
        simulator = simulator_of(model)
        options = {"n_sim": n_sim, "random_seed": random_seed}
        super().__init__(model, GaussianMoments(simulator, simulator.read(data), options))


@pytest.fixture(scope="module")
def result():
    return npsml.fit(PseudoML(AR1, Y))


def test_it_fits_without_a_start_and_has_its_standard_errors(result):
    # Each row's mean and sd are off by about 1 / sqrt(400) of its noise, so the estimates by 0.05
    # standard errors. The limits are four times that, and 10% in the errors.
    x = np.column_stack([np.ones(119), Y[:-1]])
    beta = np.linalg.lstsq(x, Y[1:])[0]
    scores = x * (Y[1:] - x @ beta)[:, None] @ np.linalg.inv(x.T @ x)
    whites_errors = np.linalg.norm(scores, axis=0)
    assert result.converged
    assert result.cov_method == "sandwich"
    assert (np.abs(result.params[:2] - beta) < 0.2 * whites_errors).all()
    np.testing.assert_allclose(result.std_errors[:2], whites_errors, rtol=0.1)
    assert "PseudoML fit of Transition" in result.summary()
    with pytest.raises(ValueError, match="would be wrong for this pseudo-likelihood"):
        npsml.fit(result.criterion, cov="hessian")


def test_its_exact_counterpart_agrees_with_the_hessian():
    class Exact(Criterion):
        description = Description("Exact", n_observations=119)

        def terms(self, theta):
            return np.append(0.0, np.nan_to_num(ar_terms(Y, *theta[0]), nan=-np.inf))

    simulator = simulator_of(AR1)
    with np.errstate(all="ignore"):
        found = npsml.fit(PublicCriterion(AR1, Exact(simulator, simulator.read(Y), {})))
    assert_matches_mle(found, lambda *theta: ar_terms(Y, *theta), AR_TRUTH, 0.01, 0.001)
    assert found.bic == pytest.approx(3 * math.log(119) - 2 * found.value)


def test_diagnose_passes_it_and_catches_a_wrong_model(result):
    diagnosis = npsml.diagnose(result)
    assert diagnosis.ok
    assert {"convergence", "gradient", "PIT uniformity"} <= set(diagnosis.checks.index)
    forgetful = npsml.fit(result.criterion, result.params, fixed={"rho": 0.0})
    assert "PIT independence" in npsml.diagnose(forgetful).problems


def test_it_can_be_refitted(result):
    held = npsml.fit(PseudoML(AR1, Y, n_sim=50), AR_TRUTH, fixed={"mu": 0.2, "rho": 0.6})
    resampled = held.bootstrap(20, progressbar=False)
    assert resampled.std_errors["sigma"] == pytest.approx(
        held.params["sigma"] / math.sqrt(2 * 119), rel=3.5 / math.sqrt(2 * 19)
    )


@pytest.mark.slow
def test_its_quasi_posterior_has_the_fits_centre_and_spread(result):
    held = result.params.drop("rho").to_dict()
    with pm.Model() as model:
        npsml.QuasiLikelihood("q", result.criterion, held | {"rho": pm.Flat("rho")})
    restricted = npsml.fit(result.criterion, result.params, fixed=held)
    estimate = restricted.params["rho"]
    error = restricted.std_errors["rho"]
    grid = estimate + error * np.linspace(-5, 5, 41)
    density = model.compile_logp()
    weights = special.softmax([density({"rho": rho}) for rho in grid])
    assert weights @ grid == pytest.approx(estimate, abs=0.01 * error)
    assert math.sqrt(weights @ (grid - estimate) ** 2) == pytest.approx(error, rel=0.01)
    assert model.compile_dlogp()({"rho": estimate + error})[0] == pytest.approx(
        -1 / error, rel=0.01
    )
