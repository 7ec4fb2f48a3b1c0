"""The log density of a row, as a graph in its values and in the shocks that are left to draw.

Each comparison with a shock splits the simulator into *paths*, on which its results are smooth. On
each, a row is some equations and inequalities, and its density is the sum over the paths.

A continuous column may be constant on a path, as a cut at zero makes it. Such an *atom* has a
probability, which outweighs any density. So there is a sum for each number of atoms.
"""

import functools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ..._graph.algebra import (
    ZERO,
    downstream,
    is_discrete,
    reads_only_parameters,
    substitute,
    with_plain_choices,
)
from ..._graph.nodes import (
    COMPARISONS,
    CONSTANT,
    Node,
    as_node,
    input_node,
    larger,
    make,
    smaller,
    walk,
    where,
)
from ..._graph.quantiles import COUNTS, GAMMA
from ..._graph.trace import OpaqueError
from ..._models.families import log_density_graph
from ..._models.kernels.discrete_time import NORMAL
from ..._models.observation import Observation
from ..._models.outcomes import Choice, Continuous, Discrete, Probabilities
from .kernels.patterns import CEILING, FLOOR, MISSING
from .solver import SPARE, Term, UnsolvedError, solve
from .variables import Count, find_variables

_MOST_PATHS = 64
_MOST_TERMS = 128
_MOST_NODES = 20_000  # which take about a second to compile
_REACH = 8  # standard deviations of a count, and as many values more, that its sum takes either way

# A sum over a count has these inputs: each term's number, the most that there may be, and the log
# weight that it would have as a draw.
SUMMING = tuple(input_node("sum", k) for k in range(3))


class Density(NamedTuple):
    """A log density for each number of atoms, the greatest first, to be averaged over draws.

    Those are of the inputs that are ``drawn``, each a coordinate of some kind, or else ``n_terms``
    of a sum over a count. It ``is_sharp`` if they bear on a law's parameters, and ``is_rough`` if
    they make counts. Shocks choose among the branches of one that ``is_mixture``.
    """

    logs: list[Node]
    drawn: dict[Node, tuple[int, float]]
    n_terms: Node | None
    is_sharp: bool
    is_rough: bool
    is_mixture: bool


class Part(NamedTuple):
    """A term of a row's density, its ``atoms`` beside the row's values, and ``carried`` nodes."""

    log: Node
    atoms: tuple[tuple[Node, Node], ...]
    carried: tuple[Node, ...]


class Solution(NamedTuple):
    """The ``parts`` of a row's density. The other fields are as in ``Density``."""

    parts: list[Part]
    is_sharp: bool
    is_mixture: bool


@functools.lru_cache(maxsize=1024)
def solve_row(
    results: tuple[Node, ...],
    shocks: tuple[tuple[Node, float], ...],
    observation: Observation,
    y: tuple[Node, ...],
    pattern: tuple[int, ...],
    *,
    may_vanish: bool = True,
    carried: tuple[Node, ...] = (),
    held: tuple[Node, ...] = (),
) -> Solution | None:
    """Solve rows with a pattern (see ``patterns``) for some shocks; None if that cannot be done.

    Where a factor ``may_vanish`` and leave a result constant, that gets a path of its own. The
    inputs that are ``held`` are random too, so no atom may move with them.
    """
    kinds = dict(shocks) | dict.fromkeys(SPARE, NORMAL)
    widths = np.diff(observation.columns.offset)
    is_seen = np.repeat(np.not_equal(pattern, MISSING), widths)
    seen = [result if own else ZERO for result, own in zip(results, is_seen, strict=True)]
    parts = []
    is_sharp = False
    try:
        folds = _outer_folds(seen, kinds)
        seen = [_with_zeros(result, kinds) for result in seen] if may_vanish else seen
        chosen = downstream(seen, kinds) - _outer_folds(seen, kinds)
        plain = with_plain_choices([*seen, *carried], chosen.__contains__)
        paths = _limited(_paths(plain, len(seen), (), kinds), _MOST_PATHS)
        for conditions, own in paths:
            term, atoms = _observed(own, conditions, observation, y, pattern, kinds)
            if any(each.op is CONSTANT and math.isinf(each.value) for each, _ in term.equations):
                continue  # as for a response that never comes
            if not all(is_discrete(atom, set(held)) for atom, _ in atoms):
                return None
            is_sharp |= _has_law_with_shocks(term, kinds)
            solved = _limited(solve(term, kinds), _MOST_TERMS)
            parts += [Part(each.log_weight, tuple(atoms), each.carried) for each in solved]
    except (UnsolvedError, OpaqueError):
        return None
    if (
        sum(1 for _ in walk(node for part in parts for node in (part.log, *part.carried)))
        > _MOST_NODES
    ):
        return None
    is_mixture = bool(folds) or any(downstream(conditions, kinds) for conditions, _ in paths)
    return Solution(parts, is_sharp, is_mixture)


