"""The distance between the densities of the data and of simulated paths.

Both are smoothed with one kernel and bandwidth, so that their biases cancel. For a target ``z`` and
conditioning variables ``v``, the distances are (eqs. 12 and 28)::

    conditional:  integral of (p(z | v; theta) - p(z | v))^2 w(z, v) dz dv
    joint:        integral of (p(z, v; theta) - p(z, v))^2 w(z, v) dz dv

Each view has such a distance (eq. 13), and the criterion is minus half their mean times the number
of rows. With the efficient weights, that is on the scale of a log-likelihood.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._criterion.core import Description, Options
from ..._criterion.least_squares import LeastSquares
from ..._data import Data
from ..._models.simulator import Simulator
from ..._numerics.gauss_transform import REACH, bounding_box, gauss_sums
from ..replication.criterion import PathCriterion, variance_of
from ..replication.standardiser import fade_in, least_mass
from ..replication.views import View

_PATHS_FOR_VARIANCE = 500  # which gives a standard error to 3%
_MOST_NODES = 2**18  # of a lattice; beyond, the data's own points serve as the nodes
_LATTICE_MARGIN = 2.0  # bandwidths beyond the data, where the weights have long been trimmed
_TINY = 1e-300  # a density that has underflowed


class _Quadrature(NamedTuple):
    """One view's nodes, the data's densities there, and the square roots of the weights."""

    nodes: Floats
    n_given: int
    density: Floats
    marginal: Floats
    root: Floats
    floor: float  # of the conditioning variables' density, under which they are trimmed


class DensityMatch(PathCriterion, LeastSquares):
    """The inside of `SNE`."""

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        super().__init__(simulator, data, options)
        is_joint = options["kind"] == "joint"
        self._pooled = bool(options["pooled"]) or is_joint  # a mean of joint densities is pooled
        each = zip(self.data_views, self.points(self.data_views), self.view_weights, strict=True)
        self._quadratures = [
            _make_quadrature(points, 0 if is_joint else len(view.given), weight, options)
            for view, points, weight in each
        ]

    def points_in_kernel_sum(self) -> int:
        """Return the data's size, since it shares the bandwidth and is the smaller sample."""
        return self.rows.size

    @cached_property
    def description(self) -> Description:
        """A distance, whose curvature is not a precision."""
        facts = {"densities": f"{len(self._quadratures)} {self.options['kind']}"}
        return self.describe("criterion", facts, ("simulated", "hac", "cluster"))

    def residuals(self, theta: Floats) -> Floats:
        """Return the weighted differences of densities at every node, then the penalties."""
        views, penalties = self.view_paths(self.simulate(theta))
        differences = map(self._differences, self._quadratures, self.points(views))
        return np.concatenate([*differences, penalties])

    def _differences(self, quadrature: _Quadrature, points: Floats) -> Floats:
        k = quadrature.n_given
        nodes = quadrature.nodes
        samples = [points]
        if not self._pooled:  # eq. 11: each path has a density of its own
            samples = list(points.reshape(len(points), -1, self.n_sim).transpose(2, 0, 1))
        density = np.zeros(nodes.shape[1])
        kept = np.ones(nodes.shape[1])
        for sample in samples:
            marginal = gauss_sums(sample[:k], nodes[:k])[0] if k else sample.shape[1]
            density += gauss_sums(sample, nodes)[0] / (marginal + least_mass(k)) / len(samples)
            if k and not self._pooled:
                kept = kept * fade_in(np.asarray(marginal) / sample.shape[1], quadrature.floor)
        return np.asarray((density - quadrature.density) * quadrature.root * kept)

    def _influence(self, theta: Floats) -> Callable[[list[View]], Floats]:
        """Return what each row of a series adds to the gradient: the Upsilon of Theorems 1 to 3.

        A point adds its kernel to the data's joint and marginal densities, which moves their ratio.
        Here the kernel keeps its width, which the theorems let go to zero.
        """
        n = self.rows.size
        ends = np.cumsum([quadrature.root.size for quadrature in self._quadratures])
        *jacobians, _penalties = np.split(self.linearise(theta).root, ends)
        # How the gradient answers to the data's joint density at each node.
        responses = [
            own.T * quadrature.root / (n * quadrature.marginal)
            for quadrature, own in zip(self._quadratures, jacobians, strict=True)
        ]

        def influence(views: list[View]) -> Floats:
            total = np.zeros((theta.size, views[0].targets[0].size))
            each = zip(self._quadratures, responses, self.points(views), strict=True)
            for quadrature, response, points in each:
                total += _spread_to(points, quadrature.nodes, response)
                if k := quadrature.n_given:
                    total -= _spread_to(
                        points[:k], quadrature.nodes[:k], response * quadrature.density
                    )
            return np.reshape(total, (theta.size, n, -1))

        return influence

    def row_scores(self, theta: Floats) -> Floats:
        """Return each row's influence, less what the model expects of that row."""
        influence = self._influence(theta)
        views, _ = self.view_paths(self.simulate(theta))
        scores = (influence(self.data_views)[:, :, 0] - influence(views).mean(axis=2)).T
        return self.by_row(scores - scores.mean(axis=0))

    def score_variance(self, theta: Floats) -> Floats:
        """Add up the influence of each of some fresh paths."""
        influence = self._influence(theta)
        gradients = [
            influence(self.view_builder.views(paths)).sum(axis=1).T
            for paths in self.fresh_paths(theta, _PATHS_FOR_VARIANCE)
        ]
        return variance_of(gradients, theta.size)

    def notes(self, theta: Floats) -> list[str]:
        """Also warn of the paper's mean of ratios."""
        notes = super().notes(theta)
        if not self._pooled:
            notes.append(
                "With pooled=False the trimming moves with the parameters, and the standard errors "
                'can be far too small. Use cov="bootstrap", or leave pooled out.'
            )
        return notes


