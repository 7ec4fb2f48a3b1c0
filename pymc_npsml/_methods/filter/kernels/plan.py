"""What a filter's kernels are told about the model and the draws."""

from typing import NamedTuple

from ...._arrays import Floats, Ints
from ...._models.kernels.state_space import HiddenModel
from ...._numerics.euler import Dynamics

NOT_SOLVED = -1  # in place of a column's pivot
ANY = -2  # in a pattern, for a column that its formula does not weigh


class Process(NamedTuple):
    """The model. Every shock is made from a standard normal.

    ``shock_tables[j]`` turns that into shock j's kind (see ``step``), unless the kind is normal.
    Formulas may read ``n_spares`` more standard normals.
    """

    model: HiddenModel
    dynamics: Dynamics
    shock_kinds: Floats
    shock_tables: Floats
    n_spares: int


class Roles(NamedTuple):
    """How a row is weighed.

    Each of ``n_groups`` has one formula whose pattern the row matches. It ``reads`` some shocks,
    besides those that are always ``free``. If it ``is_joint``, the first gives the next state.

    Without formulas, a search may go along directions among the ``solvable`` shocks, each of which
    takes the place of its column's ``pivot``.

    A ``direct`` column is weighed by its simulated results, which for a value or an index takes a
    kernel of this ``bandwidth``, in standard deviations.
    """

    free: Ints
    solvable: Ints
    pivots: Ints
    direct: Ints
    patterns: Ints
    addresses: Ints
    reads: Ints
    n_groups: int
    n_spares: int
    is_joint: bool
    bandwidth: float = 0.0


class Particles(NamedTuple):
    """The draws of a particle filter.

    ``points[s]`` is a set of standard normal coordinates, in the rows that ``step`` lists, and
    ``log_weights[s]`` undo their widening. The first ``n_idle`` sets are for steps that weigh no
    row. Points reach the normal score ``tail``.

    The bootstrap filter has none. It makes coordinate j from its ``key`` and ``steps[j]``, and
    leaves it as it is if it ``stays_uniform``.

    The first ``n_guided`` particles follow the guide, and the first ``n_jumpless`` have no
    jumps. Each jump of the others has an entry in ``jump_owners``.

    Carried input j is thought to lie within ``supports[j]``, and ``touches[j]`` says if it can
    reach them. Whether units with the same parameters all start alike depends on ``start_reads_x``.
    """

    points: Floats
    log_weights: Floats
    n_idle: int
    tail: float
    key: int
    steps: Floats
    stays_uniform: Ints
    n_guided: int
    n_jumpless: int
    jump_owners: Ints
    supports: Floats
    touches: Ints
    start_reads_x: bool


class Lattice(NamedTuple):
    """How a scalar state goes on a grid, if that ``is_used``.

    The state is affine in the normal shocks that are listed as ``moving`` it, and its start in the
    ``starting`` ones. It ``is_linear`` if it is affine in its last value too. The ``roles`` weigh a
    row given the state. But if each column is affine in one normal shock and does not read x, those
    are its ``own_shocks``, and its mean and spread at each node are kept.
    """

    is_used: bool
    roles: Roles
    moving: Ints
    starting: Ints
    own_shocks: Ints
    advance_reads_x: bool
    is_linear: bool


class Plan(NamedTuple):
    """A filter."""

    process: Process
    roles: Roles
    particles: Particles
    lattice: Lattice
