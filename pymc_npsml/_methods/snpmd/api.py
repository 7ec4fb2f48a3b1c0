"""`SNPMD`, as users call it."""

from collections.abc import Callable
from typing import Any

from ..._checks import Seed
from ..._criterion.options import keep_options
from ..._criterion.public import PublicCriterion
from ..._models.api import Model, simulator_of
from ..._progress import shows_progress
from ..._running.storage import Location
from ..surrogate.api import Surrogate
from ..surrogate.criterion import SurfaceCriterion
from .criterion import DEFAULT_PATHS, DistanceSurface, resolve_block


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

    _core: SurfaceCriterion

    @shows_progress("building SNPMD")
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
        n_sim: int | str = DEFAULT_PATHS,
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
        options = keep_options(locals())
        simulator = simulator_of(model)
        ordered = resolve_block(simulator, options) != 1
        observed = simulator.read(data, dt, covariates, groups, ordered=ordered)
        # It has a surrogate's methods, but makes its own surface and not one of a criterion.
        PublicCriterion.__init__(self, model, DistanceSurface(simulator, observed, options))

    @property
    def n_sim(self) -> int:
        """The number of simulated copies of the data at each point."""
        return self._core.surface.traits.copies or 0
