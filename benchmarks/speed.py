"""Time the package beside its peers, in turn and on the same cores, and print the table.

``python -m benchmarks.speed NAME...`` runs only the functions below of those names.
"""

import contextlib
import functools
import inspect
import math
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numba
import numpy as np
import pandas as pd
from scipy import stats

import pymc_npsml as npsml
from pymc_npsml._criterion.public import core_of

from . import (
    closed_forms,
    count_peers,
    exact,
    filter_peers,
    hidden_models,
    passage_peers,
    peers,
    samplers,
)
from .report import Ratio, median_times, peak_memory, show
from .start_up import first_fits

THETA = np.array([0.06, 0.5, 0.15])
RATES = exact.sample_cir(301, peers.DT, *THETA, seed=0)
CIR = npsml.Diffusion(
    lambda theta, y, t: theta.kappa * (theta.mu - y),
    lambda theta, y, t: theta.sigma * math.sqrt(max(y, 0.0)),
    {"mu": (0, None), "kappa": (0, None), "sigma": (0, None)},
    substeps=10,  # Euler's, as the peers take
    support=(0, None),
)
likelihood = functools.partial(npsml.NPSML, CIR, dt=peers.DT, threads=1)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep this thread, and those that JAX starts from it, on one core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@numba.njit(error_model="numpy")
def square_roots(values: np.ndarray, out: np.ndarray, rounds: int) -> None:
    """Do nothing but an evaluation's square roots."""
    for k in range(rounds):
        for i in range(values.size):
            out[i] = math.sqrt(values[i] + k)


def _beside_peers(
    name: str, lik: Any, by_hand: Any, theta: np.ndarray, *data: Any
) -> dict[str, Any]:
    """Time values and gradients, after checking that they agree."""
    import jax

    jax.config.update("jax_enable_x64", True)
    on_device = jax.tree.map(jax.numpy.asarray, data)
    traced = functools.partial(by_hand, jax.numpy)
    value, forward, reverse = map(jax.jit, (traced, jax.jacfwd(traced), jax.value_and_grad(traced)))
    tasks = {
        "ours": lambda: lik(theta),
        "NumPy": lambda: by_hand(np, theta, *data),
        "JAX": lambda: float(value(theta, *on_device)),
    }
    gradients = {
        "our gradient": lambda: lik.gradient(theta),
        "NumPy's": lambda: peers.with_differences(lambda t: by_hand(np, t, *data), theta)[1],
        "forward": lambda: (tasks["JAX"](), np.asarray(forward(theta, *on_device)))[1],
        "reverse": lambda: np.asarray(reverse(theta, *on_device)[1]),
        "differences": lambda: peers.with_differences(lambda t: value(t, *on_device), theta)[1],
    }
    values, slopes = ([task() for task in group.values()] for group in (tasks, gradients))
    np.testing.assert_allclose(values, values[1], rtol=1e-6, err_msg=name)
    np.testing.assert_allclose(theta * slopes, [theta * slopes[2]] * 5, 1e-3, 1e-2, err_msg=name)
    times = dict(pd.concat([median_times(tasks, 40), median_times(gradients, 5)]))
    return times | {
        "JAX's best": min(times[mode] for mode in ("forward", "reverse", "differences"))
    }


