"""A surface around a likelihood's peak as a criterion, and its stored form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numba
import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, frozen
from .._compile.jit import link
from .._criterion.core import Description, Linearisation, Options
from .._criterion.protocols import Compilable, CompiledTerms, Emulator, SelfStarting
from .._data import Data
from .._models.absent import AbsentSimulator
from .._models.parameters import Parameters
from .._models.simulator import Simulator
from .._optimize.curvature import curvature_root
from .._running import storage
from .._running.storage import Arrays, Location
from .charts import to_ball
from .exploration import Exploration
from .kernels.peak import Chart, Peak, evaluate_peak
from .smoothing import ball_sieve, count_terms
from .summit import STEP

KIND = "Surrogate of a peak"
_VERSION = 2  # the first format that has this kind
_ARRAYS = ("points", "values", "top", "scales", "held", "shock_variance")


@dataclass(frozen=True)
class PeakSurface:
    """A peak, and the design behind it. Stored files use these fields' names, and the chart's.

    ``top`` is the highest point, and ``scales`` are about standard errors. ``held`` has the
    values of the parameters that were not varied, and NaN for the others. ``shock_variance`` is
    that of the gradient at the top.
    """

    peak: Peak
    points: Floats
    values: Floats
    top: Floats
    scales: Floats
    held: Floats
    shock_variance: Floats
    errors: dict[int, str]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, exploration: Exploration) -> Self:
        """Return the last surface of an exploration."""
        summit = exploration.summit
        parameters = exploration.source.parameters
        return cls(
            peak=summit.smoothing.peak,
            points=exploration.design.points,
            values=exploration.design.values,
            top=summit.theta,
            scales=summit.scales,
            held=np.where(parameters.held, parameters.lower, np.nan),
            shock_variance=summit.gradient_variance,
            errors=dict(exploration.errors),
        )

    @property
    def degree(self) -> int:
        """The polynomial's."""
        return len(self.peak.sieve.mixing) - 1

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        """Return a header and arrays for ``storage.write``."""
        peak = self.peak
        header = {
            "degree": self.degree,
            "level": peak.level,
            "errors": self.errors,
            "notes": self.notes,
        }
        arrays = {name: getattr(self, name) for name in _ARRAYS} | peak.chart._asdict()
        return header, arrays | {"coefficients": peak.coefficients}

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: Arrays, p: int) -> Self:
        """Invert ``stored``, checking the shapes so that no kernel can read past an array's end."""
        found: dict[str, Any] = {name: np.array(arrays[name], float) for name in _ARRAYS}
        free = np.flatnonzero(np.isnan(found["held"]))
        q = free.size
        n = found["values"].size
        degree = int(header["degree"])
        shapes = {
            "points": (n, p),
            "top": (p,),
            "scales": (p,),
            "held": (p,),
            "shock_variance": (p, p),
        }
        shapes |= {"poles": (q, 2), "centre": (q,), "whitening": (q, q)}
        shapes |= {"coefficients": (count_terms(q, degree),)}
        if (
            not q
            or degree < 2
            or any(arrays[name].shape != shape for name, shape in shapes.items())
        ):
            raise ValueError("its arrays do not fit together")
        chart = Chart(frozen(free, np.int64), *(frozen(arrays[name]) for name in Chart._fields[1:]))
        peak = Peak(
            chart, ball_sieve(q, degree), frozen(arrays["coefficients"]), float(header["level"])
        )
        errors = {int(index): error for index, error in header["errors"].items()}
        return cls(peak, errors=errors, notes=tuple(header["notes"]), **found)


class PeakCriterion(Emulator, SelfStarting, Compilable):
    """A peak, which needs neither data nor a simulator. It counts ``n_rows`` observations."""

    def __init__(
        self,
        simulator: Simulator,
        data: Data | None,
        options: Options,
        surface: PeakSurface,
        n_rows: int | None,
    ) -> None:
        super().__init__(simulator, data, options)
        self.parameters = simulator.parameters.holding(surface.held)
        self.surface = surface
        self._n_rows = n_rows

    def save(self, path: Location) -> None:
        """Write the surface, with the model's title and bounds."""
        header, arrays = self.surface.stored()
        header |= {
            "model": repr(self.simulator),
            "bounds": self.simulator.parameters.bounds,
            "rows": self._n_rows,
        }
        storage.write(path, KIND, header, arrays, _VERSION)

    @property
    def n_terms(self) -> int:
        """One, the surface's height."""
        return 1

    def terms(self, theta: Floats) -> Floats:
        """Return the height."""
        return evaluate_peak(self.surface.peak, theta)

    @cached_property
    def compiled(self) -> CompiledTerms:
        """The same for compiled callers."""
        peak = self.surface.peak
        height = link(evaluate_peak, peak, np.zeros((1, 1)))
        return CompiledTerms(
            prepare=numba.njit(lambda theta, table: 0),
            evaluate=numba.njit(lambda _, theta: height(peak, theta)),
        )

    def linearise(self, theta: Floats, forward: bool = False) -> Linearisation:
        """Take the root from the surface's own curvature, since one term has no scores."""
        value, gradient, _ = super().linearise(theta)
        parameters = self.parameters
        steps = np.where(parameters.held, 0.0, STEP * self.surface.scales)
        root = curvature_root(self.terms, theta[0], steps, parameters.lower, parameters.upper)
        return Linearisation(value, gradient, root)

    def starts(self, given: Floats) -> list[Floats]:
        """Return the top, whatever the user gave."""
        return [np.clip(self.surface.top, self.parameters.lower, self.parameters.upper)]

    @property
    def shock_variance(self) -> Floats:
        """From the regression, and from a smooth source's own draws."""
        return self.surface.shock_variance

    def at_edge(self, points: Floats) -> Bools:
        """Return which points are outside the ellipsoid."""
        places = to_ball(self.surface.peak.chart, points)
        return np.asarray(np.linalg.norm(places, axis=1) > 1)

    @cached_property
    def description(self) -> Description:
        """A log-likelihood."""
        surface = self.surface
        facts = {
            "points": len(surface.points),
            "failed": len(surface.errors),
            "degree": surface.degree,
        }
        return Description(
            self.options["class"],
            facts=facts,
            covariances=("hessian",),
            n_observations=self._n_rows,
        )

    def design_table(self) -> pd.DataFrame:
        """Return the table of `Surrogate.design`."""
        surface = self.surface
        fitted = self.terms(surface.points)
        return tabulate_design(
            self.parameters, surface.points, surface.values, fitted, surface.errors
        )

    def notes(self, theta: Floats) -> list[str]:
        """Return what was noted when the surface was fitted."""
        return list(self.surface.notes)


def tabulate_design(
    parameters: Parameters, points: Floats, raw: Floats, fitted: Floats, errors: dict[int, str]
) -> pd.DataFrame:
    """Return the table of `Surrogate.design`."""
    table = pd.DataFrame(points, columns=list(parameters.names), copy=True)
    table["raw value"] = raw
    table["fitted value"] = fitted
    table["error text"] = [errors.get(i, "") for i in range(len(table))]
    return table


def restore_peak(header: dict[str, Any], arrays: Arrays) -> PeakCriterion:
    """Invert ``PeakCriterion.save``."""
    simulator = AbsentSimulator(header["bounds"], header["model"])
    surface = PeakSurface.restored(header, arrays, len(simulator.parameters))
    return PeakCriterion(simulator, None, {"class": "Surrogate"}, surface, header["rows"])
