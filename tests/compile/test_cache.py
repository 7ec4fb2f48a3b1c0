"""The cache of compiled built-in models."""

import math

import numpy as np
import pytest

import pymc_npsml as npsml


def test_cached_built_ins_differ_by_their_arguments():
    for price in (0.8, 5.0):
        y = npsml.models.brock_hommes(price).simulate([1, 0], 2000)
        assert np.ptp(np.cumsum(y)) == pytest.approx(
            math.log((price + 0.5) / (price - 0.5)), rel=0.01
        )
