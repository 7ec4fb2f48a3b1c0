"""Compiled series expansions."""
