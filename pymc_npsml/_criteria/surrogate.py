"""A smooth surface through a criterion's values on a design: the sieve of Martinoli (2025)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numba
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .._checks import Seed, seed_for, warn, whole_number
from .._data import read_data
from .._models.base import Model
from .._numerics.jit import Floats, by_address, frozen
from .._numerics.sieve import SPLINE, Blend, Sieve, evaluate
from .._running import storage
from .._running.storage import Arrays, Location
from .._running.tasks import Results, Runner, describe_failures
from .base import Compiled, Criterion, Slope, Terms
from .surface.designs import (
    focused_axes,
    make_design,
    neighbourhood,
    read_box,
    sobol,
    straight_axes,
    to_unit,
)
from .surface.regression import Regression, Space, Summits, regress

_TOLERABLE = 0.3  # the error of a log-likelihood near its maximum


@dataclass(frozen=True)
class Surface:
    """All the numbers of a surrogate. ``values`` is NaN at a design point that failed.

    ``score_variance`` is the gradient's, for a source whose curvature is not a precision, and
    ``shock_variance`` is the gradient's over the source's sets of shocks. The rows
    of ``resampled`` are the coefficients for other data, and those of ``reshuffled`` for other
    simulations. Each is empty where it does not apply.
    """

    points: Floats
    values: Floats
    coefficients: Floats
    score_variance: Floats
    shock_variance: Floats
    resampled: Floats
    reshuffled: Floats


class _Absent(Model):
    """Stands for the model of a loaded surrogate, since a file holds no code."""

    def __init__(self, params: Any, title: str) -> None:
        super().__init__(params)
        self._title, self._outcomes = title, ()

    def __repr__(self) -> str:
        return self._title

    def _read(self, *_: Any, **__: Any) -> Any:
        raise TypeError(
            "A loaded surrogate has no simulator. Use the model that it was built from."
        )

    _fill = _read


class Surrogate(Criterion):
    """A smooth, fast stand-in for a slow or noisy criterion, within a box.

    It is minus infinity outside the box, and takes microseconds within it.

    Parameters
    ----------
    criterion : NPSML, SNE or SNM
        What to evaluate at each point of the design.
    bounds : mapping or DataFrame
        Each parameter's ``(lower, upper)``; finite bounds of the model need not be repeated. The box
        should hold the posterior and not much more, as a fit's ``conf_int(1e-7)`` does.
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
        if criterion._wants_enough_draws:
            raise ValueError('n_sim="auto" is settled by a fit. Pass fit(criterion).criterion.')
        super().__init__(criterion.model)
        self._remember(locals())
        self._parameters = read_box(criterion._parameters, bounds)
        criterion._prepare()
        runner, points = self._plan(1, criterion._identity)

        def measure(stage: str, points: Floats) -> Results:
            return runner.run(stage, _Evaluation(criterion, points), len(points), points)

        regression = self._survey(points, measure)
        covariance = "hessian" if "hessian" in criterion._covariances else "simulated"
        self._traits = {
            "value": criterion._value_name,
            "covariance": covariance,
            "calibrated": criterion._calibrated,
            "simulation share": criterion._simulation_share,
            "standardised": True,
            "terms": criterion._n_likelihood_terms,
        }
        if covariance == "simulated":
            variance = criterion._score_variance(self._summit[None])
            self._surface = replace(self._surface, score_variance=variance)
        if criterion._simulation_share is None and criterion._twin(0) is not None:
            tilts = runner.run(
                "other shocks", _Tilt(criterion, self._summit), 8, self._summit
            ).values
            variance = np.atleast_2d(np.cov(tilts.T))
            self._surface = replace(self._surface, shock_variance=variance)
        self._report(self._judge(regression))

    def _plan(self, width: int, identity: Any) -> tuple[Runner, Floats]:
        """Check the options that all surrogates share, before anything slow is done."""
        options, box = self._options, self._parameters
        self._data = read_data([0.0], ordered=False)  # the surface is one term
        self._space = Space(options["basis"], bool(options["tensor"]), options["degree"])
        self._seed = seed_for("design", options["random_seed"])
        design, refine = options["design"], options["refine"]
        usual = isinstance(design, str) and design == "auto"
        self._rounds = 3 * usual if refine is None else whole_number("refine", refine, 0, 10)
        width *= 1 + self._rounds
        points = make_design(box, design, options["n_points"], width, self._seed)
        self._space.degrees(len(box), len(points) * (1 + self._rounds))

        def settings() -> dict[str, Any]:
            return {
                **identity(),
                "kind": self._name,
                "bounds": box.bounds,
                "design": points,
                "refine": self._rounds,
            }

        runner = Runner(
            options["n_jobs"],
            options["progressbar"],
            options["checkpoint"],
            options["random_seed"],
            settings,
        )
        return runner, points

    def _survey(self, points: Floats, measure: Any) -> Regression:
        """Measure the design and its refinements, and fit the surface."""
        axes, n, self._errors = straight_axes(self._parameters), len(points), {}
        rows, new = [], points
        for k in range(self._rounds + 1):
            results = measure(f"refinement {k}" if k else "design", new)
            self._errors |= {k * n + i: error for i, error in results.errors.items()}
            rows.append(results.values)
            values = np.concatenate([row[:, 0] for row in rows])
            if self._rounds:
                axes = focused_axes(axes, points, values)
            if k < self._rounds:
                new = sobol(neighbourhood(axes), n, [*self._seed, k])
                points = np.vstack([points, new])
        # A failed point borrows its nearest neighbour's value, with little weight: the surface must
        # not run wild where nothing holds it.
        unit, sound = to_unit(axes, points), np.flatnonzero(~np.isnan(values))
        self._space.degrees(len(axes), sound.size)
        self._donors = sound[KDTree(unit[sound]).query(unit)[1]]
        self._donors[sound] = sound
        filled = values[self._donors]
        sds = self._noise(unit, filled) * np.where(np.isnan(values), 30.0, 1.0)
        regression = regress(self._space, axes, points, filled, sds)
        self._blend, nothing = regression.blend, np.empty((0, 0))
        coefficients = frozen(regression.projection @ filled)
        self._surface = Surface(points, values, coefficients, *[nothing] * 4)
        return regression

    def _noise(self, unit: Floats, values: Floats) -> Floats:
        """Return the error to allow at each point: a log-likelihood matters only near its top."""
        return np.asarray(5 + values.max() - values)

    def _judge(self, regression: Regression) -> list[str]:
        values, p = self._surface.values, len(self._parameters)
        near = values > np.nanmax(values) - 5 - p
        error = math.sqrt(np.mean(regression.left_out[near] ** 2))
        if error < _TOLERABLE and near.sum() > math.comb(p + 2, 2):
            return []
        return [
            f"The surface fits badly: near the top it has {near.sum()} point(s), and misses them by "
            f"{error:.2g}. Narrow the bounds, or raise n_points or refine."
        ]

    def _report(self, findings: list[str]) -> None:
        """Keep and issue what a user should know about the surface."""
        box, (points, values) = self._parameters, (self._surface.points, self._surface.values)
        if self._errors:
            findings.append(
                describe_failures(self._errors, len(points), "design points")
                + " They are listed in design, and left out of the surface."
            )
        apart = to_unit(self._blend.wide.axes, points) - to_unit(
            self._blend.wide.axes, self._summit
        )
        if np.isnan(values[np.argsort((apart**2).sum(axis=1))[:8]]).mean() > 0.5:
            findings.append("The optimum lies where most points failed. Narrow the bounds.")
        room = np.minimum(self._summit - box.lower, box.upper - self._summit)
        if (edge := room < 1e-6 * (box.upper - box.lower)).any():
            findings.append(
                f"The surface's optimum is on the boundary in {', '.join(np.array(box.names)[edge])}."
                " Widen the bounds, if the model allows."
            )
        self._findings = findings
        for finding in findings:
            warn(finding)

    @property
    def design(self) -> pd.DataFrame:
        """A table of the points: the parameters, ``raw value``, ``fitted value`` and ``error text``."""
        surface = self._surface
        table = pd.DataFrame(surface.points, columns=list(self._parameters.names), copy=True)
        table["raw value"] = self._sign * surface.values
        table["fitted value"] = self._sign * evaluate(
            self._blend, surface.coefficients, surface.points
        )
        table["error text"] = [self._errors.get(i, "") for i in range(len(table))]
        return table

    @property
    def degree(self) -> int:
        """The degree of the sieve; of the one around the optimum, if the design was refined."""
        return len(self._blend.near.mixing) - 1

    def __repr__(self) -> str:
        return f"{self._name}({self._model!r}, {len(self._surface.points)} points, degree={self.degree})"

    def save(self, path: Location) -> None:
        """Write the surrogate to a file that `load` opens. It holds numbers and text, and no code."""
        header = {
            "model": repr(self._model),
            "bounds": self._parameters.bounds,
            "bases": [sieve.basis for sieve in self._blend],
            "traits": self._traits,
            "notes": self._findings,
            "errors": self._errors,
        }
        sieves = {
            f"{part}_{name}": getattr(sieve, name)
            for part, sieve in self._blend._asdict().items()
            for name in Sieve._fields[1:]
        }
        storage.write(path, self._name, header, vars(self._surface) | sieves)

    @classmethod
    def _restored(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        self = object.__new__(cls)
        Criterion.__init__(self, _Absent(header["bounds"], header["model"]))
        self._data, self._traits = read_data([0.0], ordered=False), header["traits"]
        self._findings, self._errors = (
            header["notes"],
            {int(i): e for i, e in header["errors"].items()},
        )
        surface = Surface(*(np.array(arrays[field.name], float) for field in fields(Surface)))
        self._surface = replace(surface, coefficients=frozen(surface.coefficients))
        p = len(self._parameters)
        sieves = (
            _restored_sieve(arrays, *pair, p)
            for pair in zip(Blend._fields, header["bases"], strict=True)
        )
        self._blend = Blend(*sieves)
        n_terms = sum(len(sieve.orders) for sieve in self._blend)
        if surface.coefficients.shape != (n_terms,) or surface.points.shape != (
            surface.values.size,
            p,
        ):
            raise ValueError("its arrays do not fit together")
        return self

    def _rebuilt(self, data: Any = None, model: Model | None = None, **changes: Any) -> Criterion:
        options = self._live_options()
        source = options.pop("criterion")._rebuilt(data, model, **changes)
        return Surrogate(source, **options)

    def _live_options(self) -> dict[str, Any]:
        if not self._has_model:
            self._model._read()
        return self._options | {"checkpoint": None, "progressbar": False}

    @property
    def _observed(self) -> Any:
        return self._live_options()["criterion"]._observed

    @property
    def _value_name(self) -> str:  # type: ignore[override]
        return str(self._traits["value"])

    @property
    def _covariances(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self._traits["covariance"],)

    @property
    def _calibrated(self) -> bool:
        return bool(self._traits["calibrated"])

    @property
    def _simulation_share(self) -> float | None:
        return self._traits["simulation share"]  # type: ignore[no-any-return]

    @property
    def _n_likelihood_terms(self) -> int | None:
        return self._traits.get("terms")  # type: ignore[no-any-return]

    @property
    def _has_model(self) -> bool:  # type: ignore[override]
        return not isinstance(self._model, _Absent)

    def _failed_share(self, theta: Floats) -> float:
        return len(self._errors) / len(self._surface.points)

    def _variations(self) -> Iterator[tuple[str, float, dict[str, Any]]]:
        return self._live_options()["criterion"]._variations()  # type: ignore[no-any-return]

    def _standardised(self) -> Criterion:
        if self._traits["standardised"]:
            return self
        other, values = self._bounded(self._parameters), self._surface.values
        unit = (np.nanmax(values) - np.nanquantile(values, 0.25) or 1.0) / 100
        other._surface = replace(
            self._surface, coefficients=frozen(self._surface.coefficients / unit)
        )
        other._traits = self._traits | {"standardised": True}
        vars(other).pop("_compiled", None)
        return other

    def gradient(self, theta: Any) -> Floats:
        """Return the finite-difference gradient, in the order of the model's ``params``."""
        other = self._standardised()
        if not isinstance(other, Surrogate) or other is self:
            return super().gradient(theta)
        own, scaled = (np.abs(c._surface.coefficients).max() for c in (self, other))
        return np.asarray(other.gradient(theta) * own / scaled)

    def _evaluator(self, theta: Floats, table: Floats, threads: int | None) -> Terms:
        return lambda moved: evaluate(self._blend, self._surface.coefficients, moved)

    @cached_property
    def _compiled(self) -> Compiled:
        blend, coefficients = self._blend, self._surface.coefficients
        call = by_address(evaluate, blend, coefficients, np.zeros((1, 1)))
        return Compiled(
            numba.njit(lambda theta, table: 0),
            numba.njit(lambda _, theta: call((blend, coefficients, theta))),
        )

    def _summits(self) -> Summits:
        box = self._parameters
        return Summits(self._blend, self._surface.points, box.lower, box.upper)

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
        lower, upper, _, width = self._blend.wide.axes.T
        h = 1e-3 * np.minimum(upper - lower, width) * (box.lower < box.upper)
        steps, centre = np.diag(h), np.clip(theta[0], lower + 2 * h, upper - 2 * h)
        corners = [centre + a * steps[:, None] + b * steps for a in (1, -1) for b in (1, -1)]
        values = self._evaluator(theta, theta, None)(np.reshape(corners, (-1, h.size)))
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
        source = getattr(self, "_options", {}).get("criterion")
        return None if source is None else source._draw_report(theta)

    def _notes(self, theta: Floats) -> list[str]:
        return list(self._findings)

    def _facts(self) -> dict[str, Any]:
        facts = {"points": len(self._surface.points), "failed": len(self._errors)}
        return {name: value for name, value in facts.items() if value} | {"degree": self.degree}


def _restored_sieve(arrays: Arrays, part: str, basis: int, p: int) -> Sieve:
    """Return a stored sieve, checked so that the kernels cannot read past an array's end."""
    axes, mixing = frozen(arrays[f"{part}_axes"]), frozen(arrays[f"{part}_mixing"])
    orders, k = frozen(arrays[f"{part}_orders"], np.int64), len(mixing)
    sound = (axes.shape, orders.shape[1:], mixing.shape) == ((p, 4), (p,), (k, k))
    if not sound or k < 3 + (basis == SPLINE) or ((orders < 0) | (orders >= k)).any():
        raise ValueError("its arrays do not fit together")
    return Sieve(int(basis), axes, orders, mixing)


@dataclass(frozen=True)
class _Evaluation:
    criterion: Criterion
    points: Floats

    def __call__(self, index: int, rng: np.random.Generator) -> float:
        value = self.criterion._terms(self.points[index][None]).sum()
        if not np.isfinite(value):
            raise ArithmeticError(f"the {self.criterion._value_name} is not finite")
        return float(value)


@dataclass(frozen=True)
class _Tilt:
    criterion: Any
    theta: Floats

    def __call__(self, index: int, rng: np.random.Generator) -> Any:
        return self.criterion._twin(index)._slope(self.theta[None], rough=True).gradient
