"""The law of a first passage, for one set of parameters at a time.

``mesh`` turns the diffusion into a Brownian motion with a drift, on a fixed interval. ``brownian``
has that motion's law without the drift, and ``forward`` finds what the drift does to it. ``law``
averages over what varies between trials, and keeps the result as a ``table``. ``cumulative``
integrates the table, and ``sampling`` inverts the integral.
"""
