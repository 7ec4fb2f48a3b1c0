"""Turn equations and inequalities in random variables into a sum of weights.

An equation ``g(eps) = y`` is solved for one variable by undoing g's steps, which gives the weight
``f(eps) / |g'|`` for each root. Normal shocks in which g is affine add up to one normal, and are
then conditioned on its value. An inequality gives an interval's probability in the same way, and
the variable is then drawn within it (Geweke, Hajivassiliou and Keane).

The variables that are left are drawn. That works badly where the solved one has little effect. So
an equation is solved for each variable in turn, and each result is weighted by that variable's
share of the squared gradient. The shares add to one, so the sum is still the density (Veach and
Guibas 1995), and each part is smooth, even at an edge.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..._graph.algebra import (
    ONE,
    ZERO,
    affine,
    branches,
    downstream,
    partial_slope,
    reads_only_parameters,
    slope,
    substitute,
)
from ..._graph.nodes import ROUNDINGS, Node, as_node, input_node, is_constant, larger, walk, where
from ..._graph.quantiles import COUNTS
from .variables import Count, Normal, Variable, find_variables

_ROUNDING = 1e-11  # the share of their size within which two values are the same
_SLACK = 1e-6  # from a whole number, that rounding may leave when steps are undone
_LINEAR = (np.add, np.subtract, np.negative, np.multiply, np.divide)
_MOST_CHARTS = 4  # beyond which a kernel is the faster
_TINY = 1e-300

# Standard normals that stand for sums of others, once those are held to an interval.
SPARE = tuple(input_node("spare", k) for k in range(128))


class UnsolvedError(Exception):
    """The graph has a step that cannot be undone, or too many branches."""


@dataclass(frozen=True)
class Term:
    """A weight, some ``conditions`` that must hold, and results that must equal their targets.

    The ``carried`` nodes get the values that go with the solution, as a filter's next state must.
    """

    log_weight: Node
    conditions: tuple[Node, ...]
    equations: tuple[tuple[Node, Node], ...]
    n_densities: int  # of the first equations, whose results are not discrete
    carried: tuple[Node, ...]

    @property
    def nodes(self) -> list[Node]:
        """All that may depend on the variables."""
        results = (result for result, _ in self.equations)
        return [self.log_weight, *self.conditions, *results, *self.carried]

    def given(self, known: dict[Node, Any], log_factor: Any) -> "Term":
        """Return the term times a factor, with values in the place of some nodes."""
        new = iter(substitute([self.log_weight + log_factor, *self.nodes[1:]], known))
        return Term(
            log_weight=next(new),
            conditions=tuple(next(new) for _ in self.conditions),
            equations=tuple((next(new), target) for _, target in self.equations),
            n_densities=self.n_densities,
            carried=tuple(new),
        )


class _Chart(NamedTuple):
    """Variables to solve for: one of any law, or several normal ones."""

    nodes: tuple[Node, ...]
    law: Variable


def solve(term: Term, shocks: Mapping[Node, float]) -> Iterator[Term]:
    """Yield terms with nothing left to meet, whose weights add to this one's mean."""
    random = downstream(term.nodes, shocks)
    settled = [condition for condition in term.conditions if condition not in random]
    holds = functools.reduce(operator.and_, settled, ONE)
    if is_constant(holds, 0.0):
        return
    left = tuple(condition for condition in term.conditions if condition in random)
    term = replace(term, log_weight=where(holds, term.log_weight, -math.inf), conditions=left)
    parts: Iterable[Term]
    if not term.equations:
        if not left:
            yield term
            return
        parts = _solve_inequality(term, shocks, is_pinned=False)
    elif not term.n_densities:
        result, target = term.equations[0]
        slack = _ROUNDING * abs(target)
        both = (target - slack <= result, result <= target + slack)
        term = replace(term, conditions=(*both, *left), equations=term.equations[1:])
        parts = _solve_inequality(term, shocks, is_pinned=True) if result in random else [term]
    else:
        parts = _solve_equation(term, shocks)
    for part in parts:
        yield from solve(part, shocks)


_Steps = list[tuple[Node, int]]


