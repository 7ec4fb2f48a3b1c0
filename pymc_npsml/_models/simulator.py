"""What every model is on the inside: parameters, what is observed, and two ways to simulate."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from .._arrays import Bools, Floats
from .._checks import warn, within_memory
from .._compile.interface import FunctionPointer
from .._data import Data, Order, read_data
from .._graph.algebra import is_step
from .._graph.functions import CompiledFunction
from .._graph.nodes import digest, walk
from .._graph.quantiles import BINOMIAL
from .._numerics.table import DT, UNIT, take_rows, with_absent_rows
from .._numerics.units import order_by_unit
from .._running.pickling import Portable
from .observation import Observation
from .parameters import Bounds, Parameters
from .trials import trial_points

Initial = float | Sequence[float] | Callable[..., Any] | None
PathSimulator = Callable[[Floats], Floats]  # one row of parameters to (columns, rows, paths)

NOT_RESUMED = np.empty((0, 0, 0))  # the states of paths that have a start of their own
BURN_IN = 200  # steps, after which 2% is left of a start whose persistence is 0.98
MOST_SUBSTEPS = 1000
MOST_COMPONENTS = 50  # of a state whose length is found by trying one length after another
_IDENTIFYING_ROWS = 20  # simulated to tell one model from another; checkpoints depend on this
_ARRAYS_PER_PATH = 4  # the values, and the features and points that methods make of them


class Memory(enum.Enum):
    """What a row depends on, besides its own shocks and covariates."""

    LAGS = enum.auto()
    HIDDEN_STATE = enum.auto()
    UNKNOWN = enum.auto()


class Simulator(Portable, ABC):
    """A simulator with named, bounded parameters.

    A *table* has the layout of ``_numerics.table``. ``theta`` is a matrix with one row, or with one
    for each row of the table.
    """

    name = "model"  # until the public model gives it the name of its own class
    observation: Observation
    memory = Memory.LAGS
    lags = 0
    initial: Initial = None
    observes_times = False  # whether its first column is a duration, so that parameters are rates
    has_dt = False  # whether it takes the time between rows

    def __init__(self, params: Bounds) -> None:
        self.parameters = Parameters(params)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(self.parameters.names)})"

    @property
    def n_columns(self) -> int:
        """The number of observed columns."""
        return len(self.observation.outcomes)

    @abstractmethod
    def fill(
        self, theta: Floats, past: Floats, table: Floats, usual_dt: float, rng: np.random.Generator
    ) -> None:
        """Simulate the rows of a table, given those of ``past``, which may be the same table."""

    def path_simulator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> PathSimulator:
        """Return a function that simulates n paths like a table's, always from the same shocks.

        The table has each unit's rows together. The paths go through its absent periods too.
        """
        if self.has_dt or not (table[:, DT] > 1).any():
            return self._path_simulator(table, usual_dt, n, rng)
        whole, sources, places = with_absent_rows(table, True)
        simulate = self._path_simulator(whole, usual_dt, n, rng)
        return lambda theta: simulate(take_rows(theta, sources)).take(places, axis=1)

    def _path_simulator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> PathSimulator:
        """Do so for a table that has every period. This default makes one path at a time."""
        check_path_memory(n, table.size)
        seeds = rng.integers(2**62, size=n)

        def simulate(theta: Floats) -> Floats:
            out = np.empty((self.n_columns, len(table), n))
            for i, seed in enumerate(seeds):
                own = table.copy()
                self.fill(theta, own, own, usual_dt, np.random.default_rng(seed))
                out[:, :, i] = own[:, : self.n_columns].T
            return out

        return simulate

    def paths(
        self, theta: Floats, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Floats:
        """Simulate n paths once. Errors in a user's code pass through."""
        return self.path_simulator(table, usual_dt, n, rng)(theta)

    def read(
        self,
        source: Any,
        dt: Any = None,
        covariates: Any = None,
        groups: Any = None,
        *,
        ordered: bool = False,
    ) -> Data:
        """Read data, and check that it is what this model simulates.

        Its dates must rise if the model has a past, or if the method needs them ``ordered``.
        """
        if dt is not None and not self.has_dt:
            warn(f"dt has no effect on a {self.name}. To use it, pass it as a covariate.")
            dt = None
        data = read_data(source, self._order(ordered), dt, covariates, groups)
        if len(data.frame.names) != self.n_columns:
            raise ValueError(
                f"The data has {len(data.frame.names)} column(s), but the model simulates "
                f"{self.n_columns}. Observations go in rows; pass other columns as covariates=."
            )
        return self.checked(data)

    def checked(self, data: Data) -> Data:
        """Return data of the right width as the model takes it, or raise an error."""
        data = self.observation.with_exact_limits(data)
        self.observation.check(data.frame)
        self.check_covariates(data)
        return data

    def _order(self, ordered: bool) -> Order:
        if self.has_dt:
            return Order.CONTINUOUS
        has_past = ordered or self.lags or self.memory is Memory.HIDDEN_STATE
        return Order.PERIODS if has_past else Order.NONE

    def read_template(self, size: int, dt: Any, covariates: Any, groups: Any) -> Data:
        """Return data that has these steps, covariates and units, but no values yet."""
        return self.read(np.full((size, self.n_columns), np.nan), dt, covariates, groups)

    def check_covariates(self, data: Data) -> None:
        """Raise an error unless the model takes the data's covariates."""
        if data.n_covariates:
            raise ValueError(
                f"A {self.name} takes no covariates. Give a parameter one value a row instead."
            )

    def missing(self, values: Floats) -> Bools:
        """Return which of some rows' values should be there, but are NaN."""
        return np.isnan(values)

    def recorded_like(self, draws: Floats, values: Floats) -> Floats:
        """Return simulated copies of some rows' values, with the gaps that those have."""
        return np.where(self.missing(values), np.nan, draws)

    def failed(self, values: Floats) -> Bools:
        """Return which of some simulated rows' values should be finite, but are not."""
        return np.asarray(self.missing(values) | np.isinf(values))

    def report_failure(self, problem: str, theta: Floats, row: Floats) -> None:
        """Tell the user of simulated rows that are not finite, given the first of them."""
        warn(f"{problem} Check the parameters, and that the model is defined wherever it can go.")

    def compiled_functions(self, n_covariates: int) -> list[CompiledFunction]:
        """Return the user's functions, if they take shocks from the package."""
        return []

    def has_steps(self, data: Data) -> bool:
        """Return whether a draw may jump as a parameter moves, as no smooth graph's does."""
        graphs = [each.graph for each in self.compiled_functions(data.n_covariates)]
        if not (graphs and all(graphs)):
            return True
        steps = (node for graph in graphs for node in walk(graph or []) if is_step(node))
        return any(kind != "shared" for node in steps for kind, _ in node.reads)

    def draws_binomials(self, data: Data) -> bool:
        """Return whether a traced function does, which fails unless its trials are whole."""
        graphs = (each.graph or [] for each in self.compiled_functions(data.n_covariates))
        return any(node.op is BINOMIAL for graph in graphs for node in walk(graph))

    def graph_setting(self, data: Data) -> dict[str, Any]:
        """Return a checkpoint's setting that any edit of a traced function changes.

        A release whose graphs are spelt otherwise must give it another name.
        """
        graphs = (each.graph for each in self.compiled_functions(data.n_covariates))
        return {"the model's code": [graph and digest(graph) for graph in graphs]}

    def identity(self, data: Data) -> dict[str, Any]:
        """Return what tells this model from another: its bounds, and a few rows that it makes.

        Checkpoints hold a digest of this, so it must stay as it is.
        """
        theta = trial_points(self.parameters.lower, self.parameters.upper)[:1]
        table = data.table[:_IDENTIFYING_ROWS]
        table = table[order_by_unit(table[:, UNIT])]
        rows = self.paths(theta, table, data.usual_dt, 1, np.random.default_rng(0))
        return {"params": self.parameters.bounds, "rows": rows}


