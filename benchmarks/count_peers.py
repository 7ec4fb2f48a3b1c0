"""The fit of an outbreak beside pypomp's iterated filtering, and its growth with the population.

``python -m benchmarks.count_peers FILE`` times the fit of the counts in a table's last column.
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import pymc_npsml as npsml

from .count_models import SCHOOL, large_filter
from .exact_filters import Array
from .report import Ratio, median_times

POPULATION = 763
NAMES = ["beta", "gamma", "dispersion"]  # all who are ill are counted
CLOSE = 0.3  # standard errors
N_RUNS = 10
# Particles, iterations, the random walk's sd and its cooling, from the cheapest.
LADDER = [
    (500, 50, 0.03, 0.3),
    (1000, 100, 0.02, 0.3),
    (2000, 150, 0.02, 0.3),
    (4000, 200, 0.02, 0.3),
]


def outbreak(population: int = POPULATION, days: int = 14) -> Array:
    """Return the first sample in which the epidemic takes off."""
    model = npsml.models.sir(population)
    samples = (model.simulate(SCHOOL, days, random_seed=seed) for seed in itertools.count())
    return next(y for y in samples if y.max() > population / 10)


def large_filters_maximum(y: Array, theta: Array, cov: Array) -> tuple[Array, Array]:
    """Return the maximum and its standard errors, from a cubic through 200 large filters."""
    log_likelihood = large_filter(y, POPULATION, 50_000)
    root = np.linalg.cholesky(cov)
    z = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    values = [log_likelihood(beta, gamma, 1.0, abs(d)) for beta, gamma, d in theta + z @ root.T]
    powers = [p for p in itertools.product(range(4), repeat=3) if sum(p) <= 3]
    cubic = np.zeros((4, 4, 4))
    cubic[tuple(np.transpose(powers))] = np.linalg.lstsq(
        np.prod(z[:, None] ** powers, axis=2), values
    )[0]
    derivative = np.polynomial.polynomial.polyder
    top = np.zeros(3)
    for _ in range(8):
        slopes = [derivative(cubic, axis=j) for j in range(3)]
        at_top = functools.partial(np.polynomial.polynomial.polyval3d, *top)
        inverse = np.linalg.inv(
            [[-at_top(derivative(s, axis=j)) for j in range(3)] for s in slopes]
        )
        top = top + inverse @ [at_top(s) for s in slopes]
    return theta + root @ top, np.sqrt(np.diag(root @ inverse @ root.T))


def _iterated_filter(
    y: Array, n: int, iterations: int, sd: float, cooling: float
) -> Callable[[Array, int], Array]:
    """Return pypomp's jitted IF2, with its fast binomials and its vectorised step."""
    import jax
    import jax.numpy as jnp
    import pypomp

    jax.config.update("jax_enable_x64", True)

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"S": POPULATION - 1.0, "I": 1.0}

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        keys = jax.random.split(key)
        s, i = X_["S"], X_["I"]
        infection = -jnp.expm1(-theta_["beta"] * i / POPULATION * dt)
        recovery = -jnp.expm1(-theta_["gamma"] * dt) * jnp.ones_like(i)
        new = pypomp.random.fast_binomial(keys[0], s, infection)
        return {"S": s - new, "I": i + new - pypomp.random.fast_binomial(keys[1], i, recovery)}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        size = theta_["dispersion"] ** -2
        return jax.scipy.stats.nbinom.logpmf(Y_["y"], size, size / (size + X_["I"] + 1e-6))

    logs = pypomp.ParTrans(
        lambda theta: {name: jnp.log(value) for name, value in theta.items()},
        lambda theta: {name: jnp.exp(value) for name, value in theta.items()},
    )
    table = pd.DataFrame({"y": y}, np.arange(1.0, y.size + 1))
    parameters = pypomp.PompParameters({name: SCHOOL[name] for name in NAMES})
    pomp = pypomp.Pomp(
        table, parameters, ["S", "I"], 0.0, rinit, rproc, dmeas=dmeas, nstep=4, par_trans=logs
    )
    struct = pomp.to_struct()
    assert list(struct.param_names) == NAMES
    walk = pypomp.RWSigma({"beta": sd, "gamma": sd, "dispersion": 2 * sd}).geometric_cooling(
        cooling
    )

    @jax.jit
    def run(start: Any, seed: Any) -> Any:
        keys = jax.random.key(seed)[None]
        return pypomp.functional.mif(struct, start[None], n, iterations, walk, keys)[1][0, -1]

    return lambda start, seed: np.array(run(start, seed))


