"""Translate the surfaces and the checkpoints that earlier releases stored."""

from typing import Any

import numpy as np

from .._arrays import Floats
from .._numerics.sobol import unit_sobol
from .._running.storage import Arrays
from .._running.tasks import Runner
from .box_search import BoxSearch
from .kernels.basis import Sieve
from .least_squares import count_terms, polynomial
from .regions import whole_box
from .summary import named

PEAK = "Surrogate of a peak"  # the kind of a file of format 2

_Stored = tuple[dict[str, Any], Arrays]


def translated(header: dict[str, Any], arrays: Arrays) -> _Stored:
    """Return a stored surface in today's layout. It has the same height everywhere."""
    if header["version"] > 2:
        return header, arrays
    header, arrays = (_from_peak if header["kind"] == PEAK else _from_box)(header, arrays)
    arrays |= {"is_squared": False, "slope": 0.0}
    return header | {"misses": {}, "box": header["bounds"]}, arrays


def _from_box(header: dict[str, Any], arrays: Arrays) -> _Stored:
    traits = dict(header["traits"])
    traits["n_observations"] = traits.pop("n_likelihood_terms")
    values = arrays["values"]
    unit = 1.0
    if not traits.pop("standardised"):  # a distance fell by 100 over three quarters of its design
        unit = float(np.nanmax(values) - np.nanquantile(values, 0.25) or 1.0) / 100
    lower, upper, _, width = arrays["wide_axes"].T
    new = named("region", whole_box(0 * lower, 1 + 0 * lower))
    for part, old in (("sieve", "wide"), ("patch", "near")):
        new |= {f"{part}_{name}": arrays[f"{old}_{name}"] for name in Sieve._fields}
    coefficients = arrays["coefficients"]
    for name in ("resampled", "reshuffled"):
        new[name] = (arrays[name].reshape(-1, 1, coefficients.size) - coefficients) / unit
    new |= {"coefficients": coefficients[None] / unit, "level": np.nanmax(values) / unit}
    new |= {"top": arrays["points"][np.nanargmax(values)]}
    new |= {"scales": np.minimum(upper - lower, width) / 10}
    return header | {"traits": traits | {"unit": unit}}, arrays | new


def _from_peak(header: dict[str, Any], arrays: Arrays) -> _Stored:
    q = arrays["centre"].size
    if arrays["coefficients"].size != count_terms(q, header["degree"]):
        raise ValueError("its arrays do not fit together")
    sieve = polynomial(q, header["degree"])
    new = named("sieve", sieve) | named("patch", sieve._replace(orders=sieve.orders[:0]))
    new |= {f"region_{name}": arrays[name] for name in ("free", "poles", "centre", "whitening")}
    coefficients = arrays["coefficients"] + header["level"] * ~sieve.orders.any(axis=1)
    new |= {"region_radius": 1.0, "coefficients": coefficients[None], "level": header["level"]}
    new |= dict.fromkeys(("score_variance", "resampled", "reshuffled"), np.empty((0, 0, 0)))
    traits = {"value_name": "log-likelihood", "covariance": "hessian", "calibrated": True}
    header = header | {"kind": "Surrogate", "traits": traits | {"n_observations": header["rows"]}}
    return header, arrays | new


def locate_records(runner: Runner, search: BoxSearch, is_distance: bool) -> None:
    """Give the records of a box's design in format 1 their points, which they did not hold.

    Each refinement lay around the best points before it. A criterion's values are brought to the
    level of today's approximations, since one surface cannot join two.
    """
    box = search.parameters
    n, p = search.first.shape
    points = search.first
    values = np.empty(0)
    shift = None
    rng = np.random.default_rng(0)
    for k in range(1 + search.refinements):
        stage = f"refinement {k}" if k else "design"
        old = runner.older_records(stage, points[-n:])
        known = [index for index, record in old.items() if not record.error]
        if not known:
            return
        values = np.append(values, np.full(n, np.nan))
        values[-n:][known] = [old[index].values[0] for index in known]
        items = np.column_stack([points[-n:], np.full(n, search.effort)])
        if shift is None and not is_distance:
            again = [search.simulation(items[index, None], rng).item() for index in known[:5]]
            shift = np.nan_to_num(np.median(again - values[known[:5]]), posinf=0, neginf=0)
        for index, record in old.items():
            moved = record.values + (shift or 0.0)
            runner.adopt(stage, index, record._replace(values=moved, item=items[index]))
        in_bulk = 0 if is_distance else (values > np.nanmax(values) - 5 - p).sum()
        n_best = max(len(values) // 32, 4 * p + 4, in_bulk)
        best = points[np.argsort(-values, kind="stable")[:n_best]]
        unit = unit_sobol(p, n, [*search.seed, k])
        points = np.vstack([points, _around(best, box.lower, box.upper, unit)])


def _around(best: Floats, lower: Floats, upper: Floats, unit: Floats) -> Floats:
    centre = np.median(best, axis=0)
    width = np.maximum(2 * best.std(axis=0), 1e-3 * (upper - lower))
    left, right = np.arcsinh(np.clip((np.array([lower, upper]) - centre) / width, -2, 2))
    return np.asarray((centre + width * np.sinh(left + unit * (right - left))).clip(lower, upper))