def evaluations() -> Iterator[Ratio]:
    """CIR with 300 steps, 512 draws and 10 substeps; and the bivariate jump-diffusion."""
    variants = {
        "CIR": (peers.cir_guided, {}),
        "CIR, `interpolate=False`": (peers.cir_guided, {"interpolate": False}),
        "CIR, the paper's kernel": (
            peers.cir_kernel,
            {"bandwidth": peers.BANDWIDTH, "sampling": "antithetic"},
        ),
    }
    with one_core():
        buffers = np.random.default_rng(0).random((2, 512))
        floor = median_times({"floor": lambda: square_roots(*buffers, 300 * 9)})["floor"]
        for name, (by_hand, options) in variants.items():
            lik = likelihood(RATES, n_sim=512, **options)
            t = _beside_peers(
                name, lik, by_hand, THETA, RATES, core_of(lik).engine.plan.draws.shocks[0]
            )
            yield Ratio(f"{name}: value", "NumPy", t["ours"], t["NumPy"], 12)
            yield Ratio(f"{name}: value", "JAX", t["ours"], t["JAX"], 1.5)
            yield Ratio(f"{name}: value", "its square roots alone", t["ours"], floor, 1 / 1.5)
            yield Ratio(
                f"{name}: value and gradient", "JAX's best", t["our gradient"], t["JAX's best"], 2
            )
        model, widths = npsml.models.jump_diffusion(), (0.25, 0.04)
        theta = np.array([0.0304, -0.012, 0.0145, 0.1153, 0.015, -0.6125, 0.02])
        y = model.simulate(theta, 301)
        lik = npsml.NPSML(model, y, n_sim=512, bandwidth=widths, threads=1)
        by_hand = functools.partial(peers.jump_kernel, widths=widths)
        t = _beside_peers(
            "jumps", lik, by_hand, theta, y, peers.dense_jumps(core_of(lik).engine.plan.draws)
        )
        name = "bivariate jump-diffusion, the paper's kernel: value and gradient"
        yield Ratio(name, "NumPy", t["our gradient"], t["NumPy's"], 3)
        yield Ratio(name, "JAX's best", t["our gradient"], t["JAX's best"], 1.5)


def whole_fits() -> Iterator[Ratio]:
    """Time default fits beside the exact density's."""
    return closed_forms.cir_fits()


def independent_data() -> Iterator[Ratio]:
    """10,000 rows and 100,000 draws, with the peers' fixed kernel."""
    from kdelikelihood.kdelikelihood import LikelihoodComputer

    model = npsml.Transition(
        lambda t, x, eps: t.loc + t.scale * eps[0],
        {"loc": (None, None), "scale": (0, None)},
        lags=0,
    )
    y, h, theta = model.simulate([0.0, 1.0], 10_000), 0.1, np.array([0.1, 1.2])
    lik = npsml.NPSML(model, y, n_sim=100_000, bandwidth=h, sampling="plain", threads=1)
    z = core_of(lik).engine.plan.draws.shocks[0, 0]
    computer = LikelihoodComputer(
        y[:, None], np.ones(y.size), np.array([h]), np.array([0]), correctBias=False
    )
    tasks = {
        "ours": lambda: lik(theta),
        "`kdelikelihood`": lambda: computer.compute_log_likelihood(
            (theta[0] + theta[1] * z)[:, None]
        ),
    }
    with one_core():
        start = time.perf_counter()
        kde = stats.gaussian_kde(theta[0] + theta[1] * z, h / (theta[1] * z.std(ddof=1)))
        value, slow = np.log(kde(y)).sum(), time.perf_counter() - start
        ours, theirs = (abs(task() / value - 1) for task in tasks.values())
        if ours > 1e-6 or theirs > 1e-2:
            raise AssertionError(f"The relative differences from scipy are {ours} and {theirs}.")
        times = median_times(tasks, 2)
    name = f"10,000 independent rows, 100,000 draws ({ours:.0e} from scipy's value)"
    yield Ratio(
        name, f"`kdelikelihood` ({theirs:.0e} from it)", times["ours"], times["`kdelikelihood`"], 10
    )
    yield Ratio(name, "`scipy.stats.gaussian_kde`", times["ours"], slow, 100)


def kernel_sums() -> Iterator[Ratio]:
    """2,000 queries on 100,000 points of an AR(1) and their lags."""
    from pymc_npsml._numerics.gauss_transform import direct_sums, gauss_sums

    paths = (
        npsml.models.vasicek().simulate([0, 0.5, 1], n + 1, random_seed=n) for n in (100_000, 2000)
    )
    points, queries = (np.array([y[1:], y[:-1]]) / 100_000 ** (-1 / 6) for y in paths)
    tasks = {
        "binned": lambda: gauss_sums(points, queries),
        "direct": lambda: direct_sums(points, queries, np.empty((0, 100_000))),
    }
    error, times = np.abs(tasks["binned"]() / tasks["direct"]() - 1).max(), median_times(tasks, 3)
    name = f"2,000 kernel sums of 100,000 points in a plane (largest relative error {error:.0e})"
    yield Ratio(name, "the direct sum", times["binned"], times["direct"], 20)


