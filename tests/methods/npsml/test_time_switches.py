"""Linear diffusions whose coefficients change within an interval, against their normal law."""

import numpy as np
import pytest
from scipy import stats

import pymc_npsml as npsml
from tests.common import POSITIVE

FINE = (np.arange(100_000) + 0.5) / 100_000
# Each is a rate of decay and an inflow.
SCHEDULES = {
    "infusion": lambda t: (0.3, np.where(t % 1 < 2 / 24, 36.0, 0.0)),
    "infusion around a time": lambda t: (0.3, np.where(abs(t % 1 - 0.53) < 0.01, 100.0, 0.0)),
    "early washout": lambda t: (np.where(t % 1 < 0.02, 25.0, 0.0), 0.0),
    "late washout": lambda t: (np.where(t % 1 < 0.7, 0.2, 3.0), 0.0),
    "season": lambda t: (1.5 + 1.4 * np.cos(2 * np.pi * t), 0.0),
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_a_row_has_its_exact_density(name):
    schedule = SCHEDULES[name]
    model = npsml.Diffusion(
        lambda theta, y, t: schedule(t)[1] - schedule(t)[0] * y,
        lambda theta, y, t: theta.sigma,
        {"sigma": POSITIVE},
    )
    rate, inflow = np.broadcast_arrays(*schedule(FINE), FINE)[:2]
    left = np.exp(-np.cumsum(rate[::-1])[::-1] / FINE.size)
    mean = 5 * left[0] + np.mean(left * inflow)
    sd = 0.1 * np.sqrt(np.mean(left**2))
    for end in (mean - sd, mean + sd):
        found = npsml.NPSML(model, np.array([5.0, end]), dt=1.0)([0.1])
        assert found == pytest.approx(stats.norm.logpdf(end, mean, sd), abs=0.05)