class Default(int):
    """A number that the user did not give, and so is only where the package's choice starts."""


DEFAULT_SUBSTEPS = Default(10)


class ContinuousTime(Simulator):
    """A model that is approximated by steps in time, as Euler's are between observations."""

    has_dt = True
    name_of_steps = "Euler steps"
    substeps: int
    chooses_substeps: bool  # if the aim is the process itself, and not a user's own Euler scheme

    def remedy_for_steps(self) -> str:
        """Say what to do if the substeps are too few."""
        if not self.chooses_substeps:
            return "Raise substeps, or leave it out, unless this Euler scheme is itself your model."
        return (
            f"The package takes no more than {self.substeps} substeps here. Pass more, or "
            "transform the state so that its diffusion is nearer to constant."
        )

    @abstractmethod
    def with_substeps(self, substeps: int) -> Self:
        """Return the model with another number of Euler steps."""


class DirectSimulator(Simulator):
    """A model with one function that makes whole draws of a row."""

    weighted = False  # whether the function returns an importance weight after each draw

    @abstractmethod
    def step(self, n_covariates: int, seed: list[int]) -> tuple[FunctionPointer, Any]:
        """Return that function, and what keeps it alive. A model may seed its own shocks."""


def check_path_memory(n: int, size: int) -> None:
    """Refuse n paths, of this many numbers each, if they would not fit in memory."""
    within_memory(
        f"{n:,} simulated copies of the data", _ARRAYS_PER_PATH * n * size, "Lower n_sim."
    )
