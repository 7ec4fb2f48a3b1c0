"""The likelihood of a model that can be simulated one step from the data.

For each observation, simulate ``N`` draws given its past, and smooth them into a density (eq. 2)::

    p(y_t | x_t, theta) = sum_i w_i K_h(g(x_t, eps_i, theta) - y_t)

The shocks ``eps_i`` and weights ``w_i`` are the same at every ``theta``, so the sum of the log
densities is a smooth, deterministic function. ``settings`` chooses the draws, and ``engine`` runs
the kernel that they call for.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from ..._arrays import Floats, Ints, frozen
from ..._checks import warn
from ..._criterion.core import Criterion, Description, Options, Terms
from ..._criterion.inspection import predict_from_lags
from ..._criterion.options import bandwidth_variations, draw_variations
from ..._criterion.protocols import REFINEMENT, Variation
from ..._data import Data
from ..._models.blackbox import BlackBoxSimulator
from ..._models.diffusion import DiffusionSimulator
from ..._models.simulator import ContinuousTime, Simulator
from ..._models.trials import trial_points
from ..._numerics.columns import CONTINUOUS
from ..._running.pickling import replaced
from .. import reports
from .draws import least_draws, max_jumps
from .driven import DrivenLikelihood, outside_in
from .edges import edges_at, find_edges
from .engine import Driver, Engine, make_engine
from .formulas import require_counts
from .interpolation import LEAST_ROWS, Interpolation
from .kernels.edges import Edges
from .kernels.row_interpolation import TOLERANCE, RowInterpolant
from .kernels.rows import N_RESULTS, Layout, arrange
from .kernels.smoothing import smoothed_terms
from .kernels.standardise import HUGE
from .pivots import Solving, find_pivot, has_folds, typical_draws
from .settings import Settings, find_longest_span
from .sketch import Sketch

# Each evaluation checks a few interpolated rows. Over all rows, an error this large gets a note.
_NOTABLE_ERROR = 100 * TOLERANCE
_LARGE_TERM = 10  # beyond which that error is relative
_SKETCH_SUBSTEPS = 2
_SKETCH_DRAWS = 8
_ECONOMIES = (4, 2)  # by which a sampler's draws may be divided
_ROWS_FOR_JUMPS = 16
_ONE_ROW = np.zeros((1, 1))  # stands for parameters that all rows share


class OneStepLikelihood(DrivenLikelihood):
    """The inside of `NPSML` without a hidden state."""

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        super().__init__(simulator, data, options)
        settings = Settings.of(simulator, options).with_ends(data)
        self.simulator = simulator = settings.simulator
        columns = simulator.observation.columns
        self._layout = Layout(
            n_values=simulator.n_columns,
            n_columns=data.table.shape[1],
            lags=simulator.lags,
            continuous_time=isinstance(simulator, ContinuousTime),
            limits=columns.limits,
            categorical=frozen(columns.kind != CONTINUOUS, np.int64),
            shared_shocks=not settings.fresh_shocks,
        )
        self._rows = arrange(self._layout, _ONE_ROW, data.table)
        reports.require_terms(data, self._rows.order.size, simulator)
        if settings.asked_n_sim is None and settings.may_solve:
            require_counts(simulator, data)
            settings = replace(settings, pivot=self._find_pivot())
        self.settings = settings.sized(self._rows, find_longest_span(simulator, data, self._rows))
        self.interpolation = None
        if self._wants_interpolation(options["interpolate"]):
            self.interpolation = Interpolation(self._rows, data.usual_dt, columns.support[0])
        if options["interpolate"] and not self._interpolant:
            warn("interpolate=True has no effect on this model and data. Leave it out.")
        self.may_jump = simulator.has_steps(data)
        _ = self.engine  # so that a model's faults show now

    def _find_pivot(self) -> Solving | None:
        trials = trial_points(self.parameters.lower, self.parameters.upper)
        return find_pivot(self.simulator, self._rows, trials)

    def _wants_interpolation(self, asked: bool | None) -> bool:
        is_wanted = self.settings.guided if asked is None else bool(asked)
        return is_wanted and self.settings.interpolable and self._rows.order.size >= LEAST_ROWS

    @property
    def _interpolant(self) -> RowInterpolant | None:
        return None if self.interpolation is None else self.interpolation.interpolant

    # Evaluating

    @property
    def _grouping(self) -> tuple[Callable[..., Any], Any]:
        return arrange, self._layout

    @property
    def _trim(self) -> float:
        return float(self.settings.trim or 0.0)

    @cached_property
    def engine(self) -> Engine:
        """The kernel that simulates every row, with its shocks."""
        return make_engine(self.settings, self.data, self._rows, self._edges[0])

    @cached_property
    def _driver(self) -> Driver:
        return Driver(self.engine, self._adjustments, self._interpolant, self._rows)

    def terms_on(self, table: Floats, theta: Floats, threads: int | None = None) -> Terms:
        """Give another table the formulas for its own gaps and categories."""
        if not self._has_formulas or np.array_equal(table, self.data.table, equal_nan=True):
            return super().terms_on(table, theta, threads)
        rows = self._arrange(theta, table)
        engine = make_engine(self.settings, self.data, rows, self._edges[0])
        driver = Driver(engine, self._adjustments, None, rows)
        return partial(driver.in_python(threads), rows)

    @property
    def _has_formulas(self) -> bool:
        return self.settings.pivot is not None and self.settings.pivot.shock is None

    def predict(self, theta: Floats, past: Floats, out: Floats, rng: np.random.Generator) -> None:
        """Draw each row given its lags, which are all that it depends on."""
        predict_from_lags(self, theta, past, out, rng)

    # Other draws

    @property
    def n_sim(self) -> int:
        """The number of draws for each row."""
        return self.settings.n_sim

    def _with(self, settings: Settings) -> Self:
        return self if settings is self.settings else replaced(self, settings=settings)

    def suited_to(self, theta: Floats) -> Self:
        """Return the likelihood with the default draws for rows that share parameters like this."""
        rows = self._arrange(theta, self.data.table)
        return self._with(self.settings.sized(rows, self.settings.longest_span))

    def rebuilt(self, simulator: Simulator, data: Data, **changes: Any) -> Criterion:
        """Go on solving for a shock, which a user's own number of draws would rule out."""
        other = cast(Self, super().rebuilt(simulator, data, **changes))
        if other.interpolation and self.interpolation and data is self.data:
            other.interpolation = self.interpolation  # whose checks hold for any model
        if not other.settings.may_solve:
            return other
        if self.settings.pivot is not None:
            pivot = self.settings.with_draws(other.n_sim).pivot
            if self._has_formulas and self.is_exact:  # which other data may not be
                pivot = other._find_pivot()  # noqa: SLF001
            settings = replace(other.settings, pivot=pivot)
            return replaced(other, settings=settings.sized(other._rows, 1))  # noqa: SLF001
        return other

    def sharpened(self) -> Criterion:
        """Also halve a fixed bandwidth."""
        refined = self.refined()
        if self.settings.bandwidth is None:
            return refined
        settings = replace(refined.settings, undersmooth=self.settings.undersmooth / 2)
        return replaced(refined, settings=settings)

    @property
    def bias_left(self) -> float:
        """A fixed kernel's bias goes as its width to the power of its order."""
        is_fixed = self.settings.bandwidth is not None
        return 0.5**self.settings.kernel_order if is_fixed else super().bias_left

    @property
    def is_exact(self) -> bool:
        """Whether the only shock is solved for."""
        return self.settings.is_exact

    def coarse(self) -> Self:
        """Return the likelihood on which to search for a start."""
        return self._with(self.settings.coarse())

    def economies(self) -> Iterator[Criterion]:
        """Take fewer guided draws. Fewer substeps would change single terms by tenths."""
        for fraction in _ECONOMIES if self.settings.can_spare_draws else ():
            settings = replace(self.settings, n_sim=self.n_sim // fraction)
            yield replaced(self, settings=settings, origin=self)

    def sketch(self) -> Criterion | None:
        """Take very few guided draws and steps, in a few rows from all over the data."""
        simulator = self.simulator
        if not self.settings.can_spare_draws or not isinstance(simulator, DiffusionSimulator):
            return None
        if simulator.chooses_substeps:
            simulator = simulator.with_substeps(_SKETCH_SUBSTEPS)
        settings = replace(self.settings, simulator=simulator, n_sim=_SKETCH_DRAWS, n_sets=1)
        engine = make_engine(settings, self.data, self._rows, self._edges[0])
        return Sketch(self, Driver(engine, self._adjustments, None, self._rows), self._rows)

    def reseeded(self, k: int) -> Self:
        """Return the likelihood with the k-th other set of shocks."""
        return self._with(replace(self.settings, seed=[*self.settings.seed, k + 1]))

    def refined(self) -> Self:
        """Return the likelihood with more draws, from a seed that ``reseeded`` never gives."""
        seed = [*self.settings.seed, 0, 1]
        return self._with(replace(self.settings.with_draws(REFINEMENT * self.n_sim), seed=seed))

    def variations(self) -> Iterator[Variation]:
        """Yield other numbers of draws, and other bandwidths if there is a kernel."""
        yield from draw_variations(self.n_sim, least_draws(self.simulator))
        if not self.settings.guided:
            yield from bandwidth_variations(self.settings.undersmooth)

    @property
    def ripple_free(self) -> bool:
        """Whether the draws are even, and no mixture."""
        return self.settings.ripple_free

    @property
    def curvature_is_noisy(self) -> bool:
        """Whether the simulation error may be more than negligible."""
        return not self.settings.precise or bool(self.discontinuous.any())

    @property
    def has_jumps(self) -> bool:
        """Whether the model is a diffusion with jumps."""
        return max_jumps(self.simulator) > 0

    def expected_jumps(self, theta: Floats) -> float:
        """Average over a few rows from all over the data."""
        order = self._rows.order
        picked = np.linspace(0, order.size - 1, _ROWS_FOR_JUMPS).astype(int)
        return float(self._jumps_in(order[picked], theta).mean())

    def simulator_for(self, theta: Floats) -> Simulator:
        """Go by the intensity at each row's start."""
        if not self.has_jumps:
            return self.simulator
        order = self._rows.order
        expected = self._jumps_in(order, theta[order % len(theta)])
        return cast(DiffusionSimulator, self.simulator).with_jumps_for(expected)

    def _jumps_in(self, rows: Ints, theta: Floats) -> Floats:
        given = self._rows.given[rows]
        times, elapsed = given[:, -2:].T
        simulator = cast(DiffusionSimulator, self.simulator)
        return np.asarray(simulator.intensities(theta, given[:, :-2], times) * elapsed)

    # Describing

    @cached_property
    def description(self) -> Description:
        """A log-likelihood; but with trimming, not one that information criteria can compare."""
        n_used = int(self._rows.order.size)
        facts: dict[str, Any] = {
            "terms": n_used,
            "rows without a term": self.n_terms - n_used,
            "draws": self.n_sim,
        }
        if self.settings.pivot is not None:
            facts["draws"] = 0 if self.is_exact else self.n_sim
            facts["shocks solved for"] = "by formula" if self._has_formulas else 1
        return Description(
            self.options["class"],
            facts=facts,
            n_observations=None if self.settings.trim else n_used,
        )

    def notes(self, theta: Floats) -> list[str]:
        """Report ties, failed draws, outliers, errors of interpolation and too many jumps."""
        results = self._results(theta)
        if (outside := outside_in(results)).size:
            return [self.describe_outside(theta, outside)]
        notes = self.describe_ties(theta) + self._describe_folds(theta)
        if isinstance(self.simulator, BlackBoxSimulator) and self.simulator.has_memory(theta[0]):
            notes.append(
                "At these parameters the simulator's rows depend on each other, but they were "
                "taken as independent, so the standard errors are wrong. Pass lags=1 to NPSML."
            )
        notes += reports.describe_terms(results, self.data.frame, bool(self.settings.trim))
        if self._interpolant:
            notes += _check_interpolation(self.terms(theta), results)
        if self.has_jumps and len(theta) == 1:
            expected = self._jumps_in(self._rows.order, theta[0])
            notes += reports.describe_jumps(max_jumps(self.simulator), expected)
        return notes

    def _describe_folds(self, theta: Floats) -> list[str]:
        pivot = self.settings.pivot
        if pivot is None or pivot.shock is None:
            return []
        if not has_folds(self.simulator, self._rows, theta[[0, -1]], pivot.shock):
            return []
        return [
            f"At these parameters the value both rises and falls with eps[{pivot.shock}], so "
            "solving for that shock gives only a rough density. Pass a number as n_sim, to use a "
            "kernel."
        ]

    def sampling_cautions(self, theta: Floats, terms: Floats) -> list[str]:
        """Report trimming, ties and errors of interpolation."""
        cautions = []
        if self.settings.trim:
            cautions.append(
                "With trim, parameters far from the data score 0 and can trap a sampler. Leave it "
                "out."
            )
        if np.isfinite(terms).all():
            cautions += self.describe_ties(theta)
            if self._interpolant:
                cautions += _check_interpolation(terms, self.report(theta))
        return cautions

    def explain_failure(self, theta: Floats) -> str:
        """Name the first row without a density."""
        results = self._results(theta)
        if (outside := outside_in(results)).size:
            return self.describe_outside(theta, outside)
        causes = reports.describe_impossible(results, self.data.frame)
        return " ".join([*causes, *self.describe_ties(theta)])

    @cached_property
    def _edges(self) -> tuple[Edges, Ints]:
        return find_edges(self.simulator, self.data, self._rows, self.settings.bandwidth is None)

    @property
    def has_edge(self) -> bool:
        """Whether a transition's graph shows an edge that moves."""
        return bool(self._edges[0].formula.address)

    @property
    def _edge_movers(self) -> Ints:
        return self._edges[1]

    def describe_outside(self, theta: Floats, rows: Ints) -> str:
        """Give the value that is beyond an edge, and that edge."""
        r = int(rows[0])
        found = edges_at(self._edges[0], theta[r % len(theta)], self._rows.given[r])
        values = np.clip(self.data.frame.values[r], *self.engine.plan.columns.limits.T)
        c, side = np.argwhere(np.column_stack([values <= found[:, 0], values >= found[:, 1]]))[0]
        cause = f"is not {('above', 'below')[side]} the edge, which is at {found[c, side]:g}"
        return reports.describe_outside(self.data.frame, rows, values[c], cause)

    def describe_ties(self, theta: Floats) -> list[str]:
        """Say so if many draws of a continuous column are equal, in one typical simulation."""
        # On a bound, such as a scale of zero, ties are no fault of the model.
        is_interior = ((theta > self.parameters.lower) & (theta < self.parameters.upper)).all()
        columns = self.settings.simulator.observation.columns
        if (
            self.settings.guided
            or self._has_formulas
            or not is_interior
            or CONTINUOUS not in columns.kind
        ):
            return []
        if self.settings.pivot is not None:
            draws, weights = typical_draws(self.simulator, self._rows, theta)
            return reports.describe_ties(columns, draws, weights, self.data.frame)
        middle = (self._rows.starts.size - 1) // 2
        out = np.zeros((self.n_terms, N_RESULTS))
        plan = self.engine.plan
        draws, weights = smoothed_terms(plan, self._rows, theta, middle, middle + 1, out)
        draws = np.where(np.abs(draws) < HUGE, draws, np.nan)
        return reports.describe_ties(columns, draws, weights, self.data.frame)


def _check_interpolation(terms: Floats, report: pd.DataFrame) -> list[str]:
    """Compare every row with its own simulation, which the checks of each evaluation cannot."""
    direct = report["log_density"].to_numpy()
    error = (np.abs(terms[report.index] - direct) / (1 + np.abs(direct) / _LARGE_TERM)).max()
    if error > _NOTABLE_ERROR:
        return [f"An interpolated term is off by {error:.1g}. Pass interpolate=False."]
    return []
