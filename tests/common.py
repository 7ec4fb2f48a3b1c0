"""Models, data and checks that several test files use."""

from pathlib import Path

import numpy as np
from scipy import special, stats

import pymc_npsml as npsml
from benchmarks import exact
from pymc_npsml._models.api import simulator_of

STORED = Path(__file__).parent / "stored"
REAL, POSITIVE = (None, None), (0, None)
LOCATION_SCALE = {"loc": REAL, "scale": POSITIVE}
AR_PARAMS = {"mu": REAL, "rho": (-1, 1), "sigma": POSITIVE}
AR_TRUTH = {"mu": 0.2, "rho": 0.6, "sigma": 0.8}
CIR_TRUTH = {"mu": 0.06, "kappa": 0.5, "sigma": 0.15}


def ar_step(theta, x, eps):
    return theta.mu + theta.rho * x[0] + theta.sigma * eps[0]


def shifted(theta, x, eps):
    return theta.loc + theta.scale * eps[0]


AR1 = npsml.Transition(ar_step, AR_PARAMS)
NORMAL = npsml.Transition(shifted, LOCATION_SCALE, lags=0)


NOISY = npsml.StateSpace(
    lambda theta, state, eps: theta.phi * state + theta.sigma * eps[0],
    lambda theta, state, eps: state + theta.noise * eps[1],
    {"phi": (-1, 1), "sigma": POSITIVE, "noise": POSITIVE},
)
NOISY_TRUTH = {"phi": 0.8, "sigma": 1.0, "noise": 1.0}


def ar_data(n=300, seed=0):
    y = np.random.default_rng(seed).normal(AR_TRUTH["mu"], AR_TRUTH["sigma"], n)
    for t in range(1, n):
        y[t] += AR_TRUTH["rho"] * y[t - 1]
    return y


def ar_terms(y, mu, rho, sigma):
    return stats.norm.logpdf(y[1:], mu + rho * y[:-1], sigma)


def cir_data(n=301, seed=0):
    return exact.sample_cir(n, 1 / 12, *CIR_TRUTH.values(), seed)


def assert_matches_mle(result, terms, start, within=0.1, errors=0.1):
    """Check estimates to ``within`` standard errors, and those to the relative ``errors``."""
    reference = exact.mle(terms, list(start.values()) if isinstance(start, dict) else start)
    assert result.converged
    misses = (result.params - reference.params) / reference.std_errors
    assert misses.abs().max() < within, misses
    np.testing.assert_allclose(result.std_errors, reference.std_errors, rtol=errors)


def assert_mean(values, expected, errors=4):
    """Check the mean of independent values to this many Monte Carlo standard errors."""
    assert abs(np.mean(values) - expected) < errors * stats.sem(np.ravel(values))


def paths(model, theta, data, n=4000, dt=None, covariates=None, groups=None):
    simulator = simulator_of(model)
    data = simulator.read(data, dt, covariates, groups)
    values = simulator.parameters.matrix(theta)
    return simulator.paths(values, np.array(data.table), data.usual_dt, n, np.random.default_rng(0))


def opaque(step):
    """Return a transition's step behind a loop of unknown length, which hides its graph."""

    def hidden(theta, x, eps):
        size = abs(eps[0])
        while size > 1e300:
            size /= 2
        return step(theta, x, eps)

    return hidden


def in_python(value):
    """Return a value as it is, by a library's function that is neither traced nor compiled."""
    return special.boxcox1p(np.asarray(value, "f8") * 0, 1) + value
