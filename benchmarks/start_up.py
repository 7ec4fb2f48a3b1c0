"""What a user waits for in a new process: after an install, and later."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from .report import Ratio

# The README's first fit.
FIT = """
import time
import pymc_npsml as npsml
start = time.perf_counter()
def step(theta, x, eps):
    return theta.mu + theta.rho * x[0] + theta.sigma * eps[0]
ar1 = npsml.Transition(step, params={"mu": (None, None), "rho": (-1, 1), "sigma": (0, None)})
y = ar1.simulate({"mu": 0.0, "rho": 0.5, "sigma": 1.0}, 100, random_seed=1)
assert npsml.fit(npsml.NPSML(ar1, y)).converged
print(time.perf_counter() - start)
"""
DIFFUSION = """
import time
import pymc_npsml as npsml
start = time.perf_counter()
cir = npsml.Diffusion(
    lambda theta, y, t: theta.kappa * (theta.mu - y),
    lambda theta, y, t: theta.sigma * max(y, 0.0) ** 0.5,
    dict.fromkeys(["mu", "kappa", "sigma"], (0, None)),
)
assert npsml.fit(npsml.NPSML(cir, npsml.datasets.tbill(), dt=0.25)).converged
print(time.perf_counter() - start)
"""
NORMAL = """
import pymc as pm
with pm.Model():
    pm.Normal("x")
    pm.sample(progressbar=False)
"""


def _run(code: str, cache: str) -> tuple[float, str]:
    """Return a new process's time and output, with all that it compiles kept in one folder."""
    environment = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        stderr=subprocess.DEVNULL,
        text=True,
    )
    return time.perf_counter() - start, output


def first_fits() -> Iterator[Ratio]:
    """Yield the time to a fit with an empty cache, and in later processes."""
    with tempfile.TemporaryDirectory() as cache:
        theirs, _ = _run(NORMAL, cache)
        ours, _ = _run(FIT, cache)
        beside = "importing PyMC and sampling one `pm.Normal`, as fresh"
        yield Ratio("from an install to the README's first fit", beside, ours, theirs, 1)
        _run(DIFFUSION, cache)  # which compiles the package's own kernels
        for name, code in (("an AR(1)", FIT), ("a diffusion", DIFFUSION)):
            whole, after_import = _run(code, cache)
            work = f"{name} in a later process, from the import's end to a fit"
            yield Ratio(work, "the import", float(after_import), whole - float(after_import), 1)
