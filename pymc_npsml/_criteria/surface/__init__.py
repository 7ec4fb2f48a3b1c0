"""The parts of a sieve surrogate: a design of points, a regression on them, and distances."""
