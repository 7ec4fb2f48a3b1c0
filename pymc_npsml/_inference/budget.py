"""One budget for all that makes a fit differ from the exact one: draws, smoothing and time steps.

Each bias is measured by the Newton step toward the maximum of a finer criterion, and the noise by
other shocks. All are in standard errors, with one entry for each parameter that has one.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._checks import silenced
from .._criterion.core import Criterion, holding
from .._criterion.inspection import underlying
from .._criterion.protocols import Reseedable
from .._models.simulator import MOST_SUBSTEPS, ContinuousTime
from .estimate import Estimate

BUDGET = 0.25
# The finer criterion has about half the error, so the step toward it is half the bias.
_STEP_TO_BIAS = 2.0
_CHANCE = 3.0  # times the noise, by which a criterion with other shocks may differ without a bias


class Errors(NamedTuple):
    """How far the ``names``' estimates are moved by chance, by smoothing and by time steps."""

    names: list[str]
    noise: Floats
    smoothing: Floats
    time_steps: Floats

    @property
    def from_draws(self) -> Floats:
        """The part that more draws would reduce."""
        return np.hypot(self.noise, self.smoothing)

    @property
    def total(self) -> Floats:
        """The root mean square error, if the two biases have the same sign."""
        return np.hypot(self.noise, self.smoothing + self.time_steps)

    @property
    def largest(self) -> float:
        """The total for the parameter that is moved most."""
        return float(self.total.max(initial=0.0))


def measure_errors(estimate: Estimate) -> Errors:
    """Return a fit's errors. Biases that cannot be told from the noise count as zero."""
    criterion = estimate.criterion
    source = underlying(criterion)
    from_simulation = np.diag(estimate.sim_cov)
    from_data = np.diag(estimate.cov) - np.nan_to_num(from_simulation)
    known = from_data > 0
    names = [
        name for name, is_known in zip(estimate.parameters.names, known, strict=True) if is_known
    ]
    noise = np.sqrt(np.nan_to_num(from_simulation[known]) / from_data[known])
    nothing = np.zeros(noise.size)
    is_measured = not np.isnan(from_simulation[known]).any()
    if not isinstance(source, Reseedable) or not known.any() or not is_measured:
        return Errors(names, nothing, nothing, nothing)

    def bias(finer: Criterion) -> Floats:
        finer = holding(finer, estimate.held())
        finer.discontinuous = source.discontinuous
        value, gradient, _ = finer.linearise(estimate.theta[None], forward=True)
        if not np.isfinite(value):
            return np.full(noise.size, np.inf)
        step = estimate.quadratic.inverse_curvature[np.ix_(known, known)] @ (gradient - own)[known]
        squares = step**2 / from_data[known] - (_CHANCE * noise) ** 2
        return np.asarray(_STEP_TO_BIAS * np.sqrt(np.maximum(squares, 0.0)))

    simulator = source.simulator
    has_steps = isinstance(simulator, ContinuousTime)
    # Simulated paths add a known share to the data's noise, and the standard errors count it.
    has_draws = not source.is_exact and source.description.simulation_share is None
    if not has_steps and not has_draws:
        return Errors(names, nothing, nothing, nothing)
    own = holding(source, estimate.held()).linearise(estimate.theta[None], forward=True).gradient
    finer = with_more_substeps(source)
    return Errors(
        names,
        noise if has_draws else nothing,
        bias(source.sharpened()) if has_draws else nothing,
        nothing if finer is None else bias(finer),
    )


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


def describe_errors(errors: Errors, remedies: tuple[str, str]) -> str:
    """Say how far an estimate is moved, and give the remedy for the draws or for the steps."""
    j = int(errors.total.argmax())
    is_steps = errors.time_steps[j] > errors.from_draws[j]
    if is_steps:
        cause = "The error of the Euler steps moves"
    elif errors.smoothing[j] > errors.noise[j]:
        cause = "Smoothing the draws moves"
    else:
        cause = "Another random_seed would move"
    size = f"about {errors.total[j]:.1f}" if errors.total[j] < np.inf else "many"
    is_counted = not is_steps and errors.smoothing[j] <= errors.noise[j]
    counted = "include" if is_counted else "do not include"
    return (
        f"{cause} {errors.names[j]} by {size} times its error from the data. The standard errors "
        f"{counted} that. {remedies[int(is_steps)]}"
    )
