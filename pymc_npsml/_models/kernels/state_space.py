"""Simulate state-space models.

A model's functions all read one array of *inputs*, which has a column for each draw and the rows::

    state, x (the lags and the covariates), shocks, next state

``advance`` reads the state and writes the next one. ``observe`` reads the next one.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._compile.interface import FunctionPointer
from ..._compile.jit import call_model, entry, kernel, scalar
from ..._numerics.columns import Columns
from ..._numerics.table import DT, count_known, is_first_of_unit
from ..._numerics.vectors import copy, copy_rows, fill, fill_rows
from .observation import Observer, make_observer, observe, record_row


class Start(NamedTuple):
    """A unit's first state: the ``n_results`` of a function of the inputs, if there is one.

    Otherwise it is a row of ``states``, which has one, or one for each row of the parameters.
    """

    function: FunctionPointer
    n_results: int
    states: Floats


class HiddenModel(NamedTuple):
    """A model with a hidden state. A diffusion has no ``advance``, no x and no lags.

    From one row to the next it carries ``n_carried`` inputs: the state, and the lags if ``advance``
    or ``observe`` reads them.
    """

    advance: FunctionPointer
    observe: FunctionPointer
    start: Start
    columns: Columns
    n_states: int
    n_carried: int
    lags: int
    n_x: int
    n_shocks: int
    burn_in: int


@scalar
def shock_row(model: HiddenModel) -> int:
    """Return the first row of the shocks among the inputs."""
    return model.n_states + model.n_x


@scalar
def next_state_row(model: HiddenModel) -> int:
    """Return the first row of the next state."""
    return model.n_states + model.n_x + model.n_shocks


@kernel
def begin(model: HiddenModel, theta: Floats, r: int, inputs: Floats, n: int) -> None:
    """Give n draws the first state of the unit that starts at row r, from their x and shocks."""
    start = model.start
    if not start.function.address:
        fill_rows(inputs, start.states[r % len(start.states)])
        return
    call_model(start.function, theta, theta, inputs, n, inputs)
    for j in range(start.n_results, model.n_states):  # a lone number stands for every component
        copy(inputs[j], inputs[0])


@kernel
def push_lags(lags: Floats, values: Floats) -> None:
    """Make room for the newest ``(columns, draws)`` values among the lags, and put them there."""
    for j in range(len(lags) - 1, -1, -1):
        copy(lags[j], values[j] if j < len(values) else lags[j - len(values)])


class _Work(NamedTuple):
    inputs: Floats
    results: Floats
    observer: Observer


@entry
def state_space_paths(
    model: HiddenModel,
    theta: Floats,
    table: Floats,
    shocks: Floats,
    start_shocks: Floats,
    resumed: Floats,
    out: Floats,
) -> None:
    """Run the paths. Rows before a unit has its lags take the table's values.

    Each step uses a matrix of ``shocks``, after which may come a uniform for each column. Unit u
    begins with ``start_shocks[u]``; or, if there are any, carries on from ``resumed[u]``.
    """
    n = out.shape[2]
    work = _Work(
        np.zeros((next_state_row(model) + model.n_states, n)),
        np.empty((model.columns.offset[-1], n)),
        make_observer(model.columns, n),
    )
    _run_rows(model, theta, table, shocks, start_shocks, resumed, work, out)


@kernel
def _run_rows(
    model: HiddenModel,
    theta: Floats,
    table: Floats,
    shocks: Floats,
    start_shocks: Floats,
    resumed: Floats,
    work: _Work,
    out: Floats,
) -> None:
    inputs = work.inputs
    d = len(out)
    n_used = 0
    unit = -1
    n_known_lags = 0
    started = False
    for r in range(len(table)):
        values = theta[r % len(theta)]
        if is_first_of_unit(table, r):
            unit += 1
            n_known_lags = 0
            started = len(resumed) > 0
            if started:
                copy_rows(inputs, resumed[unit])
        if not started and n_known_lags < model.lags:
            n_known_lags = n_known_lags + 1 if count_known(table[r, :d]) == d else 0
            fill_rows(work.observer.values, table[r, :d])
            record_row(out, r, work.observer.values)
            continue
        fill_rows(inputs[model.n_states + model.lags * d :], table[r, d:DT])
        if not started:
            _read_lags(model, table, r, inputs)
            if len(start_shocks):
                copy_rows(inputs[shock_row(model) :], start_shocks[unit])
            begin(model, values, r, inputs, out.shape[2])
            for _ in range(model.burn_in):
                _step(model, values, shocks[n_used], model.n_carried > model.n_states, work)
                n_used += 1
            _read_lags(model, table, r, inputs)  # the burn-in made its own
            started = True
        _step(model, values, shocks[n_used], True, work)
        n_used += 1
        record_row(out, r, work.observer.values)


@kernel
def _read_lags(model: HiddenModel, table: Floats, r: int, inputs: Floats) -> None:
    d = model.columns.kind.size
    for j in range(model.lags * d):
        fill(inputs[model.n_states + j], table[r - 1 - j // d, j % d])


@kernel
def _step(model: HiddenModel, theta: Floats, shocks: Floats, observed: bool, work: _Work) -> None:
    inputs = work.inputs
    n = inputs.shape[1]
    next_state = inputs[next_state_row(model) :]
    copy_rows(inputs[shock_row(model) :], shocks[: model.n_shocks])
    call_model(model.advance, theta, theta, inputs, n, next_state)
    if observed:
        call_model(model.observe, theta, theta, inputs, n, work.results)
        copy_rows(work.observer.uniforms, shocks[model.n_shocks :])
        observe(model.columns, work.results, n, work.observer)
        push_lags(inputs[model.n_states : model.n_carried], work.observer.values)
    copy_rows(inputs, next_state)
