"""`ParticleFilter`, as users call it."""

from typing import Any

import pandas as pd

from ..._arrays import Floats
from ..._checks import Seed
from ..._criterion.core import evaluate
from ..._criterion.options import keep_options
from ..._criterion.public import PublicCriterion
from ..._models.api import Model, simulator_of
from ..._models.simulator import Memory
from ..._progress import shows_progress
from .criterion import FilterLikelihood

_OTHER_METHODS = {
    Memory.LAGS: "has no hidden state, so NPSML gives its full likelihood",
    Memory.UNKNOWN: (
        "makes a whole data set at once, and a filter must step its state. Write it as a "
        "StateSpace, or use SNE, SNM or NPSML with lags="
    ),
}


class ParticleFilter(PublicCriterion):
    """The full log-likelihood of a model with a hidden state.

    It is smooth in the parameters. If the state is discrete it is not, and `fit` smooths it.
    The model needs no measurement density: the filter solves for the shock that gives each value.

    Parameters
    ----------
    model : StateSpace, or what `Diffusion.observed_as` returns
        The simulator.
    data, dt, covariates, groups
        As for `NPSML`. Each unit of a panel has its own state. Whole rows or single values may be
        missing.
    n_sim : int or "auto", optional
        The number of particles. The default is 512 where they can be guided toward each row, or
        2,048 if the state can reach a bound; otherwise 4,096; and twice as many with jumps. Fewer
        than 16 are raised to that. With ``"auto"``, `fit` and the PyMC terms raise it until the
        simulation error is under a tenth of a standard error. A bootstrap filter's fit chooses its
        own number, unless one is given.
    random_seed : int or Generator, optional
        Seeds the particles. Without one, results are still repeatable.
    method : {"auto", "grid", "particles", "bootstrap"}, default "auto"
        A grid is all but exact, and serves a scalar state whose moves are normal. Smooth particles
        serve any continuous state. The bootstrap filter is rough in the parameters, but unbiased
        for the likelihood, and serves discrete states. ``"auto"`` takes the first that can serve.
    kernel : bool, default False
        Whether to smooth the simulated values with a kernel even where a shock could be solved for,
        and to count the draws that equal a `Discrete` value.
    differences, threads
        As for `NPSML`. Threads share out the units of a panel, and a bootstrap filter's runs.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> model = npsml.models.stochastic_volatility()
    >>> truth = {"phi": 0.95, "sigma_b": 1.0, "sigma_e": 0.25}
    >>> lik = npsml.ParticleFilter(model, model.simulate(truth, 500, random_seed=1))
    >>> lik(truth) > lik({**truth, "phi": 0.5})
    True
    """

    _core: FilterLikelihood

    @shows_progress("building the filter")
    def __init__(
        self,
        model: Model,
        data: Any,
        dt: Any = None,
        covariates: Any = None,
        groups: Any = None,
        n_sim: int | str | None = None,
        random_seed: Seed = None,
        *,
        method: str = "auto",
        kernel: bool = False,
        differences: str = "central",
        threads: int | None = None,
    ) -> None:
        options = keep_options(locals())
        simulator = simulator_of(model)
        if simulator.memory in _OTHER_METHODS:
            raise TypeError(f"A {simulator.name} {_OTHER_METHODS[simulator.memory]}.")
        observed = simulator.read(data, dt, covariates, groups)
        super().__init__(model, FilterLikelihood(simulator, observed, options))

    @property
    def n_sim(self) -> int:
        """The number of particles. A grid needs them only where it cannot resolve the state."""
        return self._core.n_sim

    @property
    def method(self) -> str:
        """Which of ``"grid"``, ``"particles"`` and ``"bootstrap"`` is in use."""
        return self._core.settings.method

    def __repr__(self) -> str:
        size = f"{self._core.term_rows.size} terms, method={self.method!r}, n_sim={self.n_sim}"
        return f"{type(self).__name__}({self.model!r}, {size})"

    def pointwise(self, theta: Any) -> Floats:
        """Return the log density of each row given the rows before it, in the order of the data.

        A row has no term if it is missing, or if it is taken as given to start a series.
        """
        return evaluate(self._core, self._read(theta))[self._core.term_rows]

    def report(self, theta: Any) -> pd.DataFrame:
        """Return a table of the terms, indexed like the data.

        Its columns are ``log_density``; ``effective_draws``, the effective sample size in particles
        or nodes; ``failed_share``, the share of particles that were not finite; and ``grid_share``,
        which is 1 where a grid gave the term and 0 where particles did.
        """
        values = self._read(theta)
        self._core.parameters.require_within(values)
        table = self._core.report(values)
        return table.set_axis(self._core.data.frame.index[table.index])
