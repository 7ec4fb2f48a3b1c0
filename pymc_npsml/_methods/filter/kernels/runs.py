"""Arithmetic on a grid that holds one run of the filter, or four side by side.

Node i's value in a run is at ``i * n_runs + run``. So a quad holds four nodes of the one run, or
one node of the four, and most loops need not know which. These functions are all that differs.
"""

from ...._arrays import Floats
from ...._compile.jit import scalar
from ...._compile.quad_type import LANES
from ...._compile.quads import Quad, load, quad_of, spread, sum_of


@scalar
def of_node(values: Floats, i: int, n_runs: int) -> Quad:
    """Return node i's value for the run of each lane."""
    return spread(values[i]) if n_runs == 1 else load(values, LANES * i)


@scalar
def first_nodes(n_runs: int) -> Quad:
    """Return the node of each lane in the first quad."""
    return quad_of(0.0, 1.0, 2.0, 3.0) if n_runs == 1 else spread(0.0)


@scalar
def sum_by_run(sums: Quad, n_runs: int) -> Quad:
    """Return, in each lane, the sum over the lanes of its run."""
    return spread(sum_of(sums)) if n_runs == 1 else sums


@scalar
def largest_by_run(tops: Quad, n_runs: int) -> Quad:
    """Return, in each lane, the maximum over the lanes of its run."""
    return spread(max(max(tops[0], tops[1]), max(tops[2], tops[3]))) if n_runs == 1 else tops
