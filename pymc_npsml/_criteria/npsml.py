"""Nonparametric simulated maximum likelihood (Kristensen and Shin 2012).

For each observation, simulate ``N`` draws given its past, and smooth them into a density (eq. 2)::

    p(y_t | x_t, theta) = sum_i w_i K_h(g(x_t, eps_i, theta) - y_t)

The shocks ``eps_i`` and weights ``w_i`` are the same at every ``theta``, so the sum of the log
densities is a smooth, deterministic function. ``recipe`` chooses the draws; the sums are in
``_numerics.smoothing`` and, for diffusions, ``_numerics.bridge``.
"""

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Seed, seed_for, warn, whole_number
from .._models.base import Model
from .._models.diffusion import Diffusion
from .._numerics.adjustments import Adjustments, adjust
from .._numerics.factors import CONTINUOUS
from .._numerics.jit import Floats, frozen
from .._numerics.nodes import Nodes, node_terms, place_nodes
from .._numerics.rows import Layout, Rows, arrange
from .._numerics.skeleton import LEAST_ROWS, TOLERANCE, Skeleton, applies, make_skeleton
from . import reports
from .base import Compiled, Criterion, Terms
from .engine import Engine
from .npsml_latent import LatentNPSML
from .recipe import Recipe, find_reach

_WORTH_INTERPOLATING = 2**16  # draws in one evaluation
_ONE_STEP_ONLY = ("kernel_order", "trim", "sampling", "fresh_shocks", "interpolate")
_LIMITED_ONLY = ("conditioning", "split", "prewhiten")


