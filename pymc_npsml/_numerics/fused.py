"""Blocks that run a scalar diffusion over a whole interval, with the model inlined in the loop.

They do for the commonest case what ``euler`` and ``bridge`` do for all. Fusing matters because a
square root in the model keeps the processor's divider busy, and the step's other work fits beside
it.

``apply(theta, program, paths, i)`` gives draw i's drift and diffusion, at the time ``program[0]``.
The rows of ``paths`` are the state, the log weight and the weight.
"""

import math
from typing import Any

from .jit import Floats

# A program is the time, the start time, h and the number of steps; then each step's steering.
START, H, STEPS, STEERING = 1, 2, 3, 4


def euler_loop(apply: Any) -> Any:
    """Return a block that takes plain Euler steps."""

    def block(
        _: int, theta: Floats, program: Floats, shocks: Floats, n: int, paths: Floats
    ) -> None:
        h, root, u = program[H], math.sqrt(program[H]), paths[0]
        for k in range(int(program[STEPS])):
            program[0], z = program[START] + k * h, shocks[k]
            if k == 0:  # all draws start from one state
                drift, sigma = apply(theta, program, paths, 0)
                for i in range(n):
                    u[i] += drift * h + sigma * root * z[i]
                continue
            for i in range(n):
                drift, sigma = apply(theta, program, paths, i)
                u[i] += drift * h + sigma * root * z[i]

    return block


def bridge_loop(apply: Any) -> Any:
    """Return a block that takes steered steps, in the notation of ``bridge``."""

    def block(
        _: int, theta: Floats, program: Floats, shocks: Floats, n: int, paths: Floats
    ) -> None:
        h, root, steps = program[H], math.sqrt(program[H]), int(program[STEPS])
        u, log_weight, weight = paths[0], paths[1], paths[2]
        for k in range(steps):
            program[0], z, at = program[START] + k * h, shocks[k], STEERING + 4 * k
            effect, aim, gain, keep = program[at], program[at + 1], program[at + 2], program[at + 3]
            if k == steps - 1:
                for i in range(n):
                    drift, sigma = apply(theta, program, paths, i)
                    precision = 1.0 / (abs(sigma) * root)
                    log_weight[i] -= 0.5 * ((aim - u[i] - drift * h) * precision) ** 2
                    weight[i] *= precision
            elif k == 0:
                drift, sigma = apply(theta, program, paths, 0)
                mean, sd = u[0] + drift * h, abs(sigma) * root
                push = gain * (aim - effect * mean) / sd
                for i in range(n):
                    e = push + keep * z[i]
                    u[i] = mean + sd * e
                    log_weight[i] = 0.5 * (z[i] * z[i] - e * e)
            else:
                for i in range(n):
                    drift, sigma = apply(theta, program, paths, i)
                    mean, sd, own = u[i] + drift * h, abs(sigma) * root, keep * z[i]
                    shift = gain * aim - gain * effect * mean
                    e = shift / sd + own
                    u[i] = mean + shift + sd * own  # finite even if sd is 0
                    log_weight[i] += 0.5 * (z[i] * z[i] - e * e)

    return block
