"""Everything about numba: how the package's kernels and users' functions become machine code.

``jit`` has the decorators of the kernels, and ``functions`` turns users' functions into loops over
draws. Both stand on a ``backend``: ``tuned``, which alone uses numba's internals, or ``plain`` if a
release of numba has changed those.
"""