def _steps(root: Node, chart: Sequence[Node]) -> tuple[_Steps, Node] | None:
    """Return the steps down to a node that is affine in a chart, with each one's argument."""
    moved = downstream([root], sources := set(chart))
    steps: _Steps = []
    while root not in sources:
        own = [k for k, arg in enumerate(root.args) if arg in moved]
        # Rounding a whole number would need to know which way ties go.
        is_rounding = root.op in ROUNDINGS and not any(
            node.op in (*ROUNDINGS, *COUNTS) for node in walk(root.args) if node in moved
        )
        if len(own) != 1 or not (is_rounding or branches(root, own[0])):
            if not affine(root, sources) or any(node.op in COUNTS for node in chart):
                return None
            break
        if is_rounding and not all(map(_is_plain, steps)):
            return None
        steps.append((root, own[0]))
        root = root.args[own[0]]
    return None if root.op in COUNTS and not all(map(_is_plain, steps)) else (steps, root)


def _is_plain(step: tuple[Node, int]) -> bool:
    """Return whether a step takes different whole numbers to different values, in every row."""
    node, k = step
    if node.op in (np.multiply, np.divide):
        return reads_only_parameters(node.args[1 - k]) and not (k and node.op is np.divide)
    return node.op in _LINEAR


def _charts(root: Node, variables: Mapping[Node, Variable]) -> tuple[list[_Chart], list[Node]]:
    """Return the ways to solve a node for its variables, and the variables that have none."""
    own = [node for node in walk([root]) if node in variables]
    block = normals = tuple(node for node in own if isinstance(variables[node], Normal))
    if not _steps(root, normals):
        block = ()
        for node in normals:
            block += (node,) * bool(_steps(root, (*block, node)))
    others = [node for node in own if node not in set(block)]
    charts = [_Chart((node,), variables[node]) for node in others if _steps(root, (node,))]
    solved = {chart.nodes[0] for chart in charts}
    return [_Chart(block, Normal())] * bool(block) + charts, [n for n in others if n not in solved]


class _Line(NamedTuple):
    """A node as ``offset + scale * w``, where w has its chart's law and the value ``own``."""

    offset: Node
    scale: Node
    own: Node
    directions: dict[Node, Node]

    def known(self, node: Node, w: Any, rest: Term) -> dict[Node, Any]:
        """Return the node and its variables given w, and the parts of a term that are affine."""
        if len(self.directions) == 1:
            return {node: self.offset + self.scale * w} | dict.fromkeys(self.directions, w)
        known = {each: each + part * (w - self.own) for each, part in self.directions.items()}
        # Written out afresh, since one projection inside another would grow as their square.
        sides = [side for each in rest.conditions for side in _comparison(each).args]
        for root in [*sides, *(result for result, _ in rest.equations)]:
            if found := _steps(root, list(self.directions)):
                offset, form = _form(found[1], list(self.directions))
                along = sum(own * self.directions[each] for each, own in form.items())
                parts = self.directions.items()
                changed = {each: form.get(each, 0.0) - along * part for each, part in parts}
                # What is left of a column that others decide is only rounding.
                is_left = sum(map(abs, changed.values())) > _ROUNDING * abs(along)
                left = sum(where(is_left, own, 0.0) * each for each, own in changed.items())
                known[found[1]] = offset + along * w + left
        return known | {node: self.offset + self.scale * w}


def _comparison(condition: Node) -> Node:
    return condition.args[0] if condition.op is np.logical_not else condition


def _form(node: Node, chart: Sequence[Node]) -> tuple[Node, dict[Node, Node]]:
    form = affine(node, set(chart)) or {}
    return substitute([node], dict.fromkeys(form, 0.0))[0], form


def _line(node: Node, chart: _Chart) -> _Line:
    offset, form = _form(node, chart.nodes)
    if len(form) == 1:
        ((variable, scale),) = form.items()
        return _Line(offset, scale, variable, {variable: ONE})
    scale = np.sqrt(sum(map(np.square, form.values())))
    directions = {variable: own / np.maximum(scale, _TINY) for variable, own in form.items()}
    return _Line(
        offset, scale, as_node(sum(each * part for each, part in directions.items())), directions
    )


def _shares(root: Node, charts: Sequence[_Chart]) -> list[Any]:
    """Return each chart's share of a node's squared gradient in the normal scores."""
    if len(charts) == 1:
        return [ONE]
    squares = []
    for chart in charts:
        slopes = [slope(root, node) for node in chart.nodes]
        if any(each is None for each in slopes) or len(charts) > _MOST_CHARTS:
            raise UnsolvedError
        sizes = (own * chart.law.scale(node) for own, node in zip(slopes, chart.nodes, strict=True))
        squares.append(sum(map(np.square, sizes)) + _TINY)
    return [own / sum(squares) for own in squares]


