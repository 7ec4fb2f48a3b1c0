"""Tests that values are independent draws from the uniform distribution."""

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from .jit import Floats, Ints

_SHAPES = 4
_LAGS = 10


def departures(values: Floats) -> Floats:
    """Return the standardised departures in location, spread, skew and tails (Neyman 1937)."""
    terms = legendre.legvander(2 * np.asarray(values) - 1, _SHAPES)[:, 1:]
    return np.asarray(terms.sum(axis=0) * np.sqrt((2 * np.arange(1, _SHAPES + 1) + 1) / len(terms)))


def uniformity_pvalue(values: Floats) -> float:
    """Return the p-value of Neyman's smooth test, which unlike Kolmogorov's sees a wrong spread."""
    return float(special.chdtrc(_SHAPES, np.sum(departures(values) ** 2)))


def independence_pvalue(values: Floats, units: Ints) -> float:
    """Return the p-value of Ljung and Box's test within units, whose rows must be together."""
    u, lags = values - values.mean(), range(1, min(_LAGS, values.size // 5) + 1)
    products = [(u[k:] * u[:-k])[units[k:] == units[:-k]] for k in lags]
    squares = [p.sum() ** 2 / p.size / np.mean(u**2) ** 2 for p in products if p.size > 4]
    return float(special.chdtrc(len(squares), sum(squares))) if squares else 1.0
