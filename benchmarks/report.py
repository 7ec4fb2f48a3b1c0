"""What the benchmarks share: timing, running in parallel, and printing."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_npsml as npsml
from pymc_npsml._criterion.core import value_at
from pymc_npsml._inference.adjustment import make_adjustment
from pymc_npsml._inference.result import estimate_of
from pymc_npsml._running.tasks import Runner

_PEAKS: list[int] = []


class Ratio(NamedTuple):
    """Our time and a peer's, in seconds, and how many times as fast we aim to be.

    The aim is met only by an answer that ``is_right``.
    """

    work: str
    beside: str
    ours: float
    theirs: float
    target: float
    is_right: bool = True

    def cells(self) -> list[str]:
        """Return a row of the table."""
        times = [f"{t:.3g} s" if t >= 1 else f"{1e3 * t:.3g} ms" for t in (self.ours, self.theirs)]
        ratio = self.theirs / self.ours
        shown = [f"{r:.3g}" if r >= 1 else f"1/{1 / r:.3g}" for r in (ratio, self.target)]
        is_met = self.is_right and ratio >= self.target
        return [self.work, self.beside, *times, *shown, "yes" if is_met else "**no**"]


def median_times(tasks: Mapping[str, Callable[[], Any]], rounds: int = 30) -> pd.Series:
    """Return each task's median time in seconds, running them in turn after a warm-up."""
    times = np.empty((rounds + 1, len(tasks)))
    for row in times:
        for k, task in enumerate(tasks.values()):
            start = time.perf_counter()
            task()
            row[k] = time.perf_counter() - start
    return pd.Series(np.median(times[1:], axis=0), list(tasks))


def peak_memory(*, since_last_call: bool = False) -> int:
    """Return the whole process's peak in MB, with all that compiled code took."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    _PEAKS.append(round(int(status["VmHWM"].split()[0]) / 1024))
    Path("/proc/self/clear_refs").write_text("5")  # which has Linux forget that peak
    return _PEAKS[-1] if since_last_call else max(_PEAKS)


def in_parallel(task: Callable[[Any], Any], items: Sequence[Any]) -> np.ndarray:
    """Return a task's numbers for every item, through the package's own runner."""
    values, errors = Runner(-1, True, None, 0, dict).run(
        "runs", lambda k, _: task(items[k]), len(items)
    )
    if errors:
        raise RuntimeError(errors)
    return values


class QuasiPosterior:
    """A fit with the intervals of its quasi-posterior under flat priors, by importance sampling.

    The density is the one that `QuasiLikelihood` adds, without the cost of compiling a sampler for
    each sample. The proposal is a wide Student's t, moved once to the weighted draws.
    """

    def __init__(self, result: npsml.Fit, seed: int, n: int = 300) -> None:
        self.params = result.params
        self.std_errors = result.std_errors
        self.converged = result.converged
        estimate = estimate_of(result)
        rng = np.random.default_rng(seed)
        centre, known = result.params.to_numpy(), result.std_errors.notna().to_numpy()
        shape = np.where(known & known[:, None], result.cov, np.diag(np.where(known, 0, 0.1)))
        for size in (n // 2, n):
            proposal = stats.multivariate_t(centre, 1.5 * shape, df=4, seed=rng)
            self._draws = proposal.rvs(size).reshape(size, -1)
            values = np.array([value_at(estimate.criterion, theta[None]) for theta in self._draws])
            if not estimate.criterion.description.calibrated:
                values = make_adjustment(estimate)(self._draws, values)
            self._weights = special.softmax(values - proposal.logpdf(self._draws))
            centre = self._weights @ self._draws
            shape = 0.3 * shape + 0.7 * np.cov(self._draws.T, aweights=self._weights, ddof=0)

    def conf_int(self, alpha: float) -> np.ndarray:
        """Return the central intervals."""
        levels = [alpha / 2, 1 - alpha / 2]
        return np.quantile(self._draws, levels, 0, weights=self._weights, method="inverted_cdf").T


def show(title: str, table: Any) -> None:
    """Print a titled table."""
    print(f"\n{title}\n{pd.DataFrame(table).to_string(float_format='{:.4g}'.format)}", flush=True)


def markdown(table: pd.DataFrame) -> str:
    """Return a table of text in Markdown."""
    rows = [["", *table.columns], ["---"] * (1 + table.shape[1]), *table.itertuples()]
    return "\n".join(f"| {' | '.join(map(str, row))} |".replace("|  |", "| |") for row in rows)
