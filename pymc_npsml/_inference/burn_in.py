"""Notice estimates that rest on the first row's covariates being held through the burn-in.

Nobody knows the covariates before the data. If the first row's are unusual, a persistent state that
they drive for hundreds of steps starts far from anywhere that it would really be.
"""

import numpy as np
from scipy import stats

from .._arrays import Floats
from .._criterion.core import Criterion
from .._criterion.protocols import Filter
from .errors import LARGE
from .secants import pulls

_CHANCE = 3.0  # times a rough filter's noise


def describe_held_covariates(criterion: Criterion, theta: Floats, cov: Floats) -> str | None:
    """Say so if a burn-in with usual covariates would move an estimate."""
    known = np.diag(cov) > 0
    if not isinstance(criterion, Filter) or not known.any():
        return None
    other = criterion.with_usual_burn_in()
    if other is None:
        return None
    changes = pulls(other, theta, cov, known) - pulls(criterion, theta, cov, known)
    shifts = np.abs(changes.sum(axis=0))
    limit = np.full(shifts.size, LARGE)
    if not criterion.is_smooth:  # most rows have forgotten the start, and differ by noise alone
        noise = np.sqrt(len(changes)) * stats.median_abs_deviation(changes, scale="normal")
        limit = np.maximum(limit, _CHANCE * noise)
    worst = int(np.argmax(shifts / limit))
    if shifts[worst] < limit[worst]:
        return None
    name = np.array(criterion.parameters.names)[known][worst]
    return (
        "The burn-in holds the covariates at the first row's, as if they had never changed. With "
        f"more usual ones, {name} would move by about {shifts[worst]:.2g} standard errors. Draw "
        "the start from the state's own law, with initial(theta, eps) and burn_in=0."
    )
