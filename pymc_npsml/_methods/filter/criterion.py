"""The likelihood of a model with a hidden state: each row's density given the rows before it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from ..._arrays import Floats, Ints, frozen
from ..._checks import whole_number
from ..._criterion.core import (
    LIKELIHOOD_COVARIANCES,
    CompiledTerms,
    Criterion,
    Description,
    Options,
    Terms,
)
from ..._criterion.options import draw_variations
from ..._criterion.protocols import (
    NO_GRADIENT,
    REFINEMENT,
    Filter,
    Variation,
)
from ..._data import Data
from ..._models.hidden import HiddenDiffusionSimulator, HiddenStateSimulator
from ..._models.simulator import Simulator
from ..._models.state_space import StateSpaceSimulator
from ..._numerics.differences import DifferenceRule
from ..._numerics.table import repeated
from ..._running.pickling import replaced
from .. import reports
from ..density.kernels.patterns import patterns_of
from . import batched, cautions
from .diffusions import diffusion_structure
from .engine import FilterEngine
from .history import History
from .kernels.plan import Lattice
from .kernels.rows import (
    GRID_SHARE,
    LOG_DENSITY,
    NO_COMPONENT,
    Panel,
    PanelLayout,
    arrange,
    read_xs,
)
from .lattice import find_lattice
from .pasts import with_other_past
from .points import least_particles
from .settings import FilterSettings, count_kernels, make_plan, max_jumps
from .steps import Steps
from .structure import find_structure

_SHORT = 300  # rows
_LONGEST_CHECK = 200  # steps
_COARSENING = 8
_COARSEST = 64
_PARTICLES_FOR_STATES = 2048  # at least, for many draws at one value of the parameters
_FEW_DRAWS = 32  # of states or predictions, for which the coarse filter's particles are enough
_DRAWS_IN_A_TASK = 20_000  # about a millisecond, beside which a task's own cost is slight
_MOST_HISTORY = 2**27  # numbers, or 1 GB. A longer history gets fewer particles


class FilterLikelihood(Filter):
    """The inside of `ParticleFilter`."""

    simulator: HiddenStateSimulator
    most_work = 4  # particles are slow already, and part of their bias stays however many there are

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        super().__init__(simulator, data, options)
        hidden = self.simulator
        threads = options["threads"]
        self._threads = None if threads is None else whole_number("threads", threads, 1)
        layout = PanelLayout(
            n_columns=data.table.shape[1],
            in_periods=not hidden.has_dt,
            lags=hidden.lags,
            advance_reads_x=isinstance(hidden, StateSpaceSimulator)
            and hidden.takes_x("advance", "initial"),
            components=frozen([NO_COMPONENT] * hidden.n_columns, np.int64),
            wanders=frozen([False] * hidden.n_columns, np.int64),
            starts_at_first_row=isinstance(hidden, HiddenDiffusionSimulator) and not hidden.burn_in,
        )
        if layout.advance_reads_x:
            cautions.require_covariates(data, hidden.lags)
        self._layout = layout
        self._rows = arrange(layout, data.table)
        solves = not options["kernel"]
        if isinstance(hidden, StateSpaceSimulator):
            self.structure = find_structure(hidden, data, self._x, self._codes, solves)
        else:
            self.structure = diffusion_structure(
                cast(HiddenDiffusionSimulator, hidden), data, solves
            )
            components, wanders = self.structure.components, self.structure.wanders
            self._layout = layout._replace(components=components, wanders=wanders)
            self._rows = arrange(self._layout, data.table)
        reports.require_terms(data, self.term_rows.size, simulator)
        off_grid = self._lattice if isinstance(self._lattice, str) else ""
        self.settings = FilterSettings.of(hidden, self.structure, off_grid, options)

    # Evaluating

    @property
    def _x(self) -> Floats:
        lags = self.simulator.lags
        return read_xs(self._rows, lags, lags * self.simulator.n_columns + self.data.n_covariates)

    @cached_property
    def _codes(self) -> Ints:
        """The distinct patterns of the rows, each of which has its own formulas."""
        seen = self._rows.seen
        codes = patterns_of(self.simulator.observation.columns, seen, np.arange(len(seen)))
        return np.asarray(pd.DataFrame(codes).drop_duplicates())

    @cached_property
    def _lattice(self) -> Lattice | str:
        return find_lattice(self.simulator, self.data, self.structure, self._codes)

    @cached_property
    def engine(self) -> FilterEngine:
        """The kernels, with their draws."""
        model = self.simulator, self.data, self.structure
        plan = make_plan(*model, self._codes, self._lattice, self.settings)
        return FilterEngine(plan, self._layout)

    def _on(self, table: Floats) -> Self:
        """Return the filter of any table, with the formulas for that one's gaps and categories."""
        if table is self.data.table or np.array_equal(table, self.data.table, equal_nan=True):
            return self
        return replaced(self, _rows=arrange(self._layout, frozen(table)))

    def terms(self, theta: Floats) -> Floats:
        """Return each row's log density."""
        return self._terms(self._rows, theta, self._threads)

    def _terms(self, rows: Panel, theta: Floats, threads: int | None) -> Floats:
        return np.ascontiguousarray(self.engine.run(rows, theta, threads)[:, LOG_DENSITY])

    def terms_on(self, table: Floats, theta: Floats, threads: int | None = None) -> Terms:
        """Find the table's units once, for all the evaluations of a gradient."""
        own = self._on(table)
        return partial(own._terms, own._rows, threads=threads or self._threads)  # noqa: SLF001

    @cached_property
    def compiled(self) -> CompiledTerms:
        """The same work for compiled callers."""
        return self.engine.compiled(self._rows)

    def terms_batched(self, table: Floats, theta: Floats, rule: DifferenceRule) -> Terms:
        """Run four grids side by side."""
        own = self._on(table)
        alone = own.terms_on(own.data.table, theta, threads=1)
        return batched.in_python(own.engine.plan, own._rows, theta, rule, alone)  # noqa: SLF001

    def compiled_batched(self, rule: DifferenceRule) -> CompiledTerms:
        """Return the same work for compiled callers."""
        return batched.compiled(self.engine.plan, self._rows, rule, self.compiled)

    # States and predictions

    def predict(self, theta: Floats, past: Floats, out: Floats, rng: np.random.Generator) -> None:
        """Draw each row from the state that the rows before it leave."""
        self._history(theta, past, len(out)).predict(out, rng)

    def draw_states(
        self, theta: Floats, table: Floats, n: int, rng: np.random.Generator, smoothed: bool
    ) -> Floats:
        """Draw from the particles of each row, or backward through them."""
        history = self._history(theta, table, n)
        draws = history.smoothed(n, rng) if smoothed else history.filtered(n, rng)
        return draws[:, history.rows.places]

    def last_states(self, theta: Floats, n: int, rng: np.random.Generator) -> Floats:
        """Draw from the particles of each unit's last row."""
        return self._history(theta, self.data.table, n).last(n, rng)

    def _history(self, theta: Floats, table: Floats, n_draws: int) -> History:
        source = self._for_few_draws if n_draws <= _FEW_DRAWS else self._for_many_draws
        own = source._on(table)  # noqa: SLF001
        return History(self.simulator, self.data, self.structure, own.engine, own._rows, theta)  # noqa: SLF001

    @cached_property
    def _for_few_draws(self) -> Self:
        return self._for_history(self.coarse().n_sim)

    @cached_property
    def _for_many_draws(self) -> Self:
        return self._for_history(max(self.n_sim, _PARTICLES_FOR_STATES))

    def _for_history(self, n: int) -> Self:
        size = np.diff(self._rows.starts).max() * (2 * self.engine.plan.process.model.n_carried + 1)
        return self._with(n_sim=int(min(n, max(_MOST_HISTORY // size, self._fewest))))

    # Other draws

    @property
    def n_sim(self) -> int:
        """The number of particles."""
        return self.settings.n_sim

    @property
    def _fewest(self) -> int:
        return max(_COARSEST, 2 * least_particles(max_jumps(self.simulator)))

    def _with(self, **changes: Any) -> Self:
        settings = replace(self.settings, **changes)
        return self if settings == self.settings else replaced(self, settings=settings)

    def suited_to(self, theta: Floats) -> Self:
        """Return the likelihood for rows that share parameters as these do."""
        return replaced(self, ties=(theta,))

    def rebuilt(self, simulator: Simulator, data: Data, **changes: Any) -> Criterion:
        """Leave the particles of a rough filter's design to the search, if the user did."""
        own = {} if self.is_smooth else {"n_sim": self.options["n_sim"]}
        return replaced(super().rebuilt(simulator, data, **own | changes), ties=self.ties)

    def coarse(self) -> Self:
        """Return the likelihood with fewer particles."""
        return self._with(n_sim=min(self.n_sim, max(self.n_sim // _COARSENING, self._fewest)))

    def reseeded(self, k: int) -> Self:
        """Return the likelihood with the k-th other set of points."""
        return self._with(seed=[*self.settings.seed, k + 1])

    def refined(self) -> Self:
        """Return the likelihood with more particles, from a seed that ``reseeded`` never gives."""
        return self._with(seed=[*self.settings.seed, 0, 1], n_sim=REFINEMENT * self.n_sim)

    def rough_alternative(self) -> Filter | None:
        """Offer it for a short series in discrete time, if the user left the choice open."""
        is_open = self.options["method"] == "auto" and self.options["n_sim"] is None
        is_plain = isinstance(self.simulator, StateSpaceSimulator) and not self.has_kernel
        if self.must_stay_smooth or not (is_open and is_plain and self.n_terms <= _SHORT):
            return None
        other = type(self)(self.simulator, self.data, {**self.options, "method": "bootstrap"})
        other.origin = self
        return other

    def with_other_past(self, k: int) -> Self | None:
        """Take each unit's early covariates in a random order."""
        simulator = self.simulator
        is_driven = isinstance(simulator, StateSpaceSimulator) and simulator.takes_x("advance")
        if not (is_driven and simulator.burn_in) or self.structure.is_constant:
            return None
        rows = with_other_past(self._rows, k)
        return None if rows is None else replaced(self, _rows=rows)

    def unbiased(self, n: int, k: int) -> Self:
        """Return the k-th bootstrap filter with n particles."""
        n = max(n, least_particles(max_jumps(self.simulator)))
        return self._with(method="bootstrap", n_sim=n, seed=[*self.settings.seed, 0, 2, k])

    def unbiased_terms(self, thetas: Floats, n: int, key: int) -> Floats:
        """Run the bootstrap filter on a copy of the data for each: its units are independent."""
        table = self.data.table
        rows = arrange(self._layout, frozen(repeated(table, len(thetas))))
        theta = np.repeat(thetas, len(table), axis=0)
        out = self._unbiased_engine(n).with_key(key).run(rows, theta, self._threads)
        return np.asarray(out[:, LOG_DENSITY].reshape(len(thetas), -1))

    def runs_in_a_task(self, n: int) -> int:
        """A function in Python makes any run a long one."""
        if self._unbiased_engine(n).in_python:
            return 1
        return max(_DRAWS_IN_A_TASK // (n * self.n_terms), 1)

    def threads_for_runs(self, n: int, n_runs: int) -> int:
        """Count the rows of all the runs."""
        return self._unbiased_engine(n).count_threads(n_runs * len(self._rows.table), self._threads)

    def _unbiased_engine(self, n: int) -> FilterEngine:
        if n not in self._unbiased_engines:
            self._unbiased_engines[n] = self.unbiased(n, 0).engine
        return self._unbiased_engines[n]

    @cached_property
    def _unbiased_engines(self) -> dict[int, FilterEngine]:
        return {}

    def variations(self) -> Iterator[Variation]:
        """Yield other numbers of particles."""
        yield from draw_variations(self.n_sim, least_particles(max_jumps(self.simulator)))

    @property
    def is_smooth(self) -> bool:
        """Whether this is not the bootstrap filter."""
        return self.settings.method != "bootstrap"

    @property
    def has_kernel(self) -> bool:
        """Whether no shock can be solved for in some continuous column or index."""
        return bool(count_kernels(self.simulator, self.structure))

    @property
    def ripple_free(self) -> bool:
        """Whether there is neither resampling nor a kernel."""
        return self.is_smooth and not self.has_kernel

    @property
    def bias_left(self) -> float:
        """A kernel's bias falls as the square of its width, which narrows slowly."""
        q = count_kernels(self.simulator, self.structure)
        return float(REFINEMENT ** (-2 / (q + 4))) if q else super().bias_left

    @property
    def curvature_is_noisy(self) -> bool:
        """Whether the simulation error may be more than negligible."""
        return not self.ripple_free

    # Describing

    @property
    def term_rows(self) -> Ints:
        """The rows that have a term."""
        return np.flatnonzero(self._rows.has_term[self._rows.places])

    @cached_property
    def description(self) -> Description:
        """A log-likelihood."""
        n_used = int(self.term_rows.size)
        method = self.settings.method
        facts = {
            "terms": n_used,
            "rows without a term": self.n_terms - n_used,
            "filter": method,
            "columns with a kernel": count_kernels(self.simulator, self.structure),
            "draws": None if method == "grid" else self.n_sim,
        }
        covariances = LIKELIHOOD_COVARIANCES if self.is_smooth else ("hessian",)  # with no scores
        return Description(
            self.options["class"], facts=facts, covariances=covariances, n_observations=n_used
        )

    def report(self, theta: Floats) -> pd.DataFrame:
        """Return each row's log density, effective draws, failed share and share of the grid."""
        out = self.engine.run(self._rows, theta, self._threads)
        columns = ["log_density", "effective_draws", "failed_share", "grid_share"]
        return pd.DataFrame(out, columns=columns).iloc[self.term_rows]

    def notes(self, theta: Floats) -> list[str]:
        """Report what may bias the filter at an estimate."""
        report = self.report(theta)
        frame = self.data.frame
        notes = reports.describe_failures(report, frame)
        notes += cautions.describe_hard_rows(report, frame, self.n_sim)
        if self.options["method"] == "grid" and (report.iloc[:, GRID_SHARE] < 1).any():
            notes.append(
                "No grid is both fine and wide enough at these parameters, so particles took over."
            )
        return notes + self._describe_model(theta)

    def sampling_cautions(self, theta: Floats, terms: Floats) -> list[str]:
        """Report a rough filter, and rows that have no density or two roots."""
        if not self.is_smooth:
            return [NO_GRADIENT] if len(theta) > 1 else []  # scalars get a smooth surface
        return self._describe_rows(theta) if np.isfinite(terms).all() else []

    def explain_failure(self, theta: Floats) -> str:
        """Name the first row without a density."""
        report = self.report(theta)
        causes = reports.describe_impossible(report, self.data.frame)
        if causes and not self.structure.is_constant:
            causes += cautions.describe_lost_start(self.simulator.burn_in, report)
        if causes and report.failed_share.any() and self.simulator.draws_binomials(self.data):
            causes.append("Where it calls draws.binomial, round the number of trials.")
        return " ".join([*causes, *self._describe_rows(theta)])

    def _describe_rows(self, theta: Floats) -> list[str]:
        simulator = self.simulator
        if not isinstance(simulator, StateSpaceSimulator):
            return []
        n_steps = min(simulator.burn_in + np.diff(self._rows.starts).max(), _LONGEST_CHECK)
        steps = Steps(simulator, self.data, self._x, theta[[0, -1][: len(theta)]], n_steps)
        # On a bound, such as a scale of zero, ties are no fault of the model.
        is_inside = bool(((theta > self.parameters.lower) & (theta < self.parameters.upper)).all())
        return cautions.describe_assumptions(steps, self.structure, self.has_kernel and is_inside)

    def _describe_model(self, theta: Floats) -> list[str]:
        notes = self._describe_rows(theta)
        if self.is_smooth and not self.structure.is_constant:
            notes += cautions.describe_burn_in(self.engine, self._rows, theta)
        if self.has_kernel and not self.is_smooth:
            notes.append(
                "A column has a kernel, whose bias a bootstrap filter's fit does not measure. Give "
                "it a Family, or see what sensitivity() shows."
            )
        if most := max_jumps(self.simulator):
            notes += reports.describe_jumps(most, self._expected_jumps(theta))
        return notes

    def _expected_jumps(self, theta: Floats) -> Floats:
        rng = np.random.default_rng(0)
        states = self.draw_states(theta, self.data.table, 1, rng, smoothed=False)[0]
        process = cast(HiddenDiffusionSimulator, self.simulator).process
        return process.intensities(theta, states, self._rows.times) * self.data.usual_dt

    def simulator_for(self, theta: Floats) -> Simulator:
        """Go by the intensity at the filtered states."""
        if not max_jumps(self.simulator):
            return self.simulator
        simulator = cast(HiddenDiffusionSimulator, self.simulator)
        process = simulator.process.with_jumps_for(self._expected_jumps(theta))
        return simulator if process is simulator.process else replaced(simulator, process=process)


def default_filter(simulator: Simulator, data: Data) -> FilterLikelihood:
    """Return the filter that `ParticleFilter` makes when it is given no options."""
    options = dict.fromkeys(["n_sim", "random_seed", "threads", "kernel"])
    return FilterLikelihood(
        simulator, data, options | {"method": "auto", "class": "ParticleFilter"}
    )
