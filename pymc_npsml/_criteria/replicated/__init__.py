"""The core of the methods that compare the data with simulated copies of the whole data set.

``past`` turns a series into views, each a few targets and what they are conditioned on. A ``lens``
puts a view in units of the bandwidth. ``base`` simulates the copies and passes them through both,
just as the data went. ``resemblance`` finds start values.
"""
