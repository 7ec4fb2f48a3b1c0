"""A `Family`'s law, checked and compiled."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._compile.interface import Argument
from .._graph.functions import CompiledFunction, TrialInputs
from .._graph.nodes import Node, input_node, rewrite
from .._graph.snapshot import snapshot
from .._graph.trace import trace
from .laws import LAWS, Law, as_model_function
from .outcomes import Family
from .trials import N_TRIALS, ModelError, required_arguments, trial_points

_NO_PARAMETERS = ("unused",)  # a law reads none, but a compiled function has at least one


def law_of(family: Family) -> Law:
    """Return a family's law."""
    if family.logpdf is None or family.draw is None:
        return LAWS[str(family.name)]
    log_density, quantile = (
        snapshot(getattr(function, "py_func", function))
        for function in (family.logpdf, family.draw)
    )
    n_parameters = required_arguments(log_density) - 1
    if n_parameters < 1:
        raise ModelError(
            "logpdf takes the value and then each parameter, as in lambda y, mu, sigma: ..., but "
            f"yours takes {inspect.signature(log_density)}."
        )
    if not _accepts(quantile, n_parameters + 1):
        raise ModelError(f"draw takes a uniform and then logpdf's {n_parameters} parameter(s).")
    return Law(log_density, quantile, n_parameters)


def _accepts(function: Callable[..., Any], n_arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(n_arguments))
    except TypeError:
        return False
    except ValueError:  # a NumPy or SciPy function may have no signature
        pass
    return True


class CompiledLaw(NamedTuple):
    """``log_density`` has a shared value; ``quantile`` has each draw's uniform in its first row."""

    log_density: CompiledFunction
    quantile: CompiledFunction


@functools.lru_cache(maxsize=32)
def compile_law(law: Law, width: int) -> CompiledLaw:
    """Return a law with ``width`` parameters as two loops over draws."""
    ones = np.ones((N_TRIALS, 1))
    fractions = trial_points(np.zeros(width + 1), np.ones(width + 1))
    log_density = CompiledFunction(
        {"logpdf": as_model_function(law.log_density)},
        _NO_PARAMETERS,
        (Argument(True, 0, None), Argument(False, 0, width)),
        1,
        TrialInputs(ones, ones * np.arange(N_TRIALS)[:, None] % 2, fractions),
    )
    quantile = CompiledFunction(
        {"draw": as_model_function(law.quantile)},
        _NO_PARAMETERS,
        (Argument(False, 0, None), Argument(False, 1, width)),
        1,
        TrialInputs(ones, ones, fractions),
        on_arrays=law in LAWS.values(),  # these call SciPy
    )
    return CompiledLaw(log_density, quantile)


@functools.lru_cache(maxsize=256)
def _traced(log_density: Callable[..., Any], n: int) -> Node:
    return trace(log_density, lambda: [input_node("argument", k) for k in range(n)])[0]


def log_density_graph(law: Law, y: Node, parameters: Sequence[Any]) -> Node:
    """Return a law's log density as a node. Raise an ``OpaqueError`` if it cannot be traced."""
    known = {input_node("argument", k): value for k, value in enumerate([y, *parameters])}
    return rewrite([_traced(law.log_density, len(known))], known)[0]
