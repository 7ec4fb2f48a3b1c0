"""What `SNE` and `SNM` show to users alike."""

from ..._criterion.public import PublicCriterion
from .criterion import PathCriterion


class PublicPathCriterion(PublicCriterion):
    """A public criterion around a ``PathCriterion``."""

    _core: PathCriterion

    @property
    def n_sim(self) -> int:
        """The number of simulated copies of the data."""
        return self._core.n_sim

    def __repr__(self) -> str:
        size = f"{self._core.rows.size} terms, n_sim={self.n_sim}"
        return f"{type(self).__name__}({self.model!r}, {size})"
