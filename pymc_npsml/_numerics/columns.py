"""What is observed of a simulator's results, as kernels read it."""

from typing import NamedTuple

from .._arrays import Floats, Ints
from .._compile.interface import FunctionPointer
from .._compile.jit import call_model, kernel, scalar

# The kinds of column, by what the model simulates for one.
CONTINUOUS = 0  # the value, which may then be censored
DISCRETE = 1  # the category
THRESHOLD = 2  # a latent index, which cuts divide into categories
CHOICE = 3  # a utility for each category, of which the largest wins
PROBABILITIES = 4  # a probability for each category
FAMILY = 5  # the parameters of a continuous law
DISCRETE_FAMILY = 6  # those of a law on whole numbers


class Columns(NamedTuple):
    """The observed columns. Column c is simulated by the rows ``offset[c]:offset[c + 1]``.

    ``support[c]`` bounds a continuous column, and ``limits[c]`` censor it. ``cuts[c]`` are the
    thresholds of a latent index, between minus and plus infinity. For a family, ``log_density[c]``
    and ``quantile[c]`` hold the fields of a ``FunctionPointer``.
    """

    kind: Ints
    offset: Ints
    support: Floats
    limits: Floats
    cuts: Floats
    log_density: Ints
    quantile: Ints


@scalar
def is_family(columns: Columns, c: int) -> bool:
    """Return whether the model simulates the parameters of column c's law."""
    return bool(columns.kind[c] >= FAMILY)


@kernel
def family_log_density(
    columns: Columns, c: int, y: Floats, results: Floats, n: int, out: Floats
) -> None:
    """Write the log density of ``y[0]`` to ``out[0]``, for the first n draws of the results."""
    pointer = FunctionPointer(columns.log_density[c, 0], columns.log_density[c, 1])
    call_model(pointer, y, y, results[columns.offset[c] :], n, out)
