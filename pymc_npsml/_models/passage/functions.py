"""A first passage's boundaries and constants, as functions that can be compiled together."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._arrays import Floats
from ..._compile.interface import Argument, leaves
from ..._graph.functions import CompiledFunction
from ..diffusion import DiffusionSimulator
from ..parameters import Parameters
from ..trials import (
    N_TRIALS,
    Function,
    ModelError,
    adopt_copy,
    compiled,
    parameters_read,
    reads,
    required_arguments,
    trial_points,
    try_out,
)
from .kernels.process import N_CONSTANTS
from .rules import Needs

Quantity = float | Callable[..., Any]

_STATE = Argument(False, 0, None)
_TIME = Argument(False, 1, None)
_SHAPING = ("drift", "diffusion", "lower", "upper", "initial", "drift_sd", "start_range")


def _constant(value: float) -> Function:
    return lambda theta: value


def _standing(function: Function) -> Function:
    return lambda theta, t: function(theta)


class PassageFunctions:
    """Three loops (see ``kernels.process.Process``), and what their code shows of the model.

    ``boundaries`` and ``constants`` are the users' arguments by name, in the kernels' order.
    """

    def __init__(
        self,
        diffusion: DiffusionSimulator,
        boundaries: Mapping[str, Quantity | None],
        constants: Mapping[str, Any],
    ) -> None:
        self.parameters = diffusion.parameters
        self.support = diffusion.observation.columns.support[0]
        self._names_read: dict[str, set[str]] = {}
        self._moves = False
        for role, function in diffusion.functions.items():
            self._names_read[role] = parameters_read(function, self.parameters)
        ends = {
            role: self._read_boundary(role, given, absent)
            for (role, given), absent in zip(boundaries.items(), (-math.inf, math.inf), strict=True)
        }
        own = {role: self._read_constant(role, given) for role, given in constants.items()}

        times, states = diffusion.trial_states()
        self._trial_points = np.hstack([states, times])
        self.coefficients = self._compile(diffusion.functions, (_STATE, _TIME), 2)
        self.boundaries = self._compile(ends, (_TIME,), 2)
        self.constants = self._compile(own, (), N_CONSTANTS)

        drift_reads_state = reads(diffusion.functions["drift"], 1)
        noise_varies = reads(diffusion.functions["diffusion"], 1)
        has_steady_noise = not noise_varies and not reads(diffusion.functions["diffusion"], 2)
        is_open = [given is None for given in boundaries.values()]
        may_reflect = np.isfinite(self.support[is_open]).any()
        is_conjugate = has_steady_noise and not drift_reads_state and not may_reflect
        spreads = (constants[role] != 0 for role in ("drift_sd", "start_range", "delay_range"))
        self.needs = Needs(noise_varies, is_conjugate, *map(bool, spreads))
        self.is_constant = is_conjugate and diffusion.autonomous and not self._moves

    @property
    def shaping(self) -> list[int]:
        """The parameters on which the time of passage may depend, as opposed to the delay."""
        names = set().union(*(self._names_read[role] for role in _SHAPING))
        return [j for j, name in enumerate(self.parameters.names) if name in names]

    @property
    def shifting(self) -> list[int]:
        """The other parameters on which the delay may depend."""
        names = self._names_read["delay"] | self._names_read["delay_range"]
        each = enumerate(self.parameters.names)
        return [j for j, name in each if name in names and j not in self.shaping]

    def constants_at(self, theta: Floats) -> Floats:
        """Return the constants, from plain Python."""
        return self.values(self.constants, theta, np.zeros((2, 1)))[:, 0]

    def values(self, loop: CompiledFunction, theta: Floats, points: Floats) -> Floats:
        """Return a loop's results at columns of (y, t), from plain Python."""
        out = np.zeros((N_CONSTANTS if loop is self.constants else 2, points.shape[1]))
        loop.draw_by_draw(theta, theta, points, out)
        return out

    def fingerprint(self) -> Floats:
        """Return all the functions' values at some fixed arguments."""
        theta = trial_points(self.parameters.lower, self.parameters.upper)[0]
        loops = self.coefficients, self.boundaries, self.constants
        return np.vstack([self.values(loop, theta, self._trial_points.T) for loop in loops])

    def _read_boundary(self, role: str, given: Any, absent: float) -> Function:
        if given is None:
            self._names_read[role] = set()
            return _standing(_constant(absent))
        if not callable(given) or required_arguments(given) == 1:
            return _standing(self._read_constant(role, given))
        function = self._adopt(role, given, ("theta", "t"), list(trial_points(0.0, 1.0)))
        self._moves |= reads(function, 1)
        return function

    def _read_constant(self, role: str, given: Any) -> Function:
        if callable(given):
            return self._adopt(role, given, ("theta",), [()] * N_TRIALS)
        if not isinstance(given, numbers.Real) or not math.isfinite(given):
            is_name = isinstance(given, str) and given in self.parameters.names
            hint = f" Write lambda theta: theta.{given}." if is_name else ""
            raise ModelError(
                f"{role} must be a finite number or a function of theta, not {given!r}.{hint}"
            )
        if float(given) < 0 and role not in ("lower", "upper", "initial"):
            raise ValueError(f"{role} cannot be negative, but is {given}.")
        self._names_read[role] = set()
        return _constant(float(given))

    def _adopt(self, role: str, given: Any, signature: tuple[str, ...], cases: Any) -> Function:
        function = adopt_copy(role, given, signature, self.parameters)
        n_values = len(leaves(try_out(role, function, self.parameters, cases)[0]))
        if n_values != 1:
            raise ModelError(f"{role} must return one number, not {n_values}.")
        self._names_read[role] = parameters_read(function, self.parameters)
        return function

    def _compile(
        self, functions: dict[str, Function], arguments: tuple[Argument, ...], n_results: int
    ) -> CompiledFunction:
        points = self._trial_points
        return compiled(functions, self.parameters, arguments, n_results, points, points)


def split_covariates(parameters: Parameters, covariates: Any) -> tuple[tuple[str, ...], list[str]]:
    """Return the names that come from the data, and those that remain parameters."""
    names = (covariates,) if isinstance(covariates, str) else tuple(covariates)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise TypeError(
            "Here covariates lists some names in params, once each. Their values go with the data."
        )
    parameters.by_name(dict.fromkeys(names), "covariates", complete=False)
    return names, [name for name in parameters.names if name not in names]
