"""A first passage's evaluation beside PyDDM's, and its growth with the trials."""

import functools
from collections.abc import Iterator

import numpy as np

import pymc_npsml as npsml

from .exact_passages import by_integral_equation
from .passage_models import VARIANTS, in_pyddm
from .report import Ratio, median_times

COLLAPSING = VARIANTS["exponential collapse"]
N_TRIALS = 1000


def beside_pyddm() -> Iterator[Ratio]:
    """Yield one evaluation, with each side's root mean square error in a log density."""
    model, truth, _, bound = COLLAPSING
    v, b, t0, c = truth
    y = model.simulate(truth, N_TRIALS, random_seed=0)
    ends = (lambda t: -bound(t, b, c)), (lambda t: bound(t, b, c))
    density = by_integral_equation(v, 0.0, 0.0, ends, y[:, 0].max() - t0, 8000)
    exact = np.log(density(y[:, 0] - t0, y[:, 1]))
    ours = functools.partial(npsml.NPSML(model, y, threads=1).pointwise, truth)
    for step in (0.02, 0.005, 0.001):  # the second is its default
        tasks = {"ours": ours, "theirs": in_pyddm(COLLAPSING, y, truth, step)}
        errors = [np.sqrt(np.mean((task() - exact) ** 2)) for task in tasks.values()]
        yield Ratio(
            f"collapsing boundaries, {N_TRIALS:,} trials (error {errors[0]:.0e})",
            f"`PyDDM` with steps of {step} (error {errors[1]:.0e})",
            *median_times(tasks, 20),
            5,
        )


def with_the_trials() -> Iterator[Ratio]:
    """Yield an evaluation of ten times the trials, in the same two conditions."""
    models = {"constant": (npsml.models.ddm(), [1.0, 1.5, 0.5, 0.3]), "collapsing": COLLAPSING[:2]}
    for name, (model, truth) in models.items():
        for few in (N_TRIALS // 5, N_TRIALS):
            tasks = {}
            for n in (few, 10 * few):
                theta = dict(zip(model.params, truth, strict=True)) | {"v": np.arange(n) % 2 + 0.5}
                y = model.simulate(theta, n, random_seed=0)
                tasks[n] = functools.partial(npsml.NPSML(model, y, threads=1), theta)
            short, long = median_times(tasks, 200)
            work = f"{name} boundaries, {10 * few:,} trials in two conditions"
            yield Ratio(work, f"{few:,} trials", long, short, 1 / 3)
