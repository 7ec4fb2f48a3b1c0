"""Draw the README's figure, and the pictures of the methods' ideas, which are sketches in NumPy."""

import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal, stats

DOCS = Path(__file__).parent
OBSERVED = {"color": "C3", "linestyle": "--", "linewidth": 1}
FAINT = {"color": "0.6", "linewidth": 0.6}


def panels(*titles: str, **options: Any) -> Any:
    """Start a figure with a titled panel for each title."""
    _, axes = plt.subplots(1, len(titles), figsize=(9, 3), squeeze=False, **options)
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(title)
    return axes[0]


def npsml(rng: np.random.Generator) -> None:
    """Draw the three ways from a simulator to a density."""
    kernel, bridge, solved = panels("Smooth the draws", "Guide the paths", "Solve for the shock")
    y = np.linspace(-3, 3.5, 300)
    draws = rng.normal(size=25)
    bumps = stats.norm.pdf(y[:, None], draws, 0.4) / draws.size
    kernel.plot(y, bumps, **FAINT)
    kernel.plot(draws, 0 * draws, "|", color="black", label="draws")
    kernel.plot(y, bumps.sum(axis=1), label="density")
    kernel.axvline(1.3, **OBSERVED, label="observed")
    kernel.set(xlabel="$y_t$", yticks=[])
    kernel.legend(loc="upper left")

    time = np.linspace(0, 1, 11)
    free = np.vstack([np.zeros(8), rng.normal(0, 0.1**0.5, (10, 8)).cumsum(axis=0)])
    bridge.plot(time, free, **FAINT)[0].set_label("free")
    guided = free + time[:, None] * (3 - free[-1])
    bridge.plot(time, guided, color="C0", linewidth=0.8)[0].set_label("guided")
    bridge.plot(1, 3, "o", color="C3", label="observed")
    bridge.set(xticks=[0, 1], xticklabels=["$t-1$", "$t$"], yticks=[], ylabel="state")
    bridge.legend(loc="upper left")

    shock = np.linspace(-3, 3, 200)
    solved.plot(shock, np.exp(shock / 2), label=r"$g(\varepsilon)$")
    solved.fill_between(shock, 2 * stats.norm.pdf(shock), color="0.85", label="shock's density")
    solved.plot([-3, 1.5, 1.5], [np.exp(0.75), np.exp(0.75), 0], **OBSERVED, label="observed")
    solved.set(xlabel=r"$\varepsilon$", ylabel="$y_t$", yticks=[], xlim=(-3, 3), ylim=(0, None))
    solved.legend(loc="upper left")


def filtering(_: np.random.Generator) -> None:
    """Draw five steps of Kalman's filter."""
    (ax,) = panels("Predict, then update")
    state = np.linspace(-3, 4, 300)
    mean = 0.0
    variance = 0.4
    for row, y in enumerate([1.2, 2.4, 0.4, -1.5, -0.3], 1):
        mean *= 0.9
        variance = 0.81 * variance + 0.6
        before = stats.norm.pdf(state, mean, variance**0.5)
        gain = variance / (variance + 0.5)
        mean += gain * (y - mean)
        variance *= 1 - gain
        after = stats.norm.pdf(state, mean, variance**0.5)
        shown = [
            ax.fill_betweenx(state, row - 0.6 * before, row, color="0.75", linewidth=0),
            ax.fill_betweenx(state, row, row + 0.6 * after, color="C0", linewidth=0),
            *ax.plot(row, y, "o", color="C3"),
        ]
    labels = ["given the earlier rows", "given this row too", "observed"]
    ax.legend(shown, labels, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel="row", ylabel="hidden state", yticks=[])


def passages(rng: np.random.Generator) -> None:
    """Draw paths until they reach a boundary, and the times of many more."""
    (ax,) = panels("Probability flows out through the boundaries")
    time = np.linspace(0, 2.5, 501)
    bound = 1.3 * np.exp(-0.4 * time)
    paths = 0.6 * time + rng.normal(0, time[1] ** 0.5, (20_000, time.size)).cumsum(axis=1)
    is_out = np.abs(paths) >= bound
    has_ended = is_out.any(axis=1)
    paths = paths[has_ended]
    ends = is_out[has_ended].argmax(axis=1)
    for path, end in zip(paths[:7], ends, strict=False):
        ax.plot(time[: end + 1], path[: end + 1], **FAINT)
        ax.plot(time[end], np.sign(path[end]) * bound[end], ".", color="black")
    sides = np.sign(paths[np.arange(ends.size), ends])
    for side, name in ((1, "upper"), (-1, "lower")):
        times = time[ends[sides == side]]
        density = stats.gaussian_kde(times, 0.1)(time) * times.size / ends.size
        ax.plot(time, side * bound, color="black", linewidth=1)
        label = f"density of {name} passages"
        ax.fill_between(time, side * bound, side * (bound + 1.5 * density), alpha=0.6, label=label)
    ax.set(xlabel="time", ylabel="state", yticks=[0], xlim=(0, 2.5))
    ax.legend(loc="upper right")


