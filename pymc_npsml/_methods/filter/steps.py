"""Simulated steps of a state-space model, on which to check what its graph cannot prove."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Floats
from ..._compile.interface import FunctionPointer
from ..._data import Data
from ..._models.kernels.discrete_time import apply_step
from ..._models.kernels.state_space import HiddenModel
from ..._models.shocks import draw_shocks
from ..._models.state_space import StateSpaceSimulator
from ..density.sweeps import is_folded, sweep_of

_N_PATHS = 64
_N_KEPT = 256  # of their steps
_N_SWEPT = 16


@dataclass(frozen=True)
class Steps:
    """Paths of ``n_steps`` at each of the ``thetas``, with rows of ``x`` in any order."""

    simulator: StateSpaceSimulator
    data: Data
    x: Floats
    thetas: Floats
    n_steps: int

    def moves_state(self, j: int) -> bool:
        """Return whether other values of shock j give another next state."""
        for theta, inputs in zip(self.thetas, self._inputs, strict=True):
            other = inputs.copy()
            other[self._row(j)] = np.roll(inputs[self._row(j)], 1)
            moved = self._run(self._model.advance, theta, other, self._model.n_states)
            if not np.array_equal(moved, inputs[-len(moved) :], equal_nan=True):
                return True
        return False

    def folds(self, j: int) -> bool:
        """Return whether the first column both rises and falls with shock j."""
        sweep = sweep_of(self.simulator.shock_kinds[j])
        for theta, inputs in zip(self.thetas, self._inputs, strict=True):
            swept = np.repeat(inputs[:, :_N_SWEPT], sweep.size, axis=1)
            swept[self._row(j)] = np.resize(sweep, swept.shape[1])
            if is_folded(self._observe(theta, swept)[0].reshape(-1, sweep.size)):
                return True
        return False

    def results(self) -> Floats:
        """Return what ``observe`` makes of the steps at the first parameters."""
        return self._observe(self.thetas[0], self._inputs[0])

    @cached_property
    def _model(self) -> HiddenModel:
        return self.simulator.hidden_model(self.data.n_covariates)

    @cached_property
    def _inputs(self) -> list[Floats]:
        return [self._simulate(theta) for theta in self.thetas]

    def _simulate(self, theta: Floats) -> Floats:
        model = self._model
        d = model.n_states
        rng = np.random.default_rng(0)
        x = self.x[np.isfinite(self.x).all(axis=1)]
        x = x if len(x) else self.simulator.observation.trial_lags(model.lags, model.n_x)
        state = np.zeros((d, _N_PATHS)) + np.resize(model.start.states, d)[:, None]
        steps = []
        for k, shocks in enumerate(
            draw_shocks(self.simulator.shock_kinds, self.n_steps, _N_PATHS, rng)
        ):
            inputs = np.vstack([state, rng.choice(x, _N_PATHS).T, shocks, state])
            if not k and model.start.function.address:
                inputs[:d] = self._run(model.start.function, theta, inputs, model.start.n_results)
            inputs[-d:] = self._run(model.advance, theta, inputs, d)
            state = np.where(np.isfinite(inputs[-d:]).all(axis=0), inputs[-d:], inputs[:d])
            steps.append(inputs)
        return rng.permutation(np.hstack(steps), axis=1)[:, :_N_KEPT]

    def _row(self, j: int) -> int:
        return self._model.n_states + self._model.n_x + j

    def _observe(self, theta: Floats, inputs: Floats) -> Floats:
        return self._run(self._model.observe, theta, inputs, self.simulator.observation.n_results)

    @staticmethod
    def _run(function: FunctionPointer, theta: Floats, inputs: Floats, n_results: int) -> Floats:
        return apply_step(function, theta.copy(), theta.copy(), inputs.copy(), n_results)
