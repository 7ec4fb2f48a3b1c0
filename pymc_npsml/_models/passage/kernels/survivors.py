"""The probability of no passage by the end of a table, found apart from the table itself."""

import math

from ...._compile.jit import kernel, scalar
from ...._compile.simd import exp
from ...._numerics.vectors import LOG_2PI, add_scaled, fill, largest, smoothstep, total
from .brownian import IS_OPEN, log_surviving
from .forward import AT_LAST
from .law import Law, Outset
from .process import Process

# Trust fades out over each of these bands. The share of a bell's mass at one node, where its sum
# errs by 5e-9 and by 3e-4.
_NARROW = (0.4, 0.6)
# The log height of a bell at the open end, where 3e-5 and 3e-4 of all paths are beyond it.
_ESCAPED = (-8.0, -6.0)
_ESCAPING = (-5.0, -3.0)  # the same at the last time, over the survivors' own peak
_FAR_TAIL = 30.0  # standard deviations, from which a normal probability may underflow


@scalar
def fading(value: float, band: tuple[float, float]) -> float:
    """Return 1 under a band, and 0 over it or for NaN."""
    return smoothstep((band[1] - value) / (band[1] - band[0])) if value < band[1] else 0.0


@kernel
def find_survivors(process: Process, law: Law, outset: Outset) -> tuple[float, float, bool]:
    """Return that probability; its trust, from 0 to 1; and whether survivors may go uncounted."""
    if not process.is_constant:
        return _integrate_nodes(process, law)
    if process.n_exits == 2:
        return 0.0, 0.0, True
    starts = process.rules.starts
    left = 0.0
    for q in range(starts.shape[1]):
        distance = law.distances[process.rules.solved_starts.size + q]
        left += starts[1, q] * _not_arrived(distance, outset, law.fine.times[-1])
    return left, 1.0, False


@scalar
def _not_arrived(distance: float, outset: Outset, time: float) -> float:
    """Return the inverse Gaussian's survival function, for a normal drift."""
    variance = outset.drift_sd**2
    spread = math.sqrt(time + variance * time * time)
    direct = (distance + outset.drift * time) / spread
    mirrored = (distance - outset.drift * time + 2.0 * variance * distance * time) / spread
    if mirrored < _FAR_TAIL:
        image = math.exp(0.5 * (mirrored**2 - direct**2)) * 0.5 * math.erfc(mirrored / math.sqrt(2))
    else:
        image = math.exp(-0.5 * (direct**2 + LOG_2PI)) / (mirrored + 1.0 / mirrored)
    return max(0.5 * math.erfc(-direct / math.sqrt(2)) - image, 0.0)


@kernel
def _integrate_nodes(process: Process, law: Law) -> tuple[float, float, bool]:
    """Integrate the surviving density. Trust that if it spans several nodes, and none has left."""
    rules = process.rules
    fine = law.fine
    far = law.far[0]
    n = fine.nodes.size
    logs = law.terms[0, :n]
    masses = law.terms[1, :n]
    fill(masses, 0.0)
    for q in range(rules.starts.shape[1]):
        z0 = law.distances[rules.solved_starts.size + q] / fine.widths[0]
        log_surviving(z0, far, fine.taus[-1], fine.nodes, fine.modes, law.terms[2], logs)
        for i in range(len(law.by_start)):
            add_scaled(logs, law.by_start[i, AT_LAST, :n], rules.to_starts[q, i])
        for j in range(n):
            masses[j] += rules.starts[1, q] * fine.weights[j] * exp(logs[j])
    inside = 1.0
    if far == IS_OPEN:
        escaped = -math.inf
        for i in range(len(law.by_start)):
            way = 1.0 - law.distances[i] / fine.widths[0]
            for k in range(1, fine.taus.size):
                escaped = max(escaped, law.by_start[i, 1, k] - 0.5 * way * way / fine.taus[k])
        inside = fading(escaped, _ESCAPED) * fading(logs[-1] - largest(logs), _ESCAPING)
    may_hide = inside < 1.0 or math.sqrt(fine.taus[-1]) < largest(fine.weights)
    left = total(masses)
    if not 0.0 < left < math.inf:
        return 0.0, 0.0, may_hide
    return left, inside * fading(largest(masses) / left, _NARROW), may_hide
