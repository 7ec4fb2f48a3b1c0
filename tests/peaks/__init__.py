"""Surfaces around a likelihood's peak."""
