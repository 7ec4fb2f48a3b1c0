"""The values of ``x`` on which users' functions are tried.

Before any data has come these are made up, so a function that knows only some condition codes may
fail at them. It is then tried on the codes that it spells out. The data's own rows are tried when
they come, since compiled code would not notice a code that the function has no branch for.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from types import CodeType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from .._data import Data
from .._numerics.table import DT
from .observation import Observation
from .trials import ModelError, UnknownCaseError

_Result = TypeVar("_Result")

_USUAL_CODES = (1.0, 0.0, 2.0, -1.0)
_MIXTURES = 30  # of codes, for a function with several coded covariates
_MOST_CODES = 64  # a covariate with more values than this is a measurement


class TrialRows:
    """Rows of x, the lags and then the covariates, at which a model's functions work."""

    def __init__(self, functions: Iterable[Any], lags: int) -> None:
        self._functions = tuple(functions)
        self._lags = lags
        self._found: dict[int, Floats] = {}

    def rows(self, observation: Observation, n_x: int) -> Floats:
        """Return the rows for an x of this length."""
        found = self._found.get(n_x)
        return observation.trial_lags(self._lags, n_x) if found is None else found

    def search(
        self, attempt: Callable[[Floats], _Result], observation: Observation, n_x: int
    ) -> _Result:
        """Return the result of an attempt on rows at which it meets no unknown case."""
        made_up = self.rows(observation, n_x)
        try:
            return attempt(made_up)
        except UnknownCaseError as error:
            failure = error
        for x in self._coded(made_up, self._lags * len(observation.outcomes)):
            with contextlib.suppress(UnknownCaseError):
                result = attempt(x)
                self._found[n_x] = x
                return result
        raise failure

    def _coded(self, made_up: Floats, n_lagged: int) -> Iterator[Floats]:
        """Yield the rows with codes for the covariates, and then for the lags too."""
        codes = list(dict.fromkeys([*_USUAL_CODES, *_spelt_out(self._functions)]))[:_MOST_CODES]
        rng = np.random.default_rng(0)
        for first in dict.fromkeys([n_lagged, 0]):
            kept = made_up[:, :first]
            shape = made_up[:, first:].shape
            yield from (np.hstack([kept, np.full(shape, code)]) for code in codes)
            yield from (np.hstack([kept, rng.choice(codes, shape)]) for _ in range(_MIXTURES))

    def require_cases(
        self, attempt: Callable[[Floats], object], observation: Observation, data: Data
    ) -> None:
        """Raise an error that names a row if an attempt fails on one of the data's codes."""
        covariates = data.table[:, len(data.frame.names) : DT]
        n_x = self._lags * len(observation.outcomes) + data.n_covariates
        lagged = []
        if not observation.is_direct:  # then the lags may be codes too
            by_unit = pd.DataFrame(data.frame.values).groupby(data.units)
            lagged = [by_unit.shift(lag + 1).to_numpy() for lag in range(self._lags)]
        own = np.hstack([*lagged, covariates])
        made_up = self.rows(observation, n_x)[0, : n_x - own.shape[1]]
        for r in _rows_with_each_code(own):
            try:
                attempt(np.append(made_up, own[r])[None])
            except (UnknownCaseError, IndexError) as error:
                cause = (
                    error.outcome if isinstance(error, UnknownCaseError) else f"it raises {error!r}"
                )
                raise ModelError(
                    f"The model fails for {data.frame.row(r)}, where x ends in {own[r].tolist()}: "
                    f"{cause}. Give it a case for every code in the data."
                ) from error
            except (ArithmeticError, ValueError):  # which only fails a draw, at these parameters
                continue


def _spelt_out(functions: Any) -> Iterator[float]:
    """Yield the numbers that are written in some functions, or are the keys of their dicts."""
    for item in functions:
        if isinstance(item, int | float) and abs(item) < 2**53:
            yield float(item)
        elif isinstance(item, tuple | frozenset | dict):
            yield from _spelt_out(item)
        elif isinstance(item, CodeType):
            yield from _spelt_out(item.co_consts)
        elif hasattr(item, "__code__"):
            held = [cell.cell_contents for cell in item.__closure__ or ()]
            held += item.__globals__.values()
            yield from _spelt_out([item.__code__, *(v for v in held if not callable(v))])
            yield from _spelt_out(v.__code__ for v in held if hasattr(v, "__code__"))
        elif hasattr(item, "func"):
            yield from _spelt_out([item.func])


def _rows_with_each_code(x: Floats) -> Ints:
    """Return whole rows that have each combination of codes, or if they are many, each code."""
    whole = np.flatnonzero(~np.isnan(x).any(axis=1))
    known = x[whole]
    firsts = [np.unique(column, return_index=True)[1] for column in known.T]
    is_coded = np.array([first.size <= _MOST_CODES for first in firsts], bool)
    if not whole.size or not is_coded.any():
        return whole[:0]
    combinations = np.unique(known[:, is_coded], axis=0, return_index=True)[1]
    if combinations.size > _MOST_CODES:
        combinations = np.concatenate([firsts[c] for c in np.flatnonzero(is_coded)])
    return np.asarray(whole[np.unique(combinations)])
