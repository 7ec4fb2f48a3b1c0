"""The compiled filters. ``units`` is the way in, and runs ``grid`` or ``particles``.

Both have ``observation`` weigh a batch of draws, by formulas or by a search that repeats
the model's ``step``. Arrays have a row for each quantity and a column for each draw. Loops over
draws select with ``a if c else b``, ``&`` and ``|`` in place of branching, so that they vectorise.
"""
