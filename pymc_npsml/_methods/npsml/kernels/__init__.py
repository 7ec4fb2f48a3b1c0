"""The compiled parts of the one-step likelihood.

``bridge``, ``passage``, ``smoothing``, ``solving`` and ``start_interpolation`` each offer a
function with one signature::

    terms(plan, rows, theta, first, last, out)

It fills ``out[r]`` for the rows r that the simulations ``first`` to ``last`` serve (see ``rows``).
"""
