"""A criterion is a model, data and a method: one number for each parameter value, higher is better.

``core`` is all that a method must implement. ``protocols`` holds what only some criteria can do,
and callers test for those with ``isinstance``. Users hold a ``PublicCriterion``, which hides both.
"""
