"""`SNE`, as users call it."""

from collections.abc import Callable, Sequence
from typing import Any

from ..._checks import Seed, one_of
from ..._criterion.options import keep_options
from ..._models.api import Model, simulator_of
from ..._progress import shows_progress
from ..replication.api import PublicPathCriterion
from ..replication.criterion import read_for_paths
from .criterion import DensityMatch


class SNE(PublicPathCriterion):
    """The distance between the densities of the data and of simulations, negated.

    Parameters
    ----------
    model : StateSpace, Transition, Diffusion or BlackBox
        The simulator.
    data, dt, covariates, groups
        As for `NPSML`.
    kind : {"conditional", "joint"}, default "conditional"
        Which densities to match.
    lags : int or sequence of int, optional
        How many lags, or which, to condition on. The default is the model's own. For a hidden state
        or a black box it is moving averages of the past's level and volatility.
    conditioning : callable, optional
        ``conditioning(x)`` returns a tuple of features to use in place of ``x``, which holds the
        lags, newest first, then the covariates. Each ``x[k]`` is an array, so use NumPy.
    split : bool, default True
        Whether each column is matched with one feature at a time (eq. 13), in two dimensions.
        Otherwise one kernel takes them all, and above two dimensions costs rows times draws.
    weights : {"efficient", "density", "uniform"}, default "efficient"
        The function ``w``: eq. 27 or, for a joint density, its reciprocal; the data's joint
        density; or a constant.
    trim_share : float, default 0.02
        The share of the data, where its density is lowest, at which the weights fade out.
    pooled : bool, default True
        Whether the copies make one conditional density. False is the paper's eq. 11, the mean of
        each copy's own, trimmed wherever one copy is sparse. It needs a start near the truth.
    n_sim : int or "auto", optional
        The number of simulated copies of the data. The default gives about 32,000 rows in all, and
        ``"auto"`` is as for `NPSML`.
    bandwidth : "auto", "amse", "silverman", "scott", float or sequence, default "auto"
        ``"auto"`` is a wide rule of thumb, with the far tails drawn in. ``"amse"`` is the paper's
        rule. Numbers are in the variables' own units, or in standard deviations with ``prewhiten``.
    prewhiten : bool, optional
        Whether the variables are made uncorrelated first. The default does so for ``"auto"``.
    undersmooth, differences, random_seed
        As for `NPSML`.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> model = npsml.models.stochastic_volatility()
    >>> truth = {"phi": 0.95, "sigma_b": 0.025, "sigma_e": 0.26}
    >>> sne = npsml.SNE(model, model.simulate(truth, 1000))
    >>> sne(truth) > sne(truth | {"phi": 0.5})
    True
    """

    @shows_progress("building SNE")
    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        kind: str = "conditional",
        dt: Any = None,
        covariates: Any = None,
        groups: Any = None,
        lags: int | Sequence[int] | None = None,
        conditioning: Callable[[Any], Any] | None = None,
        split: bool = True,
        weights: str = "efficient",
        trim_share: float = 0.02,
        pooled: bool = True,
        n_sim: int | str | None = None,
        bandwidth: Any = "auto",
        prewhiten: bool | None = None,
        undersmooth: float = 1.0,
        differences: str = "central",
        random_seed: Seed = None,
    ) -> None:
        options = keep_options(locals())
        simulator = simulator_of(model)
        one_of("kind", kind, ("conditional", "joint"))
        one_of("weights", weights, ("efficient", "density", "uniform"))
        if not 0 < trim_share < 0.5:
            raise ValueError(
                f"trim_share is a share of the data above 0 and under 0.5, not {trim_share}."
            )
        observed = read_for_paths(simulator, options, data, dt, covariates, groups)
        super().__init__(model, DensityMatch(simulator, observed, options))
