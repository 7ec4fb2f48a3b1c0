"""The full likelihood of a model with a hidden state, by filtering.

``structure`` and ``diffusions`` read what a model does with its shocks, and ``formulas`` has its
rows' densities. ``settings`` makes those a plan for the ``kernels``, which ``criterion`` runs.
"""
