"""Find the maximum of a function within bounds, and measure its curvature there.

Everything here sees only a ``Problem``. ``maximise`` is the way in for a local maximum, and
``global_search`` looks beyond it. Lengths are in standard errors wherever that can be had.
"""
