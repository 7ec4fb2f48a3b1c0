"""`Surrogate`, as users call it."""

from typing import Any

import pandas as pd

from ..._checks import Seed
from ..._criterion.inspection import unadapted
from ..._criterion.options import keep_options, wants_enough_draws
from ..._criterion.protocols import Emulator
from ..._criterion.public import PublicCriterion, core_of
from ..._running.generations import is_first_release, release_of
from ..._running.storage import Location
from .criterion import SurfaceCriterion
from .of_criterion import CriterionSurface


class Surrogate(PublicCriterion):
    """A smooth, fast stand-in for a slow or noisy criterion, within a box.

    It is minus infinity outside the box, and takes microseconds within it.

    Parameters
    ----------
    criterion : NPSML, SNE or SNM
        What to evaluate at each point of the design.
    bounds : mapping or DataFrame
        Each parameter's ``(lower, upper)``; finite bounds of the model need not be repeated. The
        box should hold the posterior and not much more, as a fit's ``conf_int(1e-7)`` does.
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

    _core: SurfaceCriterion

    def __init__(
        self,
        criterion: PublicCriterion,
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
        options = keep_options(locals())
        if not isinstance(criterion, PublicCriterion):
            raise TypeError(f"Surrogate takes a criterion, such as NPSML(...), not {criterion!r}.")
        source = core_of(criterion)
        if isinstance(source, Emulator):
            raise TypeError(f"{source.description.name} is a surrogate already. Use it as it is.")
        if wants_enough_draws(source.options):
            raise ValueError('n_sim="auto" is settled by a fit. Pass fit(criterion).criterion.')
        with release_of(checkpoint):
            source = unadapted(source) if is_first_release() else source
        options["criterion"] = source
        super().__init__(criterion.model, CriterionSurface(source.simulator, source.data, options))

    @property
    def design(self) -> pd.DataFrame:
        """The points, with their ``raw value``, ``fitted value`` and ``error text``."""
        return self._core.design_table()

    @property
    def degree(self) -> int:
        """The degree of the sieve; of the one around the optimum, if the design was refined."""
        return self._core.surface.degree

    def __repr__(self) -> str:
        n = len(self._core.surface.points)
        return f"{type(self).__name__}({self.model!r}, {n} points, degree={self.degree})"

    def save(self, path: Location) -> None:
        """Write the surrogate to a file that `load` opens. It holds no code and no data."""
        self._core.save(path)
