"""Criteria that put the data and its simulated paths through the same views."""

import functools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._arrays import Floats
from ..._checks import positive, seed_for, whole_number
from ..._criterion.core import Description, Options
from ..._criterion.options import bandwidth_variations, draw_variations, is_auto, wants_enough_draws
from ..._criterion.protocols import REFINEMENT, Reseedable, Variation
from ..._data import Data
from ..._models.simulator import Memory, PathSimulator, Simulator
from ..._running.pickling import replaced
from ..bandwidth_rules import normal_reference_factor, scott_factor
from .location_scale import LocationScale
from .standardiser import Standardiser, amse_bandwidth
from .start import SummaryMatch
from .stationarity import describe_hidden_volatility, describe_wandering
from .views import View, ViewBuilder, read_lags, require_finite, require_rowwise

# By default the paths have about this many rows in all: a whole number of SIMD vectors of paths,
# and enough of them to keep the simulation's share of the variance at 1/16 or less.
_DEFAULT_ROWS = 2**15
_PATHS_PER_VECTOR = 8
_LEAST_DEFAULT_PATHS = 16
_ROWS_AT_ONCE = 2**17  # of fresh paths, which bounds their memory
_LEAST_TERMS = 10
_FEW_PATHS = 8  # under which standard errors come out too small
# The data is smoothed as the paths are, so a wide kernel costs no bias and saves noise.
_AUTOMATIC_WIDENING = 2
_PENALTY = 2  # times the root of the number of terms: enough to outweigh any gain in the kernels

# Each use of shocks appends its own number to the seed.
_FRESH, _FOR_STARTS, _RESEEDED, _REFINED = range(1, 5)


def resolve_lags(simulator: Simulator, options: Options) -> tuple[int, ...] | None:
    """Return the lags to condition on, or None for the features that suit a hidden state."""
    if options["lags"] is not None:
        return read_lags(options["lags"])
    if simulator.memory is Memory.LAGS:
        return read_lags(simulator.lags)
    if options["conditioning"] is not None:
        raise ValueError("With conditioning, also give the lags that it reads from x.")
    return None


def read_for_paths(
    simulator: Simulator, options: Options, data: Any, dt: Any, covariates: Any, groups: Any
) -> Data:
    """Read data, whose order matters unless no lag is used."""
    ordered = resolve_lags(simulator, options) != ()
    return simulator.read(data, dt, covariates, groups, ordered=ordered)


