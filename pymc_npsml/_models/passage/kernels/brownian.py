"""A standard Brownian motion from z0 that is stopped at 0, and stopped or reflected at 1, or free.

With two ends its law is a sum of mirrored Gaussians, which converges fast at short times, and also
a sum of sines, which does so at long ones (Navarro and Fuss 2009). Each is cut where the rest is
under 1e-10 on its side of the switch.
"""

import math

from ...._arrays import Floats
from ...._compile.jit import kernel, scalar
from ...._compile.simd import exp, log
from ...._numerics.vectors import LOG_2PI, fill

# What the ``far`` end does, as the sign of the image in it.
ABSORBS = -1.0
IS_OPEN = 0.0
REFLECTS = 1.0

_EXIT_SWITCH = 0.15
_SLOPE_SWITCH = 0.08
N_MODES = 8  # of the sines, for the slope

_DECAY = math.pi**2 / 2  # the rate of a sine that spans half a wave


@scalar
def first_frequency(far: float) -> float:
    """Return the first sine's number of half waves. Each later one has one more."""
    return 1.0 if far == ABSORBS else 0.5


@kernel
def log_exit_densities(z0: float, far: float, times: Floats, out: Floats) -> None:
    """Write the log density of stopping at 0 at each of some positive times."""
    if far == IS_OPEN:
        for i in range(times.size):
            rate = 1.0 / times[i]
            out[i] = math.log(z0) + 1.5 * log(rate) - 0.5 * (LOG_2PI + z0 * z0 * rate)
        return
    k = first_frequency(far)
    twice_cosine = 2.0 * math.cos(math.pi * z0)
    s0 = math.pi * math.sin(k * math.pi * z0)
    s1 = twice_cosine * s0 + (s0 if far == REFLECTS else 0.0)
    s2 = twice_cosine * s1 - s0
    s3 = twice_cosine * s2 - s1
    s4 = twice_cosine * s3 - s2
    s5 = twice_cosine * s4 - s3
    for i in range(times.size):  # both sums share the calls, so that the loop vectorises
        rate = 1.0 / times[i]
        is_short = times[i] < _EXIT_SWITCH
        q = exp(-2.0 * (1.0 - z0) * rate if is_short else -_DECAY * times[i])
        images = z0 + far * ((2.0 - z0) * q - (2.0 + z0) * exp(-2.0 * (1.0 + z0) * rate))
        r1 = q * q * (q if far == ABSORBS else 1.0)  # each sine's decay over the one before
        r2 = r1 * q * q
        r3 = r2 * q * q
        r4 = r3 * q * q
        later = (k + 3) * s3 + r4 * ((k + 4) * s4 + r4 * q * q * (k + 5) * s5)
        sines = k * s0 + r1 * ((k + 1) * s1 + r2 * ((k + 2) * s2 + r3 * later))
        exponent = -0.5 * (LOG_2PI + z0 * z0 * rate) if is_short else -k * k * _DECAY * times[i]
        out[i] = exponent + log(images * rate * math.sqrt(rate) if is_short else sines)


@kernel
def write_modes(far: float, nodes: Floats, out: Floats) -> None:
    """Write ``(N_MODES, 2, nodes)`` sines and their slopes."""
    first = first_frequency(far) * math.pi
    for j in range(nodes.size):
        sine = math.sin(first * nodes[j])
        cosine = math.cos(first * nodes[j])
        step_sine = sine if far == ABSORBS else 2.0 * sine * cosine
        step_cosine = cosine if far == ABSORBS else 1.0 - 2.0 * sine * sine
        for k in range(N_MODES):
            out[k, 0, j] = sine
            out[k, 1, j] = (first + k * math.pi) * cosine
            turned = sine * step_cosine + cosine * step_sine
            cosine = cosine * step_cosine - sine * step_sine
            sine = turned


@kernel
def log_slopes(
    z0: float, far: float, time: float, nodes: Floats, modes: Floats, scratch: Floats, out: Floats
) -> None:
    """Write the slope of the surviving log density, which is infinite where paths stop.

    ``scratch`` is left with that density over its first Gaussian, or over its first sine's decay.
    """
    if far == IS_OPEN:
        rate = 1.0 / time
        for j in range(nodes.size):
            image = exp(-2.0 * z0 * nodes[j] * rate)
            scratch[j] = 1.0 - image
            out[j] = rate * (z0 - nodes[j] + 2.0 * z0 * image / scratch[j])
        return
    if time < _SLOPE_SWITCH:
        rate = 2.0 / time
        for j in range(nodes.size):
            z = nodes[j]
            below = exp(-rate * z * z0)
            above = exp(-rate * (1.0 - z) * (1.0 - z0))
            left = exp(-rate * (1.0 + z - z0))
            right = exp(-rate * (1.0 - z + z0))
            rise = z0 * below + far * ((1.0 - z0) * above + left - right)
            scratch[j] = 1.0 - below + far * (above - left - right)
            out[j] = rate * (0.5 * (z0 - z) + rise / scratch[j])
        return
    fill(scratch, 0.0)
    fill(out, 0.0)
    twice_cosine = 2.0 * math.cos(math.pi * z0)
    q = math.exp(-_DECAY * time)
    sine = math.sin(first_frequency(far) * math.pi * z0)
    previous = 0.0 if far == ABSORBS else -sine
    decay = 1.0
    factor = q if far == ABSORBS else 1.0
    for k in range(N_MODES):
        for j in range(nodes.size):
            scratch[j] += decay * sine * modes[k, 0, j]
            out[j] += decay * sine * modes[k, 1, j]
        previous, sine = sine, twice_cosine * sine - previous
        factor *= q * q
        decay *= factor
        if decay < 1e-15:
            break
    for j in range(nodes.size):
        out[j] /= scratch[j]


@kernel
def log_surviving(
    z0: float, far: float, time: float, nodes: Floats, modes: Floats, scratch: Floats, out: Floats
) -> None:
    """Write the log density of the paths that have not stopped."""
    log_slopes(z0, far, time, nodes, modes, out, scratch)
    is_gaussian = far == IS_OPEN or time < _SLOPE_SWITCH
    by_sines = math.log(2.0) - first_frequency(far) ** 2 * _DECAY * time
    for j in range(nodes.size):
        gaussian = -0.5 * ((nodes[j] - z0) ** 2 / time + LOG_2PI + math.log(time))
        out[j] = log(max(out[j], 0.0)) + (gaussian if is_gaussian else by_sines)