class NPSML(Criterion):
    """The simulated log-likelihood of a model, given its first observations.

    For a model with a hidden state, or with ``lags``, it is the limited-information likelihood:
    that of each row given some features of its past, from simulated copies of the whole data set.
    It has no ``report``, and ``n_sim`` and ``bandwidth`` are then as for `SNE`.

    Parameters
    ----------
    model : Transition, Diffusion, StateSpace or BlackBox
        The simulator.
    data : array-like
        One row an observation, oldest first; NaN marks a missing value. An array, a list, or a
        pandas, polars or xarray object.
    dt : float, array or "index", default 1
        For a diffusion, the time between rows. An array gives the step into each row, with or
        without an entry for the first. ``"index"`` takes it from a date index, in years of 365.25
        days, or from a numeric index as it is.
    covariates : array-like, optional
        For a transition, values that follow the lags in ``x``; one row for each row of the data.
    groups : array-like, optional
        The unit of each row in a panel. Lags never cross units.
    lags, conditioning, split, prewhiten : optional
        For the limited-information likelihood, as for `SNE`.
    n_sim : int or "auto", optional
        Draws for each observation. The default depends on the model, and grows with the number of
        rows that can share one simulation. With ``"auto"``, `fit` and the PyMC terms raise that
        until the simulation error is under a tenth of a standard error.
    bandwidth : "auto", float, sequence, "silverman" or "scott", default "auto"
        ``"auto"`` adapts to the draws and removes the smoothing bias. The others are the paper's
        fixed, uncorrected kernel: its width for each continuous column, or a rule of thumb applied
        to the data (to its changes, if the model has lags).
    undersmooth : float, default 1
        A factor on the bandwidth. The paper suggests 0.8 with a rule of thumb.
    kernel_order : {2, 4, 6}, default 2
        The order of the fixed Gaussian kernel. Higher ones can go negative: use ``trim``.
    trim : float, optional
        The paper's ``a``: terms fade out as their density falls from ``a`` to ``a / 2``.
    sampling : {"sobol", "antithetic", "plain"}, default "sobol"
        How shocks are drawn.
    fresh_shocks : bool, default False
        Whether each observation has its own shocks.
    interpolate : bool, optional
        Whether to simulate from only some dozens of values and interpolate, where a check puts the
        error of a term near 1e-4 or less. It needs 200 or more rows, and at most 50,000 for the
        default bandwidth, of a scalar diffusion that has no jumps and does not read ``t``; and not
        ``fresh_shocks`` or a higher ``kernel_order``. The default does so from 65,536 draws in all.
    differences : {"central", "forward"}, default "central"
        How gradients are taken. Forward differences cost half, and have about 6 correct digits.
    threads : int, optional
        The default uses all cores where that pays. Results do not depend on it.
    random_seed : int or Generator, optional
        Seeds the shocks. Without one, results are still repeatable.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> lik = npsml.NPSML(npsml.models.cir(), npsml.datasets.tbill(), dt=0.25)
    >>> round(lik({"mu": 0.04, "kappa": 0.04, "sigma": 0.067}))
    717
    """

    _value_name = "log-likelihood"
    _rowwise = True

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """Return the limited-information likelihood where the model or the options call for it."""
        if not arguments and not options:  # as in unpickling
            return super().__new__(cls)
        call = inspect.signature(cls.__init__).bind(None, *arguments, **options)
        call.apply_defaults()
        given, defaults = call.arguments, cls.__init__.__kwdefaults__ or {}
        limited = getattr(given["model"], "_latent", False) or given["lags"] is not None
        for name in _ONE_STEP_ONLY if limited else _LIMITED_ONLY:
            if given[name] != defaults[name]:
                case = "without" if limited else "with"
                raise ValueError(
                    f"{name} applies only {case} a hidden state or lags=. Leave it out."
                )
        return (
            LatentNPSML(given["model"], given["data"], given) if limited else super().__new__(cls)
        )

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        dt: Any = None,
        covariates: Any = None,
        groups: Any = None,
        lags: int | Sequence[int] | None = None,
        conditioning: Callable[[Any], Any] | None = None,
        split: bool = True,
        prewhiten: bool | None = None,
        n_sim: int | str | None = None,
        bandwidth: Any = "auto",
        undersmooth: float = 1.0,
        kernel_order: int = 2,
        trim: float | None = None,
        sampling: str = "sobol",
        fresh_shocks: bool = False,
        interpolate: bool | None = None,
        differences: str = "central",
        threads: int | None = None,
        random_seed: Seed = None,
    ) -> None:
        super().__init__(model, differences)
        self._remember(locals())
        self._data = model._read(data, dt, covariates, groups)
        self._threads = None if threads is None else whole_number("threads", threads, 1)
        automatic = isinstance(bandwidth, str) and bandwidth == "auto"
        recipe = Recipe(
            model,
            seed=seed_for("likelihood", self._options["random_seed"]),
            asked_n_sim=None if self._wants_enough_draws else n_sim,
            bandwidth=None if automatic else copy.copy(bandwidth),
            undersmooth=undersmooth,
            kernel_order=kernel_order,
            trim=trim,
            sampling=sampling,
            fresh_shocks=fresh_shocks,
        )
        self._layout = Layout(
            n_values=len(model._outcomes),
            n_columns=self._data.table.shape[1],
            lags=model._lags,
            continuous_time=model._continuous_time,
            limits=model._columns.limits,
            categorical=frozen(model._columns.kind != CONTINUOUS, np.int64),
            shared_shocks=not fresh_shocks,
        )
        rows = self._pooled_rows
        reports.require_terms(self._data, rows, model)
        self._recipe = recipe.sized(rows, find_reach(model, self._data, rows))
        if interpolate is None:
            interpolate = rows.order.size * self.n_sim >= _WORTH_INTERPOLATING
        self._skeleton: Skeleton | None = None
        self._interpolates = (
            bool(interpolate) and recipe.interpolable and rows.order.size >= LEAST_ROWS
        )
        if self._interpolates and recipe.steered:
            self._skeleton = make_skeleton(rows, self._data.usual_dt, model._columns.support[0])
        unused = not self._interpolates or (recipe.steered and self._skeleton is None)
        if self._options["interpolate"] and unused:
            warn("interpolate=True has no effect on this model and data. Leave it out.")
        self._inspected = False
        _ = self._engine  # so that a model's faults show now

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # the signature that help shows

    @property
    def n_sim(self) -> int:
        """The number of draws for each observation."""
        return self._recipe.n_sim

    def __repr__(self) -> str:
        return f"NPSML({self._model!r}, {self._pooled_rows.order.size} terms, n_sim={self.n_sim})"

    def pointwise(self, theta: Any) -> Floats:
        """Return the log density of each term, in the order of the data.

        A row has no term if it starts a series, or if it or what it depends on is missing.
        """
        return self._terms(self._read(theta))[np.sort(self._pooled_rows.order)]

    def report(self, theta: Any) -> pd.DataFrame:
        """Return a table of the terms, indexed like the data.

        Its columns are ``log_density``; ``effective_draws``, about how many draws carry it; and
        ``failed_share``, the share of draws that were not finite or not in the support. Every row
        is simulated here, whatever ``interpolate`` says.
        """
        values = self._read(theta)
        self._parameters.require_within(values)
        table = self._draw_report(values)
        return table.set_axis(self._data.frame.index[table.index])

    def _draw_report(self, theta: Floats) -> pd.DataFrame:
        rows = self._arrange(theta, self._data.table)
        out = self._engine.run(rows, theta, self._threads)
        out[:, 0] = adjust(self._adjustments, rows, theta, out)
        table = pd.DataFrame(out, columns=["log_density", "effective_draws", "failed_share"])
        return table.iloc[np.sort(rows.order)]

    @cached_property
    def _pooled_rows(self) -> Rows:
        return arrange(self._layout, np.zeros((1, 1)), self._data.table)

    def _arrange(self, theta: Floats, table: Floats) -> Rows:
        if table is self._data.table and len(theta) == 1:
            return self._pooled_rows
        return arrange(self._layout, theta, table if table is self._data.table else frozen(table))

    @cached_property
    def _engine(self) -> Engine:
        return self._recipe.engine(self._data)

    @cached_property
    def _quickest(self) -> Engine:
        """The engine for log densities alone."""
        if not self._interpolates or self._recipe.bandwidth is None:
            return self._engine
        rows, plan = self._pooled_rows, self._engine.plan
        starts = place_nodes(rows.given[rows.order, 0], self._model._columns.support[0, 0])
        nodes = Nodes(plan.dynamics, plan.draws, float(plan.smoother.fixed[0]), starts)
        return Engine(node_terms, nodes, True, self._engine.in_python)

    @cached_property
    def _adjustments(self) -> Adjustments:
        return self._model._mixture._replace(trim=float(self._recipe.trim or 0.0))

    def _with(self, recipe: Recipe) -> "NPSML":
        if recipe is self._recipe:
            return self
        other = object.__new__(NPSML)
        vars(other).update(self._settings(), _recipe=recipe, _pooled_rows=self._pooled_rows)
        return other

    def _suited_to(self, theta: Floats) -> "NPSML":
        """Return the likelihood with the default draws for rows that share parameters like this."""
        rows = self._arrange(theta, self._data.table)
        return self._with(self._recipe.sized(rows, self._recipe.reach))

    def _sketch(self) -> "NPSML":
        return self._with(self._recipe.sketch())

    def _twin(self, k: int) -> "NPSML":
        return self._with(replace(self._recipe, seed=[*self._recipe.seed, k + 1]))

    def _finer(self) -> "NPSML":
        recipe = self._recipe
        return self._with(replace(recipe, seed=[*recipe.seed, 0, 1], n_sim=4 * recipe.n_sim))

    @property
    def _well_behaved(self) -> bool:
        return self._recipe.well_behaved

    @property
    def _noisy_hessian(self) -> bool:
        return not self._recipe.precise or bool(self._rule().stairs.any())

    @property
    def _smooths(self) -> bool:  # type: ignore[override]
        return not self._recipe.steered

    @property
    def _n_likelihood_terms(self) -> int | None:
        return None if self._recipe.trim else int(self._pooled_rows.order.size)

    def _evaluator(self, theta: Floats, table: Floats, threads: int | None) -> Terms:
        rows = self._arrange(theta, table)
        skeleton = self._skeleton
        threads = threads or self._threads
        run = self._quickest.run
        if skeleton is not None and applies(skeleton, theta, rows.table):
            run = functools.partial(self._engine.run_skeleton, skeleton)
        return lambda moved: adjust(self._adjustments, rows, moved, run(rows, moved, threads))

    @cached_property
    def _compiled(self) -> Compiled:
        return self._quickest.compiled(
            self._layout, self._adjustments, self._pooled_rows, self._skeleton
        )

    def _read(self, theta: Any) -> Floats:
        values = super()._read(theta)
        if not self._inspected and (ties := self._describe_ties(values)):
            warn(ties)
        self._inspected = True
        return values

    def _describe_ties(self, theta: Floats) -> str:
        """Say so if many draws of a continuous column are equal; otherwise return ''."""
        parameters, rows = self._parameters, self._pooled_rows
        interior = ((theta > parameters.lower) & (theta < parameters.upper)).all()
        if self._recipe.steered or not interior:
            return ""
        middle, out = (rows.starts.size - 1) // 2, np.zeros((len(rows.table), 3))
        draws, weights = self._engine.kernel(
            self._engine.plan, rows, theta, middle, middle + 1, out
        )
        return reports.describe_ties(self._model._columns, draws, weights, self._data.frame)

    def _explain(self, theta: Floats) -> str:
        cause = reports.describe_impossible(self._draw_report(theta), self._data.frame)
        return " ".join(filter(None, [super()._explain(theta), cause, self._describe_ties(theta)]))

    def _cautions(self, theta: Floats) -> list[str]:
        found = []
        if self._recipe.trim:
            found.append(
                "With trim, parameters far from the data score 0 and can trap a sampler. Leave it "
                "out."
            )
        if np.isfinite(self._terms(theta)).all():
            found.append(self._describe_ties(theta))
            if self._interpolates:
                found += self._check_interpolation(theta, self._draw_report(theta))
        return [*filter(None, found)]

    def _check_interpolation(self, theta: Floats, report: pd.DataFrame) -> list[str]:
        """Compare every row with its own simulation, which the checks of each evaluation cannot."""
        direct = report["log_density"].to_numpy()
        error = (
            np.abs(self._terms(theta)[report.index] - direct) / (1 + np.abs(direct) / 10)
        ).max()
        message = f"An interpolated term is off by {error:.1g}. Pass interpolate=False."
        return [message] if error > 100 * TOLERANCE else []

    def _notes(self, theta: Floats) -> list[str]:
        report = self._draw_report(theta)
        notes = reports.describe_terms(report, self._data.frame, self._adjustments)
        if self._interpolates:
            notes += self._check_interpolation(theta, report)
        if isinstance(self._model, Diffusion) and len(theta) == 1:
            notes += reports.describe_jumps(self._model, self._pooled_rows, theta[0])
        return [*filter(None, [self._describe_ties(theta)]), *notes]

    def _facts(self) -> dict[str, Any]:
        n_rows, n_terms = len(self._data.table), self._pooled_rows.order.size
        facts = {"terms": n_terms, "rows without a term": n_rows - n_terms, "draws": self.n_sim}
        return {name: value for name, value in facts.items() if value}


NPSML.register(LatentNPSML)
