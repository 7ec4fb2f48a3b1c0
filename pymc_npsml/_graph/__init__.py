"""A model's functions as graphs: traced once on symbols, read for structure, and compiled.

``trace`` runs a function on ``nodes``. ``algebra`` says what the graph is as mathematics, and
``emit`` turns it into a loop over draws. A function that cannot be traced is ``opaque``.
"""
