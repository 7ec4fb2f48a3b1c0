"""Smooth surfaces around the peak of a likelihood that is noisy or slow.

An ``exploration`` adds points in rounds. Each round's ``smoothing`` is a ``tweedie`` regression on
one of the ``charts``, and has a ``summit``. ``search`` turns that into a maximum.
"""
