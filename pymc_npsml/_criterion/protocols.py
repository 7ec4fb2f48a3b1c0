"""The kinds of criterion. A method inherits those that apply, and callers test for them."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints
from .._data import Data
from .._models.simulator import Simulator
from .._numerics.differences import DifferenceRule, StepControl, across_ripples
from .._running.pickling import replaced
from .core import CompiledTerms, Criterion, Options, Terms

REFINEMENT = 4  # which halves a simulation error
NO_GRADIENT = (
    "The bootstrap filter's likelihood is noisy and has no gradient, so pm.sample takes slice "
    "steps, which are slow but right."
)


class Variation(NamedTuple):
    """A row of a sensitivity table. ``changes`` are options; with none, it is the fit's own row."""

    option: str
    setting: float
    changes: Options


class Adjustable(Criterion):
    """Has a number of draws, and perhaps other settings, whose effect users can test."""

    most_work = 64  # times the default, that a fit may spend on draws and substeps together

    @property
    @abstractmethod
    def n_sim(self) -> int:
        """The number of draws for each row."""

    @abstractmethod
    def variations(self) -> Iterator[Variation]:
        """Yield the settings that `Fit.sensitivity` tries."""

    def rebuilt(self, simulator: Simulator, data: Data, **changes: Any) -> Criterion:
        """Keep the number of draws, whose default may depend on the data."""
        return super().rebuilt(simulator, data, **{"n_sim": self.n_sim, **changes})


class Reseedable(Adjustable):
    """Can run on other shocks, which measures its simulation error."""

    makes_draws = True  # or else its only error is that of a grid

    @abstractmethod
    def reseeded(self, k: int) -> Criterion:
        """Return the same criterion with the k-th other set of shocks."""

    @abstractmethod
    def refined(self) -> Criterion:
        """Return the same criterion with ``REFINEMENT`` times the draws, and other shocks."""

    def sharpened(self) -> Criterion:
        """Return the ``refined`` criterion, with less of any smoothing that draws do not govern."""
        return self.refined()

    @property
    def bias_left(self) -> float:
        """The share of the bias that the ``sharpened`` criterion is thought to keep."""
        return 0.5

    @property
    def is_exact(self) -> bool:
        """Whether the draws make no error, so that there is none to look for."""
        return False

    @property
    def curvature_is_noisy(self) -> bool:
        """Whether simulation noise may spoil the second derivatives that a covariance needs."""
        return False


class Likelihood(Criterion):
    """Has a log density for each row, so that it can be an observed variable of a PyMC model."""

    @property
    @abstractmethod
    def term_rows(self) -> Ints:
        """The rows that have a term, in the order of the data."""

    @abstractmethod
    def terms_on(self, table: Floats, theta: Floats, threads: int | None = None) -> Terms:
        """Return ``terms`` for any table of data, valid at ``theta`` and with its columns moved."""


class FullLikelihood(Likelihood):
    """Has the density of each row given its whole past. A parameter may have one value a row."""

    @abstractmethod
    def predict(self, theta: Floats, past: Floats, out: Floats, rng: np.random.Generator) -> None:
        """Write ``(draws, rows, columns)`` values, each row given those before it in a table.

        A row that the likelihood takes as given is left as it is.
        """

    @abstractmethod
    def report(self, theta: Floats) -> pd.DataFrame:
        """Return the table of `NPSML.report`, indexed by row number."""

    def failed_share(self, theta: Floats) -> float:
        """Return the share of the draws that failed, over all rows."""
        return float(self.report(theta)["failed_share"].mean())

    def suited_to(self, theta: Floats) -> "FullLikelihood":
        """Return the likelihood with the defaults for rows that share parameters as these do."""
        return self

    def simulator_for(self, theta: Floats) -> Simulator:
        """Return the model with room for as many jumps as these parameters make."""
        return self.simulator

    def with_enough_jumps(self, theta: Floats) -> "FullLikelihood":
        """Return the likelihood of that model, unless the user's own draws are to serve."""
        is_open = self.options.get("n_sim") in (None, "auto")
        simulator = self.simulator_for(theta) if is_open else self.simulator
        is_enough = simulator is self.simulator
        return self if is_enough else type(self)(simulator, self.data, self.options)

    def sampling_cautions(self, theta: Floats, terms: Floats) -> list[str]:
        """Return what would trouble a sampler that starts at ``theta``, with these terms."""
        return []

    # Cheaper versions

    def coarse(self) -> Criterion:
        """Return a cheaper version with nearly the same maximum, or else this one."""
        return self

    def sketch(self) -> Criterion | None:
        """Return a far cheaper one, if there is one, whose maximum is only good for a start."""
        return None

    def economies(self) -> Iterator[Criterion]:
        """Yield versions that may be accurate enough for a sampler, the cheapest first."""
        return iter(())

    @property
    def ripple_free(self) -> bool:
        """Whether simulation adds no local maxima, so that scoring is worth a try from anywhere."""
        return True

    # A diffusion's jumps

    @property
    def has_jumps(self) -> bool:
        """Whether it is a mixture over their number."""
        return False

    def expected_jumps(self, theta: Floats) -> float:
        """Return about the mean number in a step, at one vector of parameters."""
        return 0.0

    # An edge of the support that moves with a parameter, as a delay's does

    @property
    def has_edge(self) -> bool:
        """Whether there is such an edge."""
        return False

    @property
    def has_walls(self) -> bool:
        """Whether a row outside has a term that is negligible, but finite and rises inward."""
        return "walls" in self.options

    def with_walls(self) -> "FullLikelihood":
        """Return the likelihood for a sampler, which those terms lead inside from any start."""
        return replaced(self, options={**self.options, "walls": True}) if self.has_edge else self

    def rows_outside(self, theta: Floats) -> Ints:
        """Return the rows that are impossible for being beyond an edge, the farthest first."""
        return np.empty(0, np.int64)

    def describe_outside(self, theta: Floats, rows: Ints) -> str:
        """Name the first of some such rows, and the edge that it lies beyond."""
        return ""