@functools.lru_cache(maxsize=256)
def row_density(
    results: tuple[Node, ...],
    shocks: tuple[tuple[Node, float], ...],
    observation: Observation,
    y: tuple[Node, ...],
    pattern: tuple[int, ...],
) -> Density | None:
    """Return the density of rows with a pattern, or None if it is not found."""
    solution = solve_row(results, shocks, observation, y, pattern)
    if solution is None or not solution.parts:
        return None
    kinds = dict(shocks) | dict.fromkeys(SPARE, NORMAL)
    counts = sorted({len(part.atoms) for part in solution.parts}, reverse=True)
    groups = [[part.log for part in solution.parts if len(part.atoms) == n] for n in counts]
    left = [find_variables([log], kinds) for group in groups for log in group]
    has_counts = any(law.is_count for own in left for law in own.values())
    is_summed = has_counts and all(
        len(own) < 2 and all(law.is_count for law in own.values()) for own in left
    )
    needs: list[Node] = []
    if is_summed:
        counted = [
            own
            for own, kind in zip(y, observation.outcomes, strict=True)
            if isinstance(kind, Discrete)
        ]
        groups = [[_summed(log, kinds, counted, needs) for log in group] for group in groups]
    drawn: dict[Node, tuple[int, float]] = {}
    logs = [
        log_sum([_on_first_coordinates(log, kinds, drawn) for log in group]) for group in groups
    ]
    n_terms = functools.reduce(larger, needs) if is_summed else None
    is_rough = has_counts and not is_summed
    return Density(logs, drawn, n_terms, solution.is_sharp, is_rough, solution.is_mixture)


def _limited(items: Iterator[Any], most: int) -> list[Any]:
    kept = [item for item, _ in zip(items, range(most + 1), strict=False)]
    if len(kept) > most:
        raise UnsolvedError
    return kept


def _with_zeros(result: Node, shocks: Mapping[Node, float]) -> Node:
    """Spell out that a count or a covariate of zero, alone or with others, can stop all noise."""
    random = downstream([result], shocks)
    parts = [node for node in walk([result]) if node in random]
    products = (arg for node in parts if node.op in (np.multiply, GAMMA) for arg in node.args)
    factors = [arg for arg in products if arg not in random and not reads_only_parameters(arg)]
    factors = list(dict.fromkeys(factors + [node for node in parts if node.op in COUNTS]))
    for chosen in [*([each] for each in factors), factors]:
        (quiet,) = substitute([result], dict.fromkeys(chosen, 0.0))
        is_quiet = is_discrete(quiet, shocks) and not is_discrete(result, shocks)
        if chosen and (is_quiet or (random.isdisjoint(chosen) and not downstream([quiet], shocks))):
            return make(
                where, functools.reduce(operator.and_, (c == 0 for c in chosen)), quiet, result
            )
    return result


def _outer_folds(results: Sequence[Node], shocks: Mapping[Node, float]) -> set[Node]:
    """Return each ``abs`` through which all of a result's noise passes.

    It is undone like a square, since two paths would halve the density at the fold itself.
    """
    random = downstream(results, shocks)
    found = set()
    for node in results:
        while len(inner := [arg for arg in node.args if arg in random]) == 1:
            if node.op is np.absolute and not is_discrete(node, shocks):
                found.add(node)
            (node,) = inner
    return found


def _paths(
    nodes: Sequence[Node],
    n_results: int,
    conditions: tuple[Node, ...],
    shocks: Mapping[Node, float],
) -> Iterator[tuple[tuple[Node, ...], Sequence[Node]]]:
    """Yield the conditions of each path that can work, and its nodes: the results come first."""
    results = nodes[:n_results]
    random = downstream(results, shocks)
    forks = (node for node in walk(results) if node in random and node.op in (*COMPARISONS, where))
    if (fork := next(forks, None)) is None:
        if not any(result.op is CONSTANT and math.isnan(result.value) for result in results):
            yield conditions, nodes
        return
    condition = fork.args[0] if fork.op is where else fork
    for holds, own in ((True, condition), (False, ~condition)):
        on_path = substitute(nodes, {condition: holds})
        yield from _paths(on_path, n_results, (*conditions, own), shocks)


