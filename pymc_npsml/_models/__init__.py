"""Models: how to simulate.

Users hold the classes in ``api``. Each wraps a ``Simulator``, which is what the methods work with.
"""
