"""One budget for all that makes a fit differ from the exact one: draws, smoothing and time steps.

Each bias is measured by the Newton step toward the maximum of a finer criterion, and the noise by
other shocks. All are in standard errors, with one entry for each parameter that has one.
"""

import math
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from .._arrays import Bools, Floats
from .._checks import silenced
from .._criterion.core import Criterion, holding
from .._criterion.inspection import is_rough, underlying
from .._criterion.protocols import REFINEMENT, Reseedable
from .._models.simulator import MOST_SUBSTEPS, ContinuousTime
from .._peaks.exploration import FOR_FIT
from .._peaks.search import top_near
from .._progress import shows_progress
from .errors import BUDGET, LARGE, Errors
from .estimate import Estimate

_LEFT_BY_TWICE_THE_STEPS = 0.5  # of the bias
_CHANCE = 2.5  # times its own noise, which a measured bias may have without there being one
_MOST_SETS = 6  # of shocks, over which a bias that the noise might hide is averaged


@shows_progress("checking the draws and time steps")
def measure_errors(estimate: Estimate) -> Errors:
    """Return a fit's errors. Biases that cannot be told from the noise count as zero."""
    if estimate.errors is not None:
        return estimate.errors
    source = underlying(estimate.criterion)
    from_simulation = np.diag(estimate.sim_cov)
    from_data = np.diag(estimate.cov) - np.nan_to_num(from_simulation)
    known = from_data > 0
    names = np.array(estimate.parameters.names)[known].tolist()
    noise = np.sqrt(np.nan_to_num(from_simulation[known]) / from_data[known])
    nothing = np.zeros(noise.size)
    is_measured = not np.isnan(from_simulation[known]).any()
    if not isinstance(source, Reseedable) or not known.any() or not is_measured:
        return Errors(names, nothing, nothing, nothing)

    if is_rough(source):
        return Errors(names, noise, nothing, _time_steps_of_rough(estimate, known, noise))

    # Simulated paths add a known share to the data's noise, and the standard errors count it.
    has_draws = not source.is_exact and source.description.simulation_share is None
    errors = Errors(names, nothing, nothing, nothing)
    units = np.sqrt(from_data[known])
    n_sets = _MOST_SETS if has_draws else 1
    gauge = _Gauge(estimate, source, known, units, noise, n_sets)
    if has_draws:
        offset = nothing if estimate.sim_offset is None else estimate.sim_offset[known] / units
        finer_noise = noise / math.sqrt(REFINEMENT)
        smoothing = gauge.bias(source.sharpened(), source.bias_left, finer_noise, offset)
        errors = errors._replace(noise=noise, smoothing=smoothing, luck=np.abs(offset))
    if (finer := with_more_substeps(source)) is not None:
        errors = errors._replace(time_steps=gauge.bias(finer, _LEFT_BY_TWICE_THE_STEPS, noise))
    return errors


def _time_steps_of_rough(estimate: Estimate, known: Bools, noise: Floats) -> Floats:
    """Return the bias that another search shows, since a rough filter has no slope to go by."""
    finer = with_more_substeps(underlying(estimate.criterion))
    if finer is None:
        return 0 * noise
    theta, _, converged = top_near(
        holding(finer, estimate.held()), estimate.theta, estimate.cov, FOR_FIT
    )
    if not converged:
        return np.full(noise.size, np.inf)
    shifts = ((theta - estimate.theta) / estimate.std_errors)[known]
    certain = np.sqrt(np.maximum(shifts**2 - 2 * (_CHANCE * noise) ** 2, 0.0))
    return np.asarray(certain / (1 - _LEFT_BY_TWICE_THE_STEPS))


@dataclass
class _Gauge:
    """Measures the biases of the ``known`` estimates, whose errors from the data are ``units``."""

    estimate: Estimate
    source: Criterion
    known: Bools
    units: Floats
    noise: Floats
    n_sets: int
    _own_steps: list[Floats] = field(default_factory=list)

    def bias(
        self, finer: Criterion, left: float, finer_noise: Floats, offset: Floats | float = 0.0
    ) -> Floats:
        """Return the bias of which a finer criterion has only the share ``left``.

        One with new shocks also undoes the ``offset`` that the fit's own made, which is no bias.
        """
        steps = []
        for k in range(self.n_sets):
            if k == len(self._own_steps):
                self._own_steps.append(self._step(self.source, k))
            step = self._step(finer, k) - self._own_steps[k] - (0.0 if k else offset)
            if np.isfinite(step).all():
                steps.append(step)
            elif not steps:
                return np.full(self.noise.size, np.inf)
            size = np.abs(np.mean(steps, axis=0)) / (1 - left)
            doubt = _CHANCE * np.hypot(self.noise, finer_noise) / math.sqrt(len(steps)) / (1 - left)
            certain: Floats = np.sqrt(np.maximum(size**2 - doubt**2, 0.0))
            if certain.max() > BUDGET or (size + doubt).max() < LARGE:
                break
        return certain

    def _step(self, criterion: Criterion, k: int) -> Floats:
        """Return Newton's step with the k-th set of shocks, of which its own is the first."""
        estimate = self.estimate
        other = cast(Reseedable, criterion).reseeded(k - 1) if k else criterion
        other = holding(other, estimate.held())
        other.discontinuous = self.source.discontinuous
        value, gradient, _ = other.linearise(estimate.theta[None], forward=True)
        inverse = estimate.quadratic.inverse_curvature[np.ix_(self.known, self.known)]
        step: Floats = inverse @ gradient[self.known] / self.units
        return step if np.isfinite(value) else np.full(step.size, np.nan)


def with_more_substeps(criterion: Criterion, factor: int = 2) -> Criterion | None:
    """Return the criterion with this many times the substeps, if it has any."""
    simulator = criterion.simulator
    if not isinstance(simulator, ContinuousTime) or simulator.substeps > MOST_SUBSTEPS:
        return None
    try:
        with silenced():
            return criterion.rebuilt(
                simulator.with_substeps(factor * simulator.substeps), criterion.data
            )
    except ValueError:  # they would not fit in memory
        return None
