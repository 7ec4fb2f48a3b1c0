"""How far approximations move a fit's estimates, in standard errors from the data."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats

BUDGET = 0.25
LARGE = 0.5  # which adds 12% to an estimate's error


class Errors(NamedTuple):
    """How far the ``names``' estimates are moved by chance, by smoothing and by time steps.

    ``noise`` is what chance usually does, and ``luck`` what it did with the fit's own shocks.
    """

    names: list[str]
    noise: Floats
    smoothing: Floats
    time_steps: Floats
    luck: Floats | float = 0.0

    @property
    def chance(self) -> Floats:
        """The larger of those two."""
        return np.maximum(self.noise, self.luck)

    @property
    def from_draws(self) -> Floats:
        """The part that more draws would reduce."""
        return np.hypot(self.chance, self.smoothing)

    @property
    def total(self) -> Floats:
        """The root mean square error, if the two biases have the same sign."""
        return np.hypot(self.chance, self.smoothing + self.time_steps)

    @property
    def largest(self) -> float:
        """The total for the parameter that is moved most."""
        return float(self.total.max(initial=0.0))

    @property
    def is_from_steps(self) -> bool:
        """Whether the time steps do most to the parameter that is moved most."""
        j = self.total.argmax()
        return bool(self.time_steps[j] > self.from_draws[j])

    def describe(self, steps: str) -> str:
        """Say what moves an estimate and how far, with this name for the time steps."""
        j = self.total.argmax()
        counted = "do not include"
        if self.is_from_steps:
            cause = f"The error of the {steps} moves"
        elif self.smoothing[j] > self.chance[j]:
            cause = "Smoothing the draws moves"
        else:
            cause = "Another random_seed would move"
            counted = "include" if self.chance[j] == self.noise[j] else "include only part of"
        size = f"about {self.largest:.1f}" if self.largest < np.inf else "many"
        return (
            f"{cause} {self.names[j]} by {size} times its error from the data. The standard errors "
            f"{counted} that."
        )