def threads_and_op() -> Iterator[Ratio]:
    """Two threads beside one, and PyMC's gradient beside the evaluations that it takes."""
    y = exact.sample_cir(5001, peers.DT, *THETA, seed=0)
    liks = {n: likelihood(y, n_sim=512, interpolate=False, threads=n) for n in (1, 2)}
    times = median_times({str(n): functools.partial(lik, THETA) for n, lik in liks.items()})
    yield Ratio(
        "two threads, 5,000 steps, `interpolate=False`", "one thread", times["2"], times["1"], 1.7
    )
    # Left to itself, a term takes fewer draws than a criterion.
    model = samplers.simulated(CIR, RATES, n_sim=512, interpolate=False)
    lik = likelihood(RATES, n_sim=512, interpolate=False)
    through = model.logp_dlogp_function(ravel_inputs=True)
    through.set_extra_values({})
    times = median_times({"Op": lambda: through(np.log(THETA)), "value": lambda: lik(THETA)}, 200)
    beside = "its four evaluations, called directly"
    yield Ratio("a gradient through the Op", beside, times["Op"], 4 * times["value"], 1 / 1.1)


def default_posteriors() -> Iterator[Ratio]:
    """Time an effective draw beside a closed form's."""
    yield closed_forms.cir_posterior()
    yield closed_forms.autoregression_posterior()


def posteriors() -> Iterator[Ratio]:
    """Seconds of sampling for an effective draw."""
    return samplers.compare(CIR, RATES)


def filters() -> Iterator[Ratio]:
    """One evaluation of a hidden state's likelihood."""
    with one_core():
        yield from filter_peers.beside_particles(filter_peers.pound_like())
        yield from filter_peers.beside_single_runs(filter_peers.pound_like())
        yield from filter_peers.beside_pypomp()


def filtered_posteriors() -> Iterator[Ratio]:
    """Seconds of sampling for an effective draw, with a hidden state."""
    return filter_peers.beside_every_state(filter_peers.pound_like())


def growth() -> Iterator[Ratio]:
    """Each method at its usual size and at ten times it: building it, then one value."""
    volatility = npsml.models.stochastic_volatility()
    ma1 = npsml.models.ma1()
    truth = [0.95, 0.025, 0.26]
    returns, ma = volatility.simulate(truth, 10_000), ma1.simulate([0.5], 10_000)
    rates = exact.sample_cir(3000, peers.DT, *THETA, seed=0)
    long_returns = volatility.simulate(truth, 100_000)
    panel = hidden_models.POISSON_PANEL
    counts, layout = hidden_models.panel_data(panel, 5000, 4)

    def one_step(rows: int = 1, draws: int = 1) -> Any:
        return likelihood(rates[: 300 * rows], n_sim=512 * draws, interpolate=False)(THETA)

    def copies(method: Any, rows: int = 1, draws: int = 1, **options: Any) -> Any:
        return method(volatility, returns[: 1000 * rows], n_sim=32 * draws, **options)(truth)

    def snpmd(rows: int = 1, draws: int = 1, points: int = 1) -> Any:
        options = {"n_sim": 8 * draws, "n_points": 64 * points, "progressbar": False}
        return npsml.SNPMD(ma1, ma[: 1000 * rows], **options)([0.5])

    def on_grid(rows: int = 1) -> Any:
        return npsml.ParticleFilter(volatility, long_returns[: 10_000 * rows])(truth)

    def by_particles(rows: int = 1, particles: int = 1) -> Any:
        model = hidden_models.TWO_FACTORS
        likelihood = npsml.ParticleFilter(model, 40 * returns[: 1000 * rows], n_sim=512 * particles)
        return likelihood(hidden_models.FACTORS_TRUTH)

    def of_panel(units: int = 1) -> Any:
        own = {name: values[: 2000 * units] for name, values in layout.items()}
        likelihood = npsml.ParticleFilter(panel, counts[: 2000 * units], **own, threads=1)
        return likelihood(hidden_models.PANEL_TRUTH)

    methods: dict[str, Any] = {
        "NPSML": one_step,
        "the filter on a grid": on_grid,
        "the filter by particles": by_particles,
        "the filter of a panel": of_panel,
        "NPSML with a hidden state": functools.partial(copies, npsml.NPSML),
        "SNE": functools.partial(copies, npsml.SNE),
        "SNM": functools.partial(copies, npsml.SNM, pilot=truth),
        "SNPMD": snpmd,
    }
    for name, method in methods.items():
        sizes = [p.name for p in inspect.signature(method).parameters.values() if p.default == 1]
        tasks = {size: functools.partial(method, **{size: 10}) for size in sizes}
        times = median_times({"usual": method, **tasks}, 1)
        peaks = {}
        for size, task in {"usual": method, **tasks}.items():
            peak_memory()
            task()
            peaks[size] = peak_memory(since_last_call=True)
        for size in tasks:
            work = f"{name}, ten times the {size} ({peaks[size]} MB)"
            beside = f"the usual size ({peaks['usual']} MB)"
            yield Ratio(work, beside, times[size], times["usual"], 1 / 12)


