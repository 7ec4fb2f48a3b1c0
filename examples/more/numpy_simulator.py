"""A queue, from existing code
===========================

A simulator that has its own arguments and its own random numbers needs only a wrapper.
"""

import matplotlib.pyplot as plt
import numpy as np

import pymc_npsml as npsml


def queue(arrival_rate: float, longest_service: float, n: int, seed: int) -> np.ndarray:
    """Return the times between departures from a queue with one server."""
    rng = np.random.default_rng(seed)
    arrivals = rng.exponential(1 / arrival_rate, n).cumsum()
    work = rng.uniform(1, longest_service, n).cumsum()
    departures = work + np.maximum.accumulate(arrivals - np.append(0, work[:-1]))
    return np.diff(departures, prepend=0)


model = npsml.BlackBox(
    lambda theta, size, rng: queue(theta.rate, theta.longest, size, rng.integers(2**32)),
    {"rate": (0.05, 0.5), "longest": (1.5, 10)},
)
data = queue(0.2, 5.0, 500, seed=1)
result = npsml.fit(npsml.SNPMD(model, data))
print(result)

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
npsml.plots.surface(result, ax=left)
npsml.plots.density(result, ax=right).set(xlabel="time between departures")
plt.show()
