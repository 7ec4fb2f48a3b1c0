"""Plots of a fit. Each takes matplotlib axes, or makes new ones, and returns them.

They need matplotlib, which the ``plot`` extra installs. For a posterior, use ArviZ's own plots.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ._checks import share, suggest
from ._criteria.base import Criterion
from ._criteria.surrogate import Surrogate
from ._diagnostics import predictions
from ._fitting.result import Fit
from ._numerics.jit import Floats

__all__ = ["bands", "density", "pit", "profile", "sensitivity", "surface"]

_POINTS = 200_000  # simulated values in a plot


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError('Plots need matplotlib. Install "pymc-npsml[plot]".') from None
    return plt.subplots(layout="constrained")[1]


def _parts(result: Fit) -> tuple[Criterion, Floats]:
    if not isinstance(result, Fit):
        raise TypeError(f"This plot takes what fit returned, not {result!r}.")
    return result._live_criterion(), result.params.to_numpy()[None].copy()


def _column(criterion: Criterion, column: Any) -> tuple[int, str]:
    names = criterion._observed.frame.names
    if column not in names and column not in range(len(names)):
        raise ValueError(f"The data has no column {column!r}. {suggest(column, map(str, names))}")
    c = names.index(column) if column in names else column
    label = names[c] if isinstance(names[c], str) else "value" if len(names) == 1 else f"column {c}"
    return c, label.replace("$", r"\$")


def density(result: Fit, column: Any = 0, ax: Any = None) -> Any:
    """Draw the data's histogram, and the density of simulations at the estimates.

    A series is simulated one step from the data if its model allows.
    """
    criterion, theta = _parts(result)
    (c, label), ax = _column(criterion, column), _axes(ax)
    values = np.clip(criterion._observed.frame.values[:, c], *criterion.model._columns.limits[c])
    draws = predictions.predictive_draws(criterion, theta, max(_POINTS // values.size, 2))[:, :, c]
    values, draws = values[~np.isnan(values)], draws[np.isfinite(draws)]
    low, high = values.min(), values.max()
    if (values == values.round()).all() and high - low < 60:
        edges = fine = np.arange(low - 0.5, high + 1)
    else:
        edges = np.linspace(low, high, int(np.clip(values.size**0.5, 10, 80)) + 1)
        fine = np.linspace(low, high, 81)
    ax.hist(values, edges, density=True, color="0.8", label="data")
    heights = np.histogram(draws, fine)[0] / draws.size / np.diff(fine)
    ax.plot((fine[1:] + fine[:-1]) / 2, heights, "o" if fine is edges else "-", label="simulated")
    ax.set(xlabel=label, ylabel="density")
    ax.locator_params("x", nbins=6)
    ax.legend(frameon=False)
    return ax


def bands(result: Fit, column: Any = 0, alpha: float = 0.1, ax: Any = None) -> Any:
    """Draw the data within its one-step predictive band; for a hidden state, that of paths."""
    criterion, theta = _parts(result)
    (c, label), ax, frame = _column(criterion, column), _axes(ax), criterion._observed.frame
    draws = pd.DataFrame(predictions.predictive_draws(criterion, theta, 400)[:, :, c])
    ends = draws.where(np.isfinite(draws)).quantile([share("alpha", alpha) / 2, 1 - alpha / 2])
    x = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    x = x if x.dtype.kind in "iufM" and x.is_monotonic_increasing else np.arange(len(x))
    kind = "one-step prediction" if predictions.is_one_step(criterion) else "of simulated paths"
    ax.fill_between(
        x, *ends.to_numpy(), alpha=0.3, linewidth=0, label=f"{100 * (1 - alpha):g}% {kind}"
    )
    ax.plot(x, frame.values[:, c], color="black", linewidth=0.8, label="data")
    ax.set(ylabel=label)
    ax.legend(frameon=False)
    return ax


def pit(result: Fit, column: Any = 0, ax: Any = None) -> Any:
    """Draw the PIT residuals' distribution function less the uniform's, in a 95% band."""
    criterion, theta = _parts(result)
    if not predictions.is_one_step(criterion):
        raise ValueError("PIT residuals need a model that can be simulated one step from the data.")
    ranks, ax = predictions.pit(criterion, theta)[:, _column(criterion, column)[0]], _axes(ax)
    ranks = np.sort(ranks[~np.isnan(ranks)])
    limit = special.kolmogi(0.05) / np.sqrt(ranks.size)
    ax.axhspan(-limit, limit, color="0.9", label="95% of sound models")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.plot(ranks, (np.arange(ranks.size) + 0.5) / ranks.size - ranks, label="residuals")
    ax.set(xlabel="PIT", ylabel="distribution function less the uniform's", xlim=(0, 1))
    ax.set_ylim(np.array([-1.4, 1.4]) * np.abs(ax.get_ylim()).max())
    ax.legend(frameon=False, loc="upper right")
    return ax


def profile(result: Fit, name: str, values: Any = None, alpha: float = 0.05, ax: Any = None) -> Any:
    """Draw a parameter's profile, beside the parabola that its standard error implies."""
    _parts(result)
    table, ax = result.profile(name, values).sort_index(), _axes(ax)
    ax.plot(table["test statistic"], label="profile")
    wald = ((table.index - result.params[name]) / result.std_errors[name]) ** 2
    ax.plot(table.index, wald, "--", label="Wald")
    limit = special.chdtri(1, share("alpha", alpha))
    ax.axhline(limit, color="black", linewidth=0.8, label=f"{100 * (1 - alpha):g}% limit")
    ax.set(xlabel=name, ylabel="test statistic", ylim=(0, 3 * limit))
    ax.legend(frameon=False)
    return ax