def start_up() -> Iterator[Ratio]:
    """Time new processes."""
    return first_fits()


def epidemics() -> Iterator[Ratio]:
    """Time a fit with a state of whole numbers."""
    yield from count_peers.beside_iterated_filtering(count_peers.outbreak())
    yield from count_peers.with_the_population()


def passages() -> Iterator[Ratio]:
    """Time the likelihood of first passages."""
    with one_core():
        yield from passage_peers.beside_pyddm()
        yield from passage_peers.with_the_trials()


def spellings() -> Iterator[Ratio]:
    """Time one step, written in other everyday ways."""
    constants = {"cap": 9.0}

    def capped(theta: Any, x: Any, eps: Any, cap: float = 9.0) -> Any:
        return theta.rho * min(x[0], cap) + eps[0]

    steps = {
        "min": lambda theta, x, eps: theta.rho * min(x[0], 9.0) + eps[0],
        "np.where": lambda theta, x, eps: theta.rho * np.where(x[0] < 9.0, x[0], 9.0) + eps[0],
        "np.clip": lambda theta, x, eps: theta.rho * np.clip(x[0], None, 9.0) + eps[0],
        "functools.partial": functools.partial(capped, cap=9.0),
        "a dict": lambda theta, x, eps: theta.rho * min(x[0], constants["cap"]) + eps[0],
    }
    y = np.random.default_rng(0).normal(size=1000)
    models = {name: npsml.Transition(step, {"rho": (-1, 1)}) for name, step in steps.items()}
    liks = {name: npsml.NPSML(model, y, threads=1) for name, model in models.items()}
    times = median_times({name: functools.partial(lik, [0.5]) for name, lik in liks.items()})
    for name in list(steps)[1:]:
        yield Ratio(f"a step with {name}", "the same with min", times[name], times["min"], 1 / 3)


def _print_rows(section: Callable[[], Iterator[Ratio]]) -> int:
    """Print a section, and return its peak of memory."""
    warnings.simplefilter("ignore")
    for row in section():
        print(f"| {' | '.join(row.cells())} |", flush=True)
    return peak_memory()


def main(names: list[str]) -> None:
    """Print the table. Each section has a process of its own, and so its own peak of memory."""
    sections = [
        whole_fits,
        default_posteriors,
        evaluations,
        independent_data,
        kernel_sums,
        threads_and_op,
        posteriors,
        filters,
        filtered_posteriors,
        epidemics,
        passages,
        growth,
        spellings,
        start_up,
    ]
    print("| work | beside | ours | theirs | our speed over theirs | target | met |")
    print("|---" * 7 + "|", flush=True)
    peaks = {}
    for section in sections:
        if section.__name__ in names or not names:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                peaks[section.__name__] = process.submit(_print_rows, section).result()
    show("Peak memory of each whole process, with the peers", pd.DataFrame({"MB": peaks}))


if __name__ == "__main__":
    main(sys.argv[1:])
