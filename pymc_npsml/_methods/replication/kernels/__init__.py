"""Compiled transformations of simulated paths."""
