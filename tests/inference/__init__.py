"""Fits, covariances, tests, refits and studies."""
