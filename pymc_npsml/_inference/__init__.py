"""Frequentist inference. It knows a criterion by its core and its protocols.

``fit`` makes a ``Fit``, which users hold. Tests, profiles and refits work on its ``Estimate``.
"""
