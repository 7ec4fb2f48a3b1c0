"""Open what ``Fit.save`` and ``Surrogate.save`` wrote."""

import math
from dataclasses import replace
from typing import Any

from .._criteria.base import Criterion
from .._criteria.snpmd import SNPMD
from .._criteria.surrogate import Surrogate
from .._running import storage
from .._running.storage import Location
from .result import Fit

_KINDS: dict[str, Any] = {"Fit": Fit, "Surrogate": Surrogate, "SNPMD": SNPMD}


def load(path: Location, criterion: Criterion | None = None) -> Any:
    """Open a saved `Fit`, `SNPMD` or `Surrogate`. Nothing in the file is run as code.

    Parameters
    ----------
    path : path
        The file.
    criterion : optional
        For a fit, the criterion that was fitted, built again. Profiles, refits, diagnostics and
        plots need it.
    """
    header, arrays = storage.read(path)
    try:
        found = _KINDS[header["kind"]]._restored(header, arrays)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise storage.damaged(path, repr(error)) from error
    if criterion is None:
        return found
    if not isinstance(found, Fit):
        raise TypeError(f"{path} holds a surrogate, which takes no criterion. Leave it out.")
    if criterion._wants_enough_draws:
        facts = found._about.facts
        criterion = criterion._rebuilt(n_sim=facts.get("draws", facts.get("copies")))
    if not math.isclose(value := criterion(found.params), found.value, rel_tol=1e-6, abs_tol=1e-6):
        raise ValueError(
            f"This is not the criterion of the stored fit: it is {value:.7g} at the estimates, and "
            f"that was {found.value:.7g}. Build it with the same data, options and random_seed."
        )
    return replace(found, criterion=criterion)
