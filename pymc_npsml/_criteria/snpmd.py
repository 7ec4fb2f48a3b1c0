"""Simulated nonparametric minimum distance (Martinoli 2025).

A simulator that cannot reuse its shocks gives a distance that is noise around a smooth function::

    D(data, simulation at theta_i) = f(theta_i) + error_i        (eq. 3.2)

So evaluate it over a design, regress it on a sieve (eq. 3.5), and minimise the fitted surface.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Seed, whole_number
from .._models.base import Model, check_copies
from .._numerics.jit import Floats
from .._numerics.rows import DT, UNIT
from .._running.storage import Location
from .._running.tasks import describe_failures
from .base import Criterion
from .replicated.resemblance import sorted_table
from .surface.designs import read_box
from .surface.distances import Distance, make_distance
from .surface.fitted import Traits
from .surface.survey import Findings, Survey, describe
from .surrogate import Surrogate

_COPIES = 8


def _beside(values: Floats, covariates: Floats) -> Floats:
    """Return the copies with the covariates as further columns."""
    if not len(covariates):
        return values
    return np.concatenate(
        [values, np.broadcast_to(covariates, (len(covariates), *values.shape[1:]))]
    )


@dataclass(frozen=True)
class _Simulator:
    """Summarises simulated copies of the data."""

    model: Model
    table: Floats
    usual_dt: float
    covariates: Floats
    distance: Distance

    def summary(self, theta: Floats, n: int, rng: np.random.Generator) -> Floats:
        values = self.model._copies(theta[None].copy(), self.table, self.usual_dt, n, rng)
        if not np.isfinite(values[:, self.distance.known]).all():
            raise ArithmeticError("the simulation is not finite")
        return self.distance.summarise(_beside(values, self.covariates))


@dataclass(frozen=True)
class _DesignPoint:
    simulator: _Simulator
    own: Floats
    points: Floats
    n_sim: int

    def __call__(self, index: int, rng: np.random.Generator) -> Floats:
        summary = self.simulator.summary(self.points[index], self.n_sim, rng)
        distance = self.simulator.distance.compare(self.own, summary[None])[0]
        if not np.isfinite(distance):
            raise ArithmeticError("the distance is not finite")
        return np.append(-distance, summary)


@dataclass(frozen=True)
class _NewData:
    """Gives the surface's coefficients for one simulated data set."""

    simulator: _Simulator
    theta: Floats
    summaries: Floats
    projection: Floats

    def __call__(self, index: int, rng: np.random.Generator) -> Floats:
        own = self.simulator.summary(self.theta, 1, rng)
        distances = self.simulator.distance.compare(own, self.summaries)
        if not np.isfinite(distances).all():
            raise ArithmeticError("the distance is not finite")
        return -self.projection @ distances


