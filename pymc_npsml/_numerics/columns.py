"""What is observed of a simulator's results, as kernels read it."""

from typing import NamedTuple

from .._arrays import Floats, Ints

# The kinds of column, by what the model simulates for one.
CONTINUOUS = 0  # the value, which may then be censored
DISCRETE = 1  # the category
THRESHOLD = 2  # a latent index, which cuts divide into categories
CHOICE = 3  # a utility for each category, of which the largest wins
PROBABILITIES = 4  # a probability for each category


class Columns(NamedTuple):
    """The observed columns. Column c is simulated by the rows ``offset[c]:offset[c + 1]``.

    ``support[c]`` bounds a continuous column, and ``limits[c]`` censor it. ``cuts[c]`` are the
    thresholds of a latent index, between minus and plus infinity.
    """

    kind: Ints
    offset: Ints
    support: Floats
    limits: Floats
    cuts: Floats
