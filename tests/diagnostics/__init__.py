"""Checks of a fit or a posterior."""
