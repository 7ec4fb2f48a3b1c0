"""Weights of moment conditions, as a root ``R`` of the weighting matrix ``R' R``."""

import numpy as np

from ..._arrays import Floats

_NEGLIGIBLE = 1e-8  # an eigenvalue of the conditions' correlations
_NEARLY_ALL = 0.9  # of the information, in every direction


def inverse_root(variance: Floats) -> Floats:
    """Return the root of the inverse of a variance, less the directions in which that is 0."""
    spread = np.sqrt(np.diag(variance))
    spread = np.where(spread > 0, spread, np.inf)
    values, vectors = np.linalg.eigh(variance / np.outer(spread, spread))
    kept = values > _NEGLIGIBLE
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T / spread)


def first_degree_if_enough(root: Floats, variance: Floats, jacobian: Floats) -> Floats:
    """Return weights for the first half of the conditions alone, if they hold nearly all there is.

    Conditions without information cost nothing in large samples, but add noise in small ones.
    """
    is_first = np.arange(len(variance)) < len(variance) // 2
    lean_root = inverse_root(variance * np.outer(is_first, is_first))
    # The squared singular values of this are the shares of the information that are kept.
    ratio = lean_root @ jacobian @ np.linalg.pinv(root @ jacobian)
    shares = np.linalg.svd(ratio, compute_uv=False) ** 2
    return lean_root if (shares > _NEARLY_ALL).sum() == jacobian.shape[1] else root


def optimal_combinations(root: Floats, jacobian: Floats) -> Floats:
    """Return weights that keep one combination of the conditions for each parameter (2.3.2)."""
    directions, _ = np.linalg.qr(root @ jacobian)
    return np.asarray(directions.T @ root)
