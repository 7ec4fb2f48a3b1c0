"""Compiled loops that simulate the models.

A *series* is one data set, drawn row after row from a generator. *Paths* are many data sets side by
side, from shocks that stay fixed as the parameters move. ``out[c, r, i]`` receives column c of row
r in path i, and their table has each unit's rows together.
"""