def surface(result: Fit | Surrogate, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw a criterion over one or two parameters, with the others at their estimates.

    A surrogate, or its fit, is drawn over its box and with its design's raw values. Any other fit
    is drawn over three standard errors.
    """
    criterion, theta = (
        (result, result._summit[None]) if isinstance(result, Surrogate) else _parts(result)
    )
    parameters, ax = criterion._parameters, _axes(ax)
    names = list(
        parameters.names[:2] if names is None else [names] if isinstance(names, str) else names
    )
    if len(parameters.by_name(dict.fromkeys(names), "names", complete=False)) not in (1, 2):
        raise ValueError(f"names must hold one or two parameters, not {names}.")
    chosen = [parameters.names.index(name) for name in names]
    lower, upper, sign, label = parameters.lower, parameters.upper, 1.0, criterion._value_name
    if isinstance(criterion, Surrogate):
        sign, label, n = criterion._sign, label.removeprefix("negative "), 400 // len(names) ** 2
    elif isinstance(result, Fit):
        reach, n = 3 * result.std_errors.to_numpy(), 60 // len(names) ** 2
        if np.isnan(reach[chosen]).any():
            raise ValueError("A parameter without a standard error has no range to draw.")
        lower, upper = np.maximum(lower, theta[0] - reach), np.minimum(upper, theta[0] + reach)
    grid = np.meshgrid(*(np.linspace(lower[j], upper[j], n) for j in chosen))
    points = np.repeat(theta, grid[0].size, axis=0)
    points[:, chosen] = np.reshape(grid, (len(chosen), -1)).T
    heights = sign * np.reshape(
        [criterion._terms(point[None]).sum() for point in points], grid[0].shape
    )
    design = criterion.design if isinstance(criterion, Surrogate) else None
    if len(names) == 1:
        _curve(ax, grid[0], heights, design, names[0])
        ax.axvline(theta[0, chosen[0]], color="black", linewidth=0.8, label="optimum")
        ax.set(xlabel=names[0], ylabel=label)
    else:
        _contours(ax, grid, heights, design, names, label)
        ax.plot(*theta[0, chosen], "*", color="red", markersize=12, clip_on=False, label="optimum")
        ax.set(xlabel=names[0], ylabel=names[1])
    ax.legend(loc="lower right")
    return ax


def _curve(ax: Any, x: Floats, heights: Floats, design: pd.DataFrame | None, name: str) -> None:
    if design is not None:
        ax.plot(design[name], design["raw value"], ".", color="0.6", label="raw")
    ax.plot(x, heights, label="criterion" if design is None else "fitted")


def _contours(
    ax: Any, grid: Any, heights: Floats, design: pd.DataFrame | None, names: list[str], label: str
) -> None:
    """Draw the surface as lines, and a design's raw values as dots in the same colours."""
    values = heights[np.isfinite(heights)] if design is None else design["raw value"].dropna()
    low, high = np.quantile(values, [0.02, 0.98])
    levels = np.unique(np.quantile(values, np.linspace(0.03, 0.97, 10)))
    drawn = ax.contour(*grid, np.ma.masked_invalid(heights), levels, vmin=low, vmax=high)
    if design is not None:
        failed, size = design["raw value"].isna(), min(16, 30_000 / len(design))
        x, y, raw = (design.loc[~failed, name] for name in (*names, "raw value"))
        drawn = ax.scatter(x, y, size, raw, vmin=low, vmax=high, linewidths=0)
        if failed.any():
            ax.scatter(
                *(design.loc[failed, name] for name in names),
                size,
                "0.8",
                linewidths=0,
                label="failed",
            )
    ax.figure.colorbar(
        drawn, ax=ax, label=label if design is None else f"{label}: raw dots, fitted lines"
    )


def sensitivity(result: Fit, table: pd.DataFrame | None = None, ax: Any = None) -> Any:
    """Draw how far other settings move each estimate. ``table`` may be `Fit.sensitivity`'s."""
    table, ax = result.sensitivity() if table is None else table, _axes(ax)
    shifts = ((table[result.params.index] - result.params) / result.std_errors).dropna(axis=1)
    ax.axvspan(-0.25, 0.25, color="0.9")
    for k, (name, column) in enumerate(shifts.items()):
        ax.plot(
            column.to_numpy(),
            np.arange(len(table)) + 0.4 * (k / shifts.shape[1] - 0.4),
            "o",
            label=name,
        )
    ax.set_yticks(range(len(table)), [f"{option} = {setting:g}" for option, setting in table.index])
    ax.set(xlabel="shift of the estimate, in standard errors", ylim=(len(table) - 0.5, -0.5))
    ax.legend(frameon=False)
    return ax