def _spread_to(points: Floats, nodes: Floats, values: Floats) -> Floats:
    """Return the kernel sums, at the points, of values that sit on the nodes."""
    return gauss_sums(nodes, points, values, bounding_box(nodes, REACH))[1:]


def _make_quadrature(points: Floats, k: int, view_weight: float, options: Options) -> _Quadrature:
    """Return the quadrature for the data's points, of which the first k variables are given."""
    q, n = points.shape

    def densities(at: Floats) -> tuple[Floats, Floats]:
        return gauss_sums(points, at)[0] / n, gauss_sums(points[:k], at[:k])[0] / n

    own_joint, own_marginal = densities(points)
    low, high = bounding_box(points, _LATTICE_MARGIN)
    if q <= 2 and np.prod(high - low) <= _MOST_NODES:
        nodes = _lattice(low, high)
        joint, marginal = densities(nodes)
        volume: Any = 1.0
        density = joint / np.maximum(marginal, _TINY)
    else:
        nodes = points
        joint = own_joint
        marginal = own_marginal
        volume = 1 / (n * joint)  # which undoes that the points lie as the data's density does
        # A point's own kernel has no counterpart in the simulations, so it is left out.
        joint_peak, marginal_peak = (2 * math.pi) ** (-np.array([q, k]) / 2) / n
        density = (joint - joint_peak) / np.maximum(marginal - marginal_peak, marginal_peak)

    # Weights fade in from half the density at the trimmed quantile, to all of it.
    joint_floor = np.quantile(own_joint, options["trim_share"]) / 2
    floor = float(np.quantile(own_marginal, options["trim_share"])) / 2 if k else 0.0
    weights = fade_in(joint, joint_floor) * fade_in(marginal, floor) ** 2 * volume
    if options["weights"] == "density":
        weights *= joint
    elif options["weights"] == "efficient":  # eq. 27
        weights *= marginal**2 / np.maximum(joint, _TINY)
    weights *= n * view_weight / (weights @ density**2)
    used = weights > 0
    return _Quadrature(
        nodes[:, used], k, density[used], marginal[used], np.sqrt(weights[used]), floor
    )


def _lattice(low: Floats, high: Floats) -> Floats:
    """Return nodes a bandwidth apart, which integrates a product of Gaussians very closely."""
    axes = [np.arange(math.floor(a), math.ceil(b) + 1.0) for a, b in zip(low, high, strict=True)]
    return np.reshape(np.meshgrid(*axes), (low.size, -1))