class Filter(FullLikelihood, Reseedable):
    """Carries a hidden state, so that a row's parameters act on its unit's later terms too.

    After ``suited_to``, ``ties`` holds parameters that are equal only in rows that share them.
    """

    ties: tuple[Floats, ...] = ()
    must_stay_smooth = False  # as for a sampler

    @property
    def wide_steps(self) -> StepControl:
        """Steps across the ripples that particles can leave, which make it ``discontinuous``."""
        return across_ripples(self.n_terms)

    @abstractmethod
    def draw_states(
        self, theta: Floats, table: Floats, n: int, rng: np.random.Generator, smoothed: bool
    ) -> Floats:
        """Return ``(draws, rows, carried inputs)``, given all rows or those up to each."""

    @abstractmethod
    def last_states(self, theta: Floats, n: int, rng: np.random.Generator) -> Floats:
        """Return ``(units, carried inputs, draws)`` at each unit's last row."""

    @property
    @abstractmethod
    def is_smooth(self) -> bool:
        """Whether it is smooth in the parameters, at the price of some bias."""

    @property
    @abstractmethod
    def has_kernel(self) -> bool:
        """Whether some column is smoothed, which biases even the filters below."""

    @abstractmethod
    def rough_alternative(self) -> "Filter | None":
        """Return the bootstrap filter, if a fit that meets ripples may take it instead."""

    @abstractmethod
    def with_other_past(self, k: int) -> "Filter | None":
        """Return the filter with the k-th other covariates in its burn-in, if any could matter."""

    @abstractmethod
    def unbiased(self, n: int, k: int) -> "Filter":
        """Return the k-th of some independent filters with n particles and no bias."""

    @abstractmethod
    def unbiased_terms(self, thetas: Floats, n: int, key: int) -> Floats:
        """Return the terms of an independent run of such a filter for each row of parameters."""

    @abstractmethod
    def runs_in_a_task(self, n: int) -> int:
        """Return how many such runs to make in one call, whatever the machine."""

    @abstractmethod
    def threads_for_runs(self, n: int, n_runs: int) -> int:
        """Return among how many threads to share some such values."""

    @abstractmethod
    def terms_batched(self, table: Floats, theta: Floats, rule: DifferenceRule) -> Terms:
        """Return ``terms_on`` for one thread, with a gradient's first probes found together."""

    @abstractmethod
    def compiled_batched(self, rule: DifferenceRule) -> CompiledTerms:
        """Return ``compiled``, with those probes found by ``prepare``."""


class MomentConditions(Criterion):
    """Rests on moment conditions, of which those beyond the parameters can be tested."""

    @property
    @abstractmethod
    def n_conditions(self) -> int:
        """The number of conditions."""

    @abstractmethod
    def j_statistic(self, theta: Floats) -> tuple[float, int]:
        """Return Hansen's statistic at an estimate, and its degrees of freedom."""


class Emulator(Criterion):
    """Is a smooth function that was fitted to simulations, and makes none itself."""

    may_jump = False

    @property
    @abstractmethod
    def shock_variance(self) -> Floats:
        """The gradient's variance over sets of shocks at the maximum; NaN if not measured."""

    @abstractmethod
    def at_edge(self, points: Floats) -> Bools:
        """Return which points are at the end of its design or beyond, where the model goes on."""

    @abstractmethod
    def cuts_off(self, theta: Floats) -> bool:
        """Return whether a maximum is only where the design ends."""

    @property
    @abstractmethod
    def misses(self) -> dict[str, tuple[float, float]]:
        """By name, how far any statistics of the data are from the model's, and a p-value."""

    @abstractmethod
    def resampled_estimates(self) -> tuple[Floats, Floats]:
        """Return, for its own bootstrap, estimates for other data and for other simulations."""


class StandIn(Emulator):
    """Stands for another criterion. These ``particles`` suit a weight for one of its draws."""

    source: Criterion
    particles: int

    @abstractmethod
    def widened(self, prior: Terms, constants: Floats) -> Criterion:
        """Return a stand-in that holds the posterior, with the ``constants`` that are not NaN."""