def replications(rng: np.random.Generator) -> None:
    """Draw the smoothed pairs of a series and its lag, for the data and for replications."""
    titles = ["The data", "Replications, too little persistence", "Replications, at the estimate"]
    axes = panels(*titles, sharex=True, sharey=True)
    shocks = rng.normal(size=4000)
    grid = np.mgrid[-3:3:60j, -3:3:60j]
    series = [(0.8, rng.normal(size=300)), (0.2, shocks), (0.8, shocks)]
    for ax, (rho, eps), color in zip(axes, series, ["C3", "C0", "C0"], strict=True):
        y = signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], eps)
        across = stats.norm.pdf(grid[0, ..., None], y[:-1], 0.35)
        along = stats.norm.pdf(grid[1, ..., None], y[1:], 0.35)
        ax.plot(y[:-1], y[1:], ".", color="0.7", markersize=1.5, zorder=0)
        ax.contour(*grid, (across * along).mean(axis=-1), [0.02, 0.06, 0.1, 0.14], colors=color)
        ax.set(xlabel="$y_{t-1}$", xlim=(-3, 3), ylim=(-3, 3), xticks=[], yticks=[])
    axes[0].set_ylabel("$y_t$")


def snpmd(rng: np.random.Generator) -> None:
    """Draw noisy distances and a polynomial through them."""
    (ax,) = panels("Minimise the surface, and not the noise")
    theta = np.linspace(0, 1, 150)
    distances = np.hypot(theta - 0.6, 0.15) + rng.normal(0, 0.035, theta.size)
    surface = np.polynomial.Legendre.fit(theta, distances, 4)(theta)
    ax.plot(theta, distances, ".-", **FAINT, label="distance of one simulation")
    ax.plot(theta, surface, linewidth=2, label="fitted surface")
    ax.axvline(theta[surface.argmin()], **OBSERVED, label="estimate")
    ax.set(xlabel=r"$\theta$", ylabel="distance from the data", yticks=[])
    ax.legend(loc="lower left")


def quasi(_: np.random.Generator) -> None:
    """Draw a criterion before and after its adjustment, and the posteriors."""
    criteria, posteriors = panels("The criterion", "Its posterior, under a flat prior")
    theta = np.linspace(-5, 5, 300)
    raw = -((5 * np.log1p(theta / 5.01)) ** 2) / 10
    for values, label in ((raw, "as it is"), (5 * raw, "adjusted")):
        criteria.plot(theta, values, label=label)
        posteriors.plot(theta, np.exp(values) / np.exp(values).sum())
    posteriors.axvspan(-1.96, 1.96, color="0.9", label="95% interval")
    criteria.set(ylim=(-6, 0.5))
    posteriors.set(yticks=[], ylim=(0, 0.017))
    for ax in (criteria, posteriors):
        ax.set(xlabel="distance from the estimate, in standard errors")
    criteria.legend(loc="lower center")
    posteriors.legend(loc="upper left")


def readme() -> None:
    """Run the README's program, and draw what it found."""
    text = (DOCS.parent / "README.md").read_text("utf-8")
    found: dict[str, Any] = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), found)
    _, axes = plt.subplot_mosaic("aap;ssp", figsize=(9, 3.6))
    axes["a"].plot(found["returns"], color="black", linewidth=0.5)
    axes["a"].set(ylabel="return", xticklabels=[])
    found["npsml"].plots.states(found["log_variance"].rename("log variance"), ax=axes["s"])
    draws = [found["idata"].posterior[name].values.ravel() for name in ("phi", "sigma")]
    axes["p"].plot(*draws, ".", markersize=2, alpha=0.4, label="posterior")
    axes["p"].plot(*found["result"].params, "o", color="C3", label="fit")
    axes["p"].set(xlabel="phi", ylabel="sigma")
    axes["p"].legend(loc="lower left")


if __name__ == "__main__":
    style = {"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
    plt.rcParams.update(style | {"font.size": 9, "figure.constrained_layout.use": True})
    for draw in (npsml, filtering, passages, replications, snpmd, quasi):
        draw(np.random.default_rng(1))
        plt.savefig(DOCS / "methods" / "figures" / f"{draw.__name__}.png", dpi=120)
    readme()
    plt.savefig(DOCS / "volatility.png", dpi=120)
