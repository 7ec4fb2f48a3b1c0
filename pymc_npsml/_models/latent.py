"""Models whose state is not observed, and which so cannot be simulated one step from the data."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._checks import MAX_ROWS, whole_number
from .._numerics.jit import Floats
from .._numerics.replicates import run_states
from .._numerics.rows import UNIT
from . import trials
from .applier import Applier
from .base import BURN_IN, Initial, Model, Replicator, check_copies
from .compiler import Argument
from .outcomes import Continuous
from .parameters import Bounds
from .shocks import draw_shocks, read_kinds
from .snapshot import snapshot
from .trials import Function, ModelError

if TYPE_CHECKING:
    from .diffusion import Diffusion

_MOST_COMPONENTS = 50


class _Latent(Model):
    """A model whose every unit starts from ``initial``, some steps before its first row."""

    _latent = _long_memory = True
    _n_states: int

    def _first_state(self, theta: Floats) -> Floats:
        initial = self._initial
        with np.errstate(all="ignore"):
            value = initial(self._parameters.named(theta)) if callable(initial) else initial
        try:
            return np.array(value, float)
        except (TypeError, ValueError):
            raise ModelError(f"initial must give one or more numbers, not {value!r}.") from None

    def _starts(self, theta: Floats) -> Floats:
        """Return the initial state for each row of parameters."""
        starts = np.empty((len(theta), self._n_states))
        for start, values in zip(starts, theta, strict=True):
            try:
                start[:] = self._first_state(values)
            except ModelError:
                raise
            except (ArithmeticError, ValueError):  # as a stationary mean does at a unit root
                start[:] = np.nan
        return starts

    @abstractmethod
    def _replicator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Replicator:
        """Return the copies' simulator, which here also takes one row of parameters a row."""

    def _fill(
        self, theta: Floats, past: Floats, table: Floats, usual_dt: float, rng: np.random.Generator
    ) -> None:
        order = table[:, UNIT].argsort(kind="stable")
        simulate = self._replicator(table[order], usual_dt, 1, rng)
        values = simulate(theta[order] if len(theta) > 1 else theta)
        table[order, : len(values)] = values[:, :, 0].T


