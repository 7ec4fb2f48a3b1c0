"""Simulated nonparametric estimation: matching densities (Altissimo and Mele 2009).

The data and the simulations are smoothed with one kernel and bandwidth, so that their biases
cancel. For a target ``z`` and conditioning variables ``v``, the distances are (eqs. 12 and 28)::

    conditional:  integral of (p(z | v; theta) - p(z | v))^2 w(z, v) dz dv
    joint:        integral of (p(z, v; theta) - p(z, v))^2 w(z, v) dz dv

Each view has such a distance (eq. 13), and the criterion is minus half their mean times the number
of rows. With the efficient weights, that is on the scale of a log-likelihood.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Seed, one_of
from .._models.base import Model
from .._numerics.gauss_transform import REACH, bounding_box, gauss_sums
from .._numerics.jit import Floats
from .replicated.base import Replicated, variance_of
from .replicated.lens import fade_in, least_mass, rule_of_thumb
from .replicated.past import View
from .squares import Squares

_COPIES_FOR_VARIANCE = 500
_MOST_NODES = 2**18


class _Match(NamedTuple):
    """One view's quadrature: nodes, the data's densities there, and the weights' square roots."""

    nodes: Floats
    n_given: int
    density: Floats
    marginal: Floats
    root: Floats
    floor: float  # of the conditioning variables' density, under which they are trimmed


