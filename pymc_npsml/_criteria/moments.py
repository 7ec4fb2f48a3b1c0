"""The moment conditions of ``SNM``: test functions, instruments, and the kernel regressions."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import hermite_e

from .._numerics.gauss_transform import REACH, bounding_box, direct_sums, gauss_sums
from .._numerics.jit import Floats
from .replicated.lens import Lens, fade_in, least_mass, sigma_points
from .replicated.past import call_on_arrays

KINDS = ("stationary", "nonstationary", "unbiased")


def hermite(u: Floats, degree: int) -> Floats:
    """Return the products of normalised Hermite polynomials of total degree 1 to ``degree``."""
    if degree <= 2 and len(u) == 1:
        return np.vstack([u, (u * u - 1) / math.sqrt(2)]) if degree == 2 else u
    norms = np.sqrt([float(math.factorial(k)) for k in range(degree + 1)])
    each = np.moveaxis(hermite_e.hermevander(u, degree) / norms, -1, 1)
    products = [
        np.prod([each[j, chosen.count(j)] for j in set(chosen)], axis=0)
        for total in range(1, degree + 1)
        for chosen in itertools.combinations_with_replacement(range(len(u)), total)
    ]
    return np.reshape(products, (len(products), u.shape[1]))


def characteristic(u: Floats, degree: int) -> Floats:
    """Return sines and cosines at ``degree`` frequencies, along each axis and diagonal."""
    lines = [*u, *((a + b) / math.sqrt(2) for a, b in itertools.combinations(u, 2))]
    angles = np.array([0.5 * k * line for k in range(1, degree + 1) for line in lines])
    return np.vstack([np.sin(angles), np.cos(angles)])


FAMILIES = {"hermite": hermite, "characteristic": characteristic}


class Side(NamedTuple):
    """One view of some series: where to read the regression, and the weighted instruments there.

    The shapes are ``(variables, nodes, rows, copies)`` and ``(instruments, nodes, rows, copies)``.
    """

    nodes: Floats
    instruments: Floats


class Condition:
    """One view's conditions, ``E[instrument(x) (test - E[test | x; theta])] = 0`` (eq. 2.3).

    A kernel regression is biased (eq. 2.6). With ``twin``, a row's condition is averaged over the
    kernel around its ``x``, which gives the data the same bias, so that the mean is zero for any
    bandwidth.
    """

    def __init__(
        self,
        lens: Lens,
        given: list[Floats],
        instruments: Any,
        constant: bool,
        kind: str,
        twin: bool,
        trim: float | None,
    ) -> None:
        self._lens, self._instruments, self._constant = lens, instruments, constant
        self._kind, self._trim, q = kind, trim, len(given)
        self._moves, self._weights = sigma_points(q, twin and kind != "unbiased")
        self._range = np.array([[np.min(v), np.max(v)] for v in given]).reshape(q, 2)

    def _points(self, given: list[Floats], size: int) -> Floats:
        return self._lens(given) if given else np.empty((0, size))

    def instruments(self, nodes: Floats) -> Floats:
        """Return the instruments at points, clipped to the data's range for a user's function."""
        if callable(self._instruments):
            x = np.clip(self._lens.restore(nodes), *self._range.T[:, :, None])
            return np.array(call_on_arrays("instruments", self._instruments, nodes.shape[1:], x))
        u = nodes * self._lens.widths[:, None]
        found = u if self._instruments == 1 or not len(u) else hermite(u, self._instruments)
        return np.vstack([np.ones((1, nodes.shape[1])), found]) if self._constant else found

    def side(self, given: list[Floats], shape: tuple[int, ...]) -> Side:
        """Prepare the conditions of series whose variables have this shape."""
        q, k = self._moves.shape
        nodes = self._moves[:, :, None] + self._points(given, math.prod(shape))[:, None]
        instruments = self.instruments(nodes.reshape(q, k * math.prod(shape)))
        weighted = instruments.reshape(-1, k, *shape) * self._weights[:, None, None]
        return Side(nodes.reshape(q, k, *shape), weighted)

    def residuals(
        self, own: Side, given: list[Floats], tests: Floats
    ) -> Callable[[Side, Floats, bool], Floats]:
        """Learn from the simulations. Return a function of a side, its tests, and whether to sum.

        That gives ``(conditions, rows, copies)``, or the sums over the rows. ``own`` is the data.
        """
        points, flat = self._points(given, tests[0].size), tests.reshape(len(tests), -1)
        if self._kind == "unbiased":
            return self._unbiased(own, points, tests)
        overall = flat.mean(axis=1)
        if not np.isfinite(overall).all():
            kept = flat[:, np.isfinite(flat).all(axis=0)]
            overall = kept.sum(axis=1) / np.float64(kept.shape[1])

        def residuals(side: Side, own_tests: Floats, summed: bool) -> Floats:
            sums, count = self._sums(points, tests, side.nodes)
            least = least_mass(len(points))  # far from all draws, the regression is their mean
            errors = sums[1:] + least * overall[:, None, None, None]
            errors /= sums[0] + least
            np.subtract(own_tests[:, None], errors, out=errors)
            if self._trim and len(points):
                slopes = self._lens.log_slopes(side.nodes.reshape(len(points), -1)).sum(axis=0)
                density = sums[0] / count * np.exp(slopes).reshape(sums[0].shape)
                errors *= fade_in(density, self._trim / 2)
            kept = "c" if summed else "rc"
            found = np.einsum(f"tnrc,inrc->ti{kept}", errors, side.instruments)
            return np.reshape(found, (-1, *found.shape[2:]))

        return residuals

    def _sums(self, points: Floats, tests: Floats, nodes: Floats) -> tuple[Floats, int]:
        """Return the kernel sums at the nodes, and over how many draws they run."""
        q, (n_tests, n, count) = len(points), tests.shape
        if self._kind == "nonstationary":  # eq. 4.2: a row meets only its own time's draws
            own, size = points.reshape(q, n, count), nodes.shape[1] * nodes.shape[3]
            rows = [
                direct_sums(
                    own[:, r].copy(), nodes[:, :, r].reshape(q, size).copy(), tests[:, r].copy()
                )
                for r in range(n)
            ]
            return np.reshape(rows, (n, 1 + n_tests, nodes.shape[1], -1)).transpose(
                1, 2, 0, 3
            ), count
        flat = tests.reshape(n_tests, -1)
        queries = nodes.reshape(q, math.prod(nodes.shape[1:]))
        return gauss_sums(points, queries, flat).reshape(-1, *nodes.shape[1:]), n * count

    def _unbiased(
        self, own: Side, points: Floats, tests: Floats
    ) -> Callable[[Side, Floats, bool], Floats]:
        """Return eq. 4.4 with its sums exchanged: the instruments are smoothed over the data."""
        q, n = len(points), own.nodes.shape[2]
        centres, instruments = own.nodes.reshape(q, n), own.instruments.reshape(-1, n)

        def products(queries: Floats, tests: Floats) -> Floats:
            """Return tests times smoothed instruments. A row's own kernel is left out."""
            sums = gauss_sums(centres, queries, instruments, bounding_box(centres, REACH))[1:]
            apart = queries.reshape(q, *tests.shape[1:]) - centres[:, :, None]
            near = np.exp(-0.5 * (apart**2).sum(axis=0)) / (2 * math.pi) ** (q / 2)
            weights = sums.reshape(-1, *near.shape) - near * instruments[:, :, None]
            return np.reshape(tests[:, None] * weights / (n - 1), (-1, *near.shape))

        simulated = np.nan_to_num(products(points, tests), nan=0.0, posinf=0.0, neginf=0.0)
        expected = simulated.mean(axis=2, keepdims=True)

        def residuals(side: Side, own_tests: Floats, summed: bool) -> Floats:
            found = products(side.nodes.reshape(q, own_tests[0].size), own_tests) - expected
            return found.sum(axis=1) if summed else found

        return residuals
