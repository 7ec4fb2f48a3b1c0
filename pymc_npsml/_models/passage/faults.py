"""Plain words for why a first passage has no law at some parameters."""

import numpy as np

from ..._arrays import Floats
from .functions import PassageFunctions
from .kernels.process import DELAY, DELAY_RANGE, DRIFT_SD, START, START_RANGE

_NOT_NEGATIVE = {
    "drift_sd": DRIFT_SD,
    "start_range": START_RANGE,
    "delay": DELAY,
    "delay_range": DELAY_RANGE,
}
_POINTS = 33  # of times, and of states at each
_REACH = 4.0  # standard deviations, beyond the start, that are searched with a lone boundary


def describe_fault(functions: PassageFunctions, theta: Floats, end: float) -> str:
    """Say what is wrong with a trial up to a time, or nothing if no fault can be found."""
    constants = functions.constants_at(theta)
    for role, k in _NOT_NEGATIVE.items():
        if not 0 <= constants[k] < np.inf:
            return f"{role} is {constants[k]:g}, but cannot be negative. Bound its parameters."
    times = np.linspace(0.0, end, _POINTS)
    lower, upper = functions.values(functions.boundaries, theta, np.stack([times, times]))
    fault = _describe_start(constants[START], constants[START_RANGE], lower[0], upper[0])
    for time, low, high in zip(times, lower, upper, strict=True):
        if fault or low >= high:
            break
        fault = _describe_ends(time, low, high, functions.support) or _describe_coefficients(
            functions, theta, time, _states(functions, theta, constants[START], (low, high), end)
        )
    return fault


def _describe_start(start: float, spread: float, lower: float, upper: float) -> str:
    if lower >= upper:
        return (
            f"The lower boundary, {lower:g}, is not below the upper, {upper:g}, at time 0. Swap "
            "them, or bound their parameters."
        )
    if start - spread / 2 >= lower and start + spread / 2 <= upper and lower < start < upper:
        return ""
    starts = f"{start:g}" if not spread else f"{start - spread / 2:g} to {start + spread / 2:g}"
    return (
        f"The start, {starts}, is not between the boundaries, {lower:g} and {upper:g}. Give "
        "initial as a share of the way between them, or bound its parameters."
    )


def _describe_ends(time: float, lower: float, upper: float, support: Floats) -> str:
    for role, value in {"lower": lower, "upper": upper}.items():
        if np.isnan(value):
            return f"The {role} boundary is not a number at t={time:g}. Define it at every time."
        if np.isfinite(value) and not support[0] <= value <= support[1]:
            return (
                f"The {role} boundary is {value:g} at t={time:g}, which is outside the "
                "diffusion's support. Move it in."
            )
    return ""


def _states(
    functions: PassageFunctions, theta: Floats, start: float, ends: tuple[float, float], end: float
) -> Floats:
    noise = functions.values(functions.coefficients, theta, np.array([[start], [0.0]]))[1, 0]
    reach = _REACH * abs(np.nan_to_num(noise)) * np.sqrt(end)
    low, high = np.where(np.isinf(ends), [start - reach, start + reach], ends)
    states = np.append(start, np.linspace(low, high, _POINTS))
    is_inside = (states > functions.support[0]) & (states < functions.support[1])
    return states.compress(is_inside | np.isin(states, ends))


def _describe_coefficients(
    functions: PassageFunctions, theta: Floats, time: float, states: Floats
) -> str:
    points = np.stack([states, np.full(states.size, time)])
    drift, noise = functions.values(functions.coefficients, theta, points)
    drift = drift if time else np.nan_to_num(drift)  # which no step uses
    is_wrong = ~np.isfinite(drift + noise) | (noise * noise[:1] <= 0)
    if not is_wrong.any():
        return ""
    i = is_wrong.argmax()
    return (
        f"At y={states[i]:g} and t={time:g} the drift is {drift[i]:g} and the diffusion "
        f"{noise[i]:g}. Both must be finite, and the diffusion must not reach zero, wherever a "
        "path may go. Move a boundary away from there; or if the process cannot get there, say "
        "so with support=."
    )
