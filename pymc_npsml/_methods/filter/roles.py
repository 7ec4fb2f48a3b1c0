"""A model and its structure, as the kernels read them."""

import numpy as np
from scipy import special

from ..._arrays import Bools, Floats, Ints, frozen
from ..._data import Data
from ..._models.hidden import HiddenDiffusionSimulator, HiddenStateSimulator
from ..._models.kernels.discrete_time import NORMAL, UNIFORM
from ..._models.state_space import StateSpaceSimulator
from ..._numerics.columns import PROBABILITIES
from ..._numerics.euler import NO_DYNAMICS
from ..._numerics.normal import tabulate
from .formulas import Formulas, Weighing
from .kernels.plan import NOT_SOLVED, Process, Roles
from .structure import Structure

# The standard normal beyond which Student's tail is a plain power: over the root of the degrees of
# freedom, and at most.
_LAST_QUANTILE = 8.0
_LAST_NORMAL = 30.0


def make_process(simulator: HiddenStateSimulator, data: Data, n_spares: int) -> Process:
    """Return a model as the kernels read it, compiling it if need be."""
    dynamics = NO_DYNAMICS
    if isinstance(simulator, HiddenDiffusionSimulator):
        dynamics = simulator.process.dynamics(data.usual_dt)
    kinds = simulator.shock_kinds
    tables = np.empty((0, 0, 4))
    if not np.isin(kinds, (NORMAL, UNIFORM)).all():
        tables = np.array([_student_table(1.0 if k in (NORMAL, UNIFORM) else k) for k in kinds])
    model = simulator.hidden_model(data.n_covariates)
    return Process(model, dynamics, kinds, frozen(tables), n_spares)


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


def make_roles(
    simulator: HiddenStateSimulator,
    data: Data,
    structure: Structure,
    codes: Ints,
    *,
    on_grid: bool = False,
) -> Roles:
    """Return how rows with these codes are weighed. A grid has no use for a missing lag."""
    groups = structure.apart if on_grid else structure.groups
    k = structure.used.size
    formulas = Formulas(
        frozen(np.empty((0, codes.shape[1])), np.int64), [], frozen(np.empty((0, k)), np.int64), 0
    )
    addresses = []
    free: Bools = structure.used
    is_joint = any(group.is_joint for group in groups)
    if groups and isinstance(simulator, StateSpaceSimulator):
        graphs = simulator.graphs(data.n_covariates)
        weighing = Weighing(graphs, simulator.observation, codes, structure.discrete)
        formulas = weighing.formulas(groups, draws_lags=simulator.lags > 0 and not on_grid)
        addresses = [simulator.compile(data.n_covariates, each).address for each in formulas.graphs]
        free = structure.moves & (not is_joint)
    is_solved = structure._replace(groups=groups).solved_columns
    return Roles(
        free=frozen(free, np.int64),
        solvable=frozen(structure.solvable & (structure.pivots != NOT_SOLVED).any(), np.int64),
        pivots=structure.pivots,
        direct=frozen(~is_solved | (simulator.observation.columns.kind >= PROBABILITIES), np.int64),
        patterns=formulas.patterns,
        addresses=frozen(addresses, np.int64),
        reads=formulas.reads,
        n_groups=len(groups),
        n_spares=formulas.n_spares,
        is_joint=is_joint,
    )
