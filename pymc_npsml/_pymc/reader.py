"""The one source of an observed variable's data, whichever of PyMC's verbs it came by.

The variable's inputs are the raw observations, ``dt``, covariates and groups. A ``Reader`` puts any
values of them through the checks that a new model makes.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._checks import silenced
from .._criterion.core import Criterion
from .._criterion.inspection import unadapted
from .._criterion.protocols import Adjustable, Filter, Likelihood
from .._data import Data
from .._methods.default import under_a_prior
from .._running.generations import is_first_release

INPUTS = ("observed", "dt", "covariates", "groups")


class Reading(NamedTuple):
    """Values of the ``INPUTS``, and the data that they make."""

    inputs: tuple[Floats, ...]
    data: Data

    def is_of(self, inputs: Sequence[Floats]) -> bool:
        """Return whether these are the same values."""
        pairs = zip(self.inputs, inputs, strict=True)
        return all(np.array_equal(own, other, equal_nan=True) for own, other in pairs)


@dataclass(eq=False)
class Reader:
    """Reads data for a likelihood.

    ``fixed`` holds the inputs that are not in the graph, which has placeholders for them. If the
    draws were chosen for the parameters, other data ``keeps_draws``. The likelihood ``for_first``
    data may be one that is only just good enough for those very values.
    """

    likelihood: Likelihood
    fixed: Mapping[str, Any]
    first: Reading
    keeps_draws: bool
    for_first: Likelihood

    def __post_init__(self) -> None:
        self.fixed = copy.deepcopy(self.fixed)
        self._latest = self.first
        self._rebuilt = self.likelihood

    def read(self, *inputs: Floats) -> Reading:
        """Return the reading of these values, or raise the error that a new model would."""
        for known in (self.first, self._latest):
            if known.is_of(inputs):
                return known
        inputs = tuple(np.array(value, np.float64, order="C") for value in inputs)
        given = dict(zip(INPUTS, inputs, strict=True))
        if not (given["groups"] % 1).any():
            given["groups"] = given["groups"].astype(np.int64)
        given |= {"observed": self._labelled(given["observed"]), **self.fixed}
        with silenced():  # what is said of the index and of dt was said when the model was built
            data = self.likelihood.simulator.read(*(given[name] for name in INPUTS))
        reading = self._latest = Reading(inputs, data)
        return reading

    def _labelled(self, values: Floats) -> Any:
        """Give new values the first data's labels, if they can be those rows."""
        frame = self.first.data.frame
        if not frame.labelled or values.reshape(len(values), -1).shape != frame.values.shape:
            return values
        return pd.DataFrame(values, frame.index, list(frame.names))

    def likelihood_of(self, data: Data, may_change: bool = False) -> Likelihood:
        """Return the likelihood that a new model would have for this data."""
        is_checked = data is self.first.data and not may_change
        likelihood = self.for_first if is_checked else self._rebuilt_for(data)
        return cast(Likelihood, unadapted(likelihood)) if is_first_release() else likelihood

    def _rebuilt_for(self, data: Data) -> Likelihood:
        for known in (self.likelihood, self._rebuilt):
            if known.data is data:
                return known
        own = self.likelihood
        keeps = self.keeps_draws and isinstance(own, Adjustable)
        with under_a_prior():
            other: Any = (type(own).rebuilt if keeps else Criterion.rebuilt)(
                own, own.simulator, data
            )
        other.discontinuous = own.discontinuous
        if isinstance(own, Filter):
            other.ties = own.ties
        rebuilt: Likelihood = other
        self._rebuilt = rebuilt
        return rebuilt
