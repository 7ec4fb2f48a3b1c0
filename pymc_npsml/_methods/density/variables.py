"""The random variables of a graph: its shocks, and its draws from a uniform that is their own."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..._graph.nodes import INPUT, Node, walk, where
from ..._graph.quantiles import BINOMIAL, GAMMA, POISSON
from ..._models.families import log_density_graph
from ..._models.kernels.discrete_time import NORMAL, UNIFORM
from ..._models.laws import LAWS

_LEAST_UNIFORM = 1e-300
_MOST_UNIFORM = 1 - 2**-53
_LOGISTIC_SCALE = 1.7  # of a log odds, over a normal score


class Variable(ABC):
    """A law, whose parameters are nodes. Its ``middle`` is a typical value."""

    is_count = False
    middle: Any = 0.0

    @abstractmethod
    def log_density(self, value: Node) -> Any:
        """Return that of a value; NaN or minus infinity outside the support."""

    @abstractmethod
    def log_probability(self, low: Node, high: Node) -> Any:
        """Return that of a closed interval that is not empty."""

    @abstractmethod
    def within(self, low: Node, high: Node, own: Node) -> Any:
        """Return a draw within an interval, with the rank that the variable's ``own`` value has."""

    def scale(self, value: Node) -> Any:
        """Return about the slope of a value in its normal score."""
        return 1.0

    def nearest(self, value: Node) -> Any:
        """Return a value moved just inside the support, where the model is defined."""
        return value


class _Symmetric(Variable):
    """A law whose lower tail serves for both, since a probability near 1 loses its digits."""

    @abstractmethod
    def log_cdf(self, value: Any) -> Any: ...

    @abstractmethod
    def quantile(self, log_probability: Any) -> Any: ...

    def _lower(self, low: Node, high: Node) -> tuple[Any, Any, Any]:
        is_mirrored = -low < high
        ends = where(is_mirrored, -high, low), where(is_mirrored, -low, high)
        return where(is_mirrored, -1.0, 1.0), self.log_cdf(ends[0]), self.log_cdf(ends[1])

    def log_probability(self, low: Node, high: Node) -> Any:
        _, below, above = self._lower(low, high)
        return above + np.log(-np.expm1(below - above))

    def within(self, low: Node, high: Node, own: Node) -> Any:
        sign, below, above = self._lower(low, high)
        rank = np.exp(self.log_cdf(sign * own))
        return sign * self.quantile(above + np.log(rank + (1.0 - rank) * np.exp(below - above)))


class Normal(_Symmetric):
    """The standard normal."""

    def log_density(self, value: Node) -> Any:
        return -0.5 * (value * value + math.log(2 * math.pi))

    def log_cdf(self, value: Any) -> Any:
        return special.log_ndtr(value)

    def quantile(self, log_probability: Any) -> Any:
        return special.ndtri_exp(log_probability)


class _Student(_Symmetric):
    def __init__(self, degrees: float) -> None:
        self.degrees = degrees

    def log_density(self, value: Node) -> Any:
        return log_density_graph(LAWS["student_t"], value, [self.degrees, 0.0, 1.0])

    def log_cdf(self, value: Any) -> Any:
        return np.log(special.stdtr(self.degrees, value))

    def quantile(self, log_probability: Any) -> Any:
        return special.stdtrit(self.degrees, np.exp(log_probability))

    def scale(self, value: Node) -> Any:
        return np.sqrt(1.0 + value * value / math.sqrt(self.degrees))


class _Uniform(Variable):
    middle = 0.5

    def log_density(self, value: Node) -> Any:
        return where((value >= 0) & (value <= 1), 0.0, -math.inf)

    def log_probability(self, low: Node, high: Node) -> Any:
        return np.log(np.minimum(high, 1.0) - np.maximum(low, 0.0))

    def within(self, low: Node, high: Node, own: Node) -> Any:
        return self.nearest(np.maximum(low, 0.0) * (1.0 - own) + np.minimum(high, 1.0) * own)

    def scale(self, value: Node) -> Any:
        return _LOGISTIC_SCALE * value * (1.0 - value)

    def nearest(self, value: Node) -> Any:
        return np.clip(value, _LEAST_UNIFORM, _MOST_UNIFORM)


class _Drawn(Variable):
    """One of the ``draws``, whose node is ``quantile(u, *parameters)``."""

    def __init__(self, node: Node) -> None:
        self.quantile = node.op
        self.u, *self.parameters = node.args
        self.middle = math.prod(self.parameters)  # which is the mean of each of them

    @abstractmethod
    def tails(self, value: Any) -> tuple[Any, Any]:
        """Return the probabilities of being under a value, and of not being."""

    def _ends(self, low: Node, high: Node) -> tuple[Any, Any]:
        return low, high

    def log_probability(self, low: Node, high: Node) -> Any:
        (below, from_low), (to_high, above) = map(self.tails, self._ends(low, high))
        return np.log(where(below < above, to_high - below, from_low - above))

    def within(self, low: Node, high: Node, own: Node) -> Any:
        below, to_high = (self.tails(end)[0] for end in self._ends(low, high))
        rank = np.clip(below + self.u * (to_high - below), _LEAST_UNIFORM, _MOST_UNIFORM)
        return self.quantile(rank, *self.parameters)


class _Gamma(_Drawn):
    def log_density(self, value: Node) -> Any:
        return log_density_graph(LAWS["gamma"], value, [*self.parameters, 1.0])

    def tails(self, value: Any) -> tuple[Any, Any]:
        arguments = *self.parameters, np.maximum(value, 0.0)
        return special.gammainc(*arguments), special.gammaincc(*arguments)

    def scale(self, value: Node) -> Any:
        return value / np.sqrt(self.parameters[0])


class Count(_Drawn):
    """A Poisson or a binomial."""

    is_count = True

    @property
    def variance(self) -> Any:
        """That of the law."""
        return self.middle if self.quantile is POISSON else self.middle * (1.0 - self.parameters[1])

    def log_density(self, value: Node) -> Any:
        first = self.parameters[0]
        is_valid = (value >= 0) & (self.quantile is POISSON or np.floor(first) == first)
        own = log_density_graph(LAWS[self.quantile.name], value, self.parameters)
        return where(is_valid, own, -math.inf)

    def _ends(self, low: Node, high: Node) -> tuple[Any, Any]:
        return low, high + 1.0

    def tails(self, value: Any) -> tuple[Any, Any]:
        if self.quantile is POISSON:
            most = math.inf
            under = special.gammaincc(value, *self.parameters)
            rest = special.gammainc(value, *self.parameters)
        else:
            n, p = self.parameters
            most = n + 1.0
            under = special.betainc(most - value, value, 1.0 - p)
            rest = special.betainc(value, most - value, p)
        is_inside = (value > 0) & (value < most)
        return where(is_inside, under, value > 0), where(is_inside, rest, value <= 0)


def find_variables(roots: Sequence[Node], kinds: Mapping[Node, float]) -> dict[Node, Variable]:
    """Return the laws of the shocks of these kinds that some nodes read, or of their draws."""
    nodes = list(walk(roots))
    uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    found: dict[Node, Variable] = {}
    for node in nodes:
        if node.op is INPUT and node in kinds:
            kind = kinds[node]
            found[node] = {NORMAL: Normal(), UNIFORM: _Uniform()}.get(kind) or _Student(kind)
        elif node.op in (POISSON, BINOMIAL, GAMMA):
            u = node.args[0]
            if kinds.get(u) == UNIFORM and uses[u] == 1:
                del found[u]
                found[node] = _Gamma(node) if node.op is GAMMA else Count(node)
    return found
