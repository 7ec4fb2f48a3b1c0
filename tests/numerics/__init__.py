"""Shared kernels on plain arrays."""
