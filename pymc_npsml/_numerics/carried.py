"""Finite differences in parameters that have one value a row, when a row acts on later terms.

Units are independent, so one pair of evaluations moves a set of rows in every unit. A parameter
that is constant within units therefore costs no more than a scalar. One that differs between all
rows costs a pair for each row of the longest unit.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import Floats, Ints
from .differences import DifferenceRule, differentiate


def carried_gradient(
    function: Callable[[Floats], Floats],
    theta: Floats,
    terms: Floats,
    rule: DifferenceRule,
    units: Floats,
    weights: Floats,
    ties: Sequence[Floats] | None,
) -> Floats:
    """Return the derivatives of ``weights @ function(theta)``, which gives these terms.

    With ``ties``, a unit's rows move together if they agree in ``theta`` and in each of those
    matrices, and share their derivative equally. That is all that the chain rule needs, if they are
    always equal.
    """
    _, first_rows, unit = np.unique(units, return_index=True, return_inverse=True)
    gradient = np.zeros(theta.shape)

    def by_unit(values: Floats) -> Floats:
        return np.bincount(unit, weights * values)

    def slopes(j: int, moved_rows: Ints) -> Floats:
        own = unit[moved_rows]
        typical = theta[first_rows]
        typical[own] = theta[moved_rows]

        def unit_sums(moved: Floats) -> Floats:
            changed = theta.copy()
            changed[moved_rows, j] = moved[own, j]
            return by_unit(function(changed))

        alone = rule._replace(wanted=np.arange(rule.wanted.size) == j)
        slopes = differentiate(unit_sums, typical, by_unit(terms), alone)
        return np.asarray(slopes[own, j] / np.bincount(own)[own])

    for j in np.flatnonzero(rule.wanted).tolist():
        keys = [np.arange(unit.size)] if ties is None else [each[:, j] for each in (theta, *ties)]
        turns = _rank_within(unit, keys)
        for turn in range(turns.max() + 1):
            moved_rows = np.flatnonzero(turns == turn)
            gradient[moved_rows, j] = slopes(j, moved_rows)
    return gradient


def _rank_within(unit: Ints, keys: Sequence[Floats | Ints]) -> Ints:
    """Number each unit's distinct keys from 0."""
    order = np.lexsort([*keys, unit])
    opens = np.diff(unit[order], prepend=-1) != 0
    is_new = opens | (np.diff(np.array(keys)[:, order], prepend=np.nan) != 0).any(axis=0)
    count = np.cumsum(is_new)
    ranks = np.empty_like(count)
    ranks[order] = count - count[opens][np.cumsum(opens) - 1]
    return ranks
