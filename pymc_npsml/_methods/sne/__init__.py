"""Simulated nonparametric estimation: matching densities (Altissimo and Mele 2009)."""
