"""A smooth surface through a criterion's values on a design: the sieve of Martinoli (2025)."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numba
import numpy as np
import pandas as pd

from .._checks import Seed, warn
from .._data import read_data
from .._models.base import Model
from .._numerics.jit import Floats, by_address, frozen
from .._numerics.sieve import evaluate
from .._running import storage
from .._running.storage import Arrays, Location
from .base import Compiled, Criterion, Slope, Terms
from .surface.designs import read_box
from .surface.fitted import AbsentModel, Surface, Traits
from .surface.regression import Summits
from .surface.survey import Survey, describe

_SETS = 8  # of other shocks, for the source's simulation error


def _value(criterion: Criterion, points: Floats, index: int, rng: Any) -> float:
    value = criterion._terms(points[index][None]).sum()
    if not np.isfinite(value):
        raise ArithmeticError(f"the {criterion._value_name} is not finite")
    return float(value)


def _tilt(criterion: Any, theta: Floats, index: int, rng: Any) -> Any:
    return criterion._twin(index)._slope(theta[None], rough=True).gradient


class Surrogate(Criterion):
    """A smooth, fast stand-in for a slow or noisy criterion, within a box.

    It is minus infinity outside the box, and takes microseconds within it.

    Parameters
    ----------
    criterion : NPSML, SNE or SNM
        What to evaluate at each point of the design.
    bounds : mapping or DataFrame
        Each parameter's ``(lower, upper)``; finite bounds of the model need not be repeated. The
        box should hold the posterior and not much more, as a fit's ``conf_int(1e-7)`` does.
    design : "auto", "sobol", "grid" or array-like, default "auto"
        The points: a Sobol sequence, a full grid, or your own, one a row or by name.
    n_points : int, optional
        The number of Sobol points in each round, or of a grid's values on each axis.
    refine : int, optional
        Further rounds of points, each dense around the best so far, where the surface then gets
        finer too. The default is 3 for the ``"auto"`` design, and otherwise 0.
    basis : {"legendre", "power", "spline"}, default "legendre"
        The functions on each axis. Cubic splines gain a knot with each degree above 3.
    tensor : bool, default False
        Whether the degree bounds each axis by itself, and not their total.
    degree : int, "aic", "bic" or "cv", default "bic"
        The degree, or the rule that chooses it; ``"cv"`` leaves out one point at a time.
    n_jobs : int, optional
        The number of processes, with -1 for all cores. The default is joblib's setting: one, or a
        Dask cluster within ``joblib.parallel_config(backend="dask")``.
    checkpoint : path, optional
        A file that records each finished point, so that the same call resumes a killed run.
    progressbar : bool, default True
        Whether to show progress.
    random_seed : int or Generator, optional
        Results depend on it alone, and are repeatable without one.
    """

    _surface: Surface
    _sign = 1.0  # of the design's values, as users see them

    def __init__(
        self,
        criterion: Criterion,
        bounds: Any = None,
        *,
        design: Any = "auto",
        n_points: Any = None,
        refine: int | None = None,
        basis: str = "legendre",
        tensor: bool = False,
        degree: int | str = "bic",
        n_jobs: int | None = None,
        checkpoint: Location | None = None,
        progressbar: bool = True,
        random_seed: Seed = None,
    ) -> None:
        if not isinstance(criterion, Criterion):
            raise TypeError(f"Surrogate takes a criterion, such as NPSML(...), not {criterion!r}.")
        if isinstance(criterion, Surrogate):
            raise TypeError(f"{criterion._name} is a surrogate already. Use it as it is.")
        if criterion._wants_enough_draws:
            raise ValueError('n_sim="auto" is settled by a fit. Pass fit(criterion).criterion.')
        super().__init__(criterion.model)
        self._remember(locals())
        self._parameters = read_box(criterion._parameters, bounds)
        criterion._prepare()
        survey = Survey(self._parameters, self._options, 1, criterion._identity)
        traits = Traits(
            criterion._value_name,
            "hessian" if "hessian" in criterion._covariances else "simulated",
            criterion._calibrated,
            True,
            criterion._simulation_share,
            criterion._n_likelihood_terms,
        )
        findings = survey.run(lambda points: functools.partial(_value, criterion, points), traits)
        self._surface = findings.surface
        summit = self._summit
        if traits.covariance == "simulated":
            self._update(score_variance=criterion._score_variance(summit[None]))
        if traits.simulation_share is None and criterion._twin(0) is not None:
            task = functools.partial(_tilt, criterion, summit)
            tilts = survey.runner.run("other shocks", task, _SETS, summit).values
            self._update(shock_variance=np.atleast_2d(np.cov(tilts.T)))
        self._report(describe(findings, self._parameters, summit))

    def _update(self, **changes: Any) -> None:
        self._surface = replace(self._surface, **changes)

    def _report(self, notes: list[str]) -> None:
        self._update(notes=tuple(notes))
        for note in notes:
            warn(note)

    @property
    def design(self) -> pd.DataFrame:
        """The points, with their ``raw value``, ``fitted value`` and ``error text``."""
        surface = self._surface
        table = pd.DataFrame(surface.points, columns=list(self._parameters.names), copy=True)
        table["raw value"] = self._sign * surface.values
        table["fitted value"] = self._sign * surface(surface.points)
        table["error text"] = [surface.errors.get(i, "") for i in range(len(table))]
        return table

    @property
    def degree(self) -> int:
        """The degree of the sieve; of the one around the optimum, if the design was refined."""
        return len(self._surface.blend.near.mixing) - 1

    def __repr__(self) -> str:
        n = len(self._surface.points)
        return f"{self._name}({self._model!r}, {n} points, degree={self.degree})"

    def save(self, path: Location) -> None:
        """Write the surrogate to a file that `load` opens. It holds no code and no data."""
        header, arrays = self._surface.stored()
        header |= {"model": repr(self._model), "bounds": self._parameters.bounds}
        storage.write(path, self._name, header, arrays)

    @classmethod
    def _restored(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        self = object.__new__(cls)
        Criterion.__init__(self, AbsentModel(header["bounds"], header["model"]))
        self._options, self._surface = {}, Surface.restored(header, arrays, len(self._parameters))
        return self

    @cached_property
    def _data(self) -> Any:  # type: ignore[override]
        """One row, since the surface is one term."""
        return read_data([0.0], ordered=False)

    def _rebuilt(self, data: Any = None, model: Model | None = None, **changes: Any) -> Criterion:
        options = self._live_options()
        source = options.pop("criterion")._rebuilt(data, model, **changes)
        return Surrogate(source, **options)

    def _live_options(self) -> dict[str, Any]:
        if not self._has_model:
            self._model._read(None, None, None, None)
        return self._options | {"checkpoint": None, "progressbar": False}

    @property
    def _observed(self) -> Any:
        return self._live_options()["criterion"]._observed

    @property
    def _value_name(self) -> str:  # type: ignore[override]
        return self._surface.traits.value_name

    @property
    def _covariances(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self._surface.traits.covariance,)

    @property
    def _calibrated(self) -> bool:
        return self._surface.traits.calibrated

    @property
    def _simulation_share(self) -> float | None:
        return self._surface.traits.simulation_share

    @property
    def _n_likelihood_terms(self) -> int | None:
        return self._surface.traits.n_likelihood_terms

    @property
    def _has_model(self) -> bool:  # type: ignore[override]
        return not isinstance(self._model, AbsentModel)

    def _failed_share(self, theta: Floats) -> float:
        return len(self._surface.errors) / len(self._surface.points)

    def _variations(self) -> Iterator[tuple[str, float, dict[str, Any]]]:
        yield from self._live_options()["criterion"]._variations()

    @property
    def _unit(self) -> float:
        """A change in the surface that is of the order of 1 in a log-likelihood."""
        values = self._surface.values
        spread = float(np.nanmax(values) - np.nanquantile(values, 0.25)) or 1.0
        return 1.0 if self._surface.traits.standardised else spread / 100

    def _standardised(self) -> Criterion:
        if self._surface.traits.standardised:
            return self
        other, surface = self._bounded(self._parameters), self._surface
        traits = replace(surface.traits, standardised=True)
        other._update(coefficients=frozen(surface.coefficients / self._unit), traits=traits)
        vars(other).pop("_compiled", None)
        return other

    def gradient(self, theta: Any) -> Floats:
        """Return the finite-difference gradient, in the order of the model's ``params``."""
        return self._unit * Criterion.gradient(self._standardised(), theta)

    def _evaluator(self, theta: Floats, table: Floats, threads: int | None) -> Terms:
        return self._surface

    @cached_property
    def _compiled(self) -> Compiled:
        blend, coefficients = self._surface.blend, self._surface.coefficients
        call = by_address(evaluate, blend, coefficients, np.zeros((1, 1)))
        return Compiled(
            numba.njit(lambda theta, table: 0),
            numba.njit(lambda _, theta: call((blend, coefficients, theta))),
        )

    def _summits(self) -> Summits:
        box = self._parameters
        return Summits(self._surface.blend, self._surface.points, box.lower, box.upper)

    @property
    def _summit(self) -> Floats:
        return self._summits()(self._surface.coefficients, tries=4)

    def _starts(self, given: Floats) -> list[Floats]:
        return [self._summit]

    def _look_for_stairs(self, theta: Floats, wanted: Any = True, *, quiet: bool = False) -> Any:
        return np.zeros(theta.shape[1], bool)

    def _slope(self, theta: Floats, rough: bool = False) -> Slope:
        """Take the root from the surface's own curvature, since one term has no scores."""
        box, (terms, gradient) = self._parameters, self._linearise(theta)
        lower, upper, _, width = self._surface.axes.T
        h = 1e-3 * np.minimum(upper - lower, width) * (box.lower < box.upper)
        steps, centre = np.diag(h), np.clip(theta[0], lower + 2 * h, upper - 2 * h)
        corners = [centre + a * steps[:, None] + b * steps for a in (1, -1) for b in (1, -1)]
        values = self._surface(np.reshape(corners, (-1, h.size)))
        bends, vectors = np.linalg.eigh(
            np.tensordot([-1, 1, 1, -1], values.reshape(4, h.size, -1), 1)
        )
        root = np.sqrt(np.abs(bends))[:, None] * vectors.T / np.where(h > 0, 2 * h, np.inf)
        return Slope(float(terms[0]), gradient[0], root)

    def _score_variance(self, theta: Floats) -> Floats:
        return self._surface.score_variance

    def _shock_variance(self) -> Floats | None:
        return self._surface.shock_variance if self._surface.shock_variance.size else None

    def _draw_report(self, theta: Floats) -> Any:
        source = self._options.get("criterion")
        return None if source is None else source._draw_report(theta)

    def _notes(self, theta: Floats) -> list[str]:
        return list(self._surface.notes)

    def _facts(self) -> dict[str, Any]:
        facts = {"points": len(self._surface.points), "failed": len(self._surface.errors)}
        return {name: value for name, value in facts.items() if value} | {"degree": self.degree}
