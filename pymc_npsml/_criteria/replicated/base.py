"""Criteria that put the data and its simulated copies through the same views and lenses."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import positive, seed_for, whole_number
from ..._models.base import Model, Replicator
from ..._numerics.jit import Floats, Ints
from ..._numerics.rows import UNIT
from ..base import Criterion
from ..scoring import score_up
from ..start import search
from .lens import Lens, least_error, rule_of_thumb
from .past import Past, View, read_lags, require_finite, require_rowwise
from .resemblance import Gauge, Resemblance, sorted_table

_POINTS = 2**15  # in all copies together, by default
_POINTS_AT_ONCE = 2**17
_LEAST_TERMS, _LEAST_COPIES = 10, 8


class Replicated(Criterion):
    """The base of `SNE`, `SNM` and the limited-information `NPSML`.

    A copy has the data's rows, gaps, steps, covariates and units. So ``n_sim``, the number of
    copies, is also the number of draws for each observation, and the paper's ``S``.
    """

    _width = 1  # conditioning variables in a view, if they are split
    _smooths_targets = True
    _marginal = False

    def _set_up(self, model: Model, data: Any, given: dict[str, Any]) -> None:
        """Read the data and the options that all these methods share."""
        self._remember(given)
        lags, conditioning, bandwidth = given["lags"], given["conditioning"], given["bandwidth"]
        self._seed = seed_for("copies", self._options["random_seed"])
        self._automatic = isinstance(bandwidth, str) and bandwidth == "auto"
        if lags is None and not model._long_memory:
            lags = model._lags
        elif lags is None and conditioning is not None:
            raise ValueError("With conditioning, also give the lags that it reads from x.")
        lags = None if lags is None else read_lags(lags)
        self._data = model._read(
            data, given["dt"], given["covariates"], given["groups"], ordered=lags != ()
        )
        self._table = sorted_table(self._data)
        prewhiten = self._automatic if given["prewhiten"] is None else bool(given["prewhiten"])
        if lags is None and not prewhiten and not isinstance(bandwidth, str):
            raise ValueError(
                "The default features are not all in the data's units. With a number as bandwidth, "
                "give lags=, or prewhiten=True to count it in standard deviations."
            )
        width = self._width if given["split"] else None
        past = Past(
            self._table, len(model._outcomes), lags, conditioning, width, prewhiten, self._marginal
        )
        self._past, self._rows = past, self._find_rows(past)
        if conditioning is not None:
            require_rowwise("conditioning", lambda rows: past.features(past.values, rows))
            require_finite("conditioning", past.features(past.values), self._describe_term)
        self._n_sim = self._default_copies()
        if given["n_sim"] is not None and not self._wants_enough_draws:
            self._n_sim = whole_number("n_sim", given["n_sim"], 1)
        self._own_views = past.views(past.values)
        columns = [view.column for view in self._own_views]
        self._shares = [1 / columns.count(c) for c in columns]
        factor = positive("undersmooth", given["undersmooth"])
        self._lenses = [
            self._lens(view, bandwidth, prewhiten).widened(factor) for view in self._own_views
        ]
        self._gauge = Gauge(past.values)
        _ = self._replicator  # so that a model's faults show now

    def _find_rows(self, past: Past) -> Ints:
        """Return the rows that have a term, by their place in the data."""
        if past.rows.size < _LEAST_TERMS:
            raise ValueError(
                f"Only {past.rows.size} row(s) of the data are whole and have their lags, and at "
                f"least {_LEAST_TERMS} are needed. Use more data or fewer lags."
            )
        return self._data.table[:, UNIT].argsort(kind="stable")[past.rows]

    def _describe_term(self, k: int) -> str:
        return self._data.frame.row(int(self._rows[k]))

    def _default_copies(self) -> int:
        return max(16, 8 * round(_POINTS / 8 / len(self._table)))

    def _lens(self, view: View, bandwidth: Any, prewhiten: bool) -> Lens:
        variables = self._smoothed(view)
        lens, q = Lens.of(variables, bandwidth, prewhiten), len(variables)
        if not isinstance(bandwidth, str) or not q:
            return lens
        if bandwidth == "amse":
            return lens.widened(least_error(lens(variables), q - len(view.targets)))
        return lens.widened(self._rule_of_thumb(bandwidth, q))

    def _smoothed(self, view: View) -> list[Floats]:
        return view.given + view.targets if self._smooths_targets else view.given

    def _points(self, views: list[View]) -> list[Floats]:
        return [lens(self._smoothed(v)) for v, lens in zip(views, self._lenses, strict=True)]

    def _rule_of_thumb(self, rule: str, q: int) -> float:
        """Return the bandwidth for q standardised variables. The default can be wide."""
        n = self._rows.size * self._n_sim
        return 2 * rule_of_thumb("scott", q, n) if rule == "auto" else rule_of_thumb(rule, q, n)

    @property
    def n_sim(self) -> int:
        """The number of simulated copies of the data."""
        return self._n_sim

    def __repr__(self) -> str:
        return f"{self._name}({self._model!r}, {self._rows.size} terms, n_sim={self._n_sim})"

    def _copier(self, n: int, *key: int) -> Replicator:
        rng = np.random.default_rng([*self._seed, *key])
        return self._model._replicator(self._table, self._data.usual_dt, n, rng)

    @cached_property
    def _replicator(self) -> Replicator:
        return self._copier(self._n_sim)

    def _twin(self, k: int) -> "Replicated":
        return self._with_copies(self._n_sim, 3, k)

    def _finer(self) -> "Replicated":
        return self._with_copies(4 * self._n_sim, 4)

    def _with_copies(self, n: int, *key: int) -> "Replicated":
        other = self._bounded(self._parameters)
        other._n_sim, other._seed = n, [*self._seed, *key]
        vars(other).pop("_replicator", None)
        return other

    def _look_at(self, values: Floats) -> tuple[list[View], Floats]:
        """Return the copies' views, and residuals that are 0 unless they hardly meet the data."""
        with np.errstate(all="ignore"):
            return self._past.views(values), 2 * self._rows.size**0.5 * self._gauge.excess(values)

    def _fresh_copies(self, theta: Floats, n: int) -> Iterator[Floats]:
        """Yield n copies that share no shocks with the criterion's, in batches of bounded size."""
        size = max(min(_POINTS_AT_ONCE // len(self._table), n), 1)
        for k in range(-(-n // size)):
            values = self._copier(size, 1, k)(theta)
            whole = np.isfinite(self._past.at(values)).all(axis=(0, 1))
            if whole.any():
                yield values if whole.all() else np.ascontiguousarray(values[:, :, whole])

    def _by_row(self, values: Floats) -> Floats:
        """Return the terms' values in the data's rows, with zeros where there is no term."""
        out = np.zeros((len(self._table), *values.shape[1:]))
        out[self._rows] = values
        return out

    @cached_property
    def _resemblance(self) -> Resemblance:
        return Resemblance(self._model, self._data, self._seed)

    def _starts(self, given: Floats) -> list[Floats]:
        """Return the user's start, and where it and a searched one lead on the resemblance.

        The best by the resemblance comes last.
        """
        rough, held = self._resemblance._bounded(self._parameters), self._parameters.held
        points = [search(rough, given)]
        if (~np.isnan(given) & ~held).any():
            points.append(search(rough, np.where(held, given, np.nan)))
        finite = [theta for theta in points if np.isfinite(rough._terms(theta[None])).all()]
        if finite:
            self._resemblance._stairs = rough._look_for_stairs(finite[-1][None], quiet=True)
        climbed = [score_up(rough, theta, 0.2) for theta in finite]
        return [points[0], *sorted(climbed, key=lambda theta: rough._terms(theta[None]).sum())]

    @property
    def _simulation_share(self) -> float:
        return 1 / self._n_sim

    def _failed_share(self, theta: Floats) -> float:
        return float(1 - np.isfinite(self._past.at(self._replicator(theta))).all(axis=0).mean())

    def _explain(self, theta: Floats) -> str:
        failed = self._failed_share(theta)
        cause = f" {failed:.0%} of the simulated rows are not finite." if failed else ""
        return super()._explain(theta) + cause

    def _notes(self, theta: Floats) -> list[str]:
        notes = []
        if (failed := self._failed_share(theta)) > 0:
            notes.append(
                f"At the estimates, {100 * failed:.2g}% of the simulated rows are not finite. "
                "Check that the model is defined wherever it can go."
            )
        if self._n_sim < _LEAST_COPIES:
            notes.append(
                f"With {self._n_sim} copies, the noise in the criterion's slopes can pass for "
                "information and make the standard errors too small. Raise n_sim."
            )
        if self._look_at(self._replicator(theta))[1].any():
            notes.append(
                "The simulations' level or spread is far from the data's, so the estimates mean "
                "little. Check the data's units, the bounds and the model."
            )
        return notes

    @abstractmethod
    def _settings_shown(self) -> dict[str, Any]:
        """Return the method's own settings that a summary shows."""

    def _facts(self) -> dict[str, Any]:
        n_terms = self._rows.size
        facts = {"terms": n_terms, "rows without a term": len(self._table) - n_terms}
        facts |= {"copies": self._n_sim, **self._settings_shown()}
        return {name: value for name, value in facts.items() if value}


def variance_of(batches: list[Floats], p: int) -> Floats:
    """Return the variance of some batches' rows; NaN if there are too few to tell it."""
    rows = np.vstack([np.empty((0, p)), *batches])
    rows = rows[np.isfinite(rows).all(axis=1)]
    return np.atleast_2d(np.cov(rows.T)) if len(rows) > 2 * p else np.full((p, p), np.nan)
