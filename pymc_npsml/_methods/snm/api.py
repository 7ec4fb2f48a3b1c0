"""`SNM`, as users call it."""

from collections.abc import Callable, Sequence
from typing import Any

from ..._checks import Seed, one_of, positive, whole_number
from ..._criterion.core import Options
from ..._criterion.options import keep_options
from ..._models.api import Model, simulator_of
from ..._models.simulator import Memory
from ..._progress import shows_progress
from ..replication.api import PublicPathCriterion
from ..replication.criterion import read_for_paths
from .conditions import FAMILIES, KINDS
from .criterion import SimulatedMoments

_HIGHEST_DEGREE = 10  # of a polynomial; higher ones are mostly noise from the tails


class SNM(PublicPathCriterion):
    """The distance of simulated conditional moments from zero, negated.

    Parameters
    ----------
    model : StateSpace, Transition, Diffusion or BlackBox
        The simulator.
    data, dt, covariates, groups
        As for `NPSML`.
    tests : {"hermite", "characteristic"} or callable, default "hermite"
        The functions whose conditional means are matched: a family, of the standardised
        innovations, or ``tests(theta, y, x)``, which returns a tuple. ``y`` is the observation,
        ``x`` is as for ``conditioning``, and both hold arrays.
    degree : int, optional
        The family's degree, or its number of frequencies. The default is 2, but second-degree
        polynomials get no weight if they add next to no information.
    lags, conditioning, split
        As for `SNE`, but a kernel takes two features at a time.
    instruments : int or callable, default 1
        The degree of Hermite polynomials of the features, with a constant; or ``instruments(x)``,
        which returns a tuple from all the features, and puts them all in one kernel.
    optimal_instruments : bool, default False
        Whether to keep only the best combination of the instruments for each parameter (2.3.2).
    weights : {"simulated", "hac", "identity"}, default "simulated"
        The inverse of the conditions' variance over simulated data sets (eq. 2.17) or in the data,
        or none.
    pilot : mapping, optional
        The parameters at which the weights are computed. By default a first step estimates them,
        when the criterion is first used.
    kind : {"stationary", "nonstationary", "unbiased"}, default "stationary"
        The estimator of section 2, 4.1 or 4.2. The second uses only draws of a row's own date.
    trim : float, optional
        Rows fade out as the simulated density of their features falls from this to half of it.
    n_sim, bandwidth, prewhiten
        As for `SNE`. The rules of thumb count the simulated rows, and ``"amse"`` is not one.
    undersmooth, differences, random_seed
        As for `NPSML`.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> model = npsml.models.stochastic_volatility()
    >>> y = model.simulate({"phi": 0.95, "sigma_b": 0.025, "sigma_e": 0.26}, 1000)
    >>> npsml.fit(npsml.SNM(model, y)).converged
    True
    """

    @shows_progress("building SNM")
    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        dt: Any = None,
        covariates: Any = None,
        groups: Any = None,
        tests: str | Callable[..., Any] = "hermite",
        degree: int | None = None,
        lags: int | Sequence[int] | None = None,
        conditioning: Callable[[Any], Any] | None = None,
        split: bool = True,
        instruments: int | Callable[[Any], Any] = 1,
        optimal_instruments: bool = False,
        weights: str = "simulated",
        pilot: Any = None,
        kind: str = "stationary",
        trim: float | None = None,
        n_sim: int | str | None = None,
        bandwidth: Any = "auto",
        prewhiten: bool | None = None,
        undersmooth: float = 1.0,
        differences: str = "central",
        random_seed: Seed = None,
    ) -> None:
        options = keep_options(locals())
        simulator = simulator_of(model)
        _check_choices(options)
        # Checkpoints hold digests of the options as they are after these changes.
        if callable(instruments):
            options["split"] = False
        else:
            options["instruments"] = whole_number("instruments", instruments, 1, _HIGHEST_DEGREE)
        reads_x = callable(tests) or callable(instruments)
        if reads_x and lags is None and simulator.memory is not Memory.LAGS:
            options["lags"] = 1
        if trim is not None:
            options["trim"] = positive("trim", trim)
        observed = read_for_paths(simulator, options, data, dt, covariates, groups)
        super().__init__(model, SimulatedMoments(simulator, observed, options))


def _check_choices(options: Options) -> None:
    one_of("kind", options["kind"], KINDS)
    one_of("weights", options["weights"], ("simulated", "hac", "identity"))
    if options["degree"] is not None:
        whole_number("degree", options["degree"], 1, _HIGHEST_DEGREE)
    if not callable(options["tests"]):
        one_of("tests", options["tests"], FAMILIES)
    if isinstance(options["bandwidth"], str):
        one_of("bandwidth", options["bandwidth"], ("auto", "silverman", "scott"))
    if options["optimal_instruments"] and options["weights"] == "identity":
        raise ValueError("Optimal instruments come with their own weights. Leave weights out.")
    if options["trim"] is not None and options["kind"] == "unbiased":
        raise ValueError("The unbiased variant has no denominator to trim. Leave trim out.")
