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


# A bent state has two modes, at which smooth particles have a bias of their own.
@pytest.mark.parametrize(("method", "bend"), [("grid", 0.0), ("grid", 0.3), ("particles", 0.0)])
def test_another_past_acts_as_rows_before_the_first_would(method, bend):
    def advance(t, h, eps, x):
        return 0.8 * h + bend * math.sin(h) + t.b * x[0] + x[1] + t.sigma * eps[0]

    parts = (advance, PARTS[1], {"b": REAL, "sigma": POSITIVE})
    model = npsml.StateSpace(*parts, burn_in=15)
    x = np.column_stack([np.random.default_rng(0).normal(size=40), np.linspace(0.1, 0.2, 40)])
    y = model.simulate([0.3, 0.4], 40, covariates=x)
    other = core_of(npsml.ParticleFilter(model, y, covariates=x, method=method)).with_other_past(0)
    past = x[other._rows.picks[15:0:-1] % 20]
    past[:, 1] = x[0, 1]  # a trend is held
    longer = npsml.ParticleFilter(
        npsml.StateSpace(*parts, burn_in=0),
        np.append(np.full(15, np.nan), y),
        covariates=np.vstack([past, x]),
    )
    tolerance = 1e-4 if method == "grid" else 0.02
    assert other.terms(np.array([[0.3, 0.4]])).sum() == pytest.approx(
        longer([0.3, 0.4]), abs=tolerance
    )


def after_a_past(truth, x, n=300):
    """Return the last rows of a series whose state met the earlier covariates too."""
    return HELD.simulate(truth, len(x), covariates=x, random_seed=3)[-n:], x[-n:]


def test_a_dummy_is_reported_although_the_first_row_has_its_usual_value():
    x = 1.0 * (np.random.default_rng(1).random(700) < 0.4)
    x[400] = 0.0
    y, x = after_a_past([0.95, 0.5, 0.25], x)
    with pytest.warns(npsml.SimulationWarning, match="burn-in holds the covariates"):
        npsml.fit(npsml.ParticleFilter(HELD, y, covariates=x))


@pytest.mark.parametrize("seed", range(4))
def test_a_start_that_pins_a_weak_effect_is_reported(seed):
    x = np.random.default_rng(seed).normal(size=700)
    x[400] = 2.5
    y, x = after_a_past([0.98, 0.06, 0.1], x)
    with pytest.warns(npsml.SimulationWarning, match="burn-in holds the covariates"):
        npsml.fit(npsml.ParticleFilter(HELD, y, covariates=x))


def test_a_state_that_soon_forgets_its_covariates_gets_no_note():
    y, x = after_a_past([0.3, 0.5, 0.5], np.random.default_rng(0).normal(size=700))
    assert not npsml.fit(npsml.ParticleFilter(HELD, y, covariates=x)).notes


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


@pytest.mark.parametrize(
    "x",
    [np.linspace(0, 10, 300), 1.0 * (np.arange(300) >= 8), np.ones(300)],
    ids=["trend", "step", "constant"],
)
def test_covariates_that_only_rise_get_no_note(x):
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
    y, x = after_a_past([0.3, 0.5, 0.5], np.random.default_rng(0).normal(size=500), 100)
    assert not any(note(y, x, seed) for seed in range(3))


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