class StateSpace(_Latent):
    """A hidden state that moves in discrete time, and what is seen of it.

    Each step first advances the state and then observes the new one, with the same shocks.

    Parameters
    ----------
    advance : callable
        ``advance(theta, state, eps)`` returns the next state: a number, or a tuple.
    observe : callable
        ``observe(theta, state, eps)`` returns the observation: a number, or a tuple.
    params : mapping
        Each parameter's ``(lower, upper)`` bounds, with None for no bound.
    initial : float, sequence or callable, default 0
        The state before the burn-in, or a function of ``theta`` that returns it.
    shocks : int or sequence of str, default 2
        As for `Transition`.
    burn_in : int, default 200
        The steps before the first observation. A state that takes longer to forget its start needs
        more; a model with a known start needs none.

    Examples
    --------
    >>> noisy = StateSpace(
    ...     lambda theta, state, eps: theta.phi * state + eps[0],
    ...     lambda theta, state, eps: state + theta.noise * eps[1],
    ...     params={"phi": (-1, 1), "noise": (0, None)},
    ... )
    >>> noisy.simulate({"phi": 0.8, "noise": 0.5}, 100).shape
    (100,)
    """

    def __init__(
        self,
        advance: Function,
        observe: Function,
        params: Bounds,
        initial: Initial = 0.0,
        shocks: int | Sequence[str] = 2,
        *,
        burn_in: int = BURN_IN,
    ) -> None:
        super().__init__(params)
        self._kinds, self._initial = read_kinds(shocks), snapshot(initial)
        self._burn_in = whole_number("burn_in", burn_in, 0, MAX_ROWS)
        functions = {
            role: snapshot(trials.adopt(role, f, ("theta", "state", "eps"), self._parameters))
            for role, f in {"advance": advance, "observe": observe}.items()
        }
        count, sizes = self._explore(functions)
        self._n_states = count or 1
        self._observe([Continuous()] * sizes["observe"])
        arguments = (Argument(False, 0, count), Argument(False, self._n_states, self._kinds.size))
        cases = (np.empty((trials.N_TRIALS, 0)), np.hstack(self._trials(count)))
        self._appliers = [
            Applier({role: function}, self._parameters, arguments, sizes[role], cases)
            for role, function in functions.items()
        ]

    def _trials(self, count: int | None) -> tuple[Floats, Floats]:
        states = trials.trial_points(np.zeros(count or 1), np.ones(count or 1))
        shocks = draw_shocks(self._kinds, trials.N_TRIALS, 1, np.random.default_rng(0))
        return states, shocks[:, :, 0]

    def _explore(self, functions: dict[str, Function]) -> tuple[int | None, dict[str, int]]:
        """Find the state's length, None for a number, and how many values each function gives."""
        theta = trials.trial_points(self._parameters.lower, self._parameters.upper)[0]
        start, failures = self._first_state(theta), []
        if start.ndim > 1 or not start.size or not np.isfinite(start).all():
            raise ModelError(f"initial must be a finite number or a flat sequence, not {start}.")
        for count in [start.size] if start.ndim else [None, *range(1, _MOST_COMPONENTS)]:
            cases = [
                (state if count else state[0], trials.as_shocks(eps))
                for state, eps in zip(*self._trials(count), strict=True)
            ]
            try:
                sizes = {
                    role: len(trials.leaves(trials.try_out(role, f, self._parameters, cases)[0]))
                    for role, f in functions.items()
                }
            except ModelError:
                raise
            except (IndexError, TypeError, ValueError) as error:
                failures.append(str(error))
                continue
            if sizes["advance"] == (count or 1):
                return count, sizes
            failures.append(f"advance returns {sizes['advance']} value(s) for {count or 1}")
        raise ModelError(
            f"The model fails for a state shaped like initial: {failures[0]}. Give initial one "
            "value for each component of the state."
        )

    def _replicator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Replicator:
        steps = len(table) + self._burn_in * np.unique(table[:, UNIT]).size
        check_copies(n, steps * self._kinds.size + table.size)
        shocks = draw_shocks(self._kinds, steps, n, rng)
        advance, observe = (applier.block for applier in self._appliers)

        def simulate(theta: Floats) -> Floats:
            out = np.empty((len(self._outcomes), len(table), n))
            starts = self._starts(theta)
            run_states(advance, observe, self._burn_in, theta, starts, table, shocks, out)
            return out

        return simulate


class HiddenDiffusion(_Latent):
    """A diffusion of which only some functions are seen. See `Diffusion.observed_as`."""

    _continuous_time = True

    def __init__(self, process: "Diffusion", observe: Function, burn_in: int) -> None:
        super().__init__(process.params)
        if process._initial is None:
            raise ValueError("Give the Diffusion an initial state, since the data cannot give one.")
        self._process, self._initial = process, process._initial
        self._n_states, self._substeps = len(process._outcomes), process._substeps
        self._burn_in = whole_number("burn_in", burn_in, 0, MAX_ROWS)
        theta = trials.trial_points(self._parameters.lower, self._parameters.upper)[0]
        if self._first_state(theta).shape not in ((), (self._n_states,)):
            raise ValueError(f"initial must have {self._n_states} value(s), as the state has.")
        function = snapshot(trials.adopt("observe", observe, ("theta", "y", "t"), self._parameters))
        cases = process._states(process._count)
        d = len(trials.leaves(trials.try_out("observe", function, self._parameters, cases)[0]))
        self._observe([Continuous()] * d)
        arguments = (Argument(False, 0, process._count), Argument(True, 0, None))
        self._applier = Applier(
            {"observe": function}, self._parameters, arguments, d, process._trials()
        )

    def _with_substeps(self, substeps: int) -> Model:
        other, process = object.__new__(HiddenDiffusion), self._process._with_substeps(substeps)
        vars(other).update(vars(self), _process=process, _substeps=substeps)
        return other

    def _replicator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Replicator:
        steps = self._process._count_steps(table, usual_dt)
        steps[np.diff(table[:, UNIT], prepend=np.nan) != 0] = self._burn_in * self._substeps
        run = self._process._euler_copies(table, usual_dt, steps, n, rng)
        return lambda theta: run(
            theta, self._starts(theta), self._applier.block, len(self._outcomes)
        )
