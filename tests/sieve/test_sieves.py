"""Which parameters get terms of a higher degree, where all of them would have too many."""

import numpy as np

from pymc_npsml._models.parameters import Parameters
from pymc_npsml._sieve import regions
from pymc_npsml._sieve.kernels.basis import expand
from pymc_npsml._sieve.likelihood_regression import Sieves


def test_the_parameters_of_a_ridge_and_one_near_its_bound_get_a_quartic():
    parameters = Parameters({f"p{j}": (0, None) if j == 3 else (None, None) for j in range(20)})
    points = np.random.default_rng(0).standard_normal((2000, 20))
    points[:, 3] = np.exp(0.3 * points[:, 3])
    points[:, 15] = 1e3 * (points[:, 7] + 0.2 * points[:, 15])
    sample = regions.Sample.of(points)
    poles = regions.place_poles(parameters, sample.median, 0.2)
    region = regions.make_region(parameters, poles, sample, 3.0)
    sieves = Sieves.of(region, 3.0, is_sparse=True)
    sieve = sieves.borne_by(sieves.enough_points)
    assert len(sieve.orders) == 231 + 10 + 15
    terms = expand(sieve, regions.to_places(region, points))
    z = regions.scale(poles, points)
    quartic = z[:, 3] ** 4 + z[:, 7] ** 2 * (z[:, 15] / 1e3) + z[:, 0] * z[:, 19]
    np.testing.assert_allclose(terms @ np.linalg.lstsq(terms, quartic)[0], quartic, atol=1e-8)
