"""What the benchmarks share: timing, running samples in parallel, and printing."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import joblib
import numpy as np
import pandas as pd


def median_times(tasks: Mapping[str, Callable[[], Any]], rounds: int = 30) -> pd.Series:
    """Return each task's median time in seconds, running them in turn after a warm-up."""
    times = np.empty((rounds + 1, len(tasks)))
    for row in times:
        for k, task in enumerate(tasks.values()):
            start = time.perf_counter()
            task()
            row[k] = time.perf_counter() - start
    return pd.Series(np.median(times[1:], axis=0), list(tasks))


def _quietly(task: Callable[[Any], Any], item: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # the scripts report convergence themselves
        return task(item)


def in_parallel(task: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Run a task on every item, on all cores."""
    return joblib.Parallel(n_jobs=-1)(joblib.delayed(_quietly)(task, item) for item in items)


def show(title: str, table: Any) -> None:
    """Print a titled table."""
    print(f"\n{title}\n{pd.DataFrame(table).to_string(float_format='{:.4g}'.format)}", flush=True)
