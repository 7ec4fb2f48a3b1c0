"""Notice estimates that rest on the first row's covariates being held through the burn-in.

Nobody knows the covariates before the data. If the first row's are unusual, a persistent state that
they drive for hundreds of steps starts far from anywhere that it would really be.
"""

import numpy as np

from .._arrays import Floats
from .._criterion.core import Criterion
from .._criterion.protocols import Filter
from .errors import LARGE
from .secants import pulls

# A rough filter is run several times. Its runs' spread is about twice their mean's error.
_RUNS = 4
_PARTICLES = 4096
_CHANCE = 2.0  # times that spread


def describe_held_covariates(criterion: Criterion, theta: Floats, cov: Floats) -> str | None:
    """Say so if a burn-in with usual covariates would move an estimate."""
    known = np.diag(cov) > 0
    if not isinstance(criterion, Filter) or not known.any():
        return None
    other = criterion.with_usual_burn_in()
    if other is None:
        return None
    pairs = [(other, criterion)]
    if not criterion.is_smooth:
        pairs = [
            (other.unbiased(_PARTICLES, k), criterion.unbiased(_PARTICLES, k)) for k in range(_RUNS)
        ]
    runs = np.array(
        [
            (pulls(usual, theta, cov, known) - pulls(held, theta, cov, known)).sum(axis=0)
            for usual, held in pairs
        ]
    )
    shifts = np.abs(runs.mean(axis=0))
    limit = np.maximum(LARGE, _CHANCE * runs.std(axis=0))
    worst = int(np.argmax(shifts / limit))
    if shifts[worst] < limit[worst]:
        return None
    name = np.array(criterion.parameters.names)[known][worst]
    return (
        "The burn-in holds the covariates at the first row's, as if they had never changed. With "
        f"more usual ones, {name} would move by about {shifts[worst]:.2g} standard errors. Draw "
        "the start from the state's own law, with initial(theta, eps) and burn_in=0."
    )
