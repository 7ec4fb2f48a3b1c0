"""The full likelihood of a model with a hidden state, by filtering.

``structure`` learns what the simulator does with its shocks, ``plan`` turns that into what the
``kernels`` read, and ``criterion`` runs them.
"""
