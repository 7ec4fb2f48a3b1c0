"""A first-passage model as kernels read it, and the rows that share its law."""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.interface import FunctionPointer
from ...._compile.jit import allocating, call_model, entry, kernel
from ...._numerics.grouping import counting_sort, label_rows

# The results of ``Process.constants``.
START, DRIFT_SD, START_RANGE, DELAY, DELAY_RANGE = range(5)
N_CONSTANTS = 5


class Rules(NamedTuple):
    """The size of the finer grid, and rules of quadrature, each a row of nodes and one of weights.

    ``lengths`` integrates the noise's reciprocal. The forward equation is solved at each node of
    ``drifts`` and from each of the ``solved_starts``, whose results ``to_starts`` interpolates to
    the nodes of ``starts``. Beyond a lone boundary the grid goes ``reach`` standard deviations past
    the start. Between two it has the ``nodes``.
    """

    n_steps: int
    reach: float
    nodes: Floats
    lengths: Floats
    drifts: Floats
    solved_starts: Floats
    to_starts: Floats
    starts: Floats
    delays: Floats


class Process(NamedTuple):
    """``coefficients`` maps columns of (y, t) to the drift and noise, and ``boundaries`` t to both.

    Distances are measured from the lower boundary if ``side`` is 1, and otherwise from the upper.
    ``far_end`` is the end of the ``support`` that faces a lone boundary. A process ``is_constant``
    if nothing moves, reflects or depends on the state. The functions' j-th parameter is entry
    ``sources[j]`` of the model's parameters followed by the row's covariates. The law depends on
    those in ``shaping``, and the delay also on those in ``shifting``.
    """

    coefficients: FunctionPointer
    boundaries: FunctionPointer
    constants: FunctionPointer
    n_exits: int
    side: float
    support: tuple[float, float]
    far_end: float
    deadline: float
    is_constant: bool
    noise_varies: bool
    sources: Ints
    shaping: Ints
    shifting: Ints
    rules: Rules


class Trial(NamedTuple):
    """One row's parameters, as the functions take them, and its ``constants`` as a column.

    A spread or a delay that is negative is NaN there, and so is a delay whose range is.
    """

    theta: Floats
    constants: Floats


@allocating
def make_trial(process: Process) -> Trial:
    """Allocate a trial."""
    return Trial(np.empty(process.sources.size), np.empty((N_CONSTANTS, 1)))


@kernel
def _value(process: Process, theta: Floats, table: Floats, r: int, j: int) -> float:
    source = process.sources[j]
    if source < theta.shape[1]:
        return float(theta[r if len(theta) > 1 else 0, source])
    return float(table[r, process.n_exits + source - theta.shape[1]])


@kernel
def read_trial(process: Process, theta: Floats, table: Floats, r: int, trial: Trial) -> None:
    """Set a trial to row r's."""
    for j in range(trial.theta.size):
        trial.theta[j] = _value(process, theta, table, r, j)
    _find_constants(process, trial)


@kernel
def share_delay(process: Process, theta: Floats, table: Floats, rows: Ints, trial: Trial) -> bool:
    """Return whether some rows that have a trial's law all have its delay too."""
    n_others = 0
    for j in process.shifting:
        if len(theta) > 1 or process.sources[j] >= theta.shape[1]:
            for r in rows:
                n_others += _value(process, theta, table, r, j) != trial.theta[j]
    return n_others == 0


@kernel
def read_delay(process: Process, theta: Floats, table: Floats, r: int, trial: Trial) -> None:
    """Give a trial the delay of a row that has its law."""
    is_same = True
    for j in process.shifting:
        value = _value(process, theta, table, r, j)
        is_same &= value == trial.theta[j]
        trial.theta[j] = value
    if not is_same:
        _find_constants(process, trial)


@kernel
def _find_constants(process: Process, trial: Trial) -> None:
    constants = trial.constants
    call_model(process.constants, trial.theta, trial.theta, constants, 1, constants)
    for k in range(DRIFT_SD, N_CONSTANTS):
        constants[k, 0] = constants[k, 0] if 0.0 <= constants[k, 0] < math.inf else math.nan
    constants[DELAY, 0] += 0.0 * constants[DELAY_RANGE, 0]


@entry
def label_laws(process: Process, theta: Floats, table: Floats, rows: Ints) -> Ints:
    """Number the distinct laws of some rows' times of passage."""
    if len(theta) != 1 and len(theta) != len(table):
        raise ValueError("A parameter must be a scalar or have one value for each row of the data.")
    keys = np.empty((rows.size, process.shaping.size))
    _write_keys(process, theta, table, rows, keys)
    return label_rows(keys)


@kernel
def _write_keys(process: Process, theta: Floats, table: Floats, rows: Ints, keys: Floats) -> None:
    for i, j in enumerate(process.shaping):
        for k in range(rows.size):
            keys[k, i] = _value(process, theta, table, rows[k], j)


@entry
def group_rows(process: Process, theta: Floats, table: Floats) -> tuple[Ints, Ints]:
    """Return all rows with those of one law together, and the bounds of each law's run."""
    rows = np.arange(len(table))
    return counting_sort(rows, label_laws(process, theta, table, rows))
