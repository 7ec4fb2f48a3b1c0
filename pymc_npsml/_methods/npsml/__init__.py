"""Nonparametric simulated maximum likelihood (Kristensen and Shin 2012).

``one_step`` is the likelihood of a model that can be simulated from the data, and
``limited_information`` that of one which cannot. ``passage`` is that of first passages, and
``driven`` what it shares with the first.
"""
