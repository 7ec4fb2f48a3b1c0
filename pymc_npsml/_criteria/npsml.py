"""Nonparametric simulated maximum likelihood (Kristensen and Shin 2012).

For each observation, simulate ``N`` draws given its past, and smooth them into a density (eq. 2)::

    p(y_t | x_t, theta) = sum_i w_i K_h(g(x_t, eps_i, theta) - y_t)

The shocks ``eps_i`` and weights ``w_i`` are the same at every ``theta``, so the sum of the log
densities is a smooth, deterministic function. This module chooses the recipe; the sums are in
``_numerics.smoothing`` and, for diffusions, ``_numerics.bridge``.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numba
import numpy as np
import pandas as pd

from .._checks import Seed, one_of, positive, seed_for, warn, whole_number, within_memory
from .._models.base import Model
from .._models.diffusion import Diffusion
from .._models.shocks import SAMPLINGS, Sampler
from .._numerics import threads as pool
from .._numerics.adjustments import adjust
from .._numerics.bridge import Bridge, bridge_terms
from .._numerics.factors import CONTINUOUS
from .._numerics.fused import bridge_loop, euler_loop
from .._numerics.jit import Floats, by_address, frozen
from .._numerics.rows import Layout, Rows, arrange
from .._numerics.smoothing import Smoothed, smoothed_terms
from . import reports
from .bandwidths import default_draws, default_sets, fixed_bandwidths, local_smoother
from .base import Compiled, Criterion, Terms

_MOST_SHOCKS = 5000  # for one draw across a gap in the data
_WORTH_A_THREAD = 100_000  # shocks in one evaluation


class _Engine(NamedTuple):
    """``kernel(plan, rows, theta, first, last, out)``, and what keeps the plan's blocks alive."""

    kernel: Callable[..., Any]
    plan: Any
    owner: Any


