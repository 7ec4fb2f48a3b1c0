"""Notice rows that are alike within their units, though a likelihood takes them as independent."""

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import Bools, Floats
from .._criterion.core import Criterion
from .._criterion.inspection import is_rough
from .._criterion.protocols import FullLikelihood
from .secants import pulls

_LEVEL = 0.001
_TOO_SMALL = 1.3  # a clustered standard error over a plain one
_LEAST_UNITS = 3


def describe_clustering(criterion: Criterion, theta: Floats, cov: Floats) -> str | None:
    """Say so if the units' sums of scores vary more than independent rows would make them.

    Under the model the scores are uncorrelated, so each estimate's variance ratio is about a
    chi-squared over its degrees of freedom, which are Satterthwaite's for units of unequal weight.
    """
    known = np.diag(cov) > 0
    if not isinstance(criterion, FullLikelihood) or not known.any():
        return None
    units = criterion.data.units
    if np.unique(units).size < _LEAST_UNITS:
        return None
    influence = pd.DataFrame(_influence(criterion, theta, cov, known))
    squares = (influence**2).groupby(units).sum().to_numpy()
    sums = influence.groupby(units).sum().to_numpy()
    ratios = (sums**2).sum(axis=0) / squares.sum(axis=0)
    df = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0)
    is_clustered = special.chdtrc(df, df * ratios) < _LEVEL / ratios.size
    worst = int(np.argmax(np.where(is_clustered, ratios, 0.0)))
    if not is_clustered[worst] or ratios[worst] < _TOO_SMALL**2:
        return None
    name = np.array(criterion.parameters.names)[known][worst]
    robustly = "" if is_rough(criterion) else 'fit with cov="cluster", or '
    more = " or more" if is_rough(criterion) else ""
    remedy = f"{robustly}give the units an effect".capitalize()
    return (
        f"The rows of a unit are more alike than the model allows, so the uncertainty of {name} is "
        f"about {np.sqrt(ratios[worst]):.2g} times what is shown{more}. {remedy}: a shock is "
        "drawn anew for each row, so make it the state of a StateSpace, or a parameter for each "
        "unit in PyMC."
    )


def _influence(criterion: Criterion, theta: Floats, cov: Floats, known: Bools) -> Floats:
    """Return each row's pull on each known estimate, in any unit.

    A rough filter has no scores. Its rows' noise is nearly independent, and can only make them seem
    less alike.
    """
    if is_rough(criterion):
        return pulls(criterion, theta, cov, known)
    return np.asarray(criterion.row_scores(theta)[:, known] @ cov[np.ix_(known, known)])
