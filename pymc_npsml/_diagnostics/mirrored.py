"""The densities of the times at two boundaries, one mirrored below the other."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from .._arrays import Floats
from .._data import read_frame

_SHOWN = 0.995  # of the times, so that a few slow ones do not take up the axis
_LEAST_BINS = 10
_MOST_BINS = 60
_POINTS = 150  # of a model's curve
_SMOOTHING = 0.7  # of the distance between two, which hides the noise of draws but not a steep rise
_GROUPS_OF_DRAWS = 200


class Passages(NamedTuple):
    """``(rows, 2)`` data, if any, and ``(draws, rows, 2)``. A row with no passage is NaN."""

    data: Floats | None
    draws: Floats


def read_passages(draws: Any, data: Any, rows: Any, deadline: float) -> Passages:
    """Check times and choices, and select some rows. Times alone are all at the upper boundary."""
    draws = np.asarray(draws)
    if draws.dtype.kind not in "fiu" or draws.ndim < 2:
        raise TypeError(
            'This plot takes a Fit, or one variable\'s draws, as idata.posterior_predictive["y"].'
        )
    values = None if data is None else read_frame("data", data).values
    shape = draws.shape[-2:] if draws.shape[-1] <= 2 and draws.ndim > 2 else (draws.shape[-1], 1)
    if values is not None and values.shape != shape:
        raise ValueError(f"The data has the shape {values.shape}, but each draw has {shape}.")
    chosen = np.ones(shape[0], bool) if rows is None else np.asarray(rows)
    if chosen.dtype != bool or chosen.shape != shape[:1] or not chosen.any():
        raise ValueError(
            f"rows must be True or False for each of the {shape[0]}, and True for some."
        )
    if values is not None:
        chosen = chosen & ~np.isnan(values[:, 0])

    def prepared(values: Floats) -> Floats:
        time = values[..., chosen, 0]
        choice = values[..., chosen, 1] if shape[1] == 2 else np.ones(time.shape)
        if not (np.isin(choice, (0, 1)) | np.isnan(choice)).all():
            raise ValueError("This plot takes rows of a time and then a choice of 0 or 1.")
        return np.stack([np.where(time < deadline, time, np.nan), choice], axis=-1)

    return Passages(
        None if values is None else prepared(values), prepared(draws.reshape(-1, *shape))
    )


def _densities(rows: Floats, edges: Floats, choice: int) -> Floats:
    """Return the heights of one choice's bars, whose area is its share of all the rows."""
    times = rows[..., 0][rows[..., 1] == choice]
    return np.asarray(np.histogram(times, edges)[0] / rows[..., 0].size / np.diff(edges))


def _centres(edges: Floats) -> Floats:
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def draw_passages(ax: Any, shown: Passages, label: str, has_band: bool) -> Any:
    """Draw the data as bars and the draws' mean as lines; and a band for the bars, if asked."""
    data, draws = shown
    rows = draws if data is None else data
    times = rows[..., 0][np.isfinite(rows).all(axis=-1)]
    end = np.quantile(times, _SHOWN)
    n_bins = int(np.clip(draws.shape[1] ** 0.5, _LEAST_BINS, _MOST_BINS))
    edges = np.linspace(0, end, n_bins + 1)
    fine = np.linspace(0, end, _POINTS + 1)
    has_lower = bool((draws[..., 1] == 0).any() or (rows[..., 1] == 0).any())
    has_bars = data is not None and "data" not in ax.get_legend_handles_labels()[1]
    colour = None
    for choice, sign in [(1, 1), (0, -1)][: 1 + has_lower]:
        if has_bars:
            bars = sign * _densities(rows, edges, choice)
            ax.stairs(bars, edges, fill=True, color="0.8", label="data" if choice else None)
        curve = sign * ndimage.gaussian_filter1d(_densities(draws, fine, choice), _SMOOTHING)
        [line] = ax.plot(_centres(fine), curve, color=colour, label=label if choice else None)
        colour = line.get_color()
        if has_band:
            some = draws[:: max(len(draws) // _GROUPS_OF_DRAWS, 1)]
            heights = [sign * _densities(each, edges, choice) for each in some]
            low, high = np.quantile(heights, [0.05, 0.95], axis=0)
            ax.fill_between(_centres(edges), low, high, color=colour, alpha=0.15, linewidth=0)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    sides = ": choice 0 below, 1 above" if has_lower else ""
    ax.set(xlabel="time", ylabel=f"density{sides}", xlim=(0, end))
    ax.legend(frameon=False)
    return ax
