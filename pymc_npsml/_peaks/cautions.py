"""Plain words for an exploration that fell short."""

import math

from .._running.tasks import describe_failures
from .exploration import Exploration
from .smoothing import enough_degree

_VERY_NOISY = 1.5  # the sd of a log-likelihood, from which a few lucky runs carry its mean
_TOLERABLE_ERROR = 0.3  # of the surface over the posterior; and of a variance, relative


def describe_exploration(exploration: Exploration) -> list[str]:
    """Return notes on a search for a peak that fell short."""
    notes = []
    if exploration.errors:
        n = len(exploration.design.values)
        failures = describe_failures(exploration.errors, n, "design points")
        notes.append(f"{failures} They count as having no likelihood.")
    effort = exploration.effort
    if effort.noise > _VERY_NOISY:
        notes.append(
            f"The filter's log-likelihood has a standard deviation of {effort.noise:.2g} with "
            f"{effort.particles:,} particles, which may bias the results. Pass a larger n_sim, or "
            "let the model's reports have more noise."
        )
    smoothing = exploration.smoothing
    if not exploration.is_settled:
        cause = "it does not settle on one peak"
    elif smoothing.degree < enough_degree(exploration.free.size):
        cause = "it has too few points to show a skewed peak"
    elif exploration.goal.bulk < math.inf and (error := smoothing.bulk_error()) > _TOLERABLE_ERROR:
        cause = f"its error over the posterior is {error:.2g}"
    elif (
        exploration.goal.bulk == math.inf
        and (error := exploration.summit.errors.variance) > _TOLERABLE_ERROR
    ):
        cause = f"its curvature, and so each variance, is uncertain by {error:.0%}"
    else:
        return notes
    remedy = (
        "The likelihood may have an edge, a curved ridge or several peaks. Reparametrise, or fix a "
        "parameter."
    )
    return [*notes, f"The surface fits badly: {cause}. {remedy}"]
