"""Measure a design and its refinements, fit a surface to them, and say what is wrong with it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._checks import seed_for, whole_number
from ..._models.parameters import Parameters
from ..._numerics.jit import Floats, frozen
from ..._running.tasks import Runner, Task, describe_failures
from .designs import focused_axes, make_design, neighbourhood, sobol, straight_axes, to_unit
from .fitted import Surface, Traits
from .regression import Regression, Space, regress

_BULK = 5.0  # plus the number of parameters: the fall of a log-likelihood that holds its posterior
_TOLERABLE = 0.3  # a log-likelihood's error there


class Findings(NamedTuple):
    """A surface, its regression, and what each point's task gave after its value."""

    surface: Surface
    regression: Regression
    summaries: Floats


class Survey:
    """The options that all surrogates share, checked before anything slow is done.

    Each point's task gives ``width`` numbers, and ``identity`` tells the run from others.
    """

    def __init__(
        self,
        box: Parameters,
        options: dict[str, Any],
        width: int,
        identity: Callable[[], dict[str, Any]],
    ) -> None:
        self._box, self.seed = box, seed_for("design", options["random_seed"])
        self._space = Space(options["basis"], bool(options["tensor"]), options["degree"])
        design, refine = options["design"], options["refine"]
        usual = isinstance(design, str) and design == "auto"
        self._rounds = 3 * usual if refine is None else whole_number("refine", refine, 0, 10)
        self._first = make_design(
            box, design, options["n_points"], width * (1 + self._rounds), self.seed
        )
        self._space.degrees(len(box), len(self._first) * (1 + self._rounds))
        settings = {"bounds": box.bounds, "design": self._first, "refine": self._rounds}
        running = (options[name] for name in ("n_jobs", "progressbar", "checkpoint", "random_seed"))
        n_jobs, progressbar, checkpoint, seed = running
        self.runner = Runner(n_jobs, progressbar, checkpoint, seed, lambda: identity() | settings)

    def run(self, task_for: Callable[[Floats], Task], traits: Traits) -> Findings:
        """Evaluate ``task_for(points)`` in each round, and fit its first number."""
        axes, n, p = straight_axes(self._box), len(self._first), len(self._box)
        points = new = self._first
        rows, errors = [], dict[int, str]()
        for k in range(self._rounds + 1):
            results = self.runner.run(f"refinement {k}" if k else "design", task_for(new), n, new)
            errors |= {k * n + i: error for i, error in results.errors.items()}
            rows.append(results.values)
            values = np.concatenate([row[:, 0] for row in rows])
            if self._rounds:
                bulk = np.sum(values > np.nanmax(values) - _BULK - p) if traits.standardised else 0
                axes = focused_axes(
                    axes, points, values, max(len(points) // 32, 4 * p + 4, int(bulk))
                )
            if k < self._rounds:
                new = sobol(neighbourhood(axes), n, [*self.seed, k])
                points = np.vstack([points, new])
        # A failed point borrows its nearest neighbour's value, with little weight: the surface must
        # not run wild where nothing holds it.
        unit, sound = to_unit(axes, points), np.flatnonzero(~np.isnan(values))
        self._space.degrees(p, sound.size)
        donors = sound[KDTree(unit[sound]).query(unit)[1]]
        donors[sound] = sound
        sds = self._allowance(unit, values[donors], traits) * np.where(np.isnan(values), 30.0, 1.0)
        regression = regress(self._space, axes, points, values[donors], sds)
        coefficients = frozen(regression.projection @ values[donors])
        surface = Surface(regression.blend, points, values, coefficients, errors, traits)
        return Findings(surface, regression, np.vstack(rows)[donors, 1:])

    def _allowance(self, unit: Floats, values: Floats, traits: Traits) -> Floats:
        """Return the error to allow at each point: more, the further it is below the top."""
        if traits.standardised:
            return np.asarray(_BULK + values.max() - values)
        if not self._rounds:
            return np.ones(len(values))
        near = KDTree(unit).query(unit, min(len(unit), 12))[1]  # a point's own value is too noisy
        excess = values.max() - np.median(values[near], axis=1)
        return np.asarray(excess + (np.quantile(excess, 0.25) or 1.0))


def describe(findings: Findings, box: Parameters, summit: Floats) -> list[str]:
    """Return what a user should know about a surface with this highest point."""
    surface, left_out = findings.surface, findings.regression.left_out
    misfit = _likelihoods_misfit if surface.traits.standardised else _distances_misfit
    notes = [f"The surface fits badly: {cause}"] if (cause := misfit(surface, left_out)) else []
    if surface.errors:
        failures = describe_failures(surface.errors, len(surface.points), "design points")
        notes.append(f"{failures} They are listed in design, and left out of the surface.")
    apart = to_unit(surface.axes, surface.points) - to_unit(surface.axes, summit)
    if np.isnan(surface.values[np.argsort((apart**2).sum(axis=1))[:8]]).mean() > 0.5:
        notes.append("The optimum lies where most points failed. Narrow the bounds.")
    edge = np.minimum(summit - box.lower, box.upper - summit) < 1e-6 * (box.upper - box.lower)
    if names := ", ".join(np.array(box.names)[edge]):
        notes.append(
            f"The surface's optimum is on the boundary in {names}. Widen the bounds, if the model "
            "allows."
        )
    return notes


def _likelihoods_misfit(surface: Surface, left_out: Floats) -> str:
    p = len(surface.axes)
    near = surface.values > np.nanmax(surface.values) - _BULK - p
    error = math.sqrt(np.mean(left_out[near] ** 2))
    if error < _TOLERABLE and near.sum() > math.comb(p + 2, 2):
        return ""
    return (
        f"near the top it has {near.sum()} point(s), and misses them by {error:.2g}. Narrow the "
        "bounds, or raise n_points or refine."
    )


def _distances_misfit(surface: Surface, left_out: Floats) -> str:
    sound = ~np.isnan(surface.values)
    values, errors = surface.values[sound], left_out[sound]
    unexplained = np.median(errors**2) / (np.median((values - np.median(values)) ** 2) or 1e-300)
    if unexplained > 0.5 or not np.ptp(values):
        return (
            "it explains little of how the distances vary. They may be mostly noise; raise n_sim, "
            "or check that the parameters affect the distance."
        )
    unit = to_unit(surface.axes, surface.points[sound])
    alike = np.sign(errors) == np.sign(errors[KDTree(unit).query(unit, 2)[1][:, 1]])
    if unexplained > 0.02 and alike.mean() > 0.8:
        return (
            "neighbouring points miss it on the same side. Raise the degree, refine the design or "
            "narrow the bounds."
        )
    return ""
