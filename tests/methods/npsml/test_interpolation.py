"""Interpolated terms give the answers of those that are simulated row by row."""

import numpy as np
import pytensor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_npsml as npsml
from benchmarks import exact
from pymc_npsml._criterion.public import core_of
from pymc_npsml._pymc.op import CriterionOp, own_table

from ...common import CIR_TRUTH, POSITIVE, cir_data
from ...pymc_terms.common import MODES, graph

THETA = np.array(list(CIR_TRUTH.values()))

BANDWIDTHS = pytest.mark.parametrize("bandwidth", ["auto", 0.0035])


def pair(model, y, **options):
    return [
        npsml.NPSML(model, y, dt=1 / 12, interpolate=choice, **options) for choice in (True, False)
    ]


@pytest.mark.slow
@BANDWIDTHS
@settings(max_examples=15)
@given(st.integers(0, 99), st.floats(0.3, 3), st.floats(0.1, 10), st.floats(0.3, 3))
def test_interpolated_terms_are_within_the_stated_error(bandwidth, seed, mu, kappa, sigma):
    y = cir_data(301, seed)
    y[40] = np.nan
    fast, plain = pair(npsml.models.cir(), y, bandwidth=bandwidth)
    theta = THETA * [mu, kappa, sigma]
    np.testing.assert_allclose(fast.pointwise(theta), plain.pointwise(theta), rtol=0, atol=1e-3)


def test_interpolation_is_used_and_leaves_the_fit_alone():
    fast, plain = pair(npsml.models.cir(), cir_data())
    assert 0 < abs(fast(THETA) - plain(THETA)) < 1e-3
    a, b = (npsml.fit(lik, CIR_TRUTH, n_shock_sets=0) for lik in (fast, plain))
    assert ((a.params - b.params).abs() < 0.02 * b.std_errors).all()


@pytest.mark.parametrize("support", [POSITIVE, (None, None)])
def test_most_of_a_long_series_is_interpolated_by_default_though_it_nears_zero(support):
    model = npsml.Diffusion(
        lambda theta, y, t: theta.kappa * (theta.mu - y),
        lambda theta, y, t: theta.sigma * max(y, 0.0) ** 0.5,
        dict.fromkeys(CIR_TRUTH, POSITIVE),
        support=support,
    )
    y = exact.sample_cir(20_000, 1 / 12, 0.06, 0.5, 0.2, seed=0)
    fast = npsml.NPSML(model, y, dt=1 / 12).pointwise([0.06, 0.5, 0.2])
    plain = pair(model, y)[1].pointwise([0.06, 0.5, 0.2])
    np.testing.assert_allclose(fast, plain, rtol=0, atol=1e-3)
    assert y.min() < 1e-3
    # Lower down, some draws reach zero, where the model has a kink.
    assert np.mean((fast != plain)[y[:-1] > 0.04]) > 0.95


@pytest.mark.parametrize("n", [301, 250_000])
def test_rounding_in_the_polynomials_does_not_reach_forward_differences(n):
    y = cir_data(n)
    forward, central = (
        core_of(npsml.NPSML(npsml.models.cir(), y, dt=1 / 12)).linearise(THETA[None], is_forward)
        for is_forward in (True, False)
    )
    errors = (forward.gradient - central.gradient) / np.linalg.norm(central.root, axis=0)
    assert np.abs(errors).max() < 1e-3  # standard errors


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda theta, y, t: theta.sigma * (2.0 if 5.0 < t < 5.1 else 1.0),
        lambda theta, y, t: theta.sigma * (2.0 if 0.05 < y < 0.051 else 1.0),
    ],
)
@BANDWIDTHS
@pytest.mark.filterwarnings("ignore:interpolate=True has no effect")
def test_a_model_that_is_rough_or_reads_the_time_is_not_interpolated(diffusion, bandwidth):
    fast, plain = pair(
        npsml.Diffusion(lambda theta, y, t: 0.0, diffusion, {"sigma": POSITIVE}),
        cir_data(),
        bandwidth=bandwidth,
    )
    np.testing.assert_allclose(fast.pointwise([0.03]), plain.pointwise([0.03]), atol=1e-9)


@pytest.mark.slow
@MODES
@BANDWIDTHS
def test_the_op_interpolates_alike(mode, bandwidth):
    fast = pair(npsml.models.cir(), cir_data(), bandwidth=bandwidth)[0]
    theta, *outputs = graph(fast)
    value, gradient = pytensor.function([theta], outputs, mode=mode)(THETA[None])
    assert value == pytest.approx(fast(THETA), rel=1e-13)
    np.testing.assert_allclose(gradient[0], fast.gradient(THETA), rtol=1e-9)


@MODES
def test_other_data_is_not_interpolated_with_the_old_weights(mode):
    fast = pair(npsml.models.cir(), cir_data())[0]
    other = pair(npsml.models.cir(), cir_data(seed=1))[1]
    table = pytensor.tensor.matrix()
    function = pytensor.function(
        [table], CriterionOp(core_of(fast), (True,) * 3)(THETA[None], table), mode=mode
    )
    np.testing.assert_allclose(
        function(own_table(core_of(other)))[1:], other.pointwise(THETA), rtol=1e-12
    )
