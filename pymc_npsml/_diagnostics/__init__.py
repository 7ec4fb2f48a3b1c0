"""Checks of a fit or a posterior. Each yields ``Check`` rows, or none where it does not apply."""
