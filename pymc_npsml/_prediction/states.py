"""`states`: draws of a model's hidden state."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Seed, one_of, seed_for, within_memory
from .._models.hidden import HiddenStateSimulator
from .._progress import shows_progress
from .sources import read_source

if TYPE_CHECKING:
    import xarray as xr


@shows_progress("drawing states")
def states(
    result: Any,
    model: Any = None,
    kind: str = "smoothed",
    n_draws: int = 1000,
    *,
    name: str | None = None,
    random_seed: Seed = None,
) -> "xr.DataArray":
    """Draw the hidden state at each row of the data.

    A fit's draws are at its estimates. A posterior's also carry the parameters' uncertainty.

    Parameters
    ----------
    result : Fit, InferenceData or DataTree
        What `fit` or ``pm.sample`` returned, by any method.
    model : pymc.Model, optional
        The model of a posterior; by default the one in context.
    kind : {"smoothed", "filtered"}, default "smoothed"
        Smoothed draws are whole paths, given all the data. Filtered ones are each given the rows up
        to their own, and do not join into paths.
    n_draws : int, default 1000
        The number of draws.
    name : str, optional
        Which term to take, if a PyMC model has several.
    random_seed : int or Generator, optional
        Without one, results are still repeatable.

    Returns
    -------
    DataArray
        With the dimensions ``draw``, ``row`` and ``component``; ``row`` has the data's index. Of
        the rows that only supply lags, the last has the model's start and the others NaN.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> model = npsml.models.stochastic_volatility()
    >>> y = model.simulate({"phi": 0.95, "sigma_b": 1.0, "sigma_e": 0.25}, 300, random_seed=1)
    >>> npsml.states(npsml.fit(npsml.ParticleFilter(model, y)), n_draws=100).shape
    (100, 300, 1)
    """
    import xarray as xr  # which fitting does not need

    smoothed = one_of("kind", kind, ("smoothed", "filtered")) == "smoothed"
    source = read_source("states", result, model, name, n_draws)
    simulator = source.criterion.simulator
    if not isinstance(simulator, HiddenStateSimulator):
        raise TypeError(
            f"A {simulator.name} has no hidden state to draw. A StateSpace has one, and so has "
            "what Diffusion.observed_as returns."
        )
    data = source.criterion.data
    size = source.n_draws * len(data.table) * simulator.n_states
    within_memory(f"{source.n_draws:,} draws of the states", 3 * size, "Lower n_draws.")
    likelihood = source.filter()
    rng = np.random.default_rng(seed_for("states", random_seed))
    draws = [
        likelihood.draw_states(theta, data.table, n, rng, smoothed) for theta, n in source.shares()
    ]
    coords: dict[str, Any] = {
        "row": data.frame.index.to_flat_index().rename("row"),
        "component": np.arange(simulator.n_states),
    }
    if data.unit_labels is not None:
        coords["unit"] = ("row", data.unit_labels[data.units.astype(np.int64)].to_numpy())
    values = np.concatenate(draws)[:, :, : simulator.n_states]
    return xr.DataArray(values, coords, ("draw", "row", "component"), name=f"{kind} state")
