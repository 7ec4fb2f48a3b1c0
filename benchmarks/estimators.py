"""The estimators that the accuracy study compares, each as ``recover`` takes it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import pymc_npsml as npsml

from . import exact
from .report import QuasiPosterior

Box = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Ours:
    """A method with options. A start is drawn uniformly from ``starts``, if that is given."""

    method: Any
    model: Any
    options: dict[str, Any] = field(default_factory=dict)
    starts: Box | None = None
    cov: str | None = None
    quasi: bool = False

    def __call__(self, data: np.ndarray, seed: int) -> Any:
        """Fit one sample."""
        rng = np.random.default_rng(seed)
        start = self.starts and {name: rng.uniform(*ends) for name, ends in self.starts.items()}
        criterion = self.method(self.model, data, **self.options, random_seed=seed)
        result = npsml.fit(criterion, start, cov=self.cov)
        return QuasiPosterior(result, seed) if self.quasi else result


@dataclass(frozen=True)
class Exact:
    """The exact MLE of ``terms(data, *theta)``, searching from the truth."""

    terms: Callable[..., np.ndarray]
    truth: dict[str, float]

    def __call__(self, data: np.ndarray, seed: int) -> exact.Estimate:
        """Fit one sample."""
        return exact.mle(lambda *theta: self.terms(data, *theta), list(self.truth.values()))
