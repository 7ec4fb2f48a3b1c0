"""A fitted surface as a criterion. It has one term, and needs neither data nor a simulator."""

from functools import cached_property
from typing import Any

import numba
import numpy as np
import pandas as pd

from .._arrays import Bools, Floats
from .._compile.jit import link
from .._criterion.core import CompiledTerms, Description, Linearisation, Options
from .._criterion.protocols import Emulator
from .._data import Data
from .._models.absent import AbsentSimulator
from .._models.parameters import Parameters
from .._models.simulator import Simulator
from .._optimize.curvature import curvature_root
from .._running import storage
from .._running.storage import Arrays, Location
from .box_search import ON_BOUNDARY
from .kernels.surface import heights
from .maximum import STEP
from .migrations import translated
from .regions import radii
from .summary import Summary

_BESIDE = 0.03  # of the box's side


class SurfaceCriterion(Emulator):
    """The inside of a loaded surrogate, and the base of those that make their own surface."""

    def __init__(
        self,
        simulator: Simulator,
        data: Data | None,
        options: Options,
        box: Parameters,
        summary: Summary,
    ) -> None:
        super().__init__(simulator, data, options)
        self._box = box
        self.parameters = box.holding(summary.held)
        self.summary = summary
        self._is_distance = summary.traits.copies is not None

    def save(self, path: Location) -> None:
        """Write the summary, with the model's title and bounds."""
        header, arrays = self.summary.stored()
        header |= {"model": repr(self.simulator), "bounds": self.simulator.parameters.bounds}
        kind = "SNPMD" if self._is_distance else "Surrogate"
        storage.write(path, kind, header | {"box": self._box.bounds}, arrays, storage.NEWEST)

    @property
    def n_terms(self) -> int:
        """One, the surface's height."""
        return 1

    def terms(self, theta: Floats) -> Floats:
        """Return the height, on a log-likelihood's scale."""
        return heights(self.summary.surface, theta)

    @cached_property
    def compiled(self) -> CompiledTerms:
        """The same for compiled callers."""
        surface = self.summary.surface
        height = link(heights, surface, np.zeros((1, 1)))
        return CompiledTerms(
            prepare=numba.njit(lambda theta, table: 0),
            evaluate=numba.njit(lambda _, theta: height(surface, theta)),
        )

    def linearise(self, theta: Floats, forward: bool = False) -> Linearisation:
        """Take the root from the surface's own curvature, since one term has no scores."""
        value, gradient, _ = super().linearise(theta)
        parameters = self.parameters
        steps = np.where(parameters.held, 0.0, STEP * self.summary.scales)
        root = curvature_root(self.terms, theta[0], steps, parameters.lower, parameters.upper)
        return Linearisation(value, gradient, root)

    def starts(self, given: Floats) -> list[Floats]:
        """Return the global maximum, whatever the user gave."""
        return [self.summary.maximum(self.parameters)]

    def score_variance(self, theta: Floats) -> Floats:
        """Return the source's, as it was measured at the maximum."""
        return self.summary.score_variance

    @property
    def shock_variance(self) -> Floats:
        """From the regression, and from the source's own draws."""
        p = len(self.parameters)
        measured = self.summary.shock_variance
        return measured if measured.size else np.full((p, p), np.nan)

    def _is_beside_box(self, points: Floats, share: float, any_side: bool) -> Bools:
        """Return which points are so near a side of the box: any, or one that the model lacks."""
        box = self._box
        model = self.simulator.parameters
        margin = share * np.nan_to_num(box.upper - box.lower, posinf=0.0)
        is_low = (points < box.lower + margin) & (any_side | (box.lower > model.lower))
        is_high = (points > box.upper - margin) & (any_side | (box.upper < model.upper))
        return np.asarray(((is_low | is_high) & ~self.parameters.held).any(axis=1))

    def at_edge(self, points: Floats) -> Bools:
        """Return which points are outside the region, or beside a side that is only the box's."""
        is_outside = radii(self.summary.surface.region, points) > 1
        return is_outside | self._is_beside_box(points, _BESIDE, False)

    def cuts_off(self, theta: Floats) -> bool:
        """Count the model's own bounds for a distance, whose noise often slopes toward one."""
        is_outside = radii(self.summary.surface.region, theta[None]) > 1
        return bool(is_outside | self._is_beside_box(theta[None], ON_BOUNDARY, self._is_distance))

    def resampled_estimates(self) -> tuple[Floats, Floats]:
        """Return the maxima of the surfaces that the bootstrap stored."""
        summary = self.summary
        for_data = summary.maxima(self.parameters, summary.resampled)
        return for_data, summary.maxima(self.parameters, summary.reshuffled)

    @property
    def misses(self) -> dict[str, tuple[float, float]]:
        """Those that were measured at the maximum."""
        return self.summary.misses

    @cached_property
    def description(self) -> Description:
        """That of the source, with the design's facts."""
        summary = self.summary
        traits = summary.traits
        facts = {
            "points": len(summary.points),
            "failed": len(summary.errors),
            "degree": len(summary.surface.patch.mixing) - 1,
            "copies": traits.copies,
        }
        return Description(
            name=self.options["class"],
            value_name=traits.value_name,
            facts=facts,
            covariances=(traits.covariance,),
            calibrated=traits.calibrated,
            n_observations=traits.n_observations,
            simulation_share=traits.simulation_share,
            unit=traits.unit,
        )

    @property
    def sign(self) -> float:
        """The factor from the criterion to what the design shows, where a distance is positive."""
        return -1.0 if self._is_distance else 1.0

    def design_table(self) -> pd.DataFrame:
        """Return the table of `Surrogate.design`."""
        summary = self.summary
        table = pd.DataFrame(summary.points, columns=list(self.parameters.names), copy=True)
        table["raw value"] = self.sign * summary.values
        table["fitted value"] = self.sign * summary.traits.unit * self.terms(summary.points)
        table["error text"] = [summary.errors.get(i, "") for i in range(len(table))]
        return table

    def failed_share(self, theta: Floats) -> float:
        """Return the share of the region's points that failed."""
        summary = self.summary
        inside = np.flatnonzero(radii(summary.surface.region, summary.points) <= 1)
        return float(np.isin(inside, list(summary.errors)).mean())

    def notes(self, theta: Floats) -> list[str]:
        """Return what was noted when the surface was fitted."""
        return list(self.summary.notes)


def restore_surface(header: dict[str, Any], arrays: Arrays) -> tuple[str, SurfaceCriterion]:
    """Invert ``SurfaceCriterion.save``, and return the name of the public class too."""
    header, arrays = translated(header, arrays)
    simulator = AbsentSimulator(header["bounds"], header["model"])
    summary = Summary.restored(header, arrays, len(simulator.parameters))
    box = Parameters({name: header["box"][name] for name in simulator.parameters.names})
    kind = header["kind"]
    return kind, SurfaceCriterion(simulator, None, {"class": kind}, box, summary)
