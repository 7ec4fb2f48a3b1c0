"""Simulated nonparametric moments (Creel and Kristensen)."""
