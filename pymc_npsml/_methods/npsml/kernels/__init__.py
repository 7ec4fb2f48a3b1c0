"""The compiled parts of the one-step likelihood.

``bridge``, ``passage``, ``roots``, ``densities``, ``smoothing`` and ``solving`` each offer a
function with one signature::

    terms(plan, rows, theta, first, last, out)

It fills ``out[r]`` for the rows r that the simulations ``first`` to ``last`` serve (see ``rows``).
"""
