"""Run every Monte Carlo design and write ``docs/methods/accuracy.md``.

``python -m benchmarks.study WORD...`` runs and prints only the designs whose titles hold a word.
Each estimator has a checkpoint, so a stopped study resumes.
"""

import sys
import textwrap
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .designs import DESIGNS, Design
from .report import markdown, study

PAGE = Path(__file__).parent.parent / "docs" / "methods" / "accuracy.md"
INTRODUCTION = """# Accuracy

`make study` writes this page, which takes hours on two cores. Each table gives RMSEs, with their
Monte Carlo errors in brackets, and the share of 90% intervals that cover the truth, which for n
samples has an error of about `30 / sqrt(n)` points. All rows of a table see the same samples, and
fits that did not converge are counted.

A method's name alone means its defaults, with no start values unless the text says otherwise. A
paper's settings are reached through [options](../how-to/choose.md), and start at or near the truth
in the designs of Kristensen and Shin and of Altissimo and Mele. The exact MLE starts at the truth,
and a sample in which it has no checked maximum is left out of its row. A fit without an interval
counts as one that missed. Quasi-posterior intervals have flat priors, and are computed from
`QuasiLikelihood`'s density by importance sampling.

Altissimo and Mele start close to the truth, and some of their RMSEs for drift and persistence are
well under the exact MLE's on our samples. We could not reproduce those. Their trimming moves with
the parameters, and our search, which looks further than theirs, sometimes follows it far from the
data.
"""


def _row(found: Any, quasi: bool) -> list[str]:
    table, kept = found.to_frame(), found.estimates.dropna().index
    z = ((found.estimates - found.truth) / found.std_errors).loc[kept].abs()
    shares = [(z < special.ndtri(0.95)).mean(), *[table.coverage] * quasi]
    coverage = "; quasi-posterior ".join(", ".join(f"{100 * s:.0f}" for s in row) for row in shares)
    cells = [
        f"{r:.3g} ({float(f'{round(e, 9):.1g}'):g})"
        for r, e in zip(table.rmse, table.rmse_error, strict=True)
    ]
    return [
        f"{len(kept)} ({found.converged.sum()})",
        *cells,
        coverage if z.notna().any().any() else "",
    ]


def _verdict(design: Design, results: dict[str, Any]) -> str:
    """Compare our default with the exact MLE on their common samples, and say where it loses."""
    ours, sentences = next(iter(results.values())), []
    rivals = {
        f"the published {label}": np.array(row)
        for label, row in design.published.items()
        if "bias" not in label
    }
    for label in [label for label in results if label.startswith(("exact", "paper"))]:
        pair = [(found.estimates - found.truth).dropna() ** 2 for found in (ours, results[label])]
        common = pair[0].index.intersection(pair[1].index)
        a, b = (squares.loc[common] for squares in pair)
        ratio = np.sqrt(a.mean() / b.mean())
        if label == "exact MLE":
            errors = ratio * (a / a.mean() - b / b.mean()).sem() / 2
            ratios = ", ".join(f"{r:.3f} ({e:.3f})" for r, e in zip(ratio, errors, strict=True))
            sentences.append(f"On the same samples, its RMSE is {ratios} times the exact MLE's.")
        elif len(common) >= 10:
            rivals[f"the {label}"] = ours.to_frame().rmse / ratio
    for label, rmse in rivals.items():
        if worse := [f"`{p}`" for p in ours.truth.index[ours.to_frame().rmse > 1.02 * rmse]]:
            sentences.append(f"It loses to {label} on {', '.join(worse)}.")
    return " ".join(["The first row is our default."] * bool(sentences) + sentences)


def section(design: Design) -> str:
    """Run one design, and return its part of the page."""
    results, rows = {}, {}
    for label, estimator in design.estimators.items():
        start, n = time.perf_counter(), design.more.get(label, design.n_samples)
        arguments = design.model, design.truth, design.size, estimator
        results[label] = study(f"{design.title} {label}", *arguments, n_samples=n, **design.options)
        rows[label] = _row(results[label], getattr(estimator, "quasi", False))
        print(f"{design.title}, {label}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
    for label, values in design.published.items():
        rows[f"published {label}"] = ["", *("" if np.isnan(v) else f"{v:.3g}" for v in values), ""]
    columns = [
        "samples (converged)",
        *(f"`{n}` = {v:g}" for n, v in design.truth.items()),
        "coverage, %",
    ]
    table = markdown(pd.DataFrame.from_dict(rows, orient="index", columns=columns))
    about, verdict = (
        textwrap.fill(text, 100) for text in (design.about, _verdict(design, results))
    )
    return f"## {design.title}\n\n{about}\n\n{table}\n\n{verdict}".strip() + "\n"


def main(words: list[str]) -> None:
    """Write the page, or print some of its sections."""
    warnings.simplefilter("ignore")  # the tables count the failures
    if not words:
        PAGE.write_text("\n".join([INTRODUCTION, *map(section, DESIGNS)]), "utf-8")
    for word in words:
        for design in DESIGNS:
            if word in design.title:
                print(section(design), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
