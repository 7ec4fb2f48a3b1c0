"""Compiled counts of the blocks of a series."""
