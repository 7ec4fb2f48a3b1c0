"""A row's density for each particle, by the formulas that ``density`` finds in a model's graph.

Columns that share no shock of their own are independent given the next state, so each *group* of
them has formulas of its own. Mostly those solve for shocks that the state does not read. One group
may be *joint*: it solves for the state's shocks too, and gives the next state that goes with the
row. That serves a column with no noise of its own, and makes the best proposal for normal noise.
"""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from ..._arrays import Bools, Ints, frozen
from ..._graph.algebra import affine, downstream
from ..._graph.nodes import Node, input_node, rewrite, walk, where
from ..._models.kernels.discrete_time import NORMAL
from ..._models.observation import Observation
from ..._models.state_space import Graphs
from ..._numerics.columns import CONTINUOUS, PROBABILITIES
from ..density.kernels.patterns import MISSING
from ..density.row import Part, log_sum, solve_row
from ..density.solver import SPARE
from ..density.variables import find_variables
from .kernels.plan import ANY

_MOST_PATTERNS = 256  # each of which takes some milliseconds to compile
_MOST_JOINT_PATTERNS = 32  # where the columns could also be weighed one by one
_CHOOSER = input_node("spare", len(SPARE))  # a standard normal that picks one of several solutions
_SPARES = {*SPARE, _CHOOSER}


class Group(NamedTuple):
    """Some columns, and the shocks that are solved for. With none, it only simulates them."""

    columns: tuple[int, ...]
    shocks: tuple[int, ...] = ()
    is_joint: bool = False


class Formulas(NamedTuple):
    """For each of the ``patterns``, the rows of the inputs from the next state on, as a graph.

    It ``reads`` some of the shocks. All of them together read ``n_spares`` more standard normals.
    """

    patterns: Ints
    graphs: list[list[Node]]
    reads: Ints
    n_spares: int


