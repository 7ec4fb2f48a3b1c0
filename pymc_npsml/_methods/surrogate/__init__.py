"""A smooth surface through noisy or slow values on a design: the sieve of Martinoli (2025).

``evaluations`` runs the points of ``designs``, ``regression`` fits a ``surface`` to them, and
``criterion`` lets that be maximised and sampled. `SNPMD` is built on the same parts.
"""
