"""What a filter's kernels are told about the model and the draws."""

from typing import NamedTuple

from ...._arrays import Floats, Ints
from ...._models.kernels.state_space import HiddenModel
from ...._numerics.euler import Dynamics

NOT_SOLVED = -1  # in place of a column's pivot


class Process(NamedTuple):
    """The model. Every shock is made from a standard normal.

    ``shock_tables[j]`` turns that into shock j's kind (see ``step``), unless the kind is normal.
    A shock that is ``unsigned`` is drawn from the positive half of its law.
    """

    model: HiddenModel
    dynamics: Dynamics
    shock_kinds: Floats
    shock_tables: Floats
    unsigned: Ints


class Roles(NamedTuple):
    """What the shocks do.

    A row is solved for along directions among the ``solvable`` shocks, each of which takes the
    place of its column's ``pivot``. Other continuous columns and indices get a kernel of this
    ``bandwidth``, in standard deviations. A shock that is not ``used`` has no effect.

    After those, a count is searched for along its entry of ``count_pivots``: to the last digits, if
    the filter ``is_smooth``.
    """

    used: Ints
    solvable: Ints
    pivots: Ints
    count_pivots: Ints
    bandwidth: float = 0.0
    is_smooth: bool = True


class Particles(NamedTuple):
    """The draws of a particle filter.

    ``points[s]`` is a set of standard normal coordinates, in the rows that ``step`` lists, and
    ``log_weights[s]`` undo their widening. The first ``n_idle`` sets are for steps that weigh no
    row. Points reach the normal score ``tail``.

    The bootstrap filter has none. It makes coordinate j from its ``key`` and ``steps[j]``, and
    leaves it as it is if it ``stays_uniform``.

    The first ``n_guided`` particles follow the guide, and the rest of the first ``n_calm`` do not.
    Those have no jumps. Each jump of the others has an entry in ``jump_owners``.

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
    n_calm: int
    jump_owners: Ints
    supports: Floats
    touches: Ints
    start_reads_x: bool


class Lattice(NamedTuple):
    """How a scalar state goes on a grid, if that ``is_used``.

    The state is affine in the normal shocks that are listed as ``moving`` it, and its start in the
    ``starting`` ones. It ``is_linear`` if it is affine in its last value too. Each solved column
    has one other shock, in ``own_shocks``. The observation ``is_gaussian`` if it is affine in those
    and does not read x.
    """

    is_used: bool
    moving: Ints
    starting: Ints
    own_shocks: Ints
    advance_reads_x: bool
    is_linear: bool
    is_gaussian: bool


class Plan(NamedTuple):
    """A filter."""

    process: Process
    roles: Roles
    particles: Particles
    lattice: Lattice
