"""How users say what is observed of a simulator's results: one outcome for each column."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._checks import MAX_COLUMNS, interval, one_of, whole_number
from .laws import LAWS

Interval = tuple[float | None, float | None]


class Outcome:
    """One column of the data."""


@dataclass(frozen=True)
class Continuous(Outcome):
    """A real number, perhaps bounded or censored. The simulator returns one value for it.

    Parameters
    ----------
    support : (lower, upper), optional
        An open interval that holds every value, such as ``(0, None)``. Smoothing is then done on a
        log or logit scale, which has no boundary to leak across. Draws outside count as failed.
    censored : (lower, upper), optional
        Limits such as a deadline. An observation at or beyond one contributes the probability of
        getting there. The simulator returns the value before censoring.
    """

    support: Interval = (None, None)
    censored: Interval = (None, None)

    def __post_init__(self) -> None:
        lower, upper = interval("support", self.support)
        limits = [end for end in interval("censored", self.censored) if math.isfinite(end)]
        if not all(lower < limit < upper for limit in limits):
            raise ValueError(
                f"censored={self.censored} must lie strictly inside support={self.support}, which "
                "is the range of the values before censoring."
            )


@dataclass(frozen=True)
class Discrete(Outcome):
    """A value that a draw must equal exactly (Kristensen and Shin's eq. 5).

    It suits any discrete simulator. If the value is monotone in its only shock, or in a uniform
    among several, the likelihood is smooth, and otherwise a staircase. One that comes straight from
    `draws` has its law's own probability.
    """


@dataclass(frozen=True)
class Threshold(Outcome):
    """The number of cuts that a latent index exceeds. The simulator returns the index.

    Parameters
    ----------
    cuts : sequence of float, default (0,)
        Rising thresholds. The default gives 1 for a positive index and otherwise 0, as in a probit.
    """

    cuts: Sequence[float] = (0.0,)

    def __post_init__(self) -> None:
        cuts = np.atleast_1d(np.asarray(self.cuts, float))
        are_numbers = cuts.ndim == 1 and cuts.size > 0 and np.isfinite(cuts).all()
        if not are_numbers or (np.diff(cuts) <= 0).any():
            raise ValueError(f"cuts must be finite numbers in rising order, not {self.cuts!r}.")
        object.__setattr__(self, "cuts", tuple(cuts.tolist()))


@dataclass(frozen=True)
class _Alternatives(Outcome):
    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number("n", self.n, 2, MAX_COLUMNS))


class Choice(_Alternatives):
    """Which of ``n`` utilities is highest, from 0. The simulator returns the ``n`` utilities.

    Parameters
    ----------
    n : int
        The number of alternatives.
    """


class Probabilities(_Alternatives):
    """One of ``n`` categories, from 0. The simulator returns their probabilities given its shocks.

    This is Kristensen and Shin's eq. 7, and eq. 8 if the values are importance weights. It needs no
    smoothing, so prefer it wherever the last step of a choice has a closed form.

    Parameters
    ----------
    n : int
        The number of categories.
    """


@dataclass(frozen=True, repr=False)
class Family(Outcome):
    """A value whose law is known. The simulator returns the law's parameters.

    The likelihood then needs no smoothing and no solving, so prefer it wherever it applies.

    Parameters
    ----------
    name : str, optional
        A law, whose parameters are PyMC's, in PyMC's order: ``"normal"`` (mu, sigma),
        ``"student_t"`` (nu, mu, sigma), ``"lognormal"`` (mu, sigma), ``"gamma"`` (alpha, beta),
        ``"poisson"`` (mu), ``"binomial"`` (n, p), ``"negative_binomial"`` (mu, alpha) or
        ``"categorical"`` (a probability for each category, scaled to add to one).
    logpdf, draw : callable, optional
        In place of a name, your own law. ``logpdf(y, *parameters)`` returns the log density or
        probability of ``y``. ``draw(u, *parameters)`` turns a uniform ``u`` into a draw, as a
        quantile function does. Write each parameter as an argument of its own.

    Examples
    --------
    >>> exponential = Family(
    ...     logpdf=lambda y, rate: math.log(rate) - rate * y,
    ...     draw=lambda u, rate: -math.log(1 - u) / rate,
    ... )
    """

    name: str | None = None
    _: KW_ONLY
    logpdf: Callable[..., Any] | None = None
    draw: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.logpdf is None and self.draw is None and self.name is not None:
            one_of("name", self.name, LAWS)
        elif self.name is not None or not (callable(self.logpdf) and callable(self.draw)):
            raise TypeError(
                'Family takes a name, such as "poisson", or else both logpdf(y, *parameters) and '
                "draw(u, *parameters)."
            )

    def __repr__(self) -> str:
        return "Family(logpdf, draw)" if self.name is None else f"Family({self.name!r})"


@dataclass(frozen=True)
class Outliers:
    """A share of observations, such as lapses of attention, that are uniform noise.

    Parameters
    ----------
    share : float or str
        The share, or the name of the model's parameter that holds it.
    bounds : (lower, upper), or a sequence of them
        The range of the noise before any censoring, for each `Continuous` or `Discrete` column. For
        a `Discrete` one it is the whole numbers in that range. Categories are equally likely.
    """

    share: float | str
    bounds: Interval | Sequence[Interval] = ()


def read_outcomes(outcomes: Outcome | Sequence[Outcome]) -> tuple[Outcome, ...]:
    """Return the outcomes as a tuple."""
    listed = tuple(outcomes) if isinstance(outcomes, list | tuple) else (outcomes,)
    if not listed or not all(isinstance(outcome, Outcome) for outcome in listed):
        raise TypeError(
            "outcomes must be one of Continuous(), Discrete(), Threshold(), Choice(n), "
            f"Probabilities(n) and Family(name) for each column of the data, "
            f"not {outcomes!r}."
        )
    return listed
