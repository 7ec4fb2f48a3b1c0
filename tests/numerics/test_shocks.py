"""Quasi-random shocks have the evenness and the moments that they promise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_npsml._models.shocks import ShockSampler
from pymc_npsml._numerics.sobol import unit_sobol


@pytest.mark.parametrize("p", [1, 7, 14, 54, 162, 511, 1112, 3668, 13426])
def test_points_with_few_digits_still_fill_every_cell(p):
    cells = np.floor(8 * unit_sobol(p, 8, 0, only_ranks=True))
    assert (np.arange(8) == np.sort(cells, axis=0).T).all()


@given(st.integers(1, 16), st.integers(24, 70), st.integers(0, 99))
def test_whitened_pairs_have_a_normals_first_three_moments(k, n_pairs, seed):
    sampler = ShockSampler("sobol", np.random.default_rng(seed), is_quick=True)
    z, weights = sampler.mirrored(k, 2 * n_pairs, whitened=k)
    np.testing.assert_allclose(z @ weights, 0, atol=1e-12)
    np.testing.assert_allclose(z * weights @ z.T, np.eye(k), atol=1e-12)
    np.testing.assert_allclose(np.einsum("an,bn,cn,n", z, z, z, weights), 0, atol=1e-12)


def test_whitening_leaves_the_draws_lengths_some_of_their_spread():
    z, _ = ShockSampler("sobol", np.random.default_rng(0)).mirrored(32, 64, whitened=32)
    assert np.var((z**2).sum(axis=0)) > 2 * 32 / 5  # a fifth of a chi-squared's
