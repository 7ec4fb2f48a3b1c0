"""Fits that rest on what the state did before the first row."""

import math
import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_npsml as npsml
from pymc_npsml import draws
from pymc_npsml._criterion.public import core_of
from pymc_npsml._inference.burn_in import describe_held_covariates

from ..common import POSITIVE, REAL
from ..pymc_terms.common import posterior_of

TRUTH = {"phi": 0.95, "b": 0.3, "sigma": 0.25}
PARTS = (
    lambda theta, h, eps, x: theta.phi * h + theta.b * x[0] + theta.sigma * eps[0],
    lambda theta, h, eps: h + 0.5 * eps[1],
    {"phi": (-1, 1), "b": REAL, "sigma": POSITIVE},
)
HELD = npsml.StateSpace(*PARTS)
STATIONARY = npsml.StateSpace(
    *PARTS,
    initial=lambda t, eps: math.sqrt((t.b**2 + t.sigma**2) / (1 - t.phi**2)) * eps[0],
    burn_in=0,
)
pytestmark = pytest.mark.slow


def driven(first, n=300):
    x = np.random.default_rng(0).normal(size=n)
    x[0] = first
    return STATIONARY.simulate(TRUTH, n, covariates=x, random_seed=1), x


@pytest.mark.parametrize("method", ["grid", "particles"])
def test_another_rows_covariates_act_as_a_row_before_the_first_would(method):
    y, x = driven(2.0, 40)
    theta = np.array([list(TRUTH.values())])
    other = core_of(npsml.ParticleFilter(HELD, y, covariates=x, method=method)).with_usual_burn_in()
    usual = x[np.abs(x[:20] - x[:20].mean()).argmin()]
    longer = npsml.ParticleFilter(HELD, np.append(np.nan, y), covariates=np.append(usual, x))
    assert other.terms(theta).sum() == pytest.approx(longer(TRUTH), abs=0.02)


def test_an_unusual_first_covariate_is_reported_and_the_remedy_works():
    y, x = driven(2.0)
    with pytest.warns(npsml.SimulationWarning, match="burn-in holds the covariates"):
        held = npsml.fit(npsml.ParticleFilter(HELD, y, covariates=x))
    assert "burn-in" in npsml.diagnose(held).problems
    mended = npsml.fit(npsml.ParticleFilter(STATIONARY, y, covariates=x))
    assert not mended.notes
    assert (abs(mended.params - list(TRUTH.values())) < 4 * mended.std_errors).all()
    assert (abs(held.params - mended.params) > mended.std_errors).any()

    normal = held.to_arviz(200, 1).posterior
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the draws, which no sampler made
        params = {name: pm.Uniform(name, 0, 1) for name in TRUTH}
        npsml.SimulatedLikelihood("y", HELD, params, observed=y, covariates=x)
        idata = posterior_of({name: np.reshape(normal[name].values, (2, -1)) for name in TRUTH})
        assert "burn-in" in npsml.diagnose(idata).problems


@pytest.mark.parametrize("x", [np.linspace(0, 0.1, 300), np.ones(300)], ids=["trend", "constant"])
def test_covariates_that_were_much_the_same_before_get_no_note(x):
    y = HELD.simulate(TRUTH, 300, covariates=x, random_seed=2)
    assert not npsml.fit(npsml.ParticleFilter(HELD, y, covariates=x)).notes


def test_a_rough_filter_tells_its_start_from_its_noise():
    def note(y, x, seed=0):
        smooth = npsml.ParticleFilter(HELD, y, covariates=x)
        rough = npsml.ParticleFilter(HELD, y, covariates=x, method="bootstrap", random_seed=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the same finding
            result = npsml.fit(smooth)
        theta = result.params.to_numpy()[None]
        return describe_held_covariates(core_of(rough), theta, result.cov.to_numpy())

    assert note(*driven(2.0, 100))
    trend = np.linspace(0, 0.1, 100)
    y = HELD.simulate(TRUTH, 100, covariates=trend, random_seed=2)
    assert not any(note(y, trend, seed) for seed in range(3))


def test_an_epidemic_that_ends_in_its_burn_in_is_told_so():
    def spread(theta, state, eps):
        s, i, _ = state
        new = draws.binomial(eps[0], s, 1 - math.exp(-theta.beta * i / 50))
        return s - new, new, new

    model = npsml.StateSpace(
        spread,
        lambda theta, state, eps: (state[2], 0.7),
        {"beta": (0, 5)},
        initial=(48, 2, 0),
        shocks=["uniform"],
        outcomes=npsml.Family("binomial"),
    )
    with pytest.raises(ValueError, match="pass burn_in=0"):
        npsml.fit(npsml.ParticleFilter(model, np.array([0.0, 3, 6, 9, 4, 1])))
