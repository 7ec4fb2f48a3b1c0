"""`fit`, as users call it."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._checks import MAX_TASKS, Seed, one_of, positive, warn, whole_number
from .._criterion.core import value_at
from .._criterion.public import PublicCriterion, core_of
from .._optimize.global_search import SEARCHES
from .._progress import shows_progress
from .._running.storage import Location
from .._running.watch import OutOfTime, Watch, watching
from .estimate import About, Quadratic
from .fitter import Fitter
from .request import Request, request_covariance
from .result import Fit
from .rough import Tasks


@shows_progress("fitting")
def fit(
    criterion: PublicCriterion,
    start: Any = None,
    *,
    fixed: Any = None,
    method: str = "local",
    n_starts: int = 10,
    cov: str | None = None,
    hac_lags: int | None = None,
    clusters: Any = None,
    n_shock_sets: int | None = None,
    max_time: float | None = None,
    n_jobs: int | None = None,
    checkpoint: Location | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Fit:
    """Maximise a criterion within its parameters' bounds.

    The result counts as converged only if, in the parameters that are identified and not at a
    bound, the Hessian is negative definite and a Newton step would move the estimates by less than
    0.01 standard errors (0.5 if the criterion is a staircase).

    Draws and substeps that were left to the package are raised until they move no estimate by a
    quarter of a standard error, and the log-likelihood by no more than 0.5. The result's
    ``criterion`` has the final settings.

    A bootstrap filter, as for a state of whole numbers, is noise around the likelihood. It is run
    over a design, and a smooth surface through its values is maximised.

    Parameters
    ----------
    criterion : NPSML, ParticleFilter, SNE, SNM, SNPMD or Surrogate
        What to maximise.
    start : mapping, optional
        Start values for some or all parameters. The others are found by a search over many orders
        of magnitude. A surrogate needs none: its global optimum is taken.
    fixed : mapping, optional
        Parameters to hold at these values.
    method : {"local", "nelder-mead", "multistart", "annealing", "evolution"}, default "local"
        A search by gradients, or one without. The last three then look for a higher maximum: from
        ``n_starts`` further starts, or by scipy's dual annealing or differential evolution.
    n_starts : int, default 10
        The number of starts for ``"multistart"``.
    cov : {"hessian", "outer product", "sandwich", "hac", "cluster", "simulated", "bootstrap"}
        How the covariance is estimated. The default suits the criterion, and one that would be
        wrong for it is refused.
    hac_lags : int, optional
        Newey and West's lags for ``cov="hac"``. By default the data chooses them.
    clusters : array-like, optional
        A label for each row, for ``cov="cluster"``. The default is the criterion's ``groups``.
    n_shock_sets : int, optional
        How many other sets of shocks measure the simulation error. The default is 16, but stops at
        3 or 6 if the error is under a twentieth or a tenth of a standard error. With 0, nothing is
        refined.
    max_time : float, optional
        Seconds after which to stop, once an evaluation ends. The result then has the best point so
        far, is not converged, and has no standard errors. After Ctrl-C, the exception shows that
        point, and holds such a fit as its ``result``.
    n_jobs, checkpoint
        For a bootstrap filter's design, as for `Surrogate`.
    progressbar : bool, default True
        Whether a terminal or a notebook shows the progress of a long fit.
    random_seed : int or Generator, optional
        Seeds a global search, a design and a bootstrap.

    Returns
    -------
    Fit
        Estimates, standard errors and notes. Each note is also issued as a `SimulationWarning`.

    Raises
    ------
    ValueError
        If the criterion is not finite at the start. The message names the row and the parameters.
    """
    if not isinstance(criterion, PublicCriterion):
        raise TypeError(f"fit takes a criterion, such as NPSML(model, data), not {criterion!r}.")
    one_of("method", method, SEARCHES)
    n_starts = whole_number("n_starts", n_starts, 1, MAX_TASKS)
    core = core_of(criterion, complete=False)  # a slow first step can wait for these checks
    # Any criterion can be bootstrapped by refitting, after a fit with its default covariance.
    refits = cov == "bootstrap" and "bootstrap" not in core.description.covariances
    request = request_covariance(core, None if refits else cov, hac_lags, clusters, n_shock_sets)
    given = core.parameters.partial_vector(start, "start")
    held = core.parameters.partial_vector(fixed, "fixed")
    if not np.isnan(held).any():
        raise ValueError("fixed holds every parameter. For the value there, call the criterion.")

    seconds = math.inf if max_time is None else positive("max_time", max_time)

    tasks = Tasks(n_jobs, progressbar, checkpoint, random_seed)
    given = np.where(np.isnan(held), given, held)
    with watching(core.source_of_rows, seconds) as watch:
        try:
            result = Fitter(criterion, held, given, request, tasks).fit(method, n_starts)
        except OutOfTime:
            watch.value = value_at(core, np.array([watch.theta]))  # the search's may be coarser
            result = _unfinished(criterion, held, watch, request, "max_time ran out")
            refits = False
        except KeyboardInterrupt as interrupt:  # which must go on, to end any loop around the fit
            if watch.theta is not None:
                best = _unfinished(criterion, held, watch, request, "it was interrupted")
                vars(interrupt)["result"] = best
                interrupt.add_note(f"The best point so far is {best.params.to_dict()}.")
            raise
    for note in result.notes:
        warn(note)
    return result.bootstrap(random_seed=random_seed) if refits else result


def _unfinished(
    criterion: PublicCriterion, held: Floats, watch: Watch, request: Request, cause: str
) -> Fit:
    """Return a fit at the best point so far, without evaluating anything more."""
    core = core_of(criterion, complete=False)
    names = list(core.parameters.names)
    unknown = pd.DataFrame(np.nan, names, names)
    params = pd.Series(watch.theta, names, name="estimate")
    value = core.description.unit * watch.value
    note = f"The fit has not converged: {cause}. To go on from here, pass start=result.params."
    return Fit(
        params=params,
        cov=unknown,
        sim_cov=unknown,
        cov_method=request.method,
        value=value,
        value_error=math.nan,
        converged=False,
        notes=(note,),
        fixed=params[~np.isnan(held)].to_dict(),
        optima=pd.DataFrame([[*params, value]], columns=[*names, "criterion value"]),
        resampled=None,
        criterion=criterion,
        _quadratic=Quadratic(unknown.to_numpy()),
        _about=About.of(core, {"convergence": note}),
    )
