"""All that a finished surrogate is, and its stored form.

Stored files use the names of the fields of ``Traits``, ``Surface``, ``Blend`` and ``Sieve``, so
renaming one needs a new format version.
"""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from ..._arrays import Floats, frozen
from ..._models.parameters import Parameters
from ..._numerics.sieve import SPLINE, Blend, Sieve, evaluate_blend
from ..._running.storage import Arrays
from .regression import SurfaceMaximiser

_ARRAYS = (
    "points",
    "values",
    "coefficients",
    "score_variance",
    "shock_variance",
    "resampled",
    "reshuffled",
)
_LEAST_DEGREE = 2
_LEAST_SPLINE_DEGREE = 3
# A distance has no natural scale. It is rescaled so that it falls by this much over the better
# three quarters of the design, as a log-likelihood might over a generous box.
_USUAL_FALL = 100
_WORSE_QUARTILE = 0.25
_TRIES = 4  # local searches from points that lie apart, in case the surface has several peaks


@dataclass(frozen=True)
class Traits:
    """The part of a ``Description`` that a surface keeps of its source.

    Values are ``standardised`` if they are on a log-likelihood's scale, and otherwise are negated
    distances, each from so many simulated ``copies`` of the data.
    """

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
        return evaluate_blend(self.blend, self.coefficients, points)

    @property
    def axes(self) -> Floats:
        """The axes of the whole box."""
        return self.blend.wide.axes

    @property
    def degree(self) -> int:
        """The degree of the sieve around the optimum."""
        return len(self.blend.near.mixing) - 1

    @property
    def unit(self) -> float:
        """A change in the surface that is of the order of 1 in a log-likelihood."""
        if self.traits.standardised:
            return 1.0
        fall = float(np.nanmax(self.values) - np.nanquantile(self.values, _WORSE_QUARTILE))
        return (fall or 1.0) / _USUAL_FALL

    def maximiser(self, box: Parameters) -> SurfaceMaximiser:
        """Return the search for the maximum within a box, for any coefficients."""
        return SurfaceMaximiser(self.blend, self.points, box.lower, box.upper)

    def maximum(self, box: Parameters) -> Floats:
        """Return the highest point within a box."""
        return self.maximiser(box)(self.coefficients, tries=_TRIES)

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
        n_terms = sum(len(sieve.orders) for sieve in blend)
        n_points = found["values"].size
        if found["coefficients"].shape != (n_terms,) or found["points"].shape != (n_points, p):
            raise ValueError("its arrays do not fit together")
        found["coefficients"] = frozen(found["coefficients"])
        return cls(
            blend,
            errors={int(index): error for index, error in header["errors"].items()},
            traits=Traits(**header["traits"]),
            notes=tuple(header["notes"]),
            **found,
        )


def _restored_sieve(arrays: Arrays, part: str, p: int) -> Sieve:
    basis, axes, orders, mixing = (arrays[f"{part}_{name}"] for name in Sieve._fields)
    k = len(mixing)
    least_degree = _LEAST_SPLINE_DEGREE if basis == SPLINE else _LEAST_DEGREE
    has_shapes = axes.shape == (p, 4) and orders.shape[1:] == (p,) and mixing.shape == (k, k)
    if not has_shapes or k <= least_degree or ((orders < 0) | (orders >= k)).any():
        raise ValueError("its arrays do not fit together")
    return Sieve(int(basis), frozen(axes), frozen(orders, np.int64), frozen(mixing))
