"""One budget for all that makes a fit differ from the exact one: draws, smoothing and time steps.

Each bias is measured by the Newton step toward the maximum of a finer criterion, and the noise by
other shocks. All are in standard errors, with one entry for each parameter that has one. A
last entry is for the level of a full log-likelihood, on which comparisons of models rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from .._arrays import Bools, Floats
from .._checks import silenced
from .._criterion.core import Criterion, holding, with_discontinuities
from .._criterion.inspection import is_rough, underlying
from .._criterion.protocols import REFINEMENT, Reseedable
from .._models.simulator import MOST_SUBSTEPS, ContinuousTime
from .._progress import shows_progress
from .._sieve.likelihood_search import FOR_FIT
from .._sieve.starts import top_near
from .errors import BUDGET, LARGE, LEVEL_NAME, LEVEL_UNIT, Errors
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
    from_simulation = np.append(np.diag(estimate.sim_cov), estimate.value_error**2)
    from_data = np.diag(estimate.cov) - np.nan_to_num(from_simulation[:-1])
    known = from_data > 0
    entries = np.append(known, source.description.n_observations is not None)
    entries[-1] &= not np.isnan(estimate.value_error)
    names = np.array([*estimate.parameters.names, LEVEL_NAME])[entries].tolist()
    units = np.sqrt(np.append(from_data, LEVEL_UNIT**2)[entries])
    noise = np.sqrt(from_simulation[entries]) / units
    if not names or np.isnan(noise).any():
        return Errors.none([])
    if not isinstance(source, Reseedable):
        return Errors.none(names)
    if is_rough(source):
        time_steps = _time_steps_of_rough(estimate, entries, units, noise)
        return Errors.none(names)._replace(noise=noise, time_steps=time_steps)

    inverse = np.where(known & known[:, None], estimate.quadratic.inverse_curvature, 0.0)

    def step(criterion: Criterion) -> Floats:
        other = holding(criterion, estimate.held())
        value, gradient, _ = other.linearise(estimate.theta[None], forward=True)
        if not np.isfinite(value):
            return np.full(units.size, np.nan)
        return np.asarray(np.append(inverse @ gradient, value)[entries] / units)

    offset = 0 * noise if estimate.sim_offset is None else estimate.sim_offset[entries] / units
    return _Gauge(source, step).errors(names, noise, offset)


def errors_by(source: Reseedable, names: list[str], step: Callable[[Criterion], Floats]) -> Errors:
    """Return the errors where there is no fit. ``step`` is as for a ``_Gauge``."""
    gauge = _Gauge(source, step)
    own, *others = (gauge.own_step(k) for k in range(1 if source.is_exact else _MOST_SETS))
    if not np.isfinite([own, *others]).all():
        return Errors.none([])
    if not others:
        return gauge.errors(names, 0 * own, 0 * own)
    return gauge.errors(names, np.std(others, axis=0, ddof=1), np.mean(others, axis=0) - own)


def _time_steps_of_rough(
    estimate: Estimate, entries: Bools, units: Floats, noise: Floats
) -> Floats:
    """Return the bias that another search shows, since a rough filter has no slope to go by."""
    finer = with_more_substeps(underlying(estimate.criterion))
    if finer is None:
        return 0 * noise
    theta, height, converged = top_near(
        holding(finer, estimate.held()), estimate.theta, estimate.cov, FOR_FIT
    )
    if not converged:
        return np.full(noise.size, np.inf)
    shifts = np.append(theta - estimate.theta, height - estimate.value)[entries] / units
    certain = np.sqrt(np.maximum(shifts**2 - 2 * (_CHANCE * noise) ** 2, 0.0))
    return np.asarray(certain / (1 - _LEFT_BY_TWICE_THE_STEPS))


@dataclass
class _Gauge:
    """Measures a source's errors. ``step(criterion)`` is Newton's, and then the level, in units."""

    source: Reseedable
    step: Callable[[Criterion], Floats]
    _own_steps: list[Floats] = field(default_factory=list)

    @property
    def _has_draws(self) -> bool:
        # Simulated paths add a known share to the data's noise, and the standard errors count it.
        return not self.source.is_exact and self.source.description.simulation_share is None

    def errors(self, names: list[str], noise: Floats, offset: Floats) -> Errors:
        """Return the errors, given the shocks' ``noise`` and the ``offset`` that its own made."""
        source = self.source
        errors = Errors.none(names)
        if self._has_draws:
            both = noise * math.sqrt(1 + 1 / REFINEMENT)
            smoothing = self._bias(source.sharpened(), source.bias_left, both, offset)
            errors = errors._replace(noise=noise, smoothing=smoothing, luck=np.abs(offset))
        if (finer := with_more_substeps(source)) is not None:
            time_steps = self._bias(finer, _LEFT_BY_TWICE_THE_STEPS, math.sqrt(2) * noise)
            errors = errors._replace(time_steps=time_steps)
        return errors

    def _bias(
        self, finer: Criterion, left: float, noise: Floats, offset: Floats | float = 0.0
    ) -> Floats:
        """Return the bias of which a finer criterion has only the share ``left``.

        ``noise`` is that of their difference. One with new shocks also undoes the ``offset`` that
        the source's own made, which is no bias.
        """
        steps = []
        for k in range(_MOST_SETS if self._has_draws else 1):
            step = self._step(finer, k) - self.own_step(k) - (0.0 if k else offset)
            if np.isfinite(step).all():
                steps.append(step)
            elif not steps:
                return np.full(noise.size, np.inf)
            size = np.abs(np.mean(steps, axis=0)) / (1 - left)
            # More substeps may have more noise, which only their own sets can show.
            spread = np.std(steps, axis=0, ddof=1) if len(steps) > 1 else 0.0
            doubt = _CHANCE * np.maximum(noise, spread) / math.sqrt(len(steps)) / (1 - left)
            certain: Floats = np.sqrt(np.maximum(size**2 - doubt**2, 0.0))
            # The level comes last. Its bias must not end the search for one in the estimates.
            is_shown = (certain > BUDGET) & (len(steps) > 1)
            if is_shown[:-1].any() or (is_shown | (size + doubt < LARGE)).all():
                break
        return certain

    def own_step(self, k: int) -> Floats:
        """Return the source's step with the k-th set of shocks, after all the earlier ones."""
        if k == len(self._own_steps):
            self._own_steps.append(self._step(self.source, k))
        return self._own_steps[k]

    def _step(self, criterion: Criterion, k: int) -> Floats:
        """Return the step with the k-th set of shocks, of which its own is the first."""
        other = cast(Reseedable, criterion).reseeded(k - 1) if k else criterion
        return self.step(with_discontinuities(other, self.source.discontinuous))


def with_more_substeps(criterion: Criterion, substeps: int | None = None) -> Criterion | None:
    """Return the criterion with so many substeps, if it has any.

    The default is one more than twice its own. Exactly twice as many would share their ends, and
    could miss a switch in time by just as much.
    """
    simulator = criterion.simulator
    if not isinstance(simulator, ContinuousTime) or simulator.substeps > MOST_SUBSTEPS:
        return None
    try:
        with silenced():
            finer = simulator.with_substeps(substeps or 2 * simulator.substeps + 1)
            return criterion.rebuilt(finer, criterion.data)
    except ValueError:  # they would not fit in memory
        return None