@dataclass(frozen=True)
class Weighing:
    """A model's ``graphs`` with the ``codes`` of its data. Some components are ``discrete``."""

    graphs: Graphs
    observation: Observation
    codes: Ints
    discrete: Bools

    def reads(self, columns: Sequence[int], is_joint: bool = False) -> Bools:
        """Return which shocks some columns read; if ``is_joint``, also by way of the state."""
        return self.graphs.shocks_of(self._results(columns, is_joint))

    def apart(self, private: Bools) -> list[Group]:
        """Return the groups that solve for ``private`` shocks alone, where they can."""
        reads = np.array([self.reads([c]) & private for c in range(self.codes.shape[1])])
        _, labels = connected_components(reads @ reads.T)
        groups = []
        for label in dict.fromkeys(labels):
            columns = _places(labels == label)
            group = Group(columns, _places(reads[labels == label].any(axis=0)))
            groups.append(group if self._solves(group) else Group(columns))
        return groups

    def jointly(self, groups: list[Group], private: Bools) -> list[Group]:
        """Return the groups, with those that gain by it made one joint group."""
        needy = [g for g in groups if not g.shocks and self._needs_shock[list(g.columns)].any()]
        normal = [g for g in groups if g.shocks and self._is_normal(g.columns, g.shocks)]
        attempts = [(needy + normal, self._normal_shocks), (needy, self._other_shocks)]
        for pool, choices in attempts:
            columns = tuple(sorted(c for group in pool for c in group.columns))
            for shocks in choices(columns, private) if columns else ():
                # A column that reads a shock must see the value that was solved for.
                others = [group for group in groups if group not in pool]
                tied = [group for group in others if self.reads(group.columns)[list(shocks)].any()]
                joint = Group(
                    tuple(sorted(sum((group.columns for group in tied), columns))),
                    sum((group.shocks for group in tied), shocks),
                    True,
                )
                if self._solves(joint):
                    return [joint, *(group for group in others if group not in tied)]
        return groups

    def formulas(self, groups: Sequence[Group], draws_lags: bool) -> Formulas:
        """Return some groups' formulas. With ``draws_lags``, they simulate what is missing."""
        graphs = self.graphs
        n_inputs = int(graphs.following[-1].value[1]) + 1
        weight, *results = (
            input_node("columns", n_inputs + k) for k in range(1 + self.observation.n_results)
        )
        patterns, formulas = [], []
        spares: dict[tuple[Group, Node], Node] = {}
        for group in groups:
            for pattern in self._patterns(group):
                unseen = [c for c in group.columns if pattern[c] == ANY]
                unseen += [c for c in group.columns if pattern[c] == MISSING and draws_lags]
                log, carried = self._formula(group, pattern, unseen)
                n_moved = len(graphs.state) * group.is_joint
                written = dict(zip(self._rows(unseen), carried[n_moved:], strict=True))
                outputs = [*(carried[:n_moved] or graphs.following), weight + log]
                outputs += [written.get(k, own) for k, own in enumerate(results) if written]
                own = [node for node in walk(outputs) if node in _SPARES]
                for node in own:
                    row = n_inputs + 1 + len(results) + len(spares)
                    spares.setdefault((group, node), input_node("columns", row))
                formulas.append(rewrite(outputs, {node: spares[group, node] for node in own}))
                patterns.append(pattern)
        reads = [graphs.shocks_of(each) for each in formulas]
        return Formulas(frozen(patterns, np.int64), formulas, frozen(reads, np.int64), len(spares))

    @property
    def _needs_shock(self) -> Bools:
        return np.asarray(self.observation.columns.kind < PROBABILITIES)

    def _rows(self, columns: Sequence[int]) -> list[int]:
        offset = self.observation.columns.offset
        return [k for c in columns for k in range(offset[c], offset[c + 1])]

    def _results(self, columns: Sequence[int], is_joint: bool) -> list[Node]:
        graphs = self.graphs
        results = [graphs.results[k] for k in self._rows(columns)]
        moves = dict(zip(graphs.following, graphs.next, strict=True)) if is_joint else {}
        return rewrite(results, moves)

    def _shocks(self, places: Sequence[int]) -> dict[Node, float]:
        shocks = list(self.graphs.shocks.items())
        return dict(shocks[j] for j in places)

    def _is_normal(self, columns: Sequence[int], places: Sequence[int]) -> bool:
        """Return whether some columns are continuous, and affine in some normal shocks."""
        shocks = self._shocks(places)
        return bool(
            (self.observation.columns.kind[list(columns)] == CONTINUOUS).all()
            and set(shocks.values()) <= {NORMAL}
            and all(affine(own, shocks) is not None for own in self._results(columns, True))
        )

    def _normal_shocks(self, columns: tuple[int, ...], private: Bools) -> Iterator[tuple[int, ...]]:
        """Yield the columns' own shocks with all the state's that leave them normal, if any do."""
        own = block = _places(self.reads(columns) & private)
        for j in _places(self.reads(columns, True) & ~private):
            block += (j,) * self._is_normal(columns, (*block, j))
        if block != own and len(self._patterns(Group(columns, block))) <= _MOST_JOINT_PATTERNS:
            yield block

    def _other_shocks(self, columns: tuple[int, ...], private: Bools) -> Iterator[tuple[int, ...]]:
        """Yield all shocks, and one for each column. The latter is smooth, so may come first."""
        chosen = _places(self.reads(columns) & private)
        for c in columns:
            is_open = self.reads([c], True) & ~np.isin(range(private.size), chosen)
            if self._needs_shock[c] and is_open.any() and not (self.reads([c]) & private).any():
                chosen += (min(_places(is_open), key=functools.partial(self._remoteness, c)),)
        choices = [_places(self.reads(columns, True)), chosen]
        yield from choices if self.discrete.any() else choices[::-1]

    def _remoteness(self, c: int, j: int) -> tuple[int, bool, int]:
        """Rank first a shock that moves few components, enters affinely, and comes last."""
        (shock,) = self._shocks([j])
        results = self._results([c], True)
        n_moved = sum(shock.value in node.reads for node in self.graphs.next)
        return n_moved, affine(results[0], {shock}) is None, len(downstream(results, {shock}))

    def _patterns(self, group: Group) -> list[tuple[int, ...]]:
        """Return the group's codes in the data, and in a step that has no row."""
        is_solved = np.isin(range(self.codes.shape[1]), group.columns if group.shocks else ())
        codes = np.vstack([self.codes, np.full(is_solved.size, MISSING)])
        codes = np.where(is_solved & self._needs_shock, codes, ANY)
        return list(dict.fromkeys(map(tuple, codes.tolist())))

    def _solves(self, group: Group) -> bool:
        shocks = np.isin(range(len(self.graphs.shocks)), group.shocks)
        needy = [c for c in group.columns if self._needs_shock[c]]
        if not needy or not all((self.reads([c], group.is_joint) & shocks).any() for c in needy):
            return False
        patterns = self._patterns(group)
        return len(patterns) <= _MOST_PATTERNS and all(self._parts(group, p, []) for p in patterns)

    def _parts(self, group: Group, pattern: Sequence[int], unseen: list[int]) -> list[Part]:
        graphs = self.graphs
        shocks = self._shocks(group.shocks)
        states = zip(graphs.state + graphs.following, np.tile(self.discrete, 2), strict=True)
        held = [node for node, is_discrete in states if not is_discrete]
        found = solve_row(
            tuple(self._results(range(len(pattern)), group.is_joint)),
            tuple(shocks.items()),
            self.observation,
            tuple(input_node("shared", c) for c in range(len(pattern))),
            tuple(MISSING if code == ANY else code for code in pattern),
            may_vanish=bool(self.discrete.any()),
            carried=(
                *(graphs.next if group.is_joint else ()),
                *self._results(unseen, group.is_joint),
            ),
            held=(*held, *(node for node in graphs.shocks if node not in shocks)),
        )
        return found.parts if found else []

    def _holds(self, part: Part) -> Any:
        """Return whether a row is at a part's atoms, even if only other particles can make them."""
        random = {*self.graphs.state, *self.graphs.following, *self.graphs.shocks}
        is_fixed = not downstream([value for value, _ in part.atoms], random)
        if is_fixed and downstream([part.log], random):
            return functools.reduce(operator.and_, (value == y for value, y in part.atoms))
        return log_sum([part.log]) > -math.inf

    def _formula(
        self, group: Group, pattern: Sequence[int], unseen: list[int]
    ) -> tuple[Any, list[Node]]:
        """Return a log density, and what goes with it: by one solution, picked by its share."""
        parts = self._parts(group, pattern, unseen)
        logs = []
        for part in parts:  # an atom outweighs any density
            above = [self._holds(other) for other in parts if len(other.atoms) > len(part.atoms)]
            logs.append(where(functools.reduce(operator.or_, above, False), -math.inf, part.log))
        total: Any = log_sum(logs)
        carried = list(parts[0].carried)
        below = 0.0
        for log, part in zip(logs, parts[1:], strict=False):
            below += np.exp(log_sum([log]) - total)
            is_earlier = special.ndtr(_CHOOSER) < below
            carried = [where(is_earlier, *own) for own in zip(carried, part.carried, strict=True)]
        seen = self._results([c for c in group.columns if pattern[c] > MISSING], group.is_joint)
        variables = find_variables(seen, self._shocks(group.shocks))
        typical = rewrite(seen, {node: law.middle for node, law in variables.items()})
        has_failed = sum(map(np.isnan, typical)) > 0
        is_possible = total > -math.inf
        total = where(is_possible, total, where(has_failed, math.nan, -math.inf))
        return total, [where(is_possible, node, 0.0) for node in carried]


def _places(chosen: Bools) -> tuple[int, ...]:
    return tuple(np.flatnonzero(chosen).tolist())