class PathCriterion(Reseedable):
    """The base of `SNE`, `SNM` and the limited-information `NPSML`.

    A path has the data's rows, gaps, steps, covariates and units. So ``n_sim``, the number of
    paths, is also the number of draws for each observation, and the papers' ``S``.

    Attributes
    ----------
    rows : ndarray
        The data's rows that have a term, with each unit's together.
    data_views, view_weights, standardisers : list
        The data's views; their weights, which add to one for each column; and their maps.
    automatic : bool
        Whether the bandwidth is the default one, with which the data is smoothed too.
    """

    features_per_view = 1  # if they are split
    smooths_targets = True
    has_marginal_view = False
    pools_dates = True  # as only a stationary series allows

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        super().__init__(simulator, data, options)
        self._seed = seed_for("copies", options["random_seed"])  # checkpoints depend on this word
        # Finding these parameters takes many simulations, so one search for a start tells the next.
        self.automatic = is_auto(options["bandwidth"])
        prewhiten = self.automatic if options["prewhiten"] is None else bool(options["prewhiten"])
        self.view_builder = self._make_view_builder(prewhiten)
        self.rows = data.unit_order[self.view_builder.rows]
        self._check_rows()
        if options["n_sim"] is None or wants_enough_draws(options):
            self._n_paths = self.default_paths()
        else:
            self._n_paths = whole_number("n_sim", options["n_sim"], 1)

        self.data_views = self.view_builder.views(self.view_builder.values)
        columns = [view.column for view in self.data_views]
        self.view_weights = [1 / columns.count(c) for c in columns]
        factor = positive("undersmooth", options["undersmooth"])
        self.standardisers = [
            self._make_standardiser(view, prewhiten).widened(factor) for view in self.data_views
        ]
        self._location_scale = LocationScale(self.view_builder.values)
        _ = self.simulate  # so that a model's faults show now

    def _make_view_builder(self, prewhiten: bool) -> ViewBuilder:
        options = self.options
        lags = resolve_lags(self.simulator, options)
        if lags is None and not prewhiten and not isinstance(options["bandwidth"], str):
            raise ValueError(
                "The default features are not all in the data's units. With a number as bandwidth, "
                "give lags=, or prewhiten=True to count it in standard deviations."
            )
        return ViewBuilder(
            self.data.sorted_table,
            self.simulator.n_columns,
            lags,
            options["conditioning"],
            width=self.features_per_view if options["split"] else None,
            residualise=prewhiten,
            marginal=self.has_marginal_view,
            in_periods=not self.simulator.has_dt,
        )

    def _check_rows(self) -> None:
        if self.rows.size < _LEAST_TERMS:
            raise ValueError(
                f"Only {self.rows.size} row(s) of the data are whole and have their lags, and at "
                f"least {_LEAST_TERMS} are needed. Use more data or fewer lags."
            )
        if self.options["conditioning"] is not None:
            features = functools.partial(self.view_builder.features, self.view_builder.values)
            require_rowwise("conditioning", features)
            require_finite("conditioning", features(), self.name_term)

    def _make_standardiser(self, view: View, prewhiten: bool) -> Standardiser:
        bandwidth = self.options["bandwidth"]
        variables = self._smoothed(view)
        standardiser = Standardiser.of(variables, bandwidth, prewhiten)
        if not isinstance(bandwidth, str) or not variables:
            return standardiser
        q = len(variables)
        if bandwidth == "amse":
            return standardiser.widened(amse_bandwidth(standardiser(variables), len(view.given)))
        rule = normal_reference_factor if bandwidth == "silverman" else scott_factor
        widening = _AUTOMATIC_WIDENING if self.automatic else 1
        return standardiser.widened(widening * rule(q, self.points_in_kernel_sum()))

    def default_paths(self) -> int:
        """Return the number of paths if the user gives none."""
        vectors = round(_DEFAULT_ROWS / _PATHS_PER_VECTOR / self.n_terms)
        return max(_LEAST_DEFAULT_PATHS, _PATHS_PER_VECTOR * vectors)

    def points_in_kernel_sum(self) -> int:
        """Return the sample size for a rule of thumb."""
        return self.rows.size * self.n_sim

    # Simulating

    @property
    def n_sim(self) -> int:
        """The number of paths."""
        return self._n_paths

    @cached_property
    def simulate(self) -> PathSimulator:
        """The function from parameters to the criterion's own paths."""
        return self._path_simulator(self._n_paths)

    def _path_simulator(self, n: int, *key: int) -> PathSimulator:
        rng = np.random.default_rng([*self._seed, *key])
        return self.simulator.path_simulator(self.data.sorted_table, self.data.usual_dt, n, rng)

    def fresh_paths(self, theta: Floats, n: int) -> Iterator[Floats]:
        """Yield n paths that share no shocks with the criterion's, in batches, less failed ones."""
        size = max(min(_ROWS_AT_ONCE // self.n_terms, n), 1)
        for k in range(math.ceil(n / size)):
            paths = self._path_simulator(size, _FRESH, k)(theta)
            is_whole = np.isfinite(self.view_builder.at(paths)).all(axis=(0, 1))
            if is_whole.all():
                yield paths
            elif is_whole.any():
                yield np.ascontiguousarray(paths[:, :, is_whole])

    def reseeded(self, k: int) -> Self:
        """Return the criterion with the k-th other set of paths."""
        return replaced(self, _seed=[*self._seed, _RESEEDED, k])

    def refined(self) -> Self:
        """Return the criterion with more paths, and the same bandwidths."""
        return replaced(self, _seed=[*self._seed, _REFINED], _n_paths=REFINEMENT * self._n_paths)

    def variations(self) -> Iterator[Variation]:
        """Yield other numbers of paths, and other bandwidths."""
        yield from draw_variations(self.n_sim)
        yield from bandwidth_variations(self.options["undersmooth"])

    def starts(self, given: Floats) -> list[Floats]:
        """Return the user's start, and those that match the data's summaries."""
        seed = [*self._seed, _FOR_STARTS]
        return SummaryMatch(self.simulator, self.data, self.parameters, seed).starts_from(given)

    # Comparing with the data

    def view_paths(self, paths: Floats) -> tuple[list[View], Floats]:
        """Return the paths' views, and residuals that are 0 unless they hardly meet the data.

        Kernels have no slope where the paths and the data do not overlap, and these give it one.
        """
        with np.errstate(all="ignore"):
            penalties = _PENALTY * self.rows.size**0.5 * self._location_scale.excess(paths)
            return self.view_builder.views(paths), penalties

    def _smoothed(self, view: View) -> list[Floats]:
        return view.given + view.targets if self.smooths_targets else view.given

    def points(self, views: list[View]) -> list[Floats]:
        """Return each view's smoothed variables in units of the bandwidth."""
        pairs = zip(views, self.standardisers, strict=True)
        return [standardiser(self._smoothed(view)) for view, standardiser in pairs]

    def by_row(self, values: Floats) -> Floats:
        """Return the terms' values in the data's rows, with zeros where there is no term."""
        out = np.zeros((self.n_terms, *values.shape[1:]))
        out[self.rows] = values
        return out

    # Describing

    def name_term(self, k: int) -> str:
        """Name the row of the data that term k is of."""
        return self.data.frame.row(int(self.rows[k]))

    def describe(
        self, value_name: str, facts: dict[str, Any], covariances: tuple[str, ...]
    ) -> Description:
        """Return a description with the facts that all these methods share."""
        n_used = int(self.rows.size)
        shared = {
            "terms": n_used,
            "rows without a term": self.n_terms - n_used,
            "copies": self.n_sim,
        }
        return Description(
            self.options["class"],
            value_name,
            shared | facts,
            covariances,
            calibrated=False,
            simulation_share=1 / self.n_sim,  # each path is as noisy as the data
        )

    def failed_share(self, theta: Floats) -> float:
        """Return the share of the paths' rows that are not finite."""
        return self._failed_share_of(self.simulate(theta))

    def _failed_share_of(self, paths: Floats) -> float:
        return float(1 - np.isfinite(self.view_builder.at(paths)).all(axis=0).mean())

    def explain_failure(self, theta: Floats) -> str:
        """Say how many simulated rows failed."""
        failed = self.failed_share(theta)
        return f"{failed:.0%} of the simulated rows are not finite." if failed else ""

    def notes(self, theta: Floats) -> list[str]:
        """Report paths that fail, are too few, are far from the data or are not stationary."""
        paths = self.simulate(theta)
        notes = []
        if (failed := self._failed_share_of(paths)) > 0:
            notes.append(
                f"At the estimates, {100 * failed:.2g}% of the simulated rows are not finite. "
                "Check that the model is defined wherever it can go."
            )
        if self.n_sim < _FEW_PATHS:
            notes.append(
                f"With {self.n_sim} copies, the noise in the criterion's slopes can pass for "
                "information and make the standard errors too small. Raise n_sim."
            )
        if self.view_paths(paths)[1].any():
            notes.append(
                "The simulations' level or spread is far from the data's, so the estimates mean "
                "little. Check the data's units, the bounds and the model."
            )
        if self.pools_dates:
            views = self.view_builder
            with np.errstate(all="ignore"):
                notes += describe_wandering(views.values, paths, is_ordered=bool(views.lags))
                if self.smooths_targets and self.simulator.memory is not Memory.LAGS:
                    notes += describe_hidden_volatility(paths)
        return notes


def variance_of(batches: list[Floats], p: int) -> Floats:
    """Return the variance of some batches' finite rows; NaN if there are too few to tell it."""
    rows = np.vstack([np.empty((0, p)), *batches])
    rows = rows[np.isfinite(rows).all(axis=1)]
    return np.atleast_2d(np.cov(rows.T)) if len(rows) > 2 * p else np.full((p, p), np.nan)
