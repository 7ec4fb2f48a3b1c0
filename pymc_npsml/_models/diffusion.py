"""Models in continuous time: Kristensen and Shin's eq. 3, simulated by Euler steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import Bools, Floats, Ints, frozen
from .._checks import MAX_COLUMNS, whole_number
from .._compile.interface import Argument, FunctionPointer, leaves
from .._data import Data
from .._graph.functions import CompiledFunction
from .._graph.nodes import Node
from .._graph.snapshot import snapshot
from .._numerics.euler import Dynamics
from .._numerics.table import UNIT
from .._running.pickling import replaced
from .kernels.continuous_time import (
    Ends,
    diffusion_paths,
    diffusion_series,
    drift_slopes,
    substeps_into_rows,
)
from .observation import Observation
from .outcomes import Continuous, Interval
from .parameters import Bounds
from .simulator import (
    MOST_COMPONENTS,
    MOST_SUBSTEPS,
    NOT_RESUMED,
    ContinuousTime,
    Default,
    Initial,
    PathSimulator,
    Simulator,
    check_path_memory,
)
from .substeps import substep_means
from .trials import (
    N_TRIALS,
    Function,
    ModelError,
    adopt_copy,
    as_shocks,
    compiled,
    reads,
    trial_points,
    try_out,
)

STATE_ARGUMENTS = ("theta", "y", "t")
_MOST_JUMPS = 100  # between two observations; each count needs its own share of the draws
DEFAULT_JUMPS = Default(12)
_LOST_JUMPS = 0.1  # the probabilities of more jumps than are allowed for, over all rows
_CAUSES_SHOWN = 4  # of the failures at the shortest lengths of y, which say the most
# Euler's error in a step's variance is about half of rate * h. With this over the root of the
# number of rows, it moves an estimate by an eighth of a standard error.
_STEP_ERROR = 0.35
_MOST_STEP_ERROR = 0.02
_MOST_STEPS_IN_ALL = 10**7  # of one series, which take a few tenths of a second
_STATES_TRIED = 16
_ZERO = -1  # in a loading: the row of zeros after the coefficients


@dataclass(frozen=True)
class Jumps:
    """The jumps of a `Diffusion`.

    Parameters
    ----------
    intensity : callable
        ``intensity(theta, y, t)`` returns the expected number of jumps in a unit of time.
    size : callable
        ``size(theta, y, t, eps)`` returns what one jump adds to ``y``, from standard normals.
    shocks : int, default 1
        The length of ``eps``.
    max_count : int, default 12
        The most jumps between two observations that the likelihood allows for. The default is
        enough for about 3 expected jumps a step, and a fit raises it as far as 100 if need be.
    """

    intensity: Function
    size: Function
    shocks: int = 1
    max_count: int = DEFAULT_JUMPS

    def __post_init__(self) -> None:
        shocks = whole_number("shocks", self.shocks, 1, MAX_COLUMNS)
        max_count = whole_number("max_count", self.max_count, 1, _MOST_JUMPS)
        object.__setattr__(self, "shocks", shocks)
        if not isinstance(self.max_count, Default):
            object.__setattr__(self, "max_count", max_count)


NO_ENDS = (-math.inf, math.inf)


class DiffusionSimulator(ContinuousTime):
    """The inside of a `Diffusion`.

    Attributes
    ----------
    loading : ndarray
        Where each entry of the diffusion matrix is among the coefficients (see ``Dynamics``).
    full_rank : bool
        Whether noise reaches every direction, so that one Euler step has a density.
    is_scalar : bool
        Whether the state, the drift and the diffusion are plain numbers, with no jumps.
    autonomous : bool
        Whether no coefficient reads the time.
    """

    lags = 1

    def __init__(
        self,
        drift: Function,
        diffusion: Function,
        params: Bounds,
        substeps: int,
        jumps: Jumps | None,
        support: Interval | Sequence[Interval],
        initial: Initial,
    ) -> None:
        super().__init__(params)
        if jumps is not None and not isinstance(jumps, Jumps):
            raise TypeError(f"jumps must be Jumps(intensity, size), not {jumps!r}.")
        self.substeps = whole_number("substeps", substeps, 1, MOST_SUBSTEPS)
        self.chooses_substeps = isinstance(substeps, Default)
        if self.chooses_substeps:  # which stays marked until the package has chosen
            self.substeps = substeps
        self.initial = snapshot(initial)
        given = {"drift": drift, "diffusion": diffusion}
        if jumps is not None:
            given["intensity"] = jumps.intensity
        self.functions = functions = {
            role: adopt_copy(role, function, STATE_ARGUMENTS, self.parameters)
            for role, function in given.items()
        }

        results = self._find_length_of_y(functions, _read_supports(support))
        self.loading, self.full_rank = _read_loading(results["diffusion"], self.n_columns)
        sizes = {role: len(leaves(values[0])) for role, values in results.items()}
        if sizes.get("intensity", 1) != 1:
            raise ValueError(f"intensity must return one number, not {sizes['intensity']}.")
        gives_numbers = all(np.isscalar(value) for values in results.values() for value in values)
        self.is_scalar = gives_numbers and self._length is None and jumps is None
        time = STATE_ARGUMENTS.index("t")
        self.autonomous = not any(reads(function, time) for function in functions.values())

        self._n_coefficients = sum(sizes.values())
        self.coefficients = self.compile_on_state(functions, self._n_coefficients)
        self._jump_size = None if jumps is None else self._compile_jump_size(jumps)
        self.n_jump_shocks = 0 if jumps is None else jumps.shocks
        self.max_jumps = 0 if jumps is None else int(jumps.max_count)
        self._chooses_jumps = jumps is not None and isinstance(jumps.max_count, Default)

    @property
    def n_brownian(self) -> int:
        """The number of Brownian motions."""
        return int(self.loading.shape[1])

    @property
    def has_vector_state(self) -> bool:
        """Whether the functions get ``y`` as a vector, and not as a number."""
        return self._length is not None

    @cached_property
    def reflects(self) -> Bools:
        """Which components have noise at an end of their support."""
        ends = enumerate(self.observation.columns.support)
        return np.array(
            [any(self._has_noise(j, end) for end in own[np.isfinite(own)]) for j, own in ends]
        )

    @property
    def n_reflected(self) -> int:
        """Their number."""
        return int(self.reflects.sum())

    @cached_property
    def quiet_ends(self) -> tuple[float, float]:
        """The ends of a scalar's support at which its noise vanishes, and infinity for others.

        Zero stands for a lower end that was not given.
        """
        if not self.is_scalar or self.n_reflected:
            return NO_ENDS
        lower, upper = map(float, self.observation.columns.support[0])
        if math.isinf(lower) and upper > 0 and not self._has_noise(0, 0.0):
            lower = 0.0
        return lower, upper

    def _has_noise(self, j: int, value: float) -> bool:
        """Return whether component j has noise at a value, for some trial parameters."""
        points = trial_points(self.parameters.lower, self.parameters.upper)
        times, states = self.trial_states()
        states[:, j] = value
        out = np.zeros((len(points), self._n_coefficients + 1, 1))
        for theta, time, state, own in zip(points, times, states, out, strict=True):
            self.coefficients.draw_by_draw(theta, time, state[:, None], own)
        return bool((np.abs(out[:, self.loading[j]]) > 0).any())

    def with_substeps(self, substeps: int) -> Self:
        """Return the model with another number of Euler steps."""
        return replaced(self, substeps=substeps)

    def with_jumps_for(self, expected: Floats) -> Self:
        """Return the model with room for the jumps that rows expect, unless the user set that."""
        most = self.max_jumps
        while self._chooses_jumps and most < _MOST_JUMPS:
            if np.nansum(special.pdtrc(most, expected)) <= _LOST_JUMPS:
                break
            most = min(2 * most, _MOST_JUMPS)
        return self if most == self.max_jumps else replaced(self, max_jumps=most)

    @cached_property
    def over_substep(self) -> list[Node] | None:
        """The graph of a substep's coefficients: their means, unless the scheme is the user's."""
        graph = self.coefficients.graph
        if graph is None or self.autonomous or not self.chooses_substeps:
            return graph
        return substep_means(graph, self.loading)

    def dynamics(self, usual_dt: float) -> Dynamics:
        """Return the model as kernels read it, compiling it if need be."""
        coefficients = self.coefficients.pointer
        if self.over_substep and self.over_substep is not self.coefficients.graph:
            coefficients = self.coefficients.derived(self.over_substep)
        return Dynamics(
            coefficients=coefficients,
            jump_size=FunctionPointer() if self._jump_size is None else self._jump_size.pointer,
            fused=FunctionPointer(),
            n_coefficients=self._n_coefficients,
            n_jump_shocks=self.n_jump_shocks,
            loading=self.loading,
            barriers=self.observation.columns.support,
            substeps=self.substeps,
            usual_dt=usual_dt,
        )

    def identity(self, data: Data) -> dict[str, Any]:
        """Take Euler's own steps, as for the rows whose digest stored checkpoints hold."""
        return Simulator.identity(replaced(self, chooses_substeps=False), data)

    def compiled_functions(self, n_covariates: int) -> list[CompiledFunction]:
        """Return the coefficients, and the size of any jumps."""
        return [self.coefficients, *filter(None, [self._jump_size])]

    def intensities(self, theta: Floats, states: Floats, times: Floats) -> Floats:
        """Return the intensity of jumps at each state and time, for one theta or a row for each."""
        out = np.empty((len(times), self._n_coefficients, 1))
        thetas = np.resize(theta, (len(times), len(self.parameters)))
        for own, state, time, column in zip(thetas, states, times[:, None], out, strict=True):
            self.coefficients.draw_by_draw(own, time, state[:, None], column)
        return out[:, -1, 0]

    def fill(
        self, theta: Floats, past: Floats, table: Floats, usual_dt: float, rng: np.random.Generator
    ) -> None:
        """Simulate the rows of a table, each from the last state in ``past``."""
        dynamics = self.dynamics(usual_dt)
        if self.chooses_substeps:
            # A long sample shows a small error, which one step ahead of the data would not matter.
            allowed = _STEP_ERROR / math.sqrt(len(table)) if past is table else math.inf
            needed = usual_dt * self._reversion_rate(theta, past) / min(allowed, _MOST_STEP_ERROR)
            most = min(MOST_SUBSTEPS, _MOST_STEPS_IN_ALL // len(table))
            dynamics = dynamics._replace(substeps=max(math.ceil(min(needed, most)), self.substeps))
        ends = Ends(NO_ENDS, False)  # for a user's own Euler scheme
        if self.chooses_substeps:
            ends = Ends(self.quiet_ends, self.n_reflected > 0)
        diffusion_series(dynamics, ends, theta, past, rng, table)

    def _reversion_rate(self, theta: Floats, table: Floats) -> float:
        """Return the typical size of the drift's slope, over some of a table's whole rows."""
        whole = np.flatnonzero(~np.isnan(table[:, : self.n_columns]).any(axis=1))
        rows = whole[:: max(whole.size // _STATES_TRIED, 1)]
        states = table[rows, : self.n_columns]
        rates = drift_slopes(self.dynamics(1.0), theta[rows % len(theta)], states.copy())
        rates = rates[np.isfinite(rates)]
        return float(np.median(rates)) if rates.size else 0.0

    def _path_simulator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> PathSimulator:
        """Start each unit's paths from its first whole row."""
        dynamics = self.dynamics(usual_dt)
        counts = substeps_into_rows(dynamics, table)
        is_whole = pd.Series(~np.isnan(table[:, : self.n_columns]).any(axis=1))
        n_whole_before = is_whole.groupby(table[:, UNIT]).cumsum() - is_whole
        counts[(n_whole_before == 0).to_numpy()] = 0
        shocks = self.draw_path_shocks(table, counts, n, rng)
        unused_starts = (np.zeros((1, self.n_columns)), NOT_RESUMED)

        def simulate(theta: Floats) -> Floats:
            out = np.empty((self.n_columns, len(table), n))
            unobserved = FunctionPointer()
            diffusion_paths(dynamics, unobserved, theta, unused_starts, table, counts, shocks, out)
            return out

        return simulate

    def draw_path_shocks(
        self, table: Floats, counts: Ints, n: int, rng: np.random.Generator
    ) -> Floats:
        """Return the shocks of n paths that take ``counts[r]`` substeps into row r."""
        n_rows = self.n_brownian + 1 if self.max_jumps else self.n_brownian
        # Shocks are held once, where the check allows for four arrays of each value.
        check_path_memory(n, int(counts.sum()) * n_rows // 4 + table.size)
        shocks = rng.standard_normal((counts.sum(), n_rows, n))
        if self.max_jumps:
            shocks[:, -1] = rng.random((len(shocks), n))
        return shocks

    def try_on_state(self, role: str, function: Function) -> list[Any]:
        """Return a function's results at trial values of ``(theta, y, t)``."""
        return try_out(role, function, self.parameters, self._trial_cases())

    def compile_on_state(self, functions: dict[str, Function], n_results: int) -> CompiledFunction:
        """Return functions of ``(theta, y, t)`` as a loop over states."""
        times, states = self.trial_states()
        arguments = self._state_arguments()
        return compiled(functions, self.parameters, arguments, n_results, times, states)

    def _state_arguments(self) -> tuple[Argument, ...]:
        return Argument(False, 0, self._length), Argument(True, 0, None)

    def trial_states(self) -> tuple[Floats, Floats]:
        """Return trial times and states. A state with no support is tried at positive values."""
        lower, upper = self.observation.columns.support.T
        lower = np.where(np.isinf(lower) & np.isinf(upper), 0.0, lower)
        return trial_points(0.0, 1.0), trial_points(lower, upper)

    def _trial_cases(self) -> list[tuple[Any, float]]:
        times, states = self.trial_states()
        values = states[:, 0] if self._length is None else states
        return list(zip(values, times[:, 0], strict=True))

    def _find_length_of_y(
        self, functions: dict[str, Function], supports: list[Continuous]
    ) -> dict[str, list[Any]]:
        """Settle on the first length that suits ``drift``, and return the functions' results.

        A length of None makes ``y`` a number.
        """
        failures: list[Exception] = []
        lengths = [None, *range(1, MOST_COMPONENTS)] if len(supports) == 1 else [len(supports)]
        for length in lengths:
            d = length or 1
            self._length = length
            self.observation = Observation(supports * (d // len(supports)), self.parameters)
            try:
                results = {role: self.try_on_state(role, f) for role, f in functions.items()}
            except ModelError:
                raise
            except (IndexError, TypeError, ValueError) as error:
                failures.append(error)
                continue
            if len(leaves(results["drift"][0])) == d:
                return results
            failures.append(ValueError("drift must return one value for each component of y"))
        causes = "; ".join(dict.fromkeys(map(str, failures[:_CAUSES_SHOWN])))
        raise ValueError(f"The model fails for a y of any length: {causes}") from failures[0]

    def _compile_jump_size(self, jumps: Jumps) -> CompiledFunction:
        size = adopt_copy("size", jumps.size, (*STATE_ARGUMENTS, "eps"), self.parameters)
        d = self.n_columns
        shocks = np.random.default_rng(0).standard_normal((N_TRIALS, jumps.shocks))
        cases = [
            (*case, as_shocks(eps)) for case, eps in zip(self._trial_cases(), shocks, strict=True)
        ]
        n_values = len(leaves(try_out("size", size, self.parameters, cases)[0]))
        if n_values != d:
            raise ValueError(
                f"size must return {d} value(s), one for each component of y, not {n_values}."
            )
        times, states = self.trial_states()
        arguments = (*self._state_arguments(), Argument(False, d, jumps.shocks))
        own = np.hstack([states, shocks])
        return compiled({"size": size}, self.parameters, arguments, d, times, own)


def _read_supports(support: Any) -> list[Continuous]:
    is_one_for_each = isinstance(next(iter(support), None), tuple | list)
    return [Continuous(pair) for pair in (support if is_one_for_each else [support])]


def _read_loading(results: list[Any], d: int) -> tuple[Ints, bool]:
    """Return where each entry of the diffusion matrix is, and whether that has full rank."""
    try:
        values = np.array(results, float)
    except ValueError:  # its rows differ in length
        values = np.empty((0, 0))
    # The first d coefficients are the drift.
    if values.shape[1:] in ((d,), ()) and values[0].size == d:
        loading = np.where(np.eye(d, dtype=bool), d + np.arange(d), _ZERO)
    elif values.ndim == 3 and values.shape[1] == d:
        loading = d + np.arange(values[0].size).reshape(d, -1)
    else:
        raise ValueError(
            f"diffusion must return {d} value(s), one for each component of y, or a matrix with "
            f"{d} row(s) of equal length, not {results[0]!r}."
        )
    flat = np.nan_to_num(values.reshape(len(values), -1), nan=1.0)
    matrices = np.where(loading == _ZERO, 0.0, flat[:, np.maximum(loading - d, 0)])
    # Scale each row, so that the rank does not depend on the components' units.
    lengths = np.abs(matrices).max(axis=2, keepdims=True)
    ranks = np.linalg.matrix_rank(matrices / np.where(lengths > 0, lengths, 1.0))
    return frozen(loading, np.int64), bool(ranks.max() == d)