class NPSML(Criterion):
    """The simulated log-likelihood of a model, given its first observations.

    Parameters
    ----------
    model : Transition, Diffusion or BlackBox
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
    n_sim : int, optional
        Draws for each observation. The default depends on the model, and grows with the number of
        rows that can share one simulation.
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

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        dt: Any = None,
        covariates: Any = None,
        groups: Any = None,
        n_sim: int | None = None,
        bandwidth: Any = "auto",
        undersmooth: float = 1.0,
        kernel_order: int = 2,
        trim: float | None = None,
        sampling: str = "sobol",
        fresh_shocks: bool = False,
        differences: str = "central",
        threads: int | None = None,
        random_seed: Seed = None,
    ) -> None:
        super().__init__(model, differences)
        self._data = model._read(data, dt, covariates, groups)
        self._seed, self._sampling = (
            seed_for("likelihood", random_seed),
            one_of("sampling", sampling, SAMPLINGS),
        )
        self._threads = None if threads is None else whole_number("threads", threads, 1)
        self._undersmooth, self._order = positive("undersmooth", undersmooth), kernel_order
        self._adjustments = model._mixture._replace(
            trim=0.0 if trim is None else positive("trim", trim)
        )
        self._bandwidth = (
            None if isinstance(bandwidth, str) and bandwidth == "auto" else copy.copy(bandwidth)
        )
        if kernel_order not in (2, 4, 6) or (kernel_order > 2 and self._bandwidth is None):
            raise ValueError(
                f"kernel_order={kernel_order!r} cannot be used. It is 2, 4 or 6, and above 2 it "
                "needs a fixed bandwidth: the default one removes the bias in another way."
            )
        self._steered = isinstance(model, Diffusion) and model._regular and self._bandwidth is None
        columns = model._columns
        categorical = frozen(columns.kind != CONTINUOUS, np.int64)
        self._layout = Layout(
            categorical.size,
            self._data.table.shape[1],
            model._lags,
            model._continuous_time,
            columns.limits,
            categorical,
            not fresh_shocks,
        )
        reports.require_terms(self._data, self._pooled_rows, model)
        self._inspected, self._reach = False, self._find_reach()
        self._asked_n_sim = None if n_sim is None else whole_number("n_sim", n_sim, 2)
        self._choose_draws(self._pooled_rows)

    @property
    def n_sim(self) -> int:
        """The number of draws for each observation."""
        return self._n_sim

    def __repr__(self) -> str:
        return f"NPSML({self._model!r}, {self._pooled_rows.order.size} terms, n_sim={self._n_sim})"

    def pointwise(self, theta: Any) -> Floats:
        """Return the log density of each term, in the order of the data.

        A row has no term if it starts a series, or if it or what it depends on is missing.
        """
        return self._terms(self._read(theta))[np.sort(self._pooled_rows.order)]

    def report(self, theta: Any) -> pd.DataFrame:
        """Return a table of the terms, indexed like the data.

        Its columns are ``log_density``; ``effective_draws``, about how many draws carry it; and
        ``failed_share``, the share of draws that were not finite or not in the support.
        """
        values = self._read(theta)
        self._parameters.require_within(values)
        table = self._report(values)
        return table.set_axis(self._data.frame.index[table.index])

    def _report(self, theta: Floats) -> pd.DataFrame:
        rows = self._arrange(theta, self._data.table)
        out = self._run(rows, theta, None)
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

    def _choose_draws(self, rows: Rows) -> None:
        """Settle the draws for rows that share simulations in this way, and make the shocks."""
        model, n_simulations = self._model, rows.starts.size - 1
        if self._steered:
            default = max(
                64 if self._sampling == "sobol" else 512, 256 * math.ceil(model._max_count / 6)
            )
        else:
            default = default_draws(model, self._sampling, rows.order.size, n_simulations)
        self._n_sim = self._asked_n_sim or default
        self._n_sets = 1 if self._layout.shared_shocks else len(rows.table)
        if self._layout.shared_shocks and self._bandwidth is None and not model._continuous_time:
            self._n_sets = default_sets(model, self._n_sim, n_simulations)
        per_draw = (model._n_shocks or 0) * self._reach * (self._n_sets + 4)
        floats = self._n_sim * (per_draw + 3 * int(model._columns.offset[-1]) + 10)
        remedy = "Use fewer draws" + ("." if self._layout.shared_shocks else ", or shared shocks.")
        within_memory(f"n_sim={self._n_sim:,}", floats, remedy)
        vars(self).pop("_engine", None)
        _ = self._engine  # so that a model's faults show now

    def _sketch(self) -> "NPSML":
        if self._adjustments.trim:  # far from the data every term is trimmed to 0, a false maximum
            return self._but(_adjustments=self._adjustments._replace(trim=0.0), _order=2)
        n = min(
            max(self._n_sim // 8, max(32, 5 * self._model._max_count) if self._steered else 256),
            8192,
        )
        return self._but(_n_sim=n) if 2 * n <= self._n_sim and self._bandwidth is None else self

    def _twin(self) -> "NPSML | None":
        even = (self._steered and not self._model._max_count) or (
            self._model._n_shocks == 1 and not self._rule().stairs.any()
        )
        if even and self._sampling == "sobol" and self._asked_n_sim is None:
            return None
        return self._but(_seed=[*self._seed, 1])

    def _but(self, **changes: Any) -> "NPSML":
        other = object.__new__(NPSML)
        vars(other).update(self._settings(), **changes)
        return other

    def _find_reach(self) -> int:
        """Return how many usual steps a diffusion's shocks must last."""
        if not self._layout.continuous_time:
            return 1
        spans = self._pooled_rows.given[:, -1] / self._data.usual_dt
        most = max(_MOST_SHOCKS // (self._model._n_shocks or 1), 1)
        if spans.max() > 2 * most:
            warn(
                f"The step into {self._data.frame.row(int(spans.argmax()))} is {spans.max():.0f} "
                f"times the usual one, but gets only {most} times the substeps, which may be too "
                "coarse. Split the series there with groups=."
            )
        return int(np.clip(spans.max() + 0.5, 1, most))

    @cached_property
    def _engine(self) -> _Engine:
        model, n = self._model, self._n_sim
        sampler = Sampler(self._sampling, np.random.default_rng(self._seed))
        dynamics = model._dynamics(
            self._data.usual_dt, bridge_loop if self._steered else euler_loop
        )
        if isinstance(model, Diffusion) and self._steered:
            draws = model._draws(sampler, n, self._n_sets, self._reach, steered=True)
            return _Engine(bridge_terms, Bridge(dynamics, draws), None)
        columns, smoother = (
            model._columns,
            local_smoother(model, n, self._sampling, self._undersmooth),
        )
        if self._bandwidth is not None:
            widths = self._undersmooth * fixed_bandwidths(self._bandwidth, model, self._data, n)
            smoother = smoother._replace(fixed=frozen(widths), order=int(self._order))
            # The paper's kernel works on the data's own scale, bounded or not.
            columns = columns._replace(support=frozen([(-np.inf, np.inf)] * widths.size))
        step, owner = model._step(self._data.n_covariates, self._seed)
        draws = model._draws(sampler, n, self._n_sets, self._reach)
        plan = Smoothed(step, model._weighted, dynamics, draws, columns, smoother)
        return _Engine(smoothed_terms, plan, owner)

    def _run(self, rows: Rows, theta: Floats, threads: int | None) -> Floats:
        kernel, plan, _ = self._engine
        n = rows.order.size if self._steered else rows.starts.size - 1
        if (
            plan.dynamics.coefficients.handle
            or plan.dynamics.jump_size.handle
            or (not self._steered and plan.step.handle)
        ):
            threads = 1  # Python code holds the GIL, and may not be safe in threads
        worthwhile = 1 + n * (plan.draws.shocks[0].size + 2 * self._n_sim) // _WORTH_A_THREAD
        threads = threads or self._threads or min(numba.config.NUMBA_NUM_THREADS, worthwhile)
        out = np.zeros((len(rows.table), 3))
        pool.split(lambda first, last: kernel(plan, rows, theta, first, last, out), n, threads)
        return out

    def _evaluator(self, theta: Floats, table: Floats, threads: int | None) -> Terms:
        rows = self._arrange(theta, table)
        return lambda moved: adjust(self._adjustments, rows, moved, self._run(rows, moved, threads))

    @cached_property
    def _compiled(self) -> Compiled:
        layout, adjustments, steered, (kernel, plan, _) = (
            self._layout,
            self._adjustments,
            self._steered,
            self._engine,
        )
        example, rows = np.zeros((1, 1)), self._pooled_rows
        arrange_rows = by_address(arrange, layout, example, rows.table)
        run = by_address(kernel, plan, rows, example, 0, 0, example)
        finish = by_address(adjust, adjustments, rows, example, example)

        def evaluate(rows: Rows, theta: Floats) -> Any:
            out = np.zeros((len(rows.table), 3))
            run((plan, rows, theta, 0, rows.order.size if steered else rows.starts.size - 1, out))
            return finish((adjustments, rows, theta, out))

        return Compiled(
            numba.njit(lambda theta, table: arrange_rows((layout, theta, table))),
            numba.njit(evaluate),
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
        if self._steered or not ((theta > parameters.lower) & (theta < parameters.upper)).all():
            return ""
        middle, out = (rows.starts.size - 1) // 2, np.zeros((len(rows.table), 3))
        draws, weights = smoothed_terms(self._engine.plan, rows, theta, middle, middle + 1, out)
        return reports.describe_ties(self._model._columns, draws, weights, self._data.frame)

    def _explain(self, theta: Floats) -> str:
        cause = reports.describe_impossible(self._report(theta), self._data.frame)
        return " ".join(filter(None, [super()._explain(theta), cause, self._describe_ties(theta)]))

    def _notes(self, theta: Floats) -> list[str]:
        notes = reports.describe_terms(self._report(theta), self._data.frame, self._adjustments)
        if isinstance(self._model, Diffusion):
            notes += reports.describe_jumps(self._model, self._pooled_rows, theta[0])
        return [*filter(None, [self._describe_ties(theta)]), *notes]

    def _facts(self) -> dict[str, Any]:
        n_rows, n_terms = len(self._data.table), self._pooled_rows.order.size
        facts = {"terms": n_terms, "rows without a term": n_rows - n_terms, "draws": self._n_sim}
        return {name: value for name, value in facts.items() if value}