class SNPMD(Surrogate):
    """A smooth surface through distances between the data and simulations, negated.

    All the simulation is done when it is built. The simulator need not be smooth or repeatable, and
    a point at which it raises an error or returns NaN is recorded and left out.

    Parameters
    ----------
    model : BlackBox, StateSpace, Transition or Diffusion
        The simulator.
    data, dt, covariates, groups
        As for `NPSML`.
    bounds : mapping, optional
        Each parameter's ``(lower, upper)``; finite bounds of the model need not be repeated.
    distance : "distributional", "cubes", "energy" or callable, default "distributional"
        The first two are Gray's distance between how often blocks of consecutive values fall in
        cells: half-spaces along sine waves, or products of intervals. The third is the energy
        distance between blocks. A function is ``distance(data, simulated)``, for two arrays shaped
        like the data.
    block : int, optional
        The longest block: by default 16, 8 and 3 for the three distances, or 1 if the model's rows
        are independent.
    n_sim : int or "auto", default 8
        Simulated copies of the data at each point. The built-in distances pool them.
    n_boot : int, default 200
        Data sets simulated at the estimate, for its covariance. Each is compared with the design's
        simulations as they are. With 0 there are no standard errors.
    design, n_points, refine, basis, tensor, degree, n_jobs, checkpoint, progressbar, random_seed
        As for `Surrogate`.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> y = npsml.models.ma1().simulate({"ma": 0.5}, 1000)
    >>> snpmd = npsml.SNPMD(npsml.models.ma1(), y, bounds={"ma": (-0.99, 0.99)}, progressbar=False)
    >>> round(float(npsml.fit(snpmd).params["ma"]), 1)
    0.5
    """

    _sign = -1.0

    def __init__(
        self,
        model: Model,
        data: Any,
        bounds: Any = None,
        *,
        dt: Any = None,
        covariates: Any = None,
        groups: Any = None,
        distance: str | Callable[[Any, Any], float] = "distributional",
        block: int | None = None,
        n_sim: int | str = _COPIES,
        n_boot: int = 200,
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
        Criterion.__init__(self, model)
        self._remember(locals())
        self._parameters = read_box(model._parameters, bounds)
        copies = _COPIES if self._wants_enough_draws else whole_number("n_sim", n_sim, 1)
        n_boot = whole_number("n_boot", n_boot, 0, 10**5)
        if block is None and not (model._lags or model._long_memory or callable(distance)):
            block = 1
        self._series = model._read(data, dt, covariates, groups, ordered=block != 1)
        table = sorted_table(self._series)
        check_copies(copies, table.size)
        values = np.ascontiguousarray(table[:, : len(model._outcomes)].T[:, :, None])
        extra = table[:, len(values) : DT].T[:, :, None]
        extra = extra[(np.nanstd(extra, axis=(1, 2)) > 0) & (not callable(distance))]
        values = _beside(values, extra)
        metric = make_distance(distance, block, values, table[:, UNIT])
        simulator = _Simulator(model, table, self._series.usual_dt, extra, metric)
        own = metric.summarise(values)
        probe = metric.compare(own, metric.summarise(1.1 * np.roll(values, 1, axis=1))[None])

        def identity() -> dict[str, Any]:
            found = {"model": model._identity(self._series), "data": table, "distance": probe}
            return found | {"method": self._name, "n_sim": copies}

        width = 3 * own.size * (copies if callable(distance) else 1)
        survey = Survey(self._parameters, self._options, width, identity)
        traits = Traits("negative distance", "bootstrap", copies=copies)
        findings = survey.run(lambda points: _DesignPoint(simulator, own, points, copies), traits)
        self._surface = findings.surface
        notes = describe(findings, self._parameters, self._summit)
        self._report(
            notes + (self._bootstrap(survey, simulator, findings, n_boot) if n_boot else [])
        )

    def _bootstrap(
        self, survey: Survey, simulator: _Simulator, findings: Findings, n: int
    ) -> list[str]:
        """Find the surfaces that other data, and other simulations, would have given.

        The design's simulations do not depend on the data, so they serve for every new data set.
        Their own noise is then the same each time, and is measured apart, by flipping residuals.
        """
        surface, (_, projection, left_out), summaries = findings
        task = _NewData(simulator, self._summit, summaries, projection)
        try:
            values, errors = survey.runner.run("bootstrap", task, n, surface.coefficients)
        except ValueError as error:
            return [f"There are no standard errors. {error}"]
        signs = np.random.default_rng(survey.seed).choice([-1.0, 1.0], (min(n, 100), left_out.size))
        self._update(
            resampled=np.delete(values, list(errors), axis=0),
            reshuffled=(surface(surface.points) + signs * left_out) @ projection.T,
        )
        return [describe_failures(errors, n, "bootstrap's runs")] if errors else []

    def _resampled_estimates(self) -> tuple[Floats, Floats]:
        summits, surface, p = self._summits(), self._surface, len(self._parameters)
        found = [
            np.reshape([*map(summits, rows)], (-1, p))
            for rows in (surface.resampled, surface.reshuffled)
        ]
        return found[0], found[1]

    @property
    def _observed(self) -> Any:
        self._live_options()
        return self._series

    @property
    def n_sim(self) -> int:
        """The number of simulated copies of the data at each point."""
        return self._surface.traits.copies or 0

    def _variations(self) -> Iterator[tuple[str, float, dict[str, Any]]]:
        self._live_options()
        return Criterion._variations(self)

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"copies": self.n_sim}

    def _rebuilt(self, data: Any = None, model: Model | None = None, **changes: Any) -> Criterion:
        options: dict[str, Any] = (
            self._live_options() | {"n_sim": self.n_sim} | ({"n_boot": 0} if data else {}) | changes
        )
        if not data and (path := self._options["checkpoint"]) and changes.keys() == {"n_sim"}:
            options["checkpoint"] = f"{path}.{options['n_sim']}"
        options["progressbar"] = self._options["progressbar"]
        return SNPMD(model or self._model, data or self._series, **options)