def _solve_equation(term: Term, shocks: Mapping[Node, float]) -> Iterator[Term]:
    """Yield the terms in which the first result has been solved for."""
    (result, target), *others = term.equations
    rest = replace(term, equations=tuple(others), n_densities=term.n_densities - 1)
    charts, unsolved = _charts(result, _smooth(result, find_variables(term.nodes, shocks)))
    if unsolved or not charts:
        raise UnsolvedError
    for chart, share in zip(charts, _shares(result, charts), strict=True):
        steps, node = _steps(result, chart.nodes)  # type: ignore[misc]
        line = _line(node, chart)
        for value, log_slope, on_the_way in _roots(steps, target):
            w = (value - line.offset) / line.scale
            log_density = chart.law.log_density(w) - log_slope - np.log(abs(line.scale))
            yield rest.given(
                line.known(node, chart.law.nearest(w), rest) | on_the_way,
                log_density + np.log(share),
            )


def _smooth(root: Node, variables: Mapping[Node, Variable]) -> dict[Node, Variable]:
    """Return the variables that move a node other than by way of a count."""
    nodes = walk([root], lambda node: node.op in COUNTS)
    return {node: variables[node] for node in nodes if node in variables}


def _roots(
    steps: Sequence[tuple[Node, int]], value: Node
) -> Iterator[tuple[Node, Any, dict[Node, Any]]]:
    """Yield each value under some steps that gives a value, with their log slope and values."""
    if not steps:
        yield value, ZERO, {}
        return
    node, k = steps[0]
    if node.op in ROUNDINGS:
        raise UnsolvedError
    for branch in branches(node, k):
        root = as_node(branch.inverse(value))
        args = [root if j == k else arg for j, arg in enumerate(node.args)]
        own = np.log(abs(partial_slope(node, k, args, value)))  # type: ignore[arg-type]
        is_reached = as_node(branch.low == -math.inf or branch.low <= value)
        is_reached &= branch.high == math.inf or value <= branch.high
        for inner, log_slope, known in _roots(steps[1:], root):
            yield inner, where(is_reached, own, math.inf) + log_slope, known | {node: value}


class _Interval(NamedTuple):
    low: Any
    high: Any
    is_open: bool = False

    def whole(self) -> "_Interval":
        """Return the first and the last whole number in it."""
        slack = -_SLACK if self.is_open else _SLACK
        return _Interval(np.ceil(self.low - slack), np.floor(self.high + slack))


def _as_interval(condition: Node, random: set[Node]) -> tuple[Node, _Interval]:
    """Return the node that a comparison is about, and the interval that it must lie in."""
    comparison = _comparison(condition)
    is_denied = comparison is not condition
    low, high = comparison.args[::-1] if is_denied else comparison.args
    if low in random and high in random:
        low, high = as_node(low - high), ZERO
    is_open = (comparison.op is np.less) != is_denied
    if high in random:
        return high, _Interval(low, math.inf, is_open)
    return low, _Interval(-math.inf, high, is_open)


def _preimages(steps: Sequence[tuple[Node, int]], interval: _Interval) -> Iterator[_Interval]:
    """Yield the intervals under some steps that give values in an interval."""
    if not steps:
        yield interval
        return
    node, k = steps[0]
    if node.op in ROUNDINGS:
        first, last, _ = interval.whole()
        below = {np.floor: 0.0, np.ceil: 1.0, np.rint: 0.5}.get(node.op)
        ends = (
            (first - (first <= 0), last + (last >= 0))
            if below is None
            else (first - below, last + 1.0 - below)
        )
        yield from _preimages(steps[1:], _Interval(ends[0], where(first <= last, ends[1], ends[0])))
        return
    for branch in branches(node, k):
        yield from _preimages(steps[1:], _mapped(branch, interval))


def _mapped(branch: Any, interval: _Interval) -> _Interval:
    """Return an interval's preimage in a branch. An empty one may end before it starts."""
    is_bounded = branch.low > -math.inf or branch.high < math.inf
    ends = [
        np.clip(as_node(end), branch.low, branch.high) if is_bounded else as_node(end)
        for end in interval[:2]
    ]
    low, high = (branch.inverse(end) for end in ends)
    rises = as_node(branch.rises)
    return _Interval(where(rises, low, high), where(rises, high, low), interval.is_open)


