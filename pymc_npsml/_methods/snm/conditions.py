"""The moment conditions of ``SNM``: test functions, instruments, and the kernel regressions."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import hermite_e

from ..._arrays import Floats
from ..._numerics.gauss_transform import REACH, bounding_box, direct_sums, gauss_sums
from ..replication.standardiser import Standardiser, fade_in, least_mass, sigma_points
from ..replication.views import call_on_arrays

KINDS = ("stationary", "nonstationary", "unbiased")

# The spacing of the characteristic function's frequencies, for variables with a standard deviation
# of 1. Low frequencies repeat what the first moments say, and high ones are mostly noise, since a
# normal's characteristic function falls as exp(-frequency**2 / 2).
_FREQUENCY_STEP = 0.5


def hermite(u: Floats, degree: int) -> Floats:
    """Return the products of normalised Hermite polynomials of total degree 1 to ``degree``.

    ``u`` is ``(variables, points)``, and the result is ``(products, points)``.
    """
    # The default's cases are written out, since they run on every path at every evaluation.
    if len(u) == 1 and degree == 1:
        return u
    if len(u) == 1 and degree == 2:
        return np.vstack([u, (u * u - 1) / math.sqrt(2)])
    norms = np.sqrt([float(math.factorial(k)) for k in range(degree + 1)])
    normalised = hermite_e.hermevander(u, degree) / norms
    polynomials = np.moveaxis(normalised, -1, 1)  # (variables, degrees, points)
    products = []
    for total in range(1, degree + 1):
        # A variable that is chosen k times enters the product with degree k.
        for chosen in itertools.combinations_with_replacement(range(len(u)), total):
            factors = [polynomials[j, chosen.count(j)] for j in set(chosen)]
            products.append(np.prod(factors, axis=0))
    return np.reshape(products, (len(products), u.shape[1]))


def characteristic(u: Floats, degree: int) -> Floats:
    """Return sines and cosines at ``degree`` frequencies, along each axis and diagonal."""
    diagonals = [(a + b) / math.sqrt(2) for a, b in itertools.combinations(u, 2)]
    projections = [*u, *diagonals]
    frequencies = [_FREQUENCY_STEP * k for k in range(1, degree + 1)]
    angles = np.array([frequency * line for frequency in frequencies for line in projections])
    return np.vstack([np.sin(angles), np.cos(angles)])


FAMILIES = {"hermite": hermite, "characteristic": characteristic}


class InstrumentNodes(NamedTuple):
    """One view of some series: where to read the regression, and the weighted instruments there.

    The shapes are ``(variables, nodes, rows, paths)`` and ``(instruments, nodes, rows, paths)``.
    """

    nodes: Floats
    instruments: Floats


class MomentCondition:
    """One view's conditions, ``E[instrument(x) (test - E[test | x; theta])] = 0`` (eq. 2.3).

    A kernel regression is biased (eq. 2.6). With ``smooth_data``, a row's condition is averaged
    over the kernel around its ``x``, which gives the data the same bias, so that the mean is zero
    for any bandwidth.
    """

    def __init__(
        self,
        standardiser: Standardiser,
        given: list[Floats],
        instruments: Any,
        constant: bool,
        kind: str,
        smooth_data: bool,
        trim: float | None,
    ) -> None:
        self._standardiser = standardiser
        self._instruments = instruments
        self._constant = constant
        self._kind = kind
        self._trim = trim
        # The unbiased variant has no regression, and so no bias to match.
        averaged = smooth_data and kind != "unbiased"
        self._offsets, self._weights = sigma_points(len(given), averaged)
        self._lowest = np.array([np.min(variable) for variable in given])
        self._highest = np.array([np.max(variable) for variable in given])

    def _points(self, given: list[Floats], size: int) -> Floats:
        """Return the ``(variables, size)`` points in units of the bandwidth."""
        return self._standardiser(given) if given else np.empty((0, size))

    def instruments(self, nodes: Floats) -> Floats:
        """Return the instruments at points, clipped to the data's range for a user's function."""
        if callable(self._instruments):
            # A node lies beside its observation, and so may be outside the function's domain.
            x = self._standardiser.restore(nodes)
            x = np.clip(x, self._lowest[:, None], self._highest[:, None])
            return np.array(call_on_arrays("instruments", self._instruments, nodes.shape[1:], x))
        degree = self._instruments
        values = nodes * self._standardiser.widths[:, None]
        if degree > 1 and len(values) > 0:
            values = hermite(values, degree)
        if self._constant:
            values = np.vstack([np.ones((1, nodes.shape[1])), values])
        return values

    def instrument_nodes(self, given: list[Floats], shape: tuple[int, ...]) -> InstrumentNodes:
        """Prepare the conditions of series whose variables have the shape ``(rows, paths)``."""
        q, n_nodes = self._offsets.shape
        size = math.prod(shape)
        nodes = self._offsets[:, :, None] + self._points(given, size)[:, None]
        instruments = self.instruments(nodes.reshape(q, n_nodes * size))
        weighted = instruments.reshape(-1, n_nodes, *shape) * self._weights[:, None, None]
        return InstrumentNodes(nodes.reshape(q, n_nodes, *shape), weighted)

    def residuals(
        self, own: InstrumentNodes, given: list[Floats], tests: Floats
    ) -> Callable[[InstrumentNodes, Floats, bool], Floats]:
        """Learn from the simulated ``given`` and ``(tests, rows, paths)``. ``own`` is the data.

        Return a function of any series' nodes, its tests, and whether to sum. That gives
        ``(conditions, rows, paths)``, or the sums over the rows.
        """
        points = self._points(given, tests[0].size)
        if self._kind == "unbiased":
            products = _smoothed_products(own, points, tests)
            products = np.nan_to_num(products, nan=0.0, posinf=0.0, neginf=0.0)
            return partial(_unbiased_residuals, own, products.mean(axis=2, keepdims=True))
        return partial(self._regression_residuals, points, tests, _finite_means(tests))

    def _regression_residuals(
        self,
        points: Floats,
        simulated_tests: Floats,
        means: Floats,
        at: InstrumentNodes,
        tests: Floats,
        summed: bool,
    ) -> Floats:
        """Return eq. 2.9: the instruments times what the simulations' regression leaves."""
        q = len(points)
        sums, n_draws = self._kernel_sums(points, simulated_tests, at.nodes)
        mass = sums[0]
        # With a little mass at the tests' means, the regression tends to them far from all draws.
        least = least_mass(q)
        regression = sums[1:] + least * means[:, None, None, None]
        regression /= mass + least
        errors = np.subtract(tests[:, None], regression, out=regression)  # spares a large array
        if self._trim and q > 0:
            # The user's threshold is a density in the variables' own units.
            log_jacobian = self._standardiser.log_slopes(at.nodes.reshape(q, -1)).sum(axis=0)
            density = mass / n_draws * np.exp(log_jacobian).reshape(mass.shape)
            errors *= fade_in(density, self._trim / 2)
        # The axes are tests, instruments, nodes, rows and paths.
        subscripts = "tnrp,inrp->tip" if summed else "tnrp,inrp->tirp"
        conditions = np.einsum(subscripts, errors, at.instruments)
        return np.reshape(conditions, (-1, *conditions.shape[2:]))

    def _kernel_sums(self, points: Floats, tests: Floats, nodes: Floats) -> tuple[Floats, int]:
        """Return the kernel sums of 1 and of the tests, and over how many draws they run.

        The sums have the shape ``(1 + tests, nodes, rows, paths)``.
        """
        n_tests, n_rows, n_paths = tests.shape
        if self._kind == "nonstationary":
            return _kernel_sums_by_row(points, tests, nodes), n_paths
        queries = nodes.reshape(len(points), math.prod(nodes.shape[1:]))
        sums = gauss_sums(points, queries, tests.reshape(n_tests, -1))
        return sums.reshape(-1, *nodes.shape[1:]), n_rows * n_paths