def _fit(y: Array, population: int, seed: int = 0) -> npsml.Fit:
    likelihood = npsml.ParticleFilter(npsml.models.sir(population), y, random_seed=seed)
    return npsml.fit(likelihood, fixed={"rho": 1.0})


def _runs(estimate: Callable[[int], Any], top: Array, errors: Array) -> tuple[int, float, float]:
    """Return how many runs are close, their median time, and that of a first run before them."""
    times = []
    misses = []
    for seed in range(N_RUNS + 1):
        start = time.perf_counter()
        misses.append(np.abs((estimate(seed) - top) / errors).max())
        times.append(time.perf_counter() - start)
    return int((np.array(misses[1:]) < CLOSE).sum()), float(np.median(times[1:])), times[0]


def beside_iterated_filtering(y: Array) -> Iterator[Ratio]:
    """Yield a fit, beside the cheapest IF2 of which nine runs in ten are as close.

    IF2 starts within a factor of two of the maximum, and gives no standard errors. Both models are
    built and compiled beforehand.
    """
    first = _fit(y, POPULATION, N_RUNS + 1)
    top, errors = large_filters_maximum(
        y, first.params[NAMES].to_numpy(), first.cov.loc[NAMES, NAMES].to_numpy()
    )

    def again(seed: int) -> Array:
        result = npsml.fit(first.criterion, fixed=first.fixed, random_seed=seed)
        return result.params[NAMES].to_numpy()

    n_ours, ours, _ = _runs(again, top, errors)
    starts = top * 2 ** np.random.default_rng(0).uniform(-1, 1, (N_RUNS + 1, top.size))
    for settings in LADDER:
        run = _iterated_filter(y, *settings)
        n_theirs, theirs, with_compiling = _runs(
            lambda seed, run=run: run(starts[seed], seed), top, errors
        )
        if n_theirs >= N_RUNS - 1:
            break
    yield Ratio(
        f"a fit of an outbreak, with errors and no start ({n_ours} of {N_RUNS} within {CLOSE} SE)",
        f"`pypomp`, {settings[1]} iterations of {settings[0]:,} particles "
        f"({n_theirs} of {N_RUNS}; {with_compiling:.0f} s with compiling)",
        ours,
        theirs,
        5,
    )


def with_the_population() -> Iterator[Ratio]:
    """Yield an evaluation and a fit for ten times the people, over the same days."""
    sizes = (POPULATION, 10 * POPULATION)
    data = {size: outbreak(size, 18) for size in sizes}
    filters = {size: npsml.ParticleFilter(npsml.models.sir(size), data[size]) for size in sizes}
    seeds = itertools.count()
    tasks = {
        "an evaluation": ({size: functools.partial(filters[size], SCHOOL) for size in sizes}, 20),
        "a fit": (
            {size: lambda size=size: _fit(data[size], size, next(seeds)) for size in sizes},
            9,
        ),
    }
    for work, (own, rounds) in tasks.items():
        few, many = median_times(own, rounds)
        yield Ratio(
            f"{work} of an epidemic among {sizes[1]:,}", f"among {sizes[0]}", many, few, 1 / 2
        )


if __name__ == "__main__":
    for row in beside_iterated_filtering(pd.read_csv(sys.argv[1]).iloc[:, -1].to_numpy(float)):
        print(" | ".join(row.cells()))
