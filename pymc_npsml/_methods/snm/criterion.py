"""The weighted distance of simulated conditional moments from zero.

A kernel regression on simulations stands in for the conditional mean of test functions ``phi``::

    T(x; theta) = sum_i phi_i K_h(X_i - x) / sum_i K_h(X_i - x)         (eq. 2.6)
    G(theta) = sum_t instruments(x_t) (phi_t - T(x_t; theta))           (eq. 2.9)

The criterion is ``-G' W G / 2``. With the optimal ``W``, the inverse variance of ``G``, it is on
the scale of a log-likelihood.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._arrays import Floats
from ..._criterion.core import Criterion, Description, Options, difference_rule
from ..._criterion.inspection import explain_failure
from ..._criterion.least_squares import LeastSquares
from ..._criterion.protocols import MomentConditions
from ..._data import Data
from ..._models.simulator import Simulator
from ..._models.trials import trial_points
from ..._numerics.differences import differentiate
from ..._numerics.long_run import long_run_variance
from ..._optimize.problem import Problem
from ..._optimize.scoring import scoring_with_restarts
from ..._running.pickling import replaced
from ..replication.criterion import PathCriterion, variance_of
from .moments import Moments, MomentSystem
from .weights import first_degree_if_enough, inverse_root, optimal_combinations

# Fresh paths for the conditions' variance, and more for each condition since it is then inverted.
_PATHS_FOR_VARIANCE = 500
_PATHS_PER_CONDITION = 5
_NONSTATIONARY_PATHS = 512  # each of that variant's regressions has only one row of each path
# Several views repeat each other. Exactly optimal weights would lean on their small differences,
# which are mostly simulation noise, and make the estimates worse than their errors say.
_RIDGE = 0.1
_FIRST_STEP_TOLERANCE = 0.3  # standard errors; the weights need only a rough estimate
_RANK_TOLERANCE = 1e-6  # of the Jacobian's singular values, well above its differencing error
_MUCH_TRIMMED = 0.1  # of the rows
_TINY = 1e-300  # in place of a scale of zero


class SimulatedMoments(PathCriterion, LeastSquares, MomentConditions):
    """The inside of `SNM`. It has no weights until it is ``completed``."""

    features_per_view = 2
    smooths_targets = False
    has_marginal_view = True

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        self._pilot = None
        if options["pilot"] is not None:
            self._pilot = simulator.parameters.matrix(options["pilot"], what="pilot")
            simulator.parameters.require_within(self._pilot)
        self.pools_dates = options["kind"] != "nonstationary"
        super().__init__(simulator, data, options)
        self._system = MomentSystem(self)
        views_overlap = len(self._system.conditions) > 1 and not callable(options["tests"])
        self._ridge = _RIDGE if views_overlap else 0.0
        self._root = np.empty((0, 0))

    def default_paths(self) -> int:
        """Return the number of paths if the user gives none."""
        return super().default_paths() if self.pools_dates else _NONSTATIONARY_PATHS

    def points_in_kernel_sum(self) -> int:
        """Return the sample size of one regression."""
        return super().points_in_kernel_sum() if self.pools_dates else self.n_sim

    def residuals(self, theta: Floats) -> Floats:
        """Return the weighted conditions, then the penalties."""
        moments = self._moments(theta)
        return np.concatenate([self._root @ moments.sums(), moments.penalties])

    def _moments(self, theta: Floats) -> Moments:
        paths = self.simulate(theta)
        return self._system.learn(theta, paths, *self.view_paths(paths))

    # The weights

    def completed(self) -> Self:
        """Return the criterion with its weights, from a first estimate unless there is a pilot."""
        if self._root.size:
            return self
        if self.options["weights"] == "identity":
            theta = trial_points(self.parameters.lower, self.parameters.upper)[:1]
            identity = np.eye(self._moments(theta).sums().size)
            return self._weighted(identity / math.sqrt(self.rows.size), self._pilot)
        pilot = self._first_step() if self._pilot is None else self._pilot
        return self._weighted(self._optimal_root(pilot, self._moments(pilot)), pilot)

    def rebuilt(self, simulator: Simulator, data: Data, **changes: Any) -> Criterion:
        """Return the method for other data or options, with weights of its own."""
        return SimulatedMoments(
            simulator, data, {**self.options, "n_sim": self.n_sim, **changes}
        ).completed()

    def _weighted(self, root: Floats, pilot: Floats | None) -> Self:
        # The paths' simulator is carried over, so that its shocks are not drawn again.
        return replaced(self, _root=root, _pilot=pilot, simulate=self.simulate)

    def _first_step(self) -> Floats:
        """Return an estimate under the weights that suit a match of summary statistics."""
        theta = self.starts(np.full(len(self.parameters), np.nan))[-1][None]
        moments = self._moments(theta)
        if not np.isfinite(moments.sums()).all():
            raise ValueError(
                f"{explain_failure(self, theta)} Give pilot= values at "
                "which the model can produce the data."
            )
        first = Problem(self._weighted(self._optimal_root(theta, moments), None))
        first.look_for_discontinuities(theta[0], quiet=True)
        return scoring_with_restarts(first, theta[0], _FIRST_STEP_TOLERANCE)[None]

    def _optimal_root(self, theta: Floats, moments: Moments) -> Floats:
        """Return the root of the weights that are optimal at ``theta``."""
        options = self.options
        variance = self._variance(theta, moments, options["weights"] == "simulated")
        variance = (variance + self._ridge * np.diag(np.diag(variance))) * (1 + 1 / self.n_sim)
        root = inverse_root(variance)
        is_default_family = options["degree"] is None and options["tests"] == "hermite"
        is_one_target = len(self._system.conditions) == 1 and len(self.data_views[0].targets) == 1
        may_drop_squares = is_default_family and is_one_target
        if may_drop_squares or options["optimal_instruments"]:
            derivatives = self._derivatives(theta, moments)
            if may_drop_squares:
                root = first_degree_if_enough(root, variance, derivatives)
            if options["optimal_instruments"]:
                root = optimal_combinations(root, derivatives)
        return root

    def _variance(self, theta: Floats, moments: Moments, simulated: bool) -> Floats:
        """Return the variance of the summed conditions that the data's own noise gives."""
        if not simulated:
            return long_run_variance(_centred(moments), self.data.units[self.rows])
        m = moments.sums().size
        batches = self.fresh_paths(theta, _PATHS_FOR_VARIANCE + _PATHS_PER_CONDITION * m)
        variance = variance_of([moments.of(paths, True).T for paths in batches], m)
        if np.isnan(variance).any():
            raise ValueError(
                f"Too few simulations are finite at {self.parameters.describe(theta[0])} to "
                "weight the moments. Give pilot= values at which the model can produce the data."
            )
        return variance

    def _derivatives(self, theta: Floats, moments: Moments) -> Floats:
        """Return the Jacobian of the summed conditions, which are differenced at unit size."""
        by_row = moments.by_row()
        sizes = np.abs(by_row).sum(axis=1) + _TINY

        def scaled(moved: Floats) -> Floats:
            return np.asarray(self._moments(moved).sums() / sizes)

        slopes = differentiate(scaled, theta, by_row.sum(axis=1) / sizes, difference_rule(self))
        return np.asarray(slopes * sizes[:, None])

    # Inference

    def starts(self, given: Floats) -> list[Floats]:
        """Return the pilot, unless the user gave a start or held a parameter."""
        if self._pilot is None or not np.isnan(given).all():
            return super().starts(given)
        return [np.clip(self._pilot[0], self.parameters.lower, self.parameters.upper)]

    def _response(self, theta: Floats) -> Floats:
        """Return how the gradient answers to the summed conditions."""
        return np.asarray(-self._root.T @ self.linearise(theta).root[: len(self._root)])

    def row_scores(self, theta: Floats) -> Floats:
        """Return what each row's conditions add to the gradient."""
        return self.by_row(_centred(self._moments(theta)) @ self._response(theta))

    def score_variance(self, theta: Floats) -> Floats:
        """Carry the conditions' simulated variance over to the gradient."""
        response = self._response(theta)
        variance = self._variance(theta, self._moments(theta), simulated=True)
        return np.asarray(response.T @ variance @ response)

    @property
    def n_conditions(self) -> int:
        """The number of conditions, before any is dropped."""
        return int(self._root.shape[1])

    def j_statistic(self, theta: Floats) -> tuple[float, int]:
        """Return what is left of the standardised conditions after one more Gauss-Newton step.

        That is chi-squared whichever weights gave the estimate.
        """
        moments = self._moments(theta)
        variance = self._variance(theta, moments, self.options["weights"] != "hac")
        root = inverse_root(variance * (1 + 1 / self.n_sim))
        sums = root @ moments.sums()
        slopes = root @ self._derivatives(theta, moments)
        slopes = slopes / (np.linalg.norm(slopes, axis=0) + _TINY)
        step, _, rank, _ = np.linalg.lstsq(slopes, sums, rcond=_RANK_TOLERANCE)
        return float(np.sum((sums - slopes @ step) ** 2)), len(root) - int(rank)

    @cached_property
    def description(self) -> Description:
        """A distance, which is calibrated only if its weights are the optimal ones."""
        weights = self.options["weights"]
        variances = ("hac", "simulated") if weights == "hac" else ("simulated", "hac")
        facts = {"moments": len(self._root), "weights": weights}
        described = self.describe("criterion", facts, (*variances, "cluster"))
        is_optimal = weights != "identity" and not self._ridge and self.options["pilot"] is None
        return replace(described, calibrated=is_optimal)

    def notes(self, theta: Floats) -> list[str]:
        """Also report heavy trimming."""
        notes = super().notes(theta)
        if self.options["trim"]:
            trimmed = (self._moments(theta).by_row()[0] == 0).mean()
            if trimmed > _MUCH_TRIMMED:
                notes.append(
                    f"trim leaves out {trimmed:.0%} of the rows, and parameters far from the data "
                    "gain by that. Lower it, or leave it out."
                )
        return notes


def _centred(moments: Moments) -> Floats:
    """Return each row's part of the conditions, less their mean."""
    rows = moments.by_row().T
    return np.asarray(rows - rows.mean(axis=0))
