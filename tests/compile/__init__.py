"""Compiling users' functions into vector loops."""
