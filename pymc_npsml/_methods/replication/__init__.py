"""What the methods share that compare the data with simulated paths of the whole data set.

``views`` turns a series into a few targets and what they are conditioned on, and ``standardiser``
puts those in units of the bandwidth. ``criterion`` simulates the paths and passes them through
both, just as the data went. ``start`` finds start values.
"""