class SNE(Replicated, Squares):
    """The distance between the densities of the data and of simulations, negated.

    Parameters
    ----------
    model : StateSpace, Transition, Diffusion or BlackBox
        The simulator.
    data, dt, covariates, groups
        As for `NPSML`.
    kind : {"conditional", "joint"}, default "conditional"
        Which densities to match.
    lags : int or sequence of int, optional
        How many lags, or which, to condition on. The default is the model's own. For a hidden state
        or a black box it is moving averages of the past's level and volatility.
    conditioning : callable, optional
        ``conditioning(x)`` returns a tuple of features to use in place of ``x``, which holds the
        lags, newest first, then the covariates. Each ``x[k]`` is an array, so use NumPy.
    split : bool, default True
        Whether each column is matched with one feature at a time (eq. 13), in two dimensions.
        Otherwise one kernel takes them all, and above two dimensions costs rows times draws.
    weights : {"efficient", "density", "uniform"}, default "efficient"
        The function ``w``: eq. 27 or, for a joint density, its reciprocal; the data's joint
        density; or a constant.
    trim_share : float, default 0.02
        The share of the data, where its density is lowest, at which the weights fade out.
    pooled : bool, default True
        Whether the copies make one conditional density. False is the paper's eq. 11, the mean of
        each copy's own, trimmed wherever one copy is sparse. It needs a start near the truth.
    n_sim : int or "auto", optional
        The number of simulated copies of the data. The default gives about 32,000 rows in all, and
        ``"auto"`` is as for `NPSML`.
    bandwidth : "auto", "amse", "silverman", "scott", float or sequence, default "auto"
        ``"auto"`` is a wide rule of thumb, with the far tails drawn in. ``"amse"`` is the paper's
        rule. Numbers are in the variables' own units, or in standard deviations with ``prewhiten``.
    prewhiten : bool, optional
        Whether the variables are made uncorrelated first. The default does so for ``"auto"``.
    undersmooth, differences, random_seed
        As for `NPSML`.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> model = npsml.models.stochastic_volatility()
    >>> truth = {"phi": 0.95, "sigma_b": 0.025, "sigma_e": 0.26}
    >>> sne = npsml.SNE(model, model.simulate(truth, 1000))
    >>> sne(truth) > sne(truth | {"phi": 0.5})
    True
    """

    _covariances = ("simulated", "hac", "cluster")

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        kind: str = "conditional",
        dt: Any = None,
        covariates: Any = None,
        groups: Any = None,
        lags: int | Sequence[int] | None = None,
        conditioning: Callable[[Any], Any] | None = None,
        split: bool = True,
        weights: str = "efficient",
        trim_share: float = 0.02,
        pooled: bool = True,
        n_sim: int | str | None = None,
        bandwidth: Any = "auto",
        prewhiten: bool | None = None,
        undersmooth: float = 1.0,
        differences: str = "central",
        random_seed: Seed = None,
    ) -> None:
        super().__init__(model, differences)
        self._kind = one_of("kind", kind, ("conditional", "joint"))
        one_of("weights", weights, ("efficient", "density", "uniform"))
        if not 0 < trim_share < 0.5:
            raise ValueError(
                f"trim_share is a share of the data above 0 and under 0.5, not {trim_share}."
            )
        self._pooled = bool(pooled) or kind == "joint"
        self._set_up(model, data, locals())
        views = zip(self._own_views, self._points(self._own_views), self._shares, strict=True)
        self._matches = [
            self._match(
                points, len(view.given) * (kind == "conditional"), share, weights, trim_share
            )
            for view, points, share in views
        ]

    def _rule_of_thumb(self, rule: str, q: int) -> float:
        return (2 if rule == "auto" else 1) * rule_of_thumb(rule, q, self._rows.size)

    def _match(
        self, points: Floats, k: int, share: float, weights: str, trim_share: float
    ) -> _Match:
        q, n = points.shape
        own_joint, own_marginal = (gauss_sums(points[:j], points[:j])[0] / n for j in (q, k))
        nodes, volume = _lattice(points)
        joint, marginal = (gauss_sums(points[:j], nodes[:j])[0] / n for j in (q, k))
        density = joint / np.maximum(marginal, 1e-300)
        if nodes is points:
            # The sample points already lie as the data's density does, which the volume undoes.
            # A point's own kernel has no twin in the simulations, so it is left out.
            volume, (own2, own1) = 1 / (n * joint), (2 * math.pi) ** (-np.array([q, k]) / 2) / n
            density = (joint - own2) / np.maximum(marginal - own1, own1)
        floor = float(np.quantile(own_marginal, trim_share)) / 2 if k else 0.0
        kept = (
            fade_in(joint, np.quantile(own_joint, trim_share) / 2) * fade_in(marginal, floor) ** 2
        )
        w = kept * volume
        if weights != "uniform":
            w *= joint if weights == "density" else marginal**2 / np.maximum(joint, 1e-300)
        w *= n * share / (w @ density**2)
        used = w > 0
        return _Match(nodes[:, used], k, density[used], marginal[used], np.sqrt(w[used]), floor)

    def _misses(self, match: _Match, points: Floats) -> Floats:
        """Return one view's weighted differences of densities."""
        k, nodes = match.n_given, match.nodes
        copies = [points]
        if not self._pooled:
            copies = list(points.reshape(len(points), -1, self._n_sim).transpose(2, 0, 1))
        density, kept = np.zeros(nodes.shape[1]), np.ones(nodes.shape[1])
        for copy in copies:
            marginal = gauss_sums(copy[:k], nodes[:k])[0] if k else copy.shape[1]
            density += gauss_sums(copy, nodes)[0] / (marginal + least_mass(k)) / len(copies)
            if k and not self._pooled:
                kept = kept * fade_in(np.asarray(marginal) / copy.shape[1], match.floor)
        misses: Floats = (density - match.density) * match.root * kept
        return misses

    def _residuals(self, theta: Floats) -> Floats:
        views, excess = self._look_at(self._replicator(theta))
        return np.concatenate([*map(self._misses, self._matches, self._points(views)), excess])

    def _influence(self, theta: Floats) -> Callable[[list[View]], Floats]:
        """Return what each row of a series adds to the gradient: the Upsilon of Theorems 1 to 3.

        A point adds its kernel to the data's joint and marginal densities, which moves their ratio.
        Here the kernel keeps its width, which the theorems let go to zero.
        """
        root, n = self._slope(theta).root, self._rows.size
        ends = np.cumsum([match.root.size for match in self._matches])
        pulls = [
            slopes.T * match.root / (n * match.marginal)
            for match, slopes in zip(self._matches, np.split(root, ends), strict=False)
        ]

        def influence(views: list[View]) -> Floats:
            total = np.zeros((theta.size, views[0].targets[0].size))
            for match, pull, points in zip(self._matches, pulls, self._points(views), strict=True):
                for j, values in ((len(points), pull), (match.n_given, -pull * match.density)):
                    nodes = match.nodes[:j]
                    if j:
                        total += gauss_sums(nodes, points[:j], values, bounding_box(nodes, REACH))[
                            1:
                        ]
            return np.reshape(total, (theta.size, n, -1))

        return influence

    def _scores(self, theta: Floats) -> Floats:
        influence = self._influence(theta)
        expected = influence(self._look_at(self._replicator(theta))[0]).mean(axis=2)
        scores = (influence(self._own_views)[:, :, 0] - expected).T
        return self._by_row(scores - scores.mean(axis=0))

    def _score_variance(self, theta: Floats) -> Floats:
        influence, copies = self._influence(theta), self._fresh_copies(theta, _COPIES_FOR_VARIANCE)
        totals = [influence(self._past.views(values)).sum(axis=1).T for values in copies]
        return variance_of(totals, theta.size)

    def _notes(self, theta: Floats) -> list[str]:
        note = (
            "With pooled=False the trimming moves with the parameters, and the standard errors can "
            'be far too small. Use cov="bootstrap", or leave pooled out.'
        )
        return super()._notes(theta) + [note] * (not self._pooled)

    def _settings_shown(self) -> dict[str, Any]:
        return {"densities": f"{len(self._matches)} {self._kind}"}


def _lattice(points: Floats) -> tuple[Floats, Any]:
    """Return nodes a bandwidth apart, and a cell's volume; or else the points themselves."""
    low, high = bounding_box(points, 2.0)
    if len(points) > 2 or np.prod(high - low) > _MOST_NODES:
        return points, None
    axes = [np.arange(math.floor(a), math.ceil(b) + 1.0) for a, b in zip(low, high, strict=True)]
    return np.reshape(np.meshgrid(*axes), (len(points), -1)), 1.0
