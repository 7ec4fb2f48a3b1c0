"""First-passage models as a user would write them, and the same in PyDDM."""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import pymc_npsml as npsml

from .exact_passages import Array

REAL = (None, None)
POSITIVE = (0, None)


def between(
    drift: Callable[..., Any], bound: Callable[..., Any], params: dict[str, Any], **options: Any
) -> Any:
    """Return a decision from 0, between ``bound`` and its mirror image."""
    evidence = npsml.Diffusion(
        drift,
        lambda theta, y, t: 1.0,
        {"v": REAL, "b": POSITIVE, "t0": POSITIVE} | params,
        initial=0.0,
    )
    return evidence.first_passage(
        lambda theta, t: -bound(theta, t), bound, lambda theta: theta.t0, **options
    )


class Variant(NamedTuple):
    """A model, its true v, b, t0 and one more, and its leak and boundary given those."""

    model: Any
    truth: list[float]
    leak: Callable[..., float]
    bound: Callable[..., Any]


VARIANTS = {
    "a leak": Variant(
        between(lambda theta, y, t: theta.v - theta.k * y, lambda theta, t: theta.b, {"k": REAL}),
        [1.0, 0.8, 0.3, 1.5],
        lambda k: k,
        lambda t, b, k: b + 0 * t,
    ),
    "exponential collapse": Variant(
        between(
            lambda theta, y, t: theta.v,
            lambda theta, t: theta.b * math.exp(-theta.c * t),
            {"c": POSITIVE},
        ),
        [1.0, 1.5, 0.3, 0.7],
        lambda c: 0.0,
        lambda t, b, c: b * np.exp(-c * t),
    ),
    "linear collapse": Variant(
        between(
            lambda theta, y, t: theta.v, lambda theta, t: theta.b - theta.c * t, {"c": POSITIVE}
        ),
        [1.0, 1.3, 0.3, 0.5],
        lambda c: 0.0,
        lambda t, b, c: b - c * t,
    ),
}
ONE_BOUNDARY = npsml.Diffusion(
    lambda theta, y, t: theta.v,
    lambda theta, y, t: 1.0,
    {"v": REAL, "b": POSITIVE, "t0": POSITIVE},
    initial=0.0,
).first_passage(upper=lambda theta: theta.b, delay=lambda theta: theta.t0)


def in_pyddm(variant: Variant, data: Array, theta: Any, step: float) -> Callable[[], Array]:
    """Return a function that solves PyDDM's model on a grid, and gives the log densities."""
    import pyddm

    logging.getLogger("pyddm").setLevel(logging.ERROR)  # it warns of every coarse grid
    v, b, t0, other = theta
    leak = variant.leak(other)
    time, choice = data.T
    model = pyddm.gddm(
        drift=(lambda x: v - leak * x) if leak else v,
        bound=b if leak else lambda t: max(variant.bound(t, b, other), step),
        mixture_coef=0,
        dx=step,
        dt=step,
        T_dur=step * math.ceil((time.max() - t0) / step + 1),
    )

    def terms() -> Array:
        solution = model.solve()
        upper, lower = (
            np.interp(time - t0, solution.t_domain, solution.pdf(side))
            for side in ("correct", "error")
        )
        return np.log(np.where(choice == 1, upper, lower))

    return terms
