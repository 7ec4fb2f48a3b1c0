"""A row's density, worked out from the graph of the function that simulates it.

``row`` turns an observation into equations and inequalities in the shocks, and ``solver`` solves
them. ``variables`` has the laws of the shocks, and of the draws that are made from them.
"""
