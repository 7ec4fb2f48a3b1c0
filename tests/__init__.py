"""Tests of the package, held against the exact answers in ``benchmarks.exact``."""
