"""Shared kernels on plain arrays. Nothing here knows a model, a criterion or PyMC.

Arrays of draws have the draw as their last axis, so that every inner loop runs over contiguous
memory and compiles to SIMD instructions.
"""