def _solve_inequality(term: Term, shocks: Mapping[Node, float], is_pinned: bool) -> Iterator[Term]:
    """Yield the terms in which a variable of the first condition meets all that bear on it alone.

    If the node in that condition ``is_pinned``, it has only one value left.
    """
    variables = find_variables(term.nodes, shocks)
    random = downstream(term.nodes, shocks)
    intervals = {each: _as_interval(each, random) for each in term.conditions}
    root = intervals[term.conditions[0]][0]
    charts = _charts(root, _smooth(root, variables))[0] or _charts(root, variables)[0]
    # A variable that nothing else reads needs no draw.
    others = [own for own, _ in intervals.values() if own is not root]
    read = set(walk([term.log_weight, *others, *term.carried]))
    charts = [chart for chart in charts if read.isdisjoint(chart.nodes)] or charts
    own = [law for node, law in variables.items() if node in set(walk([root]))]
    is_needed = not charts or not (is_pinned or read.isdisjoint(charts[0].nodes))
    if is_needed and len(own) == 1 and own[0].is_count:  # which a sum serves better than a draw
        first = term.conditions[0]
        yield replace(term, conditions=term.conditions[1:]).given({}, where(first, 0.0, -math.inf))
        return
    if not charts or len(intervals) >= len(SPARE):
        raise UnsolvedError
    spare = next(node for node in SPARE if node not in random)
    for chart, share in zip(charts, _fixed_shares(root, charts, variables), strict=True):
        _, node = _steps(root, chart.nodes)  # type: ignore[misc]
        line = _line(node, chart)
        met = _on_chart(intervals, chart, node)
        rest = replace(term, conditions=tuple(each for each in term.conditions if each not in met))
        for chosen in itertools.product(*met.values()):
            low = as_node(functools.reduce(np.maximum, (each.low for each in chosen)))
            high = as_node(functools.reduce(np.minimum, (each.high for each in chosen)))
            if is_pinned and chart.law.is_count:
                w = low
                log_probability = where(w <= high, chart.law.log_density(w), -math.inf)
            else:
                w = chart.law.within(low, high, line.own if len(chart.nodes) == 1 else spare)
                log_probability = where(
                    low <= high, chart.law.log_probability(low, high), -math.inf
                )
            yield rest.given(line.known(node, w, rest), log_probability + np.log(share))


def _on_chart(
    intervals: Mapping[Node, tuple[Node, _Interval]], chart: _Chart, node: Node
) -> dict[Node, list[_Interval]]:
    """Return the values of a node's line that meet each condition, of those that it decides."""
    met = {}
    for condition, (own, interval) in intervals.items():
        found = _steps(own, chart.nodes) if downstream([own], set(chart.nodes)) else None
        if found and (found[1] is node or len(chart.nodes) == 1):
            line = _line(found[1], chart)
            parts = [_on_line(line, each) for each in _preimages(found[0], interval)]
            met[condition] = [each.whole() for each in parts] if chart.law.is_count else parts
    return met


def _fixed_shares(
    root: Node, charts: list[_Chart], variables: Mapping[Node, Variable]
) -> list[Any]:
    """Return shares that no variable moves, as a probability needs: the widest gets nearly all."""
    if len(charts) == 1:
        return [ONE]

    def typical(node: Node) -> Node:
        for _ in variables:  # since a mean may depend on other variables
            (node,) = substitute([node], {each: law.middle for each, law in variables.items()})
        return node

    if charts[0].law.is_count:
        variances = [typical(cast(Count, chart.law).variance) for chart in charts]
        sizes = [variance >= functools.reduce(larger, variances) for variance in variances]
    else:
        steps, _ = _steps(root, charts[0].nodes)  # type: ignore[misc]
        unrounded = next((node.args[0] for node, _ in steps if node.op in ROUNDINGS), root)
        sizes = [typical(share) ** 4 for share in _shares(unrounded, charts)]
        sizes = [where(size < math.inf, size, 1.0) for size in sizes]  # as a ratio has no middle
    return [size / sum(sizes) for size in sizes]


def _on_line(line: _Line, interval: _Interval) -> _Interval:
    low, high = ((end - line.offset) / line.scale for end in interval[:2])
    rises = 1.0 / line.scale > 0
    return _Interval(where(rises, low, high), where(rises, high, low), interval.is_open)
