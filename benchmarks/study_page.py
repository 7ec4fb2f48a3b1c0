"""The accuracy page: a summary of all the Monte Carlo designs, and then a table for each."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .designs import EXACT, Design
from .report import markdown

Results = dict[str, Any]  # a `Recovery` for each of a design's estimators

_WIDTH = 100
_WORSE = 1.02  # the ratio of RMSEs that counts as a loss
_LARGE = 10  # a ratio whose decimals are all noise
_RESAMPLES = 10_000
_DECISIVE = 0.75  # of the squared error in the worst 5% of samples; normal errors put 0.28 there
_SUMMARY = """# Accuracy

Each design draws many samples from a known truth, and fits them all. This table has the method that
you would use for it, with default options and no start. A range is over the parameters, and a ratio
under 1 is in our favour.
"""
_LOSSES = """Where we do worst:

- **The jump-diffusion's** lowest coverages are those of the jumps' size and rate. Its jumps are too
  small to see, so most fits give these two no interval, which counts as a miss.
- **The short rate's** large ratios come from a few samples. In them the likelihood is nearly flat
  along a ridge, on which the volatility reverts ever faster and moves ever more. The exact MLE can
  end far along it too. But the filter can go on to where even 20 Euler steps a week are too coarse,
  and stop at a false maximum. Such a fit warns, or has not converged. A few others end near
  `b3` = 0 with too large an `a1`, where the filter can be [biased](filter.md#smooth-particles) and
  a fit may warn only of its burn-in. Bound `b3` on both sides, or give it a prior.
- **The published figures** for drift and persistence are often well under the exact MLE's on our
  samples, and we could not reproduce them. Altissimo and Mele start close to the truth.
"""
_METHOD = """## Method

`make study` writes this page from one version of the code, on samples that nothing was tuned on. It
takes many hours on two cores, and resumes if it is stopped.

Each table below gives RMSEs, with their Monte Carlo errors in brackets, and the share of 90%
intervals that cover the truth. For $n$ samples a share near 90% has an error of $30 / \\sqrt{n}$
points, and one near 50% of $50 / \\sqrt{n}$. All rows of a table see the same samples. A ratio to
the exact MLE is over the samples where both have an estimate, with a bootstrap's error. Fits that
did not converge are counted, and a fit without an interval counts as one that missed.

A method's name alone means its defaults, with no start. A paper's settings are reached through
[options](../how-to/choose.md). We start Altissimo and Mele's near the truth, as they do, and
Kristensen and Shin's at it. The exact MLE starts at the truth too, and a sample in which it has no
checked maximum is left out of its row. Quasi-posterior intervals have flat priors, and are computed
from `QuasiLikelihood`'s density by importance sampling.

With Altissimo and Mele's settings the trimming moves with the parameters. Our search looks further
than theirs, and sometimes follows it far from the data.
"""


def page(studies: Sequence[tuple[Design, Results]]) -> str:
    """Return the whole page."""
    rows = {design.title: _summary_row(design, results) for design, results in studies}
    columns = [
        "method",
        "samples (converged)",
        "RMSE over the exact MLE's",
        "over the published",
        "90% intervals cover, %",
        "the exact MLE's do",
    ]
    summary = markdown(pd.DataFrame.from_dict(rows, orient="index", columns=columns))
    sections = [section(*each) for each in studies]
    return "\n".join([_SUMMARY, f"{summary}\n", _LOSSES, _METHOD, *sections])


def section(design: Design, results: Results) -> str:
    """Return one design's part of the page."""
    rows = {
        label: _row(found, getattr(design.estimators[label], "quasi", False))
        for label, found in results.items()
    }
    for label, values in design.published.items():
        rows[f"published {label}"] = ["", *("" if np.isnan(v) else f"{v:.3g}" for v in values), ""]
    truths = [f"`{name}` = {value:g}" for name, value in design.truth.items()]
    columns = ["samples (converged)", *truths, "coverage, %"]
    table = markdown(pd.DataFrame.from_dict(rows, orient="index", columns=columns))
    about = textwrap.fill(design.about, _WIDTH)
    sentences = [
        *_beside_exact(results),
        *_losses(design, results),
        *_heavy_tails(results),
        *_without_intervals(results),
    ]
    verdict = textwrap.fill(" ".join(sentences), _WIDTH)
    return f"## {design.title}\n\n{about}\n\n{table}\n\n{verdict}".strip() + "\n"


def _summary_row(design: Design, results: Results) -> list[str]:
    label, ours = next(iter(results.items()))
    exact = results.get(EXACT)
    published = next(iter(_published_rmses(design).values()), None)
    return [
        label,
        _count(ours),
        "" if exact is None else _span(_paired_ratio(ours, exact)[0], _ratio),
        "" if published is None else _span(ours.to_frame().rmse / published, _ratio),
        _span(_coverage(ours), _percent),
        "" if exact is None else _span(_coverage(exact), _percent),
    ]


def _row(found: Any, quasi: bool) -> list[str]:
    table = found.to_frame()
    shares = [_coverage(found), table.coverage] if quasi else [_coverage(found)]
    coverage = "; quasi-posterior ".join(", ".join(map(_percent, row)) for row in shares)
    cells = [
        f"{_rounded(rmse, 3)} ({_rounded(round(error, 9), 1)})"
        for rmse, error in zip(table.rmse, table.rmse_error, strict=True)
    ]
    return [_count(found), *cells, coverage if found.std_errors.notna().any().any() else ""]


def _beside_exact(results: Results) -> Iterator[str]:
    """Compare the first row with the exact MLE on their common samples."""
    label, ours = next(iter(results.items()))
    if EXACT in results:
        ratios = zip(*_paired_ratio(ours, results[EXACT]), strict=True)
        listed = ", ".join(
            f"{ratio:.3f} ({error:.3f})" if ratio < _LARGE else f"{ratio:.0f} ({error:.0f})"
            for ratio, error in ratios
        )
        yield f"The RMSE of {label} is {listed} times the exact MLE's."
        gaps = (ours.estimates - results[EXACT].estimates).abs() / results[EXACT].std_errors
        gap = gaps.max(axis=1).median()
        yield f"In the median sample they differ by at most {gap:.2g} standard errors."


def _losses(design: Design, results: Results) -> Iterator[str]:
    """Say where the first row loses to the published figures, or to the paper's settings."""
    label, ours = next(iter(results.items()))
    rmse = ours.to_frame().rmse
    ratios = {f"published {name}": rmse / row for name, row in _published_rmses(design).items()}
    ratios |= {name: _paired_ratio(ours, results[name])[0] for name in results if "paper" in name}
    winners = defaultdict(list)
    for name, ratio in ratios.items():
        if worse := [f"`{parameter}`" for parameter in ratio.index[ratio > _WORSE]]:
            winners[_listed(worse)].append(f"the {name}")
    for parameters, names in winners.items():
        yield f"On {parameters}, {label} loses to {_listed(names)}."


def _heavy_tails(results: Results) -> Iterator[str]:
    """Give median errors wherever a few samples decide the first row's RMSE."""
    label, ours = next(iter(results.items()))
    squares = (ours.estimates - ours.truth).dropna() ** 2
    n_worst = len(squares) // 20
    shares = squares.apply(lambda column: column.nlargest(n_worst).sum()) / squares.sum()
    heavy = shares[shares > _DECISIVE]
    if heavy.empty:
        return
    names = _listed([f"`{name}`" for name in heavy.index])
    share = _span(heavy, _percent)
    yield f"For {names}, {n_worst} samples make {share}% of the squared error of {label},"
    yield "so the RMSE is a rough figure."
    medians = []
    for name, found in results.items():
        misses = (found.estimates - found.truth).abs().median()[heavy.index]
        medians.append(f"{_listed([_rounded(miss, 2) for miss in misses])} ({name})")
    yield f"The median absolute error is {'; '.join(medians)}."


def _without_intervals(results: Results) -> Iterator[str]:
    """Count the first row's fits that gave no interval, which its coverage takes for misses."""
    label, ours = next(iter(results.items()))
    counts = (ours.estimates.notna() & ours.std_errors.isna()).sum()
    lacking = [
        f"in {count} for {_listed([f'`{name}`' for name in group.index])}"
        for count, group in counts[counts > 0].groupby(counts)
    ]
    if lacking:
        yield f"Of the samples, {label} gave no interval {', and '.join(lacking)}."


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _published_rmses(design: Design) -> dict[str, np.ndarray]:
    return {name: np.array(row) for name, row in design.published.items() if "bias" not in name}


def _paired_ratio(ours: Any, theirs: Any) -> tuple[pd.Series, pd.Series]:
    """Return the ratio of two RMSEs on their common samples, and its bootstrap error."""
    a, b = ((found.estimates - found.truth).dropna() ** 2 for found in (ours, theirs))
    a, b = a.align(b, join="inner")
    # The delta method's error is far too small where a few samples decide an RMSE.
    counts = np.random.default_rng(0).multinomial(len(a), np.full(len(a), 1 / len(a)), _RESAMPLES)
    return np.sqrt(a.mean() / b.mean()), np.sqrt((counts @ a) / (counts @ b)).std()


def _coverage(found: Any) -> pd.Series:
    misses = (found.estimates.dropna() - found.truth).abs()
    return (misses < special.ndtri(0.95) * found.std_errors.loc[misses.index]).mean()


def _count(found: Any) -> str:
    return f"{len(found.estimates.dropna())} ({found.converged.sum()})"


def _span(values: pd.Series, show: Callable[[float], str]) -> str:
    low, high = show(values.min()), show(values.max())
    return low if low == high else f"{low} to {high}"


def _ratio(value: float) -> str:
    return f"{value:.2f}" if value < _LARGE else _rounded(value, 2)


def _percent(share: float) -> str:
    return f"{100 * share:.0f}"


def _rounded(value: float, digits: int) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")
