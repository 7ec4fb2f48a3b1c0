"""The options of ``NPSML``, checked once, and the kernel and shocks that they call for."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._checks import one_of, positive, warn, whole_number, within_memory
from .._data import Data
from .._models.base import Model
from .._models.diffusion import Diffusion
from .._models.shocks import SAMPLINGS, Sampler
from .._numerics.bridge import Bridge, bridge_terms
from .._numerics.fused import bridge_loop, euler_loop
from .._numerics.jit import frozen
from .._numerics.rows import Rows
from .._numerics.smoothing import Smoothed, smoothed_terms
from .bandwidths import default_draws, default_sets, fixed_bandwidths, local_smoother
from .engine import Engine

_MOST_SHOCKS = 5000  # for one draw across a gap in the data


@dataclass(frozen=True)
class Recipe:
    """How a likelihood is simulated. A ``bandwidth`` of None is the automatic one.

    ``sized`` settles the last three fields: the draws, the sets of shocks, and how many usual steps
    a diffusion's shocks must last.
    """

    model: Model
    seed: list[int]
    asked_n_sim: Any
    bandwidth: Any
    undersmooth: float
    kernel_order: int
    trim: float | None
    sampling: str
    fresh_shocks: bool
    n_sim: int = 0
    n_sets: int = 1
    reach: int = 1

    def __post_init__(self) -> None:
        one_of("sampling", self.sampling, SAMPLINGS)
        positive("undersmooth", self.undersmooth)
        if self.trim is not None:
            positive("trim", self.trim)
        order = self.kernel_order
        if order not in (2, 4, 6) or (order > 2 and self.bandwidth is None):
            raise ValueError(
                f"kernel_order={order!r} cannot be used. It is 2, 4 or 6, and above 2 it needs a "
                "fixed bandwidth: the default one removes the bias in another way."
            )

    @property
    def steered(self) -> bool:
        """Whether draws are steered to the observation, and so need no smoothing."""
        return isinstance(self.model, Diffusion) and self.model._regular and self.bandwidth is None

    @property
    def well_behaved(self) -> bool:
        """Whether the draws are even, and no mixture, so that the likelihood has no ripples."""
        even = not self.model._max_count if self.steered else self.model._n_shocks == 1
        return even and self.sampling == "sobol" and self.bandwidth is None and not self.trim

    @property
    def precise(self) -> bool:
        """Whether the simulation error is known to be negligible, staircases aside."""
        return self.well_behaved and (self.steered or self.asked_n_sim is None)

    @property
    def interpolable(self) -> bool:
        """Whether a row's draws are a smooth function of its two values alone."""
        model = self.model
        plain = isinstance(model, Diffusion) and model._plain and model._autonomous
        return plain and not self.fresh_shocks and self.kernel_order == 2

    def sized(self, rows: Rows, reach: int) -> Self:
        """Settle the draws for rows that share simulations in this way."""
        model, n_simulations = self.model, rows.starts.size - 1
        if self.asked_n_sim is not None:
            n_sim = whole_number("n_sim", self.asked_n_sim, 2)
        elif self.steered:
            least = 64 if self.sampling == "sobol" else 512
            n_sim = max(least, 256 * math.ceil(model._max_count / 6))
        else:
            n_sim = default_draws(model, self.sampling, rows.order.size, n_simulations)
        n_sets = len(rows.table) if self.fresh_shocks else 1
        if not self.fresh_shocks and self.bandwidth is None and not model._continuous_time:
            n_sets = default_sets(model, n_sim, n_simulations)
        shocks = (model._n_shocks or 0) * reach * (n_sets + 4)  # with the copies made on the way
        working = 3 * int(model._columns.offset[-1]) + 10
        remedy = "Use fewer draws" + (", or shared shocks." if self.fresh_shocks else ".")
        within_memory(f"n_sim={n_sim:,}", n_sim * (shocks + working), remedy)
        return replace(self, n_sim=n_sim, n_sets=n_sets, reach=reach)

    def sketch(self) -> Self:
        """Return a recipe on which to search for a start; perhaps this one."""
        if self.trim:  # far from the data every term is trimmed to 0, a false maximum
            return replace(self, trim=None, kernel_order=2)
        least = max(32, 5 * self.model._max_count) if self.steered else 256
        n_sim = min(max(self.n_sim // 8, least), 8192)
        cheaper = 2 * n_sim <= self.n_sim and self.bandwidth is None
        return replace(self, n_sim=n_sim) if cheaper else self

    def engine(self, data: Data) -> Engine:
        """Compile the model if need be, and make the shocks."""
        model, size = self.model, (self.n_sim, self.n_sets, self.reach)
        sampler = Sampler(self.sampling, np.random.default_rng(self.seed))
        dynamics = model._dynamics(data.usual_dt, bridge_loop if self.steered else euler_loop)
        step, owner = model._step(data.n_covariates, self.seed)
        in_python = any(block.handle for block in (step, dynamics.coefficients, dynamics.jump_size))
        if isinstance(model, Diffusion) and self.steered:
            draws = model._draws(sampler, *size, steered=True)
            return Engine(bridge_terms, Bridge(dynamics, draws), True, in_python)
        columns = model._columns
        smoother = local_smoother(model, self.n_sim, self.sampling, self.undersmooth)
        if self.bandwidth is not None:
            widths = self.undersmooth * fixed_bandwidths(self.bandwidth, model, data, self.n_sim)
            smoother = smoother._replace(fixed=frozen(widths), order=int(self.kernel_order))
            # The paper's kernel works on the data's own scale, bounded or not.
            columns = columns._replace(support=frozen([(-np.inf, np.inf)] * widths.size))
        draws = model._draws(sampler, *size)
        plan = Smoothed(step, model._weighted, dynamics, draws, columns, smoother)
        return Engine(smoothed_terms, plan, False, in_python, owner)


def find_reach(model: Model, data: Data, rows: Rows) -> int:
    """Return how many usual steps a diffusion's shocks must last, to cross the longest gap."""
    if not model._continuous_time:
        return 1
    spans = rows.given[:, -1] / data.usual_dt
    most = max(_MOST_SHOCKS // (model._n_shocks or 1), 1)
    if spans.max() > 2 * most:
        warn(
            f"The step into {data.frame.row(int(spans.argmax()))} is {spans.max():.0f} times the "
            f"usual one, but gets only {most} times the substeps, which may be too coarse. Split "
            "the series there with groups=."
        )
    return int(np.clip(spans.max() + 0.5, 1, most))
