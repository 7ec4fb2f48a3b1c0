"""Find a PyMC model's simulated terms, and their parameters at a posterior's draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor

from .._arrays import Floats
from .._criterion.core import Criterion
from .._inference.adjustment import Adjustment
from .inputs import PYTHON
from .variable import SimulatedRV


class PosteriorTerm(NamedTuple):
    """A term of a model, with its parameters at some draws: ``(draws, rows, parameters)``."""

    name: str
    criterion: Criterion
    adjustment: Adjustment | None
    thetas: Floats
    wanted: tuple[bool, ...]


def simulated_terms(model: Any, posterior: Any, n_draws: int) -> Iterator[PosteriorTerm]:
    """Yield each term, at draws that are spread evenly over the chains."""
    model = pm.modelcontext(model)
    if lacking := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ValueError(f"The posterior lacks {', '.join(lacking)}. Pass the model that it is of.")
    draws = [np.concatenate(posterior[rv.name].to_numpy()) for rv in model.free_RVs]
    chosen = np.unique(np.linspace(0, len(draws[0]) - 1, n_draws).astype(int))

    def at_draws(theta: Any) -> Floats:
        function = pytensor.function(model.free_RVs, theta, mode=PYTHON, on_unused_input="ignore")
        return np.array([function(*(values[k] for values in draws)) for k in chosen])

    for rv in model.observed_RVs:
        op = rv.owner.op
        if isinstance(op, SimulatedRV):
            theta, table = op.dist_params(rv.owner)
            if not np.array_equal(
                table.eval(mode=PYTHON), op.likelihood.data.table, equal_nan=True
            ):
                raise ValueError(
                    f"The data of {rv.name!r} has changed. Set it back with pm.set_data."
                )
            yield PosteriorTerm(rv.name, op.likelihood, None, at_draws(theta), op.wanted)
    for potential in model.potentials:
        if hasattr(potential.tag, "quasi_likelihood"):
            criterion, adjustment, graph = potential.tag.quasi_likelihood
            yield PosteriorTerm(
                potential.name, criterion, adjustment, at_draws(graph.theta), graph.wanted
            )