def _observed(
    results: Sequence[Node],
    on_path: tuple[Node, ...],
    observation: Observation,
    y: Sequence[Node],
    pattern: Sequence[int],
    shocks: Mapping[Node, float],
) -> tuple[Term, list[tuple[Node, Node]]]:
    """Return what a row demands of a path, and its values that are atoms there."""
    columns = observation.columns
    log_weight: Any = ZERO
    conditions: list[Any] = list(on_path)
    values: list[tuple[Node, Node]] = []
    counts: list[tuple[Node, Node]] = []
    atoms: list[tuple[Node, Node]] = []
    for c, (outcome, code) in enumerate(zip(observation.outcomes, pattern, strict=True)):
        own = results[columns.offset[c] : columns.offset[c + 1]]
        if code == MISSING:
            continue
        if isinstance(outcome, Continuous) and code in (FLOOR, CEILING):
            floor, ceiling = columns.limits[c]
            conditions.append(own[0] <= floor if code == FLOOR else own[0] >= ceiling)
        elif isinstance(outcome, Continuous | Discrete):
            is_count = is_discrete(own[0], shocks)
            if isinstance(outcome, Discrete) and not is_count:
                raise UnsolvedError
            atoms += [(own[0], y[c])] if is_count and isinstance(outcome, Continuous) else []
            (counts if is_count else values).append((own[0], y[c]))
        elif law := observation.law(c):
            log_weight += log_density_graph(law, y[c], own)
        elif isinstance(outcome, Probabilities):
            log_weight += where(functools.reduce(smaller, own) >= 0, np.log(own[code]), math.nan)
        elif isinstance(outcome, Choice):  # of which the first wins a tie
            conditions += [rival < own[code] for rival in own[:code]]
            conditions += [rival <= own[code] for rival in own[code + 1 :]]
        else:
            low, high = columns.cuts[c, code : code + 2]
            conditions += [own[0] > low] * math.isfinite(low) + [own[0] <= high] * math.isfinite(
                high
            )
    smooth = find_variables([result for result, _ in values], shocks).values()
    if len(values) > sum(not law.is_count for law in smooth):  # so they have no joint density
        raise UnsolvedError
    carried = tuple(results[columns.offset[-1] :])
    return Term(log_weight, tuple(conditions), tuple(values + counts), len(values), carried), atoms


def _has_law_with_shocks(term: Term, shocks: Mapping[Node, float]) -> bool:
    counts = [law for law in find_variables(term.nodes, shocks).values() if isinstance(law, Count)]
    parameters = [node for law in counts for node in law.parameters]
    return bool(downstream([term.log_weight, *parameters], shocks))


def _summed(log: Node, shocks: Mapping[Node, float], y: Sequence[Node], needs: list[Node]) -> Node:
    """Put a sum in the place of a term's one count, and note how many terms that ``needs``.

    Past the most terms it takes every few values, by an odd stride in case only even ones count.
    """
    number, most, as_draw = SUMMING
    for node, law in find_variables([log], shocks).items():
        reach = _REACH * (np.sqrt(cast(Count, law).variance) + 1.0)
        first = np.maximum(np.floor(law.middle - reach), 0.0)
        length = law.middle + reach - first
        stride = 2.0 * np.ceil(0.5 * length / most - 0.5) + 1.0
        # An outlier is explained by a count of about its own size.
        needs += [length / stride, *(2.0 * abs(own) + _REACH - first for own in y)]
        count = first + stride * number
        (log,) = substitute([log], {node: count})
        return as_node(log + law.log_density(count) + np.log(stride) - as_draw)
    return make(where, number == 0, log - as_draw, -math.inf)  # with no count, it is one term


def _on_first_coordinates(
    log: Node, shocks: Mapping[Node, float], drawn: dict[Node, tuple[int, float]]
) -> Node:
    """Let every term draw from the same few coordinates, whichever shocks it has left."""
    renamed = {}
    for k, node in enumerate(node for node in walk([log]) if node in shocks):
        renamed[node] = input_node(f"draw of kind {shocks[node]}", k)
        drawn[renamed[node]] = k, shocks[node]
    return substitute([log], renamed)[0]


def log_sum(logs: Sequence[Node]) -> Node:
    """Return the log of a sum of exponentials, in which a term that failed counts as none."""
    sound: list[Any] = [where(log < math.inf, log, -math.inf) for log in logs] or [-math.inf]
    if len(sound) == 1:
        return as_node(sound[0])
    top = functools.reduce(larger, sound)
    total = top + np.log(sum(np.exp(log - top) for log in sound))
    return as_node(where(top > -math.inf, total, top))
