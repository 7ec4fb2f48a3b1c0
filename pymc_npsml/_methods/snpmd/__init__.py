"""Simulated nonparametric minimum distance (Martinoli 2025)."""
