"""Trial steps of a model: typical states, x and shocks, at some parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._arrays import Bools, Floats, Ints, frozen
from ..._data import Data
from ..._models.hidden import HiddenDiffusionSimulator, HiddenStateSimulator
from ..._models.kernels.discrete_time import NORMAL, UNIFORM
from ..._models.parameters import inside
from ..._numerics.euler import NO_DYNAMICS
from ..._numerics.normal import tabulate
from ..._numerics.sobol import unit_sobol
from .kernels.plan import Process
from .kernels.probes import try_path, try_start, try_step
from .kernels.rows import Rows, read_xs

_N_POINTS = 8
_FRACTIONS = (0.1, 0.9)  # of the way through each parameter's range
_N_DRAWS = 64
_N_STEPS = 3  # from the start: enough to fill a state's lags, and too few for it to explode
_LONGEST_PATH = 1024
_MOST_GROWTH = 1e6  # of a path, from its first steps; further out, rounding hides its shocks
_WIDTH = 1.3  # of the shocks, so that a few draws reach the tails
_ROUNDING = 1e-9
# The standard normal beyond which Student's tail is a plain power: over the root of the degrees of
# freedom, and at most.
_LAST_QUANTILE = 8.0
_LAST_NORMAL = 30.0


def make_process(simulator: HiddenStateSimulator, data: Data) -> Process:
    """Return a model as the kernels read it, compiling it if need be."""
    dynamics = NO_DYNAMICS
    if isinstance(simulator, HiddenDiffusionSimulator):
        dynamics = simulator.process.dynamics(data.usual_dt)
    kinds = simulator.shock_kinds
    tables = np.empty((0, 0, 4))
    if not np.isin(kinds, (NORMAL, UNIFORM)).all():
        tables = np.array([_student_table(1.0 if k in (NORMAL, UNIFORM) else k) for k in kinds])
    model = simulator.hidden_model(data.n_covariates)
    return Process(model, dynamics, kinds, frozen(tables), frozen(np.zeros(kinds.size), np.int64))


def _student_table(degrees: float) -> Floats:
    def arcsinh_of_quantile(z: Floats) -> Floats:
        # Far out, the quantile is a power of the tail's probability, which itself would underflow.
        log_tail = special.log_ndtr(-np.abs(z))
        least = special.log_ndtr(-min(_LAST_QUANTILE * np.sqrt(degrees), _LAST_NORMAL))
        near = -special.stdtrit(degrees, np.exp(np.maximum(log_tail, least)))
        return np.asarray(
            np.sign(z) * (np.arcsinh(near) + np.maximum(least - log_tail, 0) / degrees)
        )

    return tabulate(arcsinh_of_quantile)


@dataclass(frozen=True)
class Trial:
    """Draws of a step. ``given`` has their states and x, and ``z`` their standard normals."""

    process: Process
    theta: Floats
    time: float
    given: Floats
    z: Floats

    @property
    def states(self) -> Floats:
        """The states before the step."""
        return self.given[: self.process.model.n_states]

    @cached_property
    def _stepped(self) -> tuple[Floats, Floats]:
        return try_step(self.process, self.theta, self.time, self.given, self.z, True)

    @property
    def following(self) -> Floats:
        """The states after the step."""
        return self._stepped[0]

    @property
    def results(self) -> Floats:
        """What ``observe`` returns after the step."""
        return self._stepped[1]

    @property
    def standing_results(self) -> Floats:
        """What it returns for the states as they are."""
        return try_step(self.process, self.theta, self.time, self.given, self.z, False)[1]

    @property
    def started(self) -> Floats:
        """The initial states for these shocks and x."""
        return try_start(self.process, self.theta, self.given, self.z)

    def with_states(self, states: Floats) -> "Trial":
        """Return the draws from other states."""
        return replace(self, given=np.vstack([states, self.given[len(states) :]]))

    def with_shocks(self, z: Floats) -> "Trial":
        """Return the draws with other shocks."""
        return replace(self, z=np.ascontiguousarray(z))

    def with_unsigned(self, unsigned: Ints) -> "Trial":
        """Return the draws with these shocks from the positive half of their law."""
        return replace(self, process=self.process._replace(unsigned=unsigned))

    def with_shock(self, j: int, z: Floats | float) -> "Trial":
        """Return the draws with other values of one shock."""
        changed = self.z.copy()
        changed[j] = z
        return self.with_shocks(changed)


def differ(a: Floats, b: Floats) -> Bools:
    """Return where two finite values are apart by more than rounding."""
    with np.errstate(all="ignore"):
        return np.asarray(np.abs(a - b) > _ROUNDING * (np.abs(a) + np.abs(b)))


def make_trials(
    simulator: HiddenStateSimulator, process: Process, rows: Rows, theta: Floats | None = None
) -> list[Trial]:
    """Return trials at some rows of parameters; by default, at points all over their bounds."""
    if theta is None:
        parameters = simulator.parameters
        low, high = _FRACTIONS
        fractions = low + (high - low) * unit_sobol(len(parameters), _N_POINTS, 0)
        theta = inside(parameters.lower, parameters.upper, fractions)
    rng = np.random.default_rng(0)
    model = process.model
    x = read_xs(rows, model.lags, model.n_x)
    x = x[np.isfinite(x).all(axis=1)]
    # The data's own x may be in units that make the model overflow at these parameters.
    plain = simulator.observation.trial_lags(model.lags, model.n_x)
    trials: list[Trial] = []
    times = np.quantile(rows.times, np.linspace(0, 1, len(theta)), method="nearest")
    for values, time in zip(theta, times.tolist(), strict=True):
        own = np.vstack(
            [rng.choice(each, _N_DRAWS // 2) for each in (x if len(x) else plain, plain)]
        )
        given = np.ascontiguousarray(np.vstack([np.zeros((model.n_states, _N_DRAWS)), own.T]))
        z = rng.standard_normal((model.n_shocks, _N_DRAWS))
        trials += _steps(Trial(process, np.array([values]), time, given, z), rng)
    return trials


def _steps(trial: Trial, rng: np.random.Generator) -> Iterator[Trial]:
    states = trial.started
    for _ in range(_N_STEPS):
        trial = trial.with_states(states).with_shocks(_WIDTH * rng.standard_normal(trial.z.shape))
        yield trial
        states = np.where(np.isfinite(trial.following).all(axis=0), trial.following, states)


def follow_paths(trials: Sequence[Trial], rows: Rows) -> list[Trial]:
    """Return a trial for each value of the parameters, whose draws are the steps of one long path.

    These show what happens only late or at a rare x. Each x of the data is in one, if they fit.
    """
    model = trials[0].process.model
    n = int(np.clip(model.burn_in + np.diff(rows.starts).max(), _N_DRAWS, _LONGEST_PATH))
    rng = np.random.default_rng(0)
    last_steps = trials[_N_STEPS - 1 :: _N_STEPS]
    x = read_xs(rows, model.lags, model.n_x)
    x = np.vstack([x[np.isfinite(x).all(axis=1)], last_steps[0].given[model.n_states :].T])
    extremes = np.concatenate([x.argmin(axis=0), x.argmax(axis=0)])
    order = np.resize(np.append(extremes, rng.permutation(len(x))), (len(last_steps), n))
    paths = []
    for trial, chosen in zip(last_steps, order, strict=True):
        given = np.ascontiguousarray(np.vstack([np.repeat(trial.states[:, :1], n, 1), x[chosen].T]))
        z = _WIDTH * rng.standard_normal((model.n_shocks, n))
        limit = _MOST_GROWTH * (1.0 + float(np.abs(np.nan_to_num(trial.states[:, 0])).max()))
        try_path(trial.process, trial.theta, trial.time, given, z, limit)
        paths.append(replace(trial, given=given, z=z))
    return paths
