"""What a model predicts for the data that it was fitted to."""

import numpy as np

from .._criteria.base import Criterion
from .._numerics.jit import Floats
from .._numerics.rows import UNIT


def is_one_step(criterion: Criterion) -> bool:
    """Return whether each row can be drawn given the observed rows before it."""
    return not criterion.model._long_memory or criterion._n_likelihood_terms is not None


def predictive_draws(criterion: Criterion, theta: Floats, n: int, seed: int = 0) -> Floats:
    """Return ``(n, rows, columns)`` draws: one step ahead if the model allows, else whole paths.

    A row that has nothing to be conditioned on is NaN.
    """
    model, data, rng = criterion.model, criterion._observed, np.random.default_rng([seed, 7])
    d, past = len(model._outcomes), np.array(data.table)
    out = np.empty((n, len(past), d))
    if not is_one_step(criterion):
        order = past[:, UNIT].argsort(kind="stable")
        out[:, order] = model._copies(theta, past[order], data.usual_dt, n, rng).T
        return out
    for draw in out:
        table = past.copy()
        table[:, :d] = np.nan
        model._fill(theta, past, table, data.usual_dt, rng)
        draw[:] = table[:, :d]
    return out


def pit(criterion: Criterion, theta: Floats, n: int = 200) -> Floats:
    """Return each value's rank among its one-step draws, spread at random over (0, 1).

    If the model is right these are exactly uniform, for any number of draws and for discrete or
    censored outcomes too, and independent from row to row. They are NaN where there is no term.
    """
    draws = predictive_draws(criterion, theta, n)
    values = np.clip(criterion._observed.frame.values, *criterion.model._columns.limits.T)
    sound = np.isfinite(draws)
    below, equal = (sound & (draws < values)).sum(axis=0), (draws == values).sum(axis=0)
    spread = np.random.default_rng(1).random(values.shape)
    ranks = (below + spread * (equal + 1)) / (sound.sum(axis=0) + 1)
    return np.where(sound.any(axis=0) & ~np.isnan(values), ranks, np.nan)
