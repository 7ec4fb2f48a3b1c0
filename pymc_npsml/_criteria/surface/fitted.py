"""All that a finished surrogate is, and its stored form."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from ..._models.base import Model
from ..._numerics.jit import Floats, frozen
from ..._numerics.sieve import SPLINE, Blend, Sieve, evaluate
from ..._running.storage import Arrays

_ARRAYS = (
    "points",
    "values",
    "coefficients",
    "score_variance",
    "shock_variance",
    "resampled",
    "reshuffled",
)


@dataclass(frozen=True)
class Traits:
    """What fitting asks of a criterion (see ``Criterion``), recorded from a surrogate's source."""

    value_name: str
    covariance: str
    calibrated: bool = False
    standardised: bool = False
    simulation_share: float | None = None
    n_likelihood_terms: int | None = None
    copies: int | None = None


def _nothing() -> Floats:
    return np.empty((0, 0))


@dataclass(frozen=True)
class Surface:
    """A design, its values with NaN where a point failed, and the expansion through them.

    ``score_variance`` is the gradient's over data sets, for a source whose curvature is not a
    precision, and ``shock_variance`` the gradient's over sets of shocks. The rows of ``resampled``
    are the coefficients for other data, and those of ``reshuffled`` for other simulations. Each is
    empty where it does not apply.
    """

    blend: Blend
    points: Floats
    values: Floats
    coefficients: Floats
    errors: dict[int, str]
    traits: Traits
    notes: tuple[str, ...] = ()
    score_variance: Floats = field(default_factory=_nothing)
    shock_variance: Floats = field(default_factory=_nothing)
    resampled: Floats = field(default_factory=_nothing)
    reshuffled: Floats = field(default_factory=_nothing)

    def __call__(self, points: Floats) -> Floats:
        """Return the height at each row of points."""
        return evaluate(self.blend, self.coefficients, points)

    @property
    def axes(self) -> Floats:
        """The axes of the whole box."""
        return self.blend.wide.axes

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        """Return a header and arrays for ``storage.write``."""
        header = {"traits": asdict(self.traits), "notes": self.notes, "errors": self.errors}
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        for part, sieve in self.blend._asdict().items():
            arrays |= {f"{part}_{name}": value for name, value in sieve._asdict().items()}
        return header, arrays

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: Arrays, p: int) -> Self:
        """Invert ``stored``, checking the shapes so that no kernel can read past an array's end."""
        blend = Blend(*(_restored_sieve(arrays, part, p) for part in Blend._fields))
        found: dict[str, Any] = {name: np.array(arrays[name], float) for name in _ARRAYS}
        shapes = found["coefficients"].shape, found["points"].shape
        if shapes != ((sum(len(sieve.orders) for sieve in blend),), (found["values"].size, p)):
            raise ValueError("its arrays do not fit together")
        found["coefficients"] = frozen(found["coefficients"])
        errors = {int(index): error for index, error in header["errors"].items()}
        return cls(
            blend,
            errors=errors,
            traits=Traits(**header["traits"]),
            notes=tuple(header["notes"]),
            **found,
        )


def _restored_sieve(arrays: Arrays, part: str, p: int) -> Sieve:
    basis, axes, orders, mixing = (arrays[f"{part}_{name}"] for name in Sieve._fields)
    sound = (axes.shape, orders.shape[1:], mixing.shape) == ((p, 4), (p,), (k := len(mixing), k))
    if not sound or k < 3 + (basis == SPLINE) or ((orders < 0) | (orders >= k)).any():
        raise ValueError("its arrays do not fit together")
    return Sieve(int(basis), frozen(axes), frozen(orders, np.int64), frozen(mixing))


class AbsentModel(Model):
    """Stands for the model of a loaded surrogate, since a file holds no code."""

    def __init__(self, params: Any, title: str) -> None:
        super().__init__(params)
        self._title, self._outcomes = title, ()

    def __repr__(self) -> str:
        return self._title

    def _read(self, *_: Any, **__: Any) -> Any:
        raise TypeError(
            "A loaded surrogate has no simulator. Use the model that it was built from."
        )

    _fill = _read
