"""Models in continuous time: Kristensen and Shin's eq. 3, simulated by Euler steps."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import MAX_COLUMNS, whole_number
from .._numerics.blocks import Block
from .._numerics.euler import Draws, Dynamics
from .._numerics.jit import Floats, Ints, frozen
from .._numerics.paths import run_diffusion
from .._numerics.replicates import run_euler
from .._numerics.rows import DT, UNIT
from . import trials
from .applier import Applier
from .base import BURN_IN, Initial, Model, Replicator, check_copies
from .compiler import Argument, Loop
from .latent import HiddenDiffusion
from .outcomes import Continuous, Interval
from .parameters import Bounds
from .shocks import Sampler, bundle, with_jumps
from .snapshot import snapshot
from .trials import Function, ModelError

_STATE = ("theta", "y", "t")
_MOST_COMPONENTS = 50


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
        enough for about 3 expected jumps a step; `fit` says if it is too low.
    """

    intensity: Function
    size: Function
    shocks: int = 1
    max_count: int = 12

    def __post_init__(self) -> None:
        object.__setattr__(self, "shocks", whole_number("shocks", self.shocks, 1, MAX_COLUMNS))
        object.__setattr__(self, "max_count", whole_number("max_count", self.max_count, 1, 100))


class Diffusion(Model):
    """The process ``dy = drift dt + diffusion dW``, perhaps with jumps, seen at discrete times.

    Parameters
    ----------
    drift : callable
        ``drift(theta, y, t)`` returns a number, or a tuple of d if ``y`` is a vector.
    diffusion : callable
        ``diffusion(theta, y, t)`` returns a number; or d numbers, for independent Brownian motions;
        or d tuples, the rows of a matrix, for correlated ones. These are not variances.
    params : mapping
        Each parameter's ``(lower, upper)`` bounds, with None for no bound.
    substeps : int, default 10
        Euler steps between two observations. Longer gaps in the data get more.
    jumps : Jumps, optional
        Poisson jumps, whose intensity and size may depend on the state.
    support : (lower, upper), or one for each component, optional
        The open interval in which the process lives. Data outside it is refused, and `simulate`
        reflects an Euler step that overshoots it.
    initial : float, sequence or callable, optional
        Where `simulate` starts, or a function of ``theta`` that returns it.

    Examples
    --------
    >>> ou = Diffusion(
    ...     lambda theta, y, t: -theta.kappa * y,
    ...     lambda theta, y, t: theta.sigma,
    ...     params={"kappa": (0, None), "sigma": (0, None)},
    ... )
    >>> ou.simulate({"kappa": 0.5, "sigma": 0.1}, 100, dt=0.25).shape
    (100,)
    """

    _lags = 1
    _continuous_time = True

    def __init__(
        self,
        drift: Function,
        diffusion: Function,
        params: Bounds,
        substeps: int = 10,
        *,
        jumps: Jumps | None = None,
        support: Interval | Sequence[Interval] = (None, None),
        initial: Initial = None,
    ) -> None:
        super().__init__(params)
        if jumps is not None and not isinstance(jumps, Jumps):
            raise TypeError(f"jumps must be Jumps(intensity, size), not {jumps!r}.")
        self._substeps = whole_number("substeps", substeps, 1, 1000)
        self._initial = snapshot(initial)
        given = {"drift": drift, "diffusion": diffusion}
        if jumps is not None:
            given["intensity"] = jumps.intensity
        functions = {
            role: snapshot(trials.adopt(role, f, _STATE, self._parameters))
            for role, f in given.items()
        }
        ranges: Any = support if isinstance(next(iter(support), None), tuple | list) else [support]
        self._count, results = self._explore(functions, [Continuous(pair) for pair in ranges])
        d = len(self._outcomes)
        self._loading, self._regular = _read_loading(results["diffusion"], d)
        sizes = {role: len(trials.leaves(values[0])) for role, values in results.items()}
        if sizes.get("intensity", 1) != 1:
            raise ValueError(f"intensity must return one number, not {sizes['intensity']}.")
        numbers = all(np.isscalar(value) for values in results.values() for value in values)
        self._plain = numbers and self._count is None and jumps is None
        self._autonomous = not any(trials.reads(f, 2) for f in functions.values())
        self._n_coefficients = sum(sizes.values())
        arguments = (Argument(False, 0, self._count), Argument(True, 0, None))
        self._coefficients = Applier(
            functions, self._parameters, arguments, self._n_coefficients, self._trials()
        )
        self._jump_size = None if jumps is None else self._adopt_size(jumps, arguments)
        self._jump_shocks, self._max_count = (jumps.shocks, jumps.max_count) if jumps else (0, 0)

    def observed_as(self, observe: Function, burn_in: int = BURN_IN) -> HiddenDiffusion:
        """Return the model in which only some functions of the state are seen.

        Parameters
        ----------
        observe : callable
            ``observe(theta, y, t)`` returns a number or a tuple: some components of ``y``, or a
            price that depends on the state and the parameters.
        burn_in : int, default 200
            How many usual steps before the first observation the process starts from ``initial``.
            The clock stands still meanwhile.
        """
        return HiddenDiffusion(self, observe, burn_in)

    def _with_substeps(self, substeps: int) -> "Diffusion":
        other = object.__new__(Diffusion)
        vars(other).update(vars(self), _substeps=substeps)
        return other

    def _trials(self) -> tuple[Floats, Floats]:
        """Return trial times and states. A state with no support is tried at positive values."""
        lower, upper = self._columns.support.T
        lower = np.where(np.isinf(lower) & np.isinf(upper), 0.0, lower)
        return trials.trial_points(0.0, 1.0), trials.trial_points(lower, upper)

    def _states(self, count: int | None) -> list[tuple[Any, float]]:
        return [(y[0] if count is None else y, t[0]) for t, y in zip(*self._trials(), strict=True)]

    def _explore(
        self, functions: dict[str, Function], supports: list[Continuous]
    ) -> tuple[int | None, dict[str, list[Any]]]:
        """Find the length of ``y``, None for a number: the first that suits ``drift``."""
        failures: list[Exception] = []
        for count in [None, *range(1, _MOST_COMPONENTS)] if len(supports) == 1 else [len(supports)]:
            self._observe(supports * ((count or 1) // len(supports)))
            try:
                results = {
                    role: trials.try_out(role, function, self._parameters, self._states(count))
                    for role, function in functions.items()
                }
            except ModelError:
                raise
            except (IndexError, TypeError, ValueError) as error:
                failures.append(error)
                continue
            if len(trials.leaves(results["drift"][0])) == (count or 1):
                return count, results
            failures.append(ValueError("drift must return one value for each component of y"))
        causes = "; ".join(dict.fromkeys(map(str, failures[:4])))
        raise ValueError(f"The model fails for a y of any length: {causes}") from failures[0]

    def _adopt_size(self, jumps: Jumps, arguments: Sequence[Argument]) -> Applier:
        size = snapshot(trials.adopt("size", jumps.size, (*_STATE, "eps"), self._parameters))
        d = len(self._outcomes)
        shocks = np.random.default_rng(0).standard_normal((trials.N_TRIALS, jumps.shocks))
        cases = [
            (*state, trials.as_shocks(eps))
            for state, eps in zip(self._states(self._count), shocks, strict=True)
        ]
        n_values = len(trials.leaves(trials.try_out("size", size, self._parameters, cases)[0]))
        if n_values != d:
            raise ValueError(
                f"size must return {d} value(s), one for each component of y, not {n_values}."
            )
        times, states = self._trials()
        arguments = (*arguments, Argument(False, d, jumps.shocks))
        return Applier(
            {"size": size}, self._parameters, arguments, d, (times, np.hstack([states, shocks]))
        )

    def _intensities(self, theta: Floats, states: Floats, times: Floats) -> Floats:
        """Return the intensity of jumps at each of these states and times."""
        out = np.empty((len(times), self._n_coefficients, 1))
        for state, time, column in zip(states, times[:, None], out, strict=True):
            self._coefficients.draw_by_draw(theta, time, state[:, None], column)
        return out[:, -1, 0]

    def _dynamics(self, usual_dt: float, loop: Loop | None = None) -> Dynamics:
        fused = self._coefficients.fused(loop) if loop and self._plain else Block()
        jump_size = Block() if self._jump_size is None else self._jump_size.block
        return Dynamics(
            self._coefficients.block,
            jump_size,
            fused,
            self._n_coefficients,
            self._loading,
            self._substeps,
            usual_dt,
        )

    @property
    def _n_shocks(self) -> int:
        return int(self._loading.shape[1] * self._substeps + 2 * self._jump_shocks)

    def _draws(
        self, sampler: Sampler, n: int, n_sets: int, reach: int, steered: bool = False
    ) -> Draws:
        brownian = functools.partial(self._brownian, sampler, reach, steered)
        if not self._max_count:
            return bundle([brownian(n) for _ in range(n_sets)])
        if n < 2 * (self._max_count + 1):
            raise ValueError(
                f"n_sim={n} cannot cover 0 to {self._max_count} jumps. Use at least "
                f"{2 * (self._max_count + 1)}."
            )
        return with_jumps(sampler, brownian, n, n_sets, self._max_count, self._jump_shocks)

    def _brownian(
        self, sampler: Sampler, reach: int, steered: bool, n: int
    ) -> tuple[Floats, Floats]:
        """Return n draws' increments. Steered draws need no widening to reach the tails."""
        m, steps = self._loading.shape[1], self._substeps
        if steered:
            return sampler.mirrored(m * steps * reach, n)
        first, weights = sampler.increments(m, steps, n)
        if reach == 1:
            return first, weights
        later = sampler.normals(m * steps * (reach - 1), n)[0][:, sampler.rng.permutation(n)]
        return np.vstack([first, later]), weights

    def _fill(
        self, theta: Floats, past: Floats, table: Floats, usual_dt: float, rng: np.random.Generator
    ) -> None:
        dynamics = self._dynamics(usual_dt)
        run_diffusion(dynamics, self._jump_shocks, self._columns.support, theta, past, rng, table)

    def _count_steps(self, table: Floats, usual_dt: float) -> Ints:
        """Return the number of Euler steps into each row."""
        spans = np.clip(table[:, DT] / usual_dt + 0.5, 1, 1e3)
        return self._substeps * spans.astype(np.int64)

    def _euler_copies(
        self, table: Floats, usual_dt: float, steps: Ints, n: int, rng: np.random.Generator
    ) -> Callable[[Floats, Floats, Block, int], Floats]:
        """Draw the shocks for ``run_euler``; return a function of what else that needs."""
        m = self._loading.shape[1] + bool(self._max_count)
        check_copies(n, int(steps.sum()) * m // 4 + table.size)
        shocks = rng.standard_normal((steps.sum(), m, n))
        if self._max_count:
            shocks[:, -1] = rng.random((len(shocks), n))
        process = self._dynamics(usual_dt), self._jump_shocks, self._columns.support

        def run(theta: Floats, starts: Floats, observe: Block, d: int) -> Floats:
            out = np.empty((d, len(table), n))
            run_euler(*process, observe, theta, starts, table, steps, shocks, out)
            return out

        return run

    def _replicator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Replicator:
        """Start each unit from its first whole row."""
        d, steps = len(self._outcomes), self._count_steps(table, usual_dt)
        whole = pd.Series(~np.isnan(table[:, :d]).any(axis=1))
        steps[(whole.groupby(table[:, UNIT]).cumsum() == whole).to_numpy()] = 0
        run = self._euler_copies(table, usual_dt, steps, n, rng)
        return lambda theta: run(theta, np.zeros((1, d)), Block(), d)


def _read_loading(results: list[Any], d: int) -> tuple[Ints, bool]:
    """Return where each entry of the diffusion matrix is, and whether that has full rank."""
    try:
        values = np.array(results, float)
    except ValueError:
        values = np.empty((0, 0))
    if values.shape[1:] in ((d,), ()) and values[0].size == d:
        loading = np.where(np.eye(d, dtype=bool), d + np.arange(d), -1)
    elif values.ndim == 3 and values.shape[1] == d:
        loading = d + np.arange(values[0].size).reshape(d, -1)
    else:
        raise ValueError(
            f"diffusion must return {d} value(s), one for each component of y, or a matrix with "
            f"{d} row(s) of equal length, not {results[0]!r}."
        )
    flat = np.nan_to_num(values.reshape(len(values), -1), nan=1.0)
    matrices = np.where(loading < 0, 0.0, flat[:, np.maximum(loading - d, 0)])
    lengths = np.abs(matrices).max(axis=2, keepdims=True)
    ranks = np.linalg.matrix_rank(matrices / np.where(lengths > 0, lengths, 1.0))
    return frozen(loading, np.int64), bool(ranks.max() == d)
