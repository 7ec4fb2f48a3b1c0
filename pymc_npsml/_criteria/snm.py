"""Simulated nonparametric moments (Creel and Kristensen).

A kernel regression on simulations stands in for the conditional mean of test functions ``phi``::

    T(x; theta) = sum_i phi_i K_h(X_i - x) / sum_i K_h(X_i - x)         (eq. 2.6)
    G(theta) = sum_t instruments(x_t) (phi_t - T(x_t; theta))           (eq. 2.9)

The criterion is ``-G' W G / 2``. With the optimal ``W``, the inverse variance of ``G``, it is on
the scale of a log-likelihood. ``moments`` builds the conditions.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._checks import Seed, one_of, positive, whole_number
from .._models import trials
from .._models.base import Model
from .._models.snapshot import snapshot
from .._numerics.differences import differentiate
from .._numerics.jit import Floats
from .._numerics.long_run import long_run_variance
from .._numerics.rows import UNIT
from .moments import FAMILIES, KINDS, Condition, Side
from .replicated.base import Replicated, variance_of
from .replicated.lens import Lens
from .replicated.past import View, call_on_arrays, require_finite, require_rowwise
from .scoring import score_up_and_off_bounds
from .squares import Squares

_COPIES_FOR_VARIANCE = 500
# Several views repeat each other. Exactly optimal weights would lean on their small differences,
# which are mostly simulation noise, and make the estimates worse than their errors say.
_RIDGE = 0.1
_NEGLIGIBLE = 1e-8  # an eigenvalue of the conditions' correlations


class SNM(Replicated, Squares):
    """The distance of simulated conditional moments from zero, negated.

    Parameters
    ----------
    model : StateSpace, Transition, Diffusion or BlackBox
        The simulator.
    data, dt, covariates, groups
        As for `NPSML`.
    tests : {"hermite", "characteristic"} or callable, default "hermite"
        The functions whose conditional means are matched: a family, of the standardised
        innovations, or ``tests(theta, y, x)``, which returns a tuple. ``y`` is the observation,
        ``x`` is as for ``conditioning``, and both hold arrays.
    degree : int, optional
        The family's degree, or its number of frequencies. The default is 2, but second-degree
        polynomials get no weight if they add next to no information.
    lags, conditioning, split
        As for `SNE`, but a kernel takes two features at a time.
    instruments : int or callable, default 1
        The degree of Hermite polynomials of the features, with a constant; or ``instruments(x)``,
        which returns a tuple from all the features, and puts them all in one kernel.
    optimal_instruments : bool, default False
        Whether to keep only the best combination of the instruments for each parameter (2.3.2).
    weights : {"simulated", "hac", "identity"}, default "simulated"
        The inverse of the conditions' variance over simulated data sets (eq. 2.17) or in the data,
        or none.
    pilot : mapping, optional
        The parameters at which the weights are computed. By default a first step estimates them,
        when the criterion is first used.
    kind : {"stationary", "nonstationary", "unbiased"}, default "stationary"
        The estimator of section 2, 4.1 or 4.2. The second uses only draws of a row's own date.
    trim : float, optional
        Rows fade out as the simulated density of their features falls from this to half of it.
    n_sim, bandwidth, prewhiten
        As for `SNE`. The rules of thumb count the simulated rows, and ``"amse"`` is not one.
    undersmooth, differences, random_seed
        As for `NPSML`.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> model = npsml.models.stochastic_volatility()
    >>> y = model.simulate({"phi": 0.95, "sigma_b": 0.025, "sigma_e": 0.26}, 1000)
    >>> npsml.fit(npsml.SNM(model, y)).converged
    True
    """

    _width = 2
    _smooths_targets = False
    _marginal = True

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        dt: Any = None,
        covariates: Any = None,
        groups: Any = None,
        tests: str | Callable[..., Any] = "hermite",
        degree: int | None = None,
        lags: int | Sequence[int] | None = None,
        conditioning: Callable[[Any], Any] | None = None,
        split: bool = True,
        instruments: int | Callable[[Any], Any] = 1,
        optimal_instruments: bool = False,
        weights: str = "simulated",
        pilot: Any = None,
        kind: str = "stationary",
        trim: float | None = None,
        n_sim: int | str | None = None,
        bandwidth: Any = "auto",
        prewhiten: bool | None = None,
        undersmooth: float = 1.0,
        differences: str = "central",
        random_seed: Seed = None,
    ) -> None:
        super().__init__(model, differences)
        self._kind = one_of("kind", kind, KINDS)
        self._weights = one_of("weights", weights, ("simulated", "hac", "identity"))
        self._covariances = (*("simulated", "hac")[:: -1 if weights == "hac" else 1], "cluster")
        self._degree = 2 if degree is None else whole_number("degree", degree, 1, 10)
        self._optimal = bool(optimal_instruments)
        if callable(tests):
            self._tests = snapshot(
                trials.adopt("tests", tests, ("theta", "y", "x"), self._parameters)
            )
            lags = 1 if lags is None and model._long_memory else lags
        else:
            self._tests = one_of("tests", tests, FAMILIES)
        if callable(instruments):
            split, instruments = False, snapshot(instruments)
            lags = 1 if lags is None and model._long_memory else lags
        else:
            instruments = whole_number("instruments", instruments, 1, 10)
        if isinstance(bandwidth, str):
            one_of("bandwidth", bandwidth, ("auto", "silverman", "scott"))
        if self._optimal and weights == "identity":
            raise ValueError("Optimal instruments come with their own weights. Leave weights out.")
        if trim is not None and kind == "unbiased":
            raise ValueError("The unbiased variant has no denominator to trim. Leave trim out.")
        trim = None if trim is None else positive("trim", trim)
        self._pilot = None if pilot is None else self._parameters.matrix(pilot, what="pilot")
        if self._pilot is not None:
            self._parameters.require_within(self._pilot)
        self._set_up(model, data, locals())
        self._conditions = [
            Condition(lens, view.given, instruments, view.opens, kind, self._automatic, trim)
            for view, lens in zip(self._own_views, self._lenses, strict=True)
        ]
        if callable(self._tests):  # they see all the columns, so the first column's views suffice
            self._conditions = self._conditions[: sum(not v.column for v in self._own_views)]
        self._scales = [Lens.of(view.targets, "auto", True) for view in self._own_views]
        self._check_functions(instruments)
        self._own = self._sides(self._own_views)
        self._root: Floats | None = None
        self._ridge = _RIDGE if len(self._conditions) > 1 and not callable(self._tests) else 0.0

    def _check_functions(self, instruments: Any) -> None:
        past, given = self._past, self._own_views[0].given
        if callable(instruments):
            points = self._lenses[0](given) if given else np.empty((0, self._rows.size))
            apply = self._conditions[0].instruments
            require_rowwise("instruments", lambda rows: list(apply(points[:, rows])))
            require_finite("instruments", list(apply(points)[:, :, None]), self._describe_term)
        if callable(self._tests):
            theta = trials.trial_points(self._parameters.lower, self._parameters.upper)[0]
            require_rowwise("tests", lambda rows: self._users_tests(theta, past.values, rows))
            require_finite("tests", self._users_tests(theta, past.values), self._describe_term)

    def _default_copies(self) -> int:
        return 512 if self._kind == "nonstationary" else super()._default_copies()

    def _rule_of_thumb(self, rule: str, q: int) -> float:
        # Each of the non-stationary variant's regressions has one row's draws only.
        rows = self._rows.size if self._kind == "nonstationary" else 1
        return float(super()._rule_of_thumb(rule, q) * rows ** (1 / (q + 4)))

    def _users_tests(
        self, theta: Floats, values: Floats, rows: slice = slice(None)
    ) -> list[Floats]:
        now, x = self._past.at(values)[:, rows], np.array([v[rows] for v in self._past.x(values)])
        y, named = (now[0] if len(now) == 1 else now).copy(), self._parameters.named(theta)
        return call_on_arrays("tests", self._tests, now[0].shape, named, y, x)

    def _test_values(self, theta: Floats, values: Floats, views: list[View]) -> list[Floats]:
        """Return each condition's ``(tests, rows, copies)``."""
        if callable(self._tests):
            return [np.array(self._users_tests(theta[0], values))] * len(self._conditions)
        family, shape = FAMILIES[self._tests], views[0].targets[0].shape
        return [
            family(scale(view.targets), self._degree).reshape(-1, *shape)
            for view, scale in zip(views, self._scales, strict=True)
        ]

    def _sides(self, views: list[View]) -> list[Side]:
        return [
            condition.side(view.given, view.targets[0].shape)
            for condition, view in zip(self._conditions, views, strict=False)
        ]

    def _moments(self, theta: Floats) -> tuple[Callable[..., Floats], Floats]:
        """Simulate. Return ``moments(series=data, summed=True)``, and the penalty's residuals."""
        simulated = self._replicator(theta)
        with np.errstate(all="ignore"):
            views, excess = self._look_at(simulated)
            tests = self._test_values(theta, simulated, views)
            parts = [
                condition.residuals(own, view.given, values)
                for condition, own, view, values in zip(
                    self._conditions, self._own, views, tests, strict=False
                )
            ]

        def moments(series: Floats | None = None, summed: bool = True) -> Floats:
            with np.errstate(all="ignore"):
                views = self._own_views if series is None else self._past.views(series)
                sides = self._own if series is None else self._sides(views)
                tests = self._test_values(
                    theta, self._past.values if series is None else series, views
                )
                return np.concatenate(
                    [
                        part(side, own, summed)
                        for part, side, own in zip(parts, sides, tests, strict=True)
                    ]
                )

        return moments, excess

    def _sums(self, theta: Floats) -> Floats:
        return self._moments(theta)[0]()[:, 0]

    def _contributions(self, theta: Floats) -> Floats:
        """Return each term's part of the conditions, less their mean."""
        rows = self._moments(theta)[0](summed=False)[:, :, 0].T
        return np.asarray(rows - rows.mean(axis=0))

    def _variance(self, theta: Floats, simulated: bool) -> Floats:
        """Return the variance of the summed conditions that the data's own noise gives."""
        if not simulated:
            return long_run_variance(self._contributions(theta), self._data.table[self._rows, UNIT])
        moments = self._moments(theta)[0]
        m = len(moments())
        copies = self._fresh_copies(theta, _COPIES_FOR_VARIANCE + 5 * m)
        variance = variance_of([moments(values).T for values in copies], m)
        if np.isnan(variance).any():
            raise ValueError(
                f"Too few simulations are finite at {self._parameters.describe(theta[0])} to "
                "weight the moments. Give pilot= values at which the model can produce the data."
            )
        return variance

    def _sensitivity(self, theta: Floats) -> Floats:
        """Return the derivatives of the summed conditions, whatever their units."""
        rows = self._moments(theta)[0](summed=False)[:, :, 0]
        units = np.abs(rows).sum(axis=1) + 1e-300
        slopes = differentiate(
            lambda moved: self._sums(moved) / units, theta, rows.sum(axis=1) / units, self._rule()
        )
        return np.asarray(slopes * units[:, None])

    def _weigh(self, theta: Floats) -> Floats:
        """Return the square root of the weights that are optimal at ``theta``."""
        variance = self._variance(theta, self._weights == "simulated")
        variance = variance + self._ridge * np.diag(np.diag(variance))
        root = _inverse_root(variance * (1 + self._simulation_share))
        plain = self._options["degree"] is None and self._tests == "hermite"
        if plain and len(self._conditions) == 1 and len(self._own_views[0].targets) == 1:
            root = _first_degree_if_enough(
                root, variance * (1 + self._simulation_share), self._sensitivity(theta)
            )
        if self._optimal:
            slopes = root @ self._sensitivity(theta)
            root = np.linalg.qr(slopes)[0].T @ root
        return root

    def _first_step(self, given: Floats) -> Floats:
        """Return an estimate under weights that suit only a rough one."""
        theta = super()._starts(given)[-1]
        if not np.isfinite(self._sums(theta[None])).all():
            raise ValueError(
                f"{self._explain(theta[None])} Give pilot= values at which the model can produce "
                "the data."
            )
        first = self._bounded(self._model._parameters)
        first._root = self._weigh(theta[None])
        first._stairs = self._resemblance._stairs
        return score_up_and_off_bounds(first, theta, 0.3)

    def _weights_root(self) -> Floats:
        if self._root is None:
            if self._weights != "identity" and self._pilot is None:
                free = self._bounded(self._model._parameters)
                self._pilot = free._first_step(np.full(len(self._parameters), np.nan))[None]
            if self._pilot is not None and self._weights != "identity":
                self._root = self._weigh(self._pilot)
            else:
                theta = trials.trial_points(self._parameters.lower, self._parameters.upper)[:1]
                self._root = np.eye(self._sums(theta).size) / math.sqrt(self._rows.size)
        return self._root

    def _prepare(self) -> None:
        self._weights_root()

    def _starts(self, given: Floats) -> list[Floats]:
        self._prepare()
        if self._pilot is None or not np.isnan(given).all():
            return super()._starts(given)
        return [np.clip(self._pilot[0], self._parameters.lower, self._parameters.upper)]

    def _residuals(self, theta: Floats) -> Floats:
        root, (moments, excess) = self._weights_root(), self._moments(theta)
        return np.concatenate([root @ moments()[:, 0], excess])

    def _pull(self, theta: Floats) -> Floats:
        """Return how the gradient answers to the summed conditions."""
        root = self._weights_root()
        return np.asarray(-root.T @ self._slope(theta).root[: len(root)])

    def _scores(self, theta: Floats) -> Floats:
        return self._by_row(self._contributions(theta) @ self._pull(theta))

    def _score_variance(self, theta: Floats) -> Floats:
        pull = self._pull(theta)
        return np.asarray(pull.T @ self._variance(theta, simulated=True) @ pull)

    @property
    def _calibrated(self) -> bool:
        return self._weights != "identity" and not self._ridge and self._options["pilot"] is None

    @property
    def _overidentified(self) -> bool:  # type: ignore[override]
        return len(self._weights_root().T) > len(self._parameters)

    def _overidentification(self, theta: Floats) -> tuple[float, int]:
        # What is left of the standardised conditions after one more Gauss-Newton step is
        # chi-squared, whichever weights gave the estimate.
        variance = self._variance(theta, self._weights != "hac")
        root = _inverse_root(variance * (1 + self._simulation_share))
        slopes, sums = root @ self._sensitivity(theta), root @ self._sums(theta)
        slopes = slopes / (np.linalg.norm(slopes, axis=0) + 1e-300)
        step, _, rank, _ = np.linalg.lstsq(slopes, sums, rcond=1e-6)
        return float(np.sum((sums - slopes @ step) ** 2)), len(root) - int(rank)

    def _notes(self, theta: Floats) -> list[str]:
        notes = super()._notes(theta)
        if self._options["trim"]:
            trimmed = (self._moments(theta)[0](summed=False)[0] == 0).mean()
            if trimmed > 0.1:
                notes.append(
                    f"trim leaves out {trimmed:.0%} of the rows, and parameters far from the data "
                    "gain by that. Lower it, or leave it out."
                )
        return notes

    def _settings_shown(self) -> dict[str, Any]:
        return {"moments": len(self._weights_root()), "weights": self._weights}


def _inverse_root(variance: Floats) -> Floats:
    """Return R with ``R' R`` the inverse of a variance, less the directions in which it is 0."""
    spread = np.sqrt(np.diag(variance))
    spread = np.where(spread > 0, spread, np.inf)
    values, vectors = np.linalg.eigh(variance / np.outer(spread, spread))
    kept = values > _NEGLIGIBLE
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T / spread)


def _first_degree_if_enough(root: Floats, variance: Floats, slopes: Floats) -> Floats:
    """Return weights for the first half of the conditions alone, if they hold nearly all there is.

    Conditions without information cost nothing in large samples, but add noise in small ones.
    """
    first = np.arange(len(variance)) < len(variance) // 2
    lean = _inverse_root(variance * np.outer(first, first))
    kept = lean @ slopes @ np.linalg.pinv(root @ slopes)
    shares = np.linalg.svd(kept, compute_uv=False) ** 2
    return lean if (shares > 0.9).sum() == slopes.shape[1] else root
