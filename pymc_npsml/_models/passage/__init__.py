"""When, and where, a scalar diffusion first leaves an interval."""
