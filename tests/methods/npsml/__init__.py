"""Nonparametric simulated maximum likelihood."""
