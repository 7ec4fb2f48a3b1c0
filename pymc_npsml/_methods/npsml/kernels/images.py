"""A reflected diffusion's density, by the method of images.

Unfold a path at each reflection, and it ends at the observation or at one of that value's mirror
images in the ends of the support. So the density is a sum over the images, and each gets draws that
are guided to it. A draw that is reflected takes its target along. For a Brownian motion, or one
that reverts to the end, this has no noise.

Beside the observation's own, the density at an image ``t`` from the start ``x`` is about::

    exp(-((t - x)**2 - (y - x)**2) / (2 v))

``v`` is the interval's length times the noise at ``x`` and the noise at the end. So an end at which
the noise vanishes, as CIR's does at zero, has no images.

Mirroring a step is exact only where there is no drift at the end. Otherwise ``held_back`` corrects
it, by the law of a reflected Brownian motion with that drift (Harrison 1985).
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, call_model, kernel, scalar
from ...._numerics.euler import Dynamics, Substeps, set_time
from ...._numerics.vectors import fill_rows, smoothstep

# An image fades out over this band of its exponent, so that the likelihood has no jump.
_FADING = (10.0, 14.0)
_OUT_OF_REACH = 8.0  # standard deviations of a step
_OVERFLOW = -30.0
_MOST_FOLDS = 16  # in each direction, which serve a noise of three times the support's width


class Images(NamedTuple):
    """Component j has ``counts[j]`` ``values``, the observation first, with their ``exponents``.

    ``chosen`` has the number of each component's present one, and ``drifts`` has its drift at
    either end. The rest is working memory.
    """

    values: Floats
    exponents: Floats
    counts: Ints
    chosen: Ints
    drifts: Floats
    time: Floats
    points: Floats
    coefficients: Floats


@allocating
def make_images(dynamics: Dynamics) -> Images:
    """Allocate for one thread."""
    d = len(dynamics.loading)
    return Images(
        values=np.empty((d, 1 + 2 * _MOST_FOLDS)),
        exponents=np.zeros((d, 1 + 2 * _MOST_FOLDS)),
        counts=np.ones(d, np.int64),
        chosen=np.zeros(d, np.int64),
        drifts=np.zeros((d, 2)),
        time=np.empty(2),
        points=np.empty((d, 3)),
        coefficients=np.zeros((dynamics.n_coefficients + 1, 3)),
    )


@kernel
def find_images(
    dynamics: Dynamics, images: Images, theta: Floats, substeps: Substeps, given: Floats, y: Floats
) -> bool:
    """List the images of a row's values that matter; return whether its draws must be reflected."""
    set_time(images.time, substeps, 0)
    is_reflected = False
    for j in range(y.size):
        images.values[j, 0] = y[j]
        images.counts[j] = 1
        images.chosen[j] = 0
        ends = dynamics.barriers[j]
        if math.isinf(ends[0]) and math.isinf(ends[1]):
            continue
        fill_rows(images.points, given[: y.size])
        for side in range(2):
            images.points[j, side] = ends[side] if math.isfinite(ends[side]) else given[j]
        call_model(dynamics.coefficients, theta, images.time, images.points, 3, images.coefficients)
        for side in range(2):
            images.drifts[j, side] = images.coefficients[j, side]
            noise = _noise(dynamics, images, j, side) if math.isfinite(ends[side]) else 0.0
            if noise > 0.0:
                variance = substeps.n * substeps.h * noise * _noise(dynamics, images, j, 2)
                _add_images(dynamics, images, j, side, given[j], variance)
                is_reflected |= images.counts[j] > 1 or math.isnan(y[j])
    return is_reflected


@kernel
def _noise(dynamics: Dynamics, images: Images, j: int, point: int) -> float:
    squares = 0.0
    for row in dynamics.loading[j]:
        squares += images.coefficients[row, point] ** 2
    return math.sqrt(squares)


@kernel
def _add_images(
    dynamics: Dynamics, images: Images, j: int, side: int, start: float, variance: float
) -> None:
    """Add the images beyond one end, by mirroring in it and then in the other end's images."""
    y = images.values[j, 0]
    image = y
    mirror = dynamics.barriers[j, side]
    width = mirror - dynamics.barriers[j, 1 - side]
    for fold in range(_MOST_FOLDS):
        image = 2.0 * mirror - image
        mirror += width
        exponent = ((image - start) ** 2 - (y - start) ** 2) / (2.0 * variance)
        if dynamics.jump_size.address and not fold:  # a jump can overshoot from anywhere
            exponent = 0.0
        if not (exponent < _FADING[1] and math.isfinite(image)):
            break
        images.values[j, images.counts[j]] = image
        images.exponents[j, images.counts[j]] = exponent
        images.counts[j] += 1


@kernel
def next_image(images: Images) -> float:
    """Choose the next combination of images that matters, and return its share; 0 at the end."""
    j = 0
    while j < images.chosen.size:
        images.chosen[j] += 1
        if images.chosen[j] == images.counts[j]:
            images.chosen[j] = 0
            j += 1
            continue
        exponent = 0.0
        for c in range(images.chosen.size):
            exponent += images.exponents[c, images.chosen[c]]
        if exponent < _FADING[1]:
            return smoothstep((_FADING[1] - exponent) / (_FADING[1] - _FADING[0]))
        j = 0
    return 0.0


@scalar
def held_back(start: float, stop: float, drift: float) -> float:
    """Return a step's share of the exact density, over Euler's. All are inward, in the step's sds.

    A step that ``stop``s beyond the end shares with its mirror image as it would with no drift.
    Each then has half when it starts at the end, so no weight jumps as a draw is reflected.
    """
    end = abs(stop)
    far = start + end + drift
    if not (start >= 0.0 and _OVERFLOW < far < _OUT_OF_REACH):
        return 1.0
    mills = math.sqrt(0.5 * math.pi) * math.erfc(far / math.sqrt(2.0)) * math.exp(0.5 * far * far)
    image = math.exp(-2.0 * start * end)
    exact = 1.0 + image * (1.0 - 2.0 * drift * mills)
    return exact * math.exp((end - stop) * drift) / (1.0 + image)
