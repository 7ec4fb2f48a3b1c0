"""Sieves, and surrogates of other criteria."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_npsml as npsml
from pymc_npsml._methods.surrogate import designs, regression
from pymc_npsml._models.parameters import Parameters
from pymc_npsml._numerics.sieve import evaluate_blend

from ..common import AR1, ar_data, ar_terms


@given(
    st.sampled_from(list(regression.BASES)), st.booleans(), st.integers(3, 7), st.integers(0, 99)
)
def test_every_sieve_reproduces_a_cubic_and_finds_its_top(basis, tensor, degree, seed):
    axes = designs.straight_axes(Parameters({"a": (1e3, 1e3 + 2), "b": (-1e-3, 1e-3)}))
    top = np.random.default_rng(seed).uniform(0.2, 0.8, 2)

    def height(points):
        u = designs.to_unit(axes, points) - top
        return -(u**2).sum(axis=1) + 0.5 * u[:, 0] ** 2 * u[:, 1]

    points, others = designs.sobol(axes, 128, 0), designs.sobol(axes, 16, 1)
    fitted = regression.regress(
        regression.SieveSpace(basis, tensor, degree), axes, points, height(points), np.ones(128)
    )
    coefficients = fitted.projection @ height(points)
    np.testing.assert_allclose(
        evaluate_blend(fitted.blend, coefficients, others), height(others), atol=1e-9
    )
    found = regression.SurfaceMaximiser(fitted.blend, points, *axes.T[:2])(coefficients)
    np.testing.assert_allclose(designs.to_unit(axes, found), top, atol=1e-4)


def test_a_surrogate_stands_for_a_likelihood():
    y = ar_data(100)
    lik = npsml.NPSML(AR1, y)
    result = npsml.fit(lik)
    surrogate = npsml.Surrogate(lik, result.conf_int(1e-5), n_points=100, progressbar=False)
    for z in np.random.default_rng(0).uniform(-2, 2, (10, 3)):
        theta = result.params + z * result.std_errors
        assert surrogate(theta) == pytest.approx(ar_terms(y, *theta).sum(), abs=0.05)
    other = npsml.fit(surrogate)
    np.testing.assert_allclose(other.std_errors, result.std_errors, rtol=0.03)
    assert other.aic == pytest.approx(result.aic, abs=0.05)
    assert other.sim_errors.notna().all()
