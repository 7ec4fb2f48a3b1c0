"""Models in discrete time: ``y = step(theta, x, eps)``, Kristensen and Shin's eq. 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import MAX_COLUMNS, whole_number
from .._numerics import factors
from .._numerics.blocks import Block
from .._numerics.euler import Draws
from .._numerics.jit import Floats
from .._numerics.paths import Stepper, run_transition
from .._numerics.replicates import run_lags
from .._numerics.rows import N_BOOKKEEPING
from . import trials
from .applier import Applier
from .base import Initial, Model, Replicator, check_copies
from .compiler import Argument
from .outcomes import Continuous, Outcome, Outliers, describe_columns, draw_outliers, read_outcomes
from .parameters import Bounds
from .shocks import Sampler, bundle, draw_shocks, read_kinds, transform
from .snapshot import snapshot
from .trials import Function, ModelError

_CANDIDATES = 4096


class Transition(Model):
    """A model that can be simulated one step ahead of the data.

    Parameters
    ----------
    step : callable
        ``step(theta, x, eps)`` returns one draw: a number, or a tuple for a vector observation.
        ``theta`` is a named tuple. ``x`` holds the lags, newest first, then the covariates. ``eps``
        holds the shocks, which must be the only source of randomness. The function is compiled with
        numba where possible, and the values of its globals are fixed when the model is built.
    params : mapping
        Each parameter's ``(lower, upper)`` bounds, with None for no bound.
    shocks : int or sequence of str, default 1
        The number of standard normal shocks, or each shock's kind: ``"normal"``, ``"uniform"``
        (on 0 to 1) or Student's t with given degrees of freedom, as in ``"t(4)"``.
    lags : int, default 1
        The number of past observations in ``x``; 0 for independent observations.
    outcomes : outcome or sequence of them, optional
        For each column of the data, `Continuous` (the default), `Discrete`, `Threshold`, `Choice`
        or `Probabilities`.
    weighted : bool, default False
        Whether ``step`` returns an importance weight, with mean one, after its draw.
    outliers : Outliers, optional
        A share of observations that are noise.
    initial : float, sequence or callable, optional
        Where `simulate` starts, or a function of ``theta`` that returns it.

    Examples
    --------
    >>> def step(theta, x, eps):
    ...     return theta.rho * x[0] + theta.sigma * eps[0]
    >>> ar1 = Transition(step, params={"rho": (-1, 1), "sigma": (0, None)})
    >>> ar1.simulate({"rho": 0.5, "sigma": 1.0}, 100, random_seed=1).shape
    (100,)
    """

    def __init__(
        self,
        step: Function,
        params: Bounds,
        shocks: int | Sequence[str] = 1,
        lags: int = 1,
        *,
        outcomes: Outcome | Sequence[Outcome] | None = None,
        weighted: bool = False,
        outliers: Outliers | None = None,
        initial: Initial = None,
    ) -> None:
        super().__init__(params)
        self._kinds, self._lags = read_kinds(shocks), whole_number("lags", lags, 0, MAX_COLUMNS)
        self._weighted, self._initial = bool(weighted), snapshot(initial)
        self._function = snapshot(
            trials.adopt("step", step, ("theta", "x", "eps"), self._parameters)
        )
        self._appliers: dict[tuple[int, bool], Applier] = {}
        declared = None if outcomes is None else read_outcomes(outcomes)
        self._outcomes = declared or (Continuous(),)
        self._least_x, self._n_results = self._explore()
        n_values = self._n_results - self._weighted
        self._observe(declared or [Continuous()] * max(n_values, 1), outliers)
        if n_values != self._columns.offset[-1]:
            raise ValueError(
                f"step returns {self._n_results} value(s), but {self._columns.offset[-1]} are "
                f"needed for {', '.join(map(repr, self._outcomes))}"
                + (", and then a weight." if self._weighted else ".")
            )

    def _trials(self, n_x: int) -> tuple[Floats, Floats]:
        """Return trial values of x and eps. Lagged categories are 0, as they may be indices."""
        columns = describe_columns(self._outcomes)
        x = trials.trial_points(np.zeros(n_x), np.ones(n_x))
        for k in range(min(n_x, self._lags * columns.kind.size)):
            c = k % columns.kind.size
            if columns.kind[c] != factors.CONTINUOUS:
                x[:, k] = 0.0
            elif np.isfinite(columns.support[c]).any():
                x[:, k] = trials.trial_points(*columns.support[c])[:, 0]
        normals = 1.5 * np.random.default_rng(0).standard_normal(
            (self._kinds.size, trials.N_TRIALS)
        )
        return x, transform(normals, self._kinds).T.copy()

    def _try(self, n_x: int) -> int:
        """Return the number of values that ``step`` returns for an x of this length."""
        cases = [(x, trials.as_shocks(eps)) for x, eps in zip(*self._trials(n_x), strict=True)]
        results = trials.try_out("step", self._function, self._parameters, cases)
        if getattr(results[0], "ndim", 0) > 1:
            raise ModelError("step must return one draw, a number or a flat tuple, not a matrix.")
        return len(trials.leaves(results[0]))

    def _explore(self) -> tuple[int, int]:
        """Find the shortest x that ``step`` accepts, since covariates come only with the data."""
        failure = None
        for n_x in range(self._lags, self._lags + MAX_COLUMNS):
            try:
                return n_x, self._try(n_x)
            except ModelError:
                raise
            except (IndexError, ValueError) as error:
                failure = failure or error
                if n_x > self._lags + 50 and not isinstance(error, IndexError):
                    break
        raise ValueError(
            f"step fails for an x of any length, with {self._kinds.size} shock(s): {failure}"
        ) from failure

    def _n_x(self, n_covariates: int) -> int:
        return self._lags * len(self._outcomes) + n_covariates

    def _check_covariates(self, n_covariates: int) -> None:
        n_x = self._n_x(n_covariates)
        try:
            fits = n_x == self._least_x or self._try(n_x) == self._n_results
        except (IndexError, ValueError):
            fits = False
        if not fits:
            raise ValueError(
                f"step needs {self._least_x} value(s) in x, but gets {n_x}: {n_x - n_covariates} "
                f"lagged and {n_covariates} covariate(s). Change lags= or covariates=."
            )

    def _applier(self, n_covariates: int, shared: bool) -> Applier:
        """Return ``step`` for draws that have one ``x`` if it is ``shared``, or each their own."""
        n_x = self._n_x(n_covariates)
        if (n_x, shared) not in self._appliers:
            x, eps = self._trials(n_x)
            self._appliers[n_x, shared] = Applier(
                {"step": self._function},
                self._parameters,
                (Argument(shared, 0, n_x), Argument(False, 0 if shared else n_x, self._kinds.size)),
                self._n_results,
                (x, eps if shared else np.hstack([x, eps])),
            )
        return self._appliers[n_x, shared]

    def _step(self, n_covariates: int, seed: Any = None) -> tuple[Block, Applier]:
        applier = self._applier(n_covariates, shared=True)
        return applier.block, applier

    def _replicator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Replicator:
        columns, d = self._columns, len(self._outcomes)
        plain = (columns.kind == factors.CONTINUOUS).all() and np.isinf(columns.limits).all()
        if self._weighted or len(self._mixture.ranges) or not plain:
            return super()._replicator(table, usual_dt, n, rng)
        check_copies(n, len(table) * self._kinds.size + table.size)
        shocks = draw_shocks(self._kinds, len(table), n, rng)
        applier = self._applier(table.shape[1] - d - N_BOOKKEEPING, shared=False)

        def simulate(theta: Floats) -> Floats:
            out = np.empty((d, len(table), n))
            run_lags(applier.block, self._lags, theta[0], table, shocks, out)
            return out

        return simulate

    @property
    def _n_shocks(self) -> int:
        return self._kinds.size

    def _draws(self, sampler: Sampler, n: int, n_sets: int, reach: int) -> Draws:
        k = self._kinds.size
        sets = (sampler.normals(k, n, widened=k) for _ in range(n_sets))
        return bundle([(transform(z, self._kinds), weights) for z, weights in sets])

    def _fill(
        self, theta: Floats, past: Floats, table: Floats, usual_dt: float, rng: np.random.Generator
    ) -> None:
        block, _ = self._step(table.shape[1] - len(self._outcomes) - N_BOOKKEEPING)
        candidates = _CANDIDATES if self._weighted else 1
        stepper = Stepper(block, self._lags, self._kinds, candidates, self._columns)
        outliers = draw_outliers(self._mixture, theta, len(table), rng)
        run_transition(stepper, theta, past, outliers, rng, table)
