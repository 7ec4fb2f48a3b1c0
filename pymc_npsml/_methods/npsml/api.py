"""`NPSML`, as users call it."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Floats
from ..._checks import Seed, warn
from ..._criterion.core import Criterion, Options, evaluate
from ..._criterion.options import keep_options
from ..._criterion.public import PublicCriterion
from ..._models.api import Model, simulator_of
from ..._models.blackbox import BlackBoxSimulator
from ..._models.passage.simulator import PassageSimulator
from ..._models.simulator import Memory, Simulator
from ..._progress import shows_progress
from ..replication.criterion import read_for_paths
from .driven import DrivenLikelihood
from .limited_information import LimitedInformation
from .one_step import OneStepLikelihood
from .passage import PassageLikelihood

_DRAWS_ONLY = ("n_sim", "bandwidth", "undersmooth")
_ONE_STEP_ONLY = ("kernel_order", "trim", "sampling", "fresh_shocks", "interpolate")
_LIMITED_ONLY = ("conditioning", "split", "prewhiten")


class NPSML(PublicCriterion):
    """The simulated log-likelihood of a model, given its first observations.

    For a model with a hidden state, a `BlackBox` whose rows depend on each other, or with ``lags``,
    it is the limited-information likelihood: that of each row given some features of its past, from
    simulated copies of the whole data set. It has no ``report``, and ``n_sim`` and ``bandwidth``
    are then as for `SNE`.

    The likelihood of a first passage is solved for. It takes none of the options of draws.

    Parameters
    ----------
    model : Transition, Diffusion, FirstPassage, StateSpace or BlackBox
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
        For a first passage, the values of its ``covariates``: by name if the columns have those
        names, and otherwise in order.
    groups : array-like, optional
        The unit of each row in a panel. Lags never cross units.
    lags, conditioning, split, prewhiten : optional
        For the limited-information likelihood, as for `SNE`.
    n_sim : int or "auto", optional
        Draws for each observation. The default depends on the model, and grows with the number of
        rows that can share one simulation. With ``"auto"``, `fit` and the PyMC terms raise that
        until the simulation error is under a tenth of a standard error. A number also asks for a
        kernel where the default would solve for a shock.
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
        error of a term near 1e-4 or less. It needs 200 or more rows of a scalar diffusion that has
        no jumps and does not read ``t``; and not ``fresh_shocks`` or a higher ``kernel_order``. The
        default does so where it can, unless the bandwidth is fixed.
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
    716
    """

    _core: DrivenLikelihood | LimitedInformation

    @shows_progress("building the likelihood")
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
        options = keep_options(locals())
        simulator = simulator_of(model)
        core: Criterion
        if isinstance(simulator, PassageSimulator):
            names = (*_DRAWS_ONLY, *_ONE_STEP_ONLY, "lags", *_LIMITED_ONLY)
            _require_defaults(options, names, "to simulated draws, and a first passage needs none")
            core = PassageLikelihood(
                simulator, simulator.read(data, dt, covariates, groups), options
            )
        elif lags is not None or _has_unseen_past(simulator):
            _require_defaults(options, _ONE_STEP_ONLY, "to rows that can be drawn one step ahead")
            observed = read_for_paths(simulator, options, data, dt, covariates, groups)
            core = LimitedInformation(simulator, observed, options)
        else:
            _require_defaults(options, _LIMITED_ONLY, "with a hidden state or lags=")
            core = OneStepLikelihood(
                simulator, simulator.read(data, dt, covariates, groups), options
            )
        super().__init__(model, core)
        self._looked_for_ties = False

    @property
    def n_sim(self) -> int:
        """The number of draws for each observation."""
        return self._core.n_sim

    def __repr__(self) -> str:
        size = f"{self._core.term_rows.size} terms, n_sim={self.n_sim}"
        return f"{type(self).__name__}({self.model!r}, {size})"

    def pointwise(self, theta: Any) -> Floats:
        """Return the log density of each term, in the order of the data.

        A row has no term if it starts a series, or if it or what it depends on is missing.
        """
        return evaluate(self._core, self._read(theta))[self._core.term_rows]

    def report(self, theta: Any) -> pd.DataFrame:
        """Return a table of the terms, indexed like the data.

        Its columns are ``log_density``; ``effective_draws``, about how many draws carry it; and
        ``failed_share``, the share of draws that were not finite or not in the support. Every row
        is simulated here, whatever ``interpolate`` says.
        """
        core = self._core
        if not isinstance(core, DrivenLikelihood):
            raise TypeError(
                "A limited-information likelihood has no draws of each row to report on. Use "
                "pointwise for its terms."
            )
        values = self._read(theta)
        core.parameters.require_within(values)
        table = core.report(values)
        return table.set_axis(core.data.frame.index[table.index])

    def _read(self, theta: Any) -> Floats:
        """Read parameters. At the first, warn if the draws have no density."""
        values = super()._read(theta)
        if not self._looked_for_ties and isinstance(self._core, OneStepLikelihood):
            for message in self._core.describe_ties(values):
                warn(message)
            self._looked_for_ties = True
        return values


def _has_unseen_past(simulator: Simulator) -> bool:
    is_series = isinstance(simulator, BlackBoxSimulator) and simulator.is_series
    return is_series or simulator.memory is Memory.HIDDEN_STATE


def _require_defaults(options: Options, names: Sequence[str], case: str) -> None:
    defaults = inspect.unwrap(NPSML.__init__).__kwdefaults__
    for name in names:
        if not np.array_equal(options[name], defaults[name]):
            raise ValueError(f"{name} applies only {case}. Leave it out.")
