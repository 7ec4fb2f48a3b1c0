"""What stands for the model of a loaded surrogate, since a file holds no code."""

from typing import Any

from .._data import Data
from .parameters import Bounds
from .simulator import Memory, Simulator

NO_SIMULATOR = "A loaded surrogate has no simulator. Use the model that it was built from."


class AbsentSimulator(Simulator):
    """A model's title and parameters. All else raises an error that names the remedy."""

    memory = Memory.UNKNOWN

    def __init__(self, params: Bounds, title: str) -> None:
        super().__init__(params)
        self._title = title

    def __repr__(self) -> str:
        return self._title

    @property
    def n_columns(self) -> int:
        """Refuse: a file does not say what the data looked like."""
        raise TypeError(NO_SIMULATOR)

    def read(self, *arguments: Any, **options: Any) -> Data:
        """Refuse to read data."""
        raise TypeError(NO_SIMULATOR)

    def fill(self, *arguments: Any) -> None:
        """Refuse to simulate."""
        raise TypeError(NO_SIMULATOR)
