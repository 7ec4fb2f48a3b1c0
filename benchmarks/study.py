"""Run every Monte Carlo design and write ``docs/methods/accuracy.md``.

``python -m benchmarks.study WORD...`` runs and prints only the designs whose titles hold a word.
A stopped study resumes, but only on the same code, so that one page never mixes two versions.
"""

import ast
import hashlib
import os
import sys
import time
import warnings
from pathlib import Path

import pymc_npsml as npsml

from .designs import DESIGNS, Design
from .study_page import Results, page, section

SEED = 50_000  # nothing is tuned on these samples
PAGE = Path(__file__).parent.parent / "docs" / "methods" / "accuracy.md"
CHECKPOINTS = Path(os.environ.get("NPSML_STUDIES", ".studies"))
_DIGITS = 12


def source_digest() -> str:
    """Return a name for the package's code as it stands."""
    files = sorted(Path(npsml.__file__).parent.rglob("*.py"))
    return hashlib.sha256("".join(map(_code_of, files)).encode()).hexdigest()[:_DIGITS]


def _code_of(file: Path) -> str:
    """Return a module without its comments and docstrings, which change no result."""
    tree = ast.parse(file.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return ast.dump(tree)


def run(design: Design, folder: Path) -> Results:
    """Give each of a design's estimators the same samples, on all cores."""
    folder.mkdir(parents=True, exist_ok=True)
    results = {}
    for label, estimator in design.estimators.items():
        name = f"{design.title}, {label}"
        start = time.perf_counter()
        results[label] = npsml.recover(
            design.model,
            design.truth,
            design.size,
            estimator,
            n_samples=design.n_samples,
            n_jobs=-1,
            checkpoint=folder / "".join(c if c.isalnum() else "-" for c in name),
            progressbar=False,
            random_seed=SEED,
            **design.options,
        )
        print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return results


def main(words: list[str]) -> None:
    """Write the page, or print some of its sections."""
    warnings.simplefilter("ignore")  # the tables count the failures
    folder = CHECKPOINTS / source_digest()
    if not words:
        PAGE.write_text(page([(design, run(design, folder)) for design in DESIGNS]), "utf-8")
    for word in words:
        for design in DESIGNS:
            if word in design.title:
                print(section(design, run(design, folder)), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