def _finite_means(tests: Floats) -> Floats:
    """Return each test's mean over the draws at which all are finite; NaN if there are none."""
    flat = tests.reshape(len(tests), -1)
    means: Floats = flat.mean(axis=1)
    if not np.isfinite(means).all():
        finite = flat[:, np.isfinite(flat).all(axis=0)]
        means = finite.sum(axis=1) / np.float64(finite.shape[1])  # mean() would warn if empty
    return means


def _kernel_sums_by_row(points: Floats, tests: Floats, nodes: Floats) -> Floats:
    """Return the kernel sums of eq. 4.2, in which a row meets only the draws of its own time."""
    n_tests, n_rows, n_draws = tests.shape
    q, n_nodes, _, n_paths = nodes.shape
    draws = points.reshape(q, n_rows, n_draws)
    sums = []
    for r in range(n_rows):
        queries = nodes[:, :, r].reshape(q, n_nodes * n_paths)
        # The compiled function needs contiguous arrays.
        sums.append(direct_sums(draws[:, r].copy(), queries.copy(), tests[:, r].copy()))
    by_row = np.reshape(sums, (n_rows, 1 + n_tests, n_nodes, n_paths))
    return by_row.transpose(1, 2, 0, 3)


def _unbiased_residuals(
    data: InstrumentNodes, expected: Floats, at: InstrumentNodes, tests: Floats, summed: bool
) -> Floats:
    """Return eq. 4.4: a series' smoothed products, less their mean over the simulated paths."""
    points = at.nodes.reshape(len(at.nodes), tests[0].size)
    conditions = _smoothed_products(data, points, tests) - expected
    return conditions.sum(axis=1) if summed else conditions


def _smoothed_products(data: InstrumentNodes, points: Floats, tests: Floats) -> Floats:
    """Return ``(conditions, rows, paths)``: the tests times the data's instruments, smoothed.

    This exchanges the two sums of eq. 4.4, so that one Gauss transform over the data serves all
    points. A row's own kernel is left out.
    """
    q = len(points)
    _, n_rows, n_paths = tests.shape
    centres = data.nodes.reshape(q, n_rows)
    instruments = data.instruments.reshape(-1, n_rows)
    sums = gauss_sums(centres, points, instruments, bounding_box(centres, REACH))[1:]
    offsets = points.reshape(q, n_rows, n_paths) - centres[:, :, None]
    own_kernel = np.exp(-0.5 * (offsets**2).sum(axis=0)) / (2 * math.pi) ** (q / 2)
    smoothed = sums.reshape(-1, n_rows, n_paths) - own_kernel * instruments[:, :, None]
    products = tests[:, None] * smoothed / (n_rows - 1)
    return np.reshape(products, (-1, n_rows, n_paths))
