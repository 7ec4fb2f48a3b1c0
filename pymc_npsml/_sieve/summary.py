"""All that remains of a finished search, and its stored form.

Stored files use the names of the fields of ``Traits``, ``Summary``, ``Surface``, ``Region`` and
``Sieve``, so renaming one needs a new format version.
"""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

import numpy as np

from .._arrays import Floats, frozen
from .._criterion.core import Description
from .._models.parameters import Parameters
from .._running.storage import Arrays
from .kernels.basis import SPLINE, Sieve
from .kernels.surface import Region, Surface, heights
from .maximum import climb

_LEAST_DEGREE = 2
_LEAST_SPLINE_DEGREE = 3
_CANDIDATES = 256  # the highest of a design's points, among which a search for a maximum starts


@dataclass(frozen=True)
class Traits:
    """The part of a ``Description`` that a surface keeps of its source.

    A negated distance is of so many simulated ``copies`` of the data.
    """

    value_name: str
    covariance: str
    calibrated: bool = False
    simulation_share: float | None = None
    n_observations: int | None = None
    copies: int | None = None
    unit: float = 1.0

    @classmethod
    def of(cls, source: Description) -> Self:
        """Return those of another criterion."""
        covariance = "hessian" if "hessian" in source.covariances else "simulated"
        kept = source.calibrated, source.simulation_share, source.n_observations
        return cls(source.value_name, covariance, *kept)


def _nothing() -> Floats:
    return np.empty((0, 0, 0))


@dataclass(frozen=True)
class Summary:
    """A surface, and the ``points`` behind it with their ``values``, which are NaN if they failed.

    ``top`` is the highest point, and ``scales`` are about standard errors, or 0 for a parameter
    that was held. ``score_variance`` is the gradient's over data sets, for a source whose curvature
    is not a precision, and ``shock_variance`` the gradient's over sets of shocks. ``resampled`` has
    the changes that other data make in the coefficients' leading terms, and ``reshuffled`` those
    from other simulations. ``misses`` has a z-score and a p-value by the name of each statistic.
    Each is empty where it does not apply.
    """

    surface: Surface
    traits: Traits
    points: Floats
    values: Floats
    top: Floats
    scales: Floats
    errors: dict[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    misses: dict[str, tuple[float, float]] = field(default_factory=dict)
    score_variance: Floats = field(default_factory=_nothing)
    shock_variance: Floats = field(default_factory=_nothing)
    resampled: Floats = field(default_factory=_nothing)
    reshuffled: Floats = field(default_factory=_nothing)

    @property
    def held(self) -> Floats:
        """The values of the parameters that were held, and NaN for the others."""
        return np.where(self.scales > 0, np.nan, self.top)

    def maxima(self, parameters: Parameters, changes: Floats) -> Floats:
        """Return the highest point within some bounds, after each change in the coefficients."""
        points = np.vstack([self.top, self.points]).clip(parameters.lower, parameters.upper)
        starts = points[np.argsort(-heights(self.surface, points))[:_CANDIDATES]]

        def maximum(change: Floats) -> Floats:
            coefficients = self.surface.coefficients.copy()
            coefficients[: len(change), : change.shape[1]] += change
            changed = self.surface._replace(coefficients=frozen(coefficients))
            return climb(lambda moved: heights(changed, moved), parameters, starts, self.scales)

        return np.reshape([maximum(change) for change in changes], (-1, len(parameters)))

    def maximum(self, parameters: Parameters) -> Floats:
        """Return the highest point within some bounds."""
        return np.asarray(self.maxima(parameters, np.zeros((1, 1, 1)))[0])

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        """Return a header and arrays for ``storage.write``."""
        header = {name: getattr(self, name) for name in ("errors", "notes", "misses")}
        arrays = {name: getattr(self, name) for name in _ARRAYS} | self.surface._asdict()
        for part in ("region", "sieve", "patch"):
            arrays |= named(part, arrays.pop(part))
        return header | {"traits": asdict(self.traits)}, arrays

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: Arrays, p: int) -> Self:
        """Invert ``stored``, checking the shapes so that no kernel can read past an array's end."""
        found: dict[str, Any] = {name: np.array(arrays[name], float) for name in _ARRAYS}
        free, *others, radius = (arrays[f"region_{name}"] for name in Region._fields)
        region = Region._make([frozen(free, np.int64), *map(frozen, others), float(radius)])
        q = len(region.free)
        sieve, patch = (_restored_sieve(arrays, part, q) for part in ("sieve", "patch"))
        coefficients = frozen(arrays["coefficients"])
        _require(np.isin(region.free, range(p)).all() and region.free.ndim == 1)
        _require([each.shape for each in region[1:4]] == [(q, 2), (q,), (q, q)])
        _require(coefficients.shape[1:] == (len(sieve.orders) + len(patch.orders),))
        _require(found["points"].shape == (found["values"].size, p))
        _require(found["top"].shape == found["scales"].shape == (p,))
        shape = bool(arrays["is_squared"]), float(arrays["level"]), float(arrays["slope"])
        return cls(
            Surface(region, sieve, patch, coefficients, *shape),
            Traits(**header["traits"]),
            errors={int(index): error for index, error in header["errors"].items()},
            notes=tuple(header["notes"]),
            misses={name: (z, pvalue) for name, (z, pvalue) in header["misses"].items()},
            **found,
        )


_ARRAYS = [each.name for each in fields(Summary) if each.type is Floats]


def named(part: str, value: Any) -> Arrays:
    """Return the fields of a region or a sieve under their stored names."""
    return {f"{part}_{name}": each for name, each in value._asdict().items()}


def _require(holds: Any) -> None:
    if not holds:
        raise ValueError("its arrays do not fit together")


def _restored_sieve(arrays: Arrays, part: str, q: int) -> Sieve:
    basis, axes, orders, mixing = (arrays[f"{part}_{name}"] for name in Sieve._fields)
    k = len(mixing)
    _require(axes.shape == (q, 4) and orders.shape[1:] == (q,) and mixing.shape == (k, k))
    _require(k > (_LEAST_SPLINE_DEGREE if basis == SPLINE else _LEAST_DEGREE))
    _require(((orders >= 0) & (orders < k)).all())
    return Sieve(int(basis), frozen(axes), frozen(orders, np.int64), frozen(mixing))
