"""The options of the one-step likelihood, checked once, and the number of draws that they imply."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._arrays import Floats
from ..._checks import one_of, positive, seed_for, warn, whole_number, within_memory
from ..._criterion.core import Options
from ..._criterion.options import is_auto, wants_enough_draws
from ..._data import Data
from ..._models.diffusion import DiffusionSimulator
from ..._models.shocks import SAMPLINGS
from ..._models.simulator import DEFAULT_SUBSTEPS, ContinuousTime, Default, Simulator
from ..._models.substeps import are_near_end
from .bandwidths import default_draws, default_sets
from .draws import count_shocks, max_jumps
from .kernels.rows import Rows
from .pivots import Solving

_MOST_SHOCKS = 5000  # for one draw across a gap in the data, which bounds the shocks' memory


# Guided draws have little variance, so few suffice. Independent ones need eight times Sobol's. With
# jumps the draws are shared among the counts, and each six counts get a batch.
_GUIDED_DRAWS = 64
_ROOT_DRAWS = 32  # whose guide is closer still
_INDEPENDENT_GUIDED_DRAWS = 512
# Near an end, a step has the exact law of a linear model and no proposal is close to it. So more
# substeps add noise sooner than they remove bias, and the budget begins with few.
_SUBSTEPS_NEAR_END = Default(2)
_MORE_NEAR_END = 4  # times the draws
_DRAWS_PER_BATCH = 256
_COUNTS_PER_BATCH = 6

# The coarse likelihood has a fraction of the draws, within limits, and is used only if it halves
# the work.
_COARSE_FRACTION = 8
_LEAST_COARSE_GUIDED = 32
_LEAST_COARSE_PER_COUNT = 5
_LEAST_COARSE_SMOOTHED = 256
_MOST_COARSE = 8192

# For the check of memory: sets of shocks that exist while they are made, and numbers for each draw.
_TEMPORARY_SETS = 4
_WORK_PER_RESULT = 3
_WORK_PER_DRAW = 10


@dataclass(frozen=True)
class Settings:
    """How a likelihood is simulated. A ``bandwidth`` of None is the automatic one.

    ``sized`` settles the draws, the sets of shocks, and how many usual steps a diffusion's shocks
    must last. The ``pivot`` is the shock that is solved for in place of a kernel, if any is.
    A diffusion's bridge runs on the root of the distance from the nearer of its ``quiet_ends``, if
    the data stays between them. Many rows may be ``near_end``.
    """

    simulator: Simulator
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
    longest_span: int = 1
    pivot: Solving | None = None
    quiet_ends: tuple[float, float] | None = None
    near_end: bool = False

    @classmethod
    def of(cls, simulator: Simulator, options: Options) -> Self:
        """Check the options of `NPSML`."""
        one_of("sampling", options["sampling"], SAMPLINGS)
        positive("undersmooth", options["undersmooth"])
        if options["trim"] is not None:
            positive("trim", options["trim"])
        automatic = options["bandwidth"] is None or is_auto(options["bandwidth"])
        order = options["kernel_order"]
        if order not in (2, 4, 6) or (order > 2 and automatic):
            raise ValueError(
                f"kernel_order={order!r} cannot be used. It is 2, 4 or 6, and above 2 it needs a "
                "fixed bandwidth: the default one removes the bias in another way."
            )
        return cls(
            simulator,
            seed=seed_for("likelihood", options["random_seed"]),
            asked_n_sim=None if wants_enough_draws(options) else options["n_sim"],
            bandwidth=None if automatic else copy.copy(options["bandwidth"]),
            undersmooth=options["undersmooth"],
            kernel_order=order,
            trim=options["trim"],
            sampling=options["sampling"],
            fresh_shocks=options["fresh_shocks"],
        )

    @property
    def guided(self) -> bool:
        """Whether draws are guided to the observation (see ``bridge``), and need no smoothing."""
        simulator = self.simulator
        has_density = isinstance(simulator, DiffusionSimulator) and simulator.full_rank
        return has_density and self.bandwidth is None

    @property
    def may_solve(self) -> bool:
        """Whether no option asks for a kernel, or for draws of a certain kind."""
        is_default = self.bandwidth is None and self.undersmooth == 1 and self.trim is None
        return is_default and self.sampling == "sobol" and not self.fresh_shocks

    @property
    def is_exact(self) -> bool:
        """Whether all shocks are solved for, so that there are no draws."""
        return self.pivot is not None and self.pivot.n_draws == 1

    @property
    def ripple_free(self) -> bool:
        """Whether the draws are even, and no mixture, so that the likelihood has no ripples."""
        even = not max_jumps(self.simulator) if self.guided else count_shocks(self.simulator) == 1
        if self.pivot is not None and self.pivot.shock is None:
            even = self.pivot.simple
        return even and self.sampling == "sobol" and self.bandwidth is None and not self.trim

    @property
    def can_spare_draws(self) -> bool:
        """Whether even a few draws give a smooth likelihood of about the right shape."""
        return self.guided and self.ripple_free

    @property
    def precise(self) -> bool:
        """Whether the simulation error is known to be negligible, discontinuities aside."""
        if self.pivot is not None and self.pivot.smooth:
            return True
        return self.ripple_free and (self.guided or self.is_exact or self.asked_n_sim is None)

    @property
    def interpolable(self) -> bool:
        """Whether a row's draws are a smooth function of its two values alone."""
        simulator = self.simulator
        if not isinstance(simulator, DiffusionSimulator):
            return False
        is_smooth = not (simulator.n_reflected or self.near_end)
        is_plain = simulator.is_scalar and simulator.autonomous and is_smooth
        return is_plain and not self.fresh_shocks and self.kernel_order == 2

    def with_ends(self, data: Data) -> Self:
        """Return the settings for a diffusion that may come near an end, and this data."""
        simulator = self.simulator
        if not (isinstance(simulator, DiffusionSimulator) and simulator.chooses_substeps):
            return self
        if self.guided and simulator.n_reflected:
            rows = data.sorted_table[:, : simulator.n_columns]
            lower, upper = simulator.observation.columns.support.T
            return self._at(simulator, np.minimum(rows - lower, upper - rows))
        values = data.sorted_table[:, 0]
        ends = simulator.quiet_ends
        distances = np.minimum(values - ends[0], ends[1] - values)
        if np.isinf(ends).all() or not self.guided or (distances <= 0).any():
            return self
        roots = np.sqrt(distances[~np.isnan(values)])
        return replace(self._at(simulator, roots[:, None]), quiet_ends=ends)

    def _at(self, simulator: DiffusionSimulator, distances: Floats) -> Self:
        """Return the settings for rows at these distances from an end."""
        is_near = are_near_end(distances)
        substeps = _SUBSTEPS_NEAR_END if is_near else DEFAULT_SUBSTEPS
        if isinstance(simulator.substeps, Default) and simulator.substeps != substeps:
            simulator = simulator.with_substeps(substeps)
        return replace(self, simulator=simulator, near_end=is_near)

    def sized(self, rows: Rows, longest_span: int) -> Self:
        """Settle the draws for rows that share simulations in this way."""
        n_sim = self._count_draws(rows)
        n_sets = self.count_sets(n_sim, rows, longest_span)
        shocks = (count_shocks(self.simulator) or 0) * longest_span * (n_sets + _TEMPORARY_SETS)
        work = _WORK_PER_RESULT * self.simulator.observation.n_results + _WORK_PER_DRAW
        remedy = "Use fewer draws, or shared shocks." if self.fresh_shocks else "Use fewer draws."
        within_memory(f"n_sim={n_sim:,}", n_sim * (shocks + work), remedy)
        return replace(self, n_sim=n_sim, n_sets=n_sets, longest_span=longest_span)

    def count_sets(self, n_sim: int, rows: Rows, longest_span: int) -> int:
        """Return among how many sets of shocks the rows are shared out."""
        if self.fresh_shocks:
            return len(rows.table)
        if self.bandwidth is not None:
            return 1
        may_differ = self.guided and not self.interpolable  # interpolation needs one set
        if isinstance(self.simulator, ContinuousTime) and not may_differ:
            return 1
        return default_sets(self.simulator, n_sim * longest_span, rows.starts.size - 1)

    def _count_draws(self, rows: Rows) -> int:
        if self.pivot is not None and not self.is_exact:
            return self.pivot.n_draws
        if self.asked_n_sim is not None:
            return whole_number("n_sim", self.asked_n_sim, 2)
        if not self.guided:
            return default_draws(
                self.simulator, self.sampling, rows.order.size, rows.starts.size - 1
            )
        least = _GUIDED_DRAWS if self.quiet_ends is None else _ROOT_DRAWS
        least *= _MORE_NEAR_END if self.near_end else 1
        least = least if self.sampling == "sobol" else _INDEPENDENT_GUIDED_DRAWS
        return max(
            least, _DRAWS_PER_BATCH * math.ceil(max_jumps(self.simulator) / _COUNTS_PER_BATCH)
        )

    def with_draws(self, n_sim: int) -> Self:
        """Return the settings with other draws; and of the shocks beside a pivot, in proportion."""
        pivot = self.pivot
        if pivot is not None and not self.is_exact:
            pivot = pivot._replace(n_draws=max(pivot.n_draws * n_sim // self.n_sim, 2))
        return replace(self, n_sim=n_sim, pivot=pivot)

    def coarse(self) -> Self:
        """Return the settings on which to search for a start; perhaps these."""
        if self.trim:  # far from the data every term is trimmed to 0, a false maximum
            return replace(self, trim=None, kernel_order=2)
        if self.pivot is not None:
            return self
        least = _LEAST_COARSE_SMOOTHED
        if self.guided:
            least = max(_LEAST_COARSE_GUIDED, _LEAST_COARSE_PER_COUNT * max_jumps(self.simulator))
        n_sim = min(max(self.n_sim // _COARSE_FRACTION, least), _MOST_COARSE)
        is_cheaper = 2 * n_sim <= self.n_sim and self.bandwidth is None
        return replace(self, n_sim=n_sim) if is_cheaper else self


def find_longest_span(simulator: Simulator, data: Data, rows: Rows) -> int:
    """Return how many usual steps a diffusion's shocks must last, to cross the longest gap."""
    if not isinstance(simulator, ContinuousTime):
        return 1
    spans = rows.given[:, -1] / data.usual_dt
    most = max(_MOST_SHOCKS // (count_shocks(simulator) or 1), 1)
    if spans.max() > 2 * most:
        warn(
            f"The step into {data.frame.row(int(spans.argmax()))} is {spans.max():.0f} times the "
            f"usual one, but gets only {most} times the substeps, which may be too coarse. Split "
            "the series there with groups=."
        )
    return int(np.clip(spans.max() + 0.5, 1, most))
