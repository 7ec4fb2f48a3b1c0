"""The inside of a `FirstPassage`: its data, and draws of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._arrays import Bools, Floats, Ints, frozen
from ..._checks import warn, whole_number
from ..._data import Data
from ..._numerics.table import DT
from ..._running.pickling import replaced
from ..diffusion import DiffusionSimulator
from ..observation import Observation
from ..outcomes import Choice, Continuous, Discrete, Outcome, Outliers, read_outcomes
from ..simulator import ContinuousTime, Default, PathSimulator
from .faults import describe_fault
from .functions import PassageFunctions, Quantity, split_covariates
from .kernels.process import DELAY, Process, group_rows
from .kernels.sampling import N_UNIFORMS, draw_passages
from .resolution import allowed_error, largest_gap, quantiles
from .rules import make_rules

_MOST_SUBSTEPS = 160  # the work grows with their square


class PassageSimulator(ContinuousTime):
    """Independent rows of a time and, with two boundaries, the one that was reached."""

    has_dt = False
    observes_times = True
    name_of_steps = "solver's grid"

    def __init__(
        self,
        diffusion: DiffusionSimulator,
        boundaries: Mapping[str, Quantity | None],
        constants: Mapping[str, Quantity],
        outcomes: Outcome | Sequence[Outcome] | None,
        outliers: Outliers | None,
        covariates: Sequence[str],
        substeps: int,
    ) -> None:
        _require_scalar(diffusion)
        self.covariates, names = split_covariates(diffusion.parameters, covariates)
        super().__init__({name: diffusion.parameters.bounds[name] for name in names})
        self.substeps = whole_number("substeps", substeps, 1, _MOST_SUBSTEPS)
        self.chooses_substeps = isinstance(substeps, Default)
        n_exits = sum(given is not None for given in boundaries.values())
        if not n_exits:
            raise ValueError("A first passage needs a boundary. Give lower, upper or both.")
        self.observation = Observation(_read_outcomes(outcomes, n_exits), self.parameters, outliers)
        self._has_lower = boundaries["lower"] is not None
        self.functions = PassageFunctions(
            diffusion, boundaries, {"initial": diffusion.initial, **constants}
        )
        order = [*names, *self.covariates]
        self._sources = frozen([order.index(name) for name in diffusion.parameters.names], np.int64)

    @property
    def deadline(self) -> float:
        """The time at which rows are censored; infinite if there is none."""
        return float(self.observation.columns.limits[0, 1])

    def with_substeps(self, substeps: int) -> Self:
        """Return the model on another grid."""
        return replaced(self, substeps=substeps)

    def remedy_for_steps(self) -> str:
        """Say what to do if the grid is too coarse."""
        return (
            f"Pass more than {self.substeps} substeps to first_passage. If the drift, the noise or "
            "a boundary changes abruptly, smooth the change."
        )

    @cached_property
    def process(self) -> Process:
        """The model as kernels read it, compiled if need be."""
        functions = self.functions
        return Process(
            coefficients=functions.coefficients.pointer,
            boundaries=functions.boundaries.pointer,
            constants=functions.constants.pointer,
            n_exits=self.n_columns,
            side=1.0 if self._has_lower else -1.0,
            support=(float(functions.support[0]), float(functions.support[1])),
            far_end=float(functions.support[int(self._has_lower)]),
            deadline=self.deadline,
            is_constant=functions.is_constant,
            noise_varies=functions.needs.noise_varies,
            sources=self._sources,
            shaping=frozen(functions.shaping, np.int64),
            shifting=frozen(functions.shifting, np.int64),
            rules=make_rules(functions.needs, self.substeps),
        )

    # Data

    def checked(self, data: Data) -> Data:
        """Also drop the choices of censored rows, and put named covariates in the model's order."""
        data = self.observation.with_exact_limits(data)
        values = np.array(data.frame.values)
        self.withheld_choice(values)  # which refuses a late response in a go/no-go task
        values[values[:, 0] >= self.deadline, 1:] = np.nan
        data = data.with_values(values)
        time = values[:, 0]
        is_swapped = self.n_columns == 2 and np.isin(time, (0, 1)).all()
        problem = "the times come first, and then the choices. Swap the columns."
        data.frame.reject(np.full(time.size, is_swapped), 0, problem)
        problem = "a time must be positive. Correct it, or mark the row missing with NaN."
        if self.n_columns == 2 and (time < 0).any():
            problem += " If its sign codes the choice, move that to the second column."
        data.frame.reject(time <= 0, 0, problem)
        if self.n_columns == 2:
            choice = values[:, 1]
            is_known = ~np.isnan(choice)
            problem = "a choice is 0 for the lower boundary or 1 for the upper. Recode the column."
            data.frame.reject(is_known & ~np.isin(choice, (0, 1)), 1, problem)
        self.check_covariates(data)
        return self._with_covariates_in_order(data)

    def check_covariates(self, data: Data) -> None:
        """Raise an error unless the data has the model's covariates."""
        if data.n_covariates != len(self.covariates):
            raise ValueError(
                f"The model takes {len(self.covariates)} covariate(s), {list(self.covariates)}, "
                f"but gets {data.n_covariates}. Name each in params and in first_passage's "
                "covariates=, and pass their values as covariates= with the data."
            )

    def _with_covariates_in_order(self, data: Data) -> Data:
        if set(data.covariate_names) != set(self.covariates):
            return data
        table = np.array(data.table)
        own = table[:, self.n_columns : DT]
        own[:] = own[:, [data.covariate_names.index(name) for name in self.covariates]]
        return replace(data, table=frozen(table), covariate_names=self.covariates)

    def withheld_choice(self, values: Floats) -> int | None:
        """Return the choice that stands for no response, if these rows are of a go/no-go task.

        There one choice never has a time, and no row is censored: a trial that missed the deadline
        cannot be told from one that reached the silent boundary.
        """
        if self.n_columns == 1:
            return None
        times, choices = values.T
        untimed, timed = ({0, 1} & set(choices[rows]) for rows in (np.isnan(times), times >= 0))
        is_late = times >= self.deadline
        if len(untimed - timed) != 1 or (is_late.any() and np.isnan(choices[is_late]).all()):
            return None
        choice = int(*(untimed - timed))
        if is_late.any():
            raise ValueError(
                f"Choice {choice} never has a time, as in a go/no-go task, but row "
                f"{is_late.argmax()} has a response past the deadline. Record a late response as a "
                f"withheld one, (nan, {choice}). If misses were told apart, give each NaN as its "
                "choice."
            )
        return choice

    def recorded_like(self, draws: Floats, values: Floats) -> Floats:
        """In a go/no-go task, it is a draw's own choice that decides whether it has a time."""
        if (choice := self.withheld_choice(values)) is None:
            return super().recorded_like(draws, values)
        is_silent = (draws[..., 1:] == choice) | (draws[..., :1] >= self.deadline)
        is_absent = np.isnan(values).all(axis=1, keepdims=True)
        return np.where(is_absent, np.nan, np.where(is_silent, (np.nan, choice), draws))

    def missing(self, values: Floats) -> Bools:
        """Leave out the choice of a censored row, which has none."""
        missing = np.isnan(values)
        missing[values[..., 0] >= self.deadline] = False
        return missing

    def identity(self, data: Data) -> dict[str, Any]:
        """Use the functions' values, which a better solver would not change."""
        share, index, ranges = self.observation.outliers
        settings = np.array([self.deadline, share, index, *ranges.ravel(), *self._sources])
        rows = np.append(self.functions.fingerprint(), settings)
        return {"params": self.parameters.bounds, "rows": rows}

    # Draws

    def draw(self, theta: Floats, table: Floats, n: int, rng: np.random.Generator) -> Floats:
        """Return ``(n, rows, columns)`` draws."""
        table = frozen(table)
        groups = group_rows(self.process, theta, table)
        process = self._process_for_draws(theta, table, groups)
        out = np.empty((n, len(table), 2))
        draw_passages(process, theta, table, groups, rng.random((n, len(table), N_UNIFORMS)), out)
        out = out[:, :, : self.n_columns]
        for own in out if self.observation.has_outliers else ():
            outliers = self.observation.draw_outliers(theta, len(table), rng)
            np.copyto(own, outliers, where=~np.isnan(outliers))
        out[out[:, :, 0] >= self.deadline] = (self.deadline, math.nan)[: self.n_columns]
        return out

    def _process_for_draws(
        self, theta: Floats, table: Floats, groups: tuple[Ints, Ints]
    ) -> Process:
        """Return the process on a grid that agrees with one half as fine, if it may choose."""
        process = self.process
        needs = self.functions.needs
        if not self.chooses_substeps or (process.is_constant and not needs.start_varies):
            return process
        substeps = min(self.substeps, _MOST_SUBSTEPS // 2)
        process = process._replace(rules=make_rules(needs, substeps))
        times = quantiles(process, theta, table, groups)
        while 2 * substeps <= _MOST_SUBSTEPS:
            substeps *= 2
            process = process._replace(rules=make_rules(needs, substeps))
            coarser, times = times, quantiles(process, theta, table, groups)
            if largest_gap(coarser, times) < allowed_error(len(table)):
                return process
        warn(
            "The solver's finest grid is too coarse for this model, so the draws' law is only "
            "roughly right. If something in it changes abruptly, smooth the change."
        )
        return process

    def fill(
        self, theta: Floats, past: Floats, table: Floats, usual_dt: float, rng: np.random.Generator
    ) -> None:
        """Simulate the rows of a table, which have no past."""
        table[:, : self.n_columns] = self.draw(theta, table, 1, rng)[0]

    def paths(
        self, theta: Floats, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Floats:
        """Simulate n copies of a table from the same laws."""
        return self.draw(theta, table, n, rng).T

    def _path_simulator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> PathSimulator:
        """Draw from the same uniforms at all parameters."""
        if self.n_columns == 2 and self.deadline < math.inf:
            raise ValueError(
                "A trial that misses the deadline has no choice, which this method would take for "
                "a failed simulation. Use NPSML, without lags."
            )
        seed = rng.integers(2**62)
        return lambda theta: np.ascontiguousarray(
            self.paths(theta, table, usual_dt, n, np.random.default_rng(seed))
        )

    # Failures

    def describe_fault(self, theta: Floats, row: Floats, end: float) -> str:
        """Say why one row of a table has no law up to a time, if a cause can be found."""
        return describe_fault(self.functions, self._own_parameters(theta, row), end)

    def delay(self, theta: Floats, row: Floats) -> float:
        """Return a row's least delay."""
        return float(self.functions.constants_at(self._own_parameters(theta, row))[DELAY])

    def _own_parameters(self, theta: Floats, row: Floats) -> Floats:
        """Return what the functions get as ``theta`` for one row of a table."""
        return np.append(theta, row[self.n_columns : DT]).take(self._sources)

    def report_failure(self, problem: str, theta: Floats, row: Floats) -> None:
        """Raise an error if the model is at fault. That a path never arrives is no fault."""
        if row[0] == math.inf:
            warn(
                f"{problem} Their paths never reach a boundary. To censor them, pass "
                "outcomes=Continuous(censored=(None, deadline)) to first_passage."
            )
        elif fault := self.describe_fault(theta, row, min(self.deadline, 1.0)):
            raise ValueError(fault)
        else:
            warn(
                f"{problem} The solver breaks down before their paths arrive. Check that the model "
                "is defined at every time, or censor the slowest with a deadline."
            )


def _require_scalar(diffusion: DiffusionSimulator) -> None:
    if diffusion.max_jumps or diffusion.n_columns > 1 or diffusion.has_vector_state:
        raise ValueError(
            "first_passage takes a diffusion whose y is one number, with no jumps. Write any other "
            "as a loop in a Transition."
        )
    if diffusion.n_brownian > 1:
        raise ValueError(
            "first_passage takes one Brownian motion. Return the root of the sum of the squared "
            "loadings as the diffusion."
        )
    if diffusion.initial is None:
        raise ValueError(
            "A first passage starts at the diffusion's initial. Give the Diffusion a number or a "
            "function of theta as initial=."
        )


def _read_outcomes(outcomes: Outcome | Sequence[Outcome] | None, n_exits: int) -> list[Outcome]:
    time, *others = read_outcomes(Continuous() if outcomes is None else outcomes)
    choices = [Choice(2)] * (n_exits - 1)
    has_choices = others in ([], choices, [Discrete()] * (n_exits - 1))
    if not has_choices or not isinstance(time, Continuous):
        raise ValueError(
            "A first passage's outcomes are a Continuous time and, with two boundaries, Choice(2), "
            f"not {outcomes!r}."
        )
    floor, deadline = time.censored
    lowest, highest = time.support
    if lowest not in (None, 0, -math.inf) or highest not in (None, math.inf):
        raise ValueError("The support of a time of passage follows from the model. Leave it out.")
    if floor not in (None, -math.inf):
        raise ValueError(
            "A time of passage can be censored only from above, as in censored=(None, deadline). "
            "For responses that come too early, use Outliers."
        )
    return [Continuous((0, None), (None, deadline)), *choices]
