"""The single checks. Each yields ``Check`` rows, or nothing where it does not apply."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._criteria import reports
from .._criteria.base import Criterion
from .._numerics import uniformity
from .._numerics.jit import Floats
from .._numerics.rows import UNIT
from .predictions import is_one_step, pit

LEVEL = 0.001  # of each test, so that all together seldom accuse a sound model
MATERIAL = 0.25  # a shift, in standard errors or posterior standard deviations
_LEAST_DRAWS = 32
_FEW = 1.5  # effective draws
_SHAPES = ("centre", "spread", "skew", "tails")


class Check(NamedTuple):
    """A check's name, whether it passed, and what was found."""

    name: str
    passed: bool
    message: str

    @classmethod
    def of(cls, name: str, passed: Any, finding: str, remedy: str) -> "Check":
        """Return a check whose message adds a remedy if it failed."""
        return cls(name, bool(passed), finding if passed else f"{finding} {remedy}")


def draws(criterion: Criterion, theta: Floats) -> Iterator[Check]:
    """Check the failed draws, and the rows that few draws reach."""
    report = criterion._draw_report(theta)
    if report is None:
        if (share := criterion._failed_share(theta)) is not None:
            yield Check("failed draws", share < 0.01, f"{share:.2%} of the simulations failed.")
        return
    frame, failed = criterion._observed.frame, report.failed_share
    message = f"{failed.mean():.2%} of the draws failed"
    if failed.any():
        message += (
            f", and {failed.max():.1%} for {frame.row(failed.idxmax())}. They count as zero "
            "density: check that the model is defined wherever it can go"
        )
    yield Check("failed draws", bool(failed.mean() < 0.01), f"{message}.")
    thin = report[(report.effective_draws < _FEW) | reports.surprising(report.log_density)]
    message = f"Every row rests on at least {report.effective_draws.min():.1f} effective draws."
    if len(thin):
        message = (
            f"Few draws reach {reports.name_rows(frame, thin.log_density.sort_values().index)}. "
            "Check the data, allow for outliers or jumps, or raise n_sim."
        )
    yield Check("reach", thin.empty, message)
    if (n := getattr(criterion, "n_sim", _LEAST_DRAWS)) < _LEAST_DRAWS:
        yield Check(
            "draws",
            False,
            f"{n} draws are too few to show a density's tails. Raise n_sim, or leave it out.",
        )


def smoothness(criterion: Criterion, theta: Floats, spread: Floats) -> Iterator[Check]:
    """Compare the gradient with the change over a short step; ``spread`` gives the scales."""
    parameters, usable = criterion._parameters, spread > 0
    stairs = criterion._look_for_stairs(theta, usable, quiet=True)
    if stairs.any():
        names = ", ".join(np.array(parameters.names)[stairs])
        yield Check(
            "gradient",
            False,
            f"The {criterion._value_name} is a staircase in {names}, so its gradient is rough. "
            "Return "
            "a latent index, probabilities or a weight in place of a comparison with a shock.",
        )
        return
    gradient, errors = criterion._linearise(theta)[1].sum(axis=0), np.zeros(spread.size)
    room = np.minimum(theta - parameters.lower, parameters.upper - theta).min(axis=0)
    for j in np.flatnonzero(usable & (room > 0)):
        h = min(0.02 * spread[j], room[j] / 20)
        step = h * (np.arange(spread.size) == j)
        a, b = (
            criterion._terms(theta + k * step).sum() - criterion._terms(theta - k * step).sum()
            for k in (1, 2)
        )
        errors[j] = abs((8 * a - b) / (12 * h) - gradient[j]) * spread[j]
    worst = int(np.argmax(np.nan_to_num(errors, nan=np.inf)))
    passed, name = bool(errors[worst] < 0.1), parameters.names[worst]
    message = f"The gradient's largest error is {errors[worst]:.1g} a standard error, in {name}."
    yield Check.of("gradient", passed, message, "The criterion is rough: raise n_sim.")


def residuals(criterion: Criterion, theta: Floats) -> Iterator[Check]:
    """Check that the PIT residuals are uniform and, in a series, independent."""
    if not criterion._has_model or not is_one_step(criterion):
        return
    data = criterion._observed
    order = data.table[:, UNIT].argsort(kind="stable")
    ranks, units, names = pit(criterion, theta)[order], data.table[order, UNIT], data.frame.names
    shapes: list[tuple[float, str]] = []
    patterns: list[tuple[float, str]] = []
    for name, column in zip(names, ranks.T, strict=True):
        known, where = ~np.isnan(column), f" of column {name!r}" if len(names) > 1 else ""
        if known.sum() < 10:
            continue
        u = column[known]
        shape = _SHAPES[np.abs(uniformity.departures(u)).argmax()]
        shapes.append((uniformity.uniformity_pvalue(u), f"the model has the {shape}{where} wrong"))
        for series, kind in ((special.ndtri(u), "level"), (np.abs(u - 0.5), "volatility")):
            p = uniformity.independence_pvalue(series, units[known].astype(np.int64))
            patterns.append((p, f"the {kind}{where} has a memory that the model lacks"))
    yield from _verdict("uniform", shapes, "uniformity")
    if criterion.model._lags:
        yield from _verdict("independent", patterns, "independence")


def _verdict(quality: str, tests: list[tuple[float, str]], name: str) -> Iterator[Check]:
    if tests:
        p, cause = min(tests)[0] * len(tests), min(tests)[1]
        message = f"The PIT residuals look {quality} (p = {min(p, 1):.2g})."
        if p < LEVEL:
            message = (
                f"The PIT residuals are not {quality} (p = {p:.1g}): {cause}. Change the model, or "
                'use cov="hac" for errors that allow for it.'
            )
        yield Check(f"PIT {name}", p >= LEVEL, message)


def sampler(idata: Any) -> Iterator[Check]:
    """Check ArviZ's R-hat and effective sample size, and the divergences."""
    import arviz as az

    def worst(measure: Any, sign: int) -> tuple[float, str]:
        values = {name: sign * np.ravel(measure[name]) for name in measure.data_vars}
        found = [
            (v[~np.isnan(v)].max(), str(name))
            for name, v in values.items()
            if not np.isnan(v).all()
        ]
        value, name = max(found, default=(np.nan, "any variable"))
        return sign * value, name

    chains, remedy = idata.posterior.sizes["chain"], "Run longer chains, or reparametrise."
    if chains > 1:
        rhat, name = worst(az.rhat(idata), 1)
        yield Check.of(
            "R-hat", rhat <= 1.01, f"The largest R-hat is {rhat:.3f}, for {name}.", remedy
        )
    else:
        yield Check("R-hat", False, "One chain cannot show that sampling has converged. Run more.")
    sizes = az.ess(idata, method="bulk"), az.ess(idata, method="tail", prob=(0.05, 0.95))
    ess, name = min(worst(size, -1) for size in sizes)
    finding = f"The least effective sample size is {ess:.0f}, for {name}."
    yield Check.of("ESS", ess >= 100 * chains, finding, remedy)
    if hasattr(idata, "sample_stats") and "diverging" in idata.sample_stats:
        count, remedy = int(idata.sample_stats["diverging"].sum()), "Raise target_accept."
        yield Check.of("divergences", not count, f"{count} transitions diverged.", remedy)
