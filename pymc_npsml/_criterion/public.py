"""What users hold: a criterion with nothing to it but its documented calls."""

from typing import Any

import numpy as np

from .._arrays import Bools, Floats
from .._models.api import Model
from .._running.pickling import Portable, replaced
from .core import Criterion, evaluate, reported_value, with_discontinuities
from .inspection import discontinuities_near, term_jacobian
from .protocols import Filter, FullLikelihood


class PublicCriterion(Portable):
    """The base of `NPSML`, `ParticleFilter`, `SNE`, `SNM`, `SNPMD` and `Surrogate`."""

    _stairs: Bools | None = None  # as the first gradient finds them

    def __init__(self, model: Model, core: Criterion) -> None:
        self._model = model
        self._core = core

    @property
    def model(self) -> Model:
        """The model whose parameters the criterion takes."""
        return self._model

    def __call__(self, theta: Any) -> float:
        """Return the criterion at ``theta``, a mapping: minus infinity outside the bounds."""
        values = self._read(theta)
        return reported_value(self._get_core(), values)

    def gradient(self, theta: Any) -> Floats:
        """Return the finite-difference gradient, in the order of the model's ``params``.

        It is NaN where the criterion is not finite. If a parameter has one value a row, the result
        has one row of derivatives for each row of the data.
        """
        values = self._read(theta)
        core = self._get_core()
        terms = evaluate(core, values)
        if np.isfinite(terms).all():
            # A filter's ripples are small, and slow to find.
            if self._stairs is None and not isinstance(core, Filter):
                self._stairs = discontinuities_near(core, values)
            if self._stairs is not None:
                core = with_discontinuities(core, self._stairs)
            scores = core.description.unit * term_jacobian(core, values, terms)
        else:
            scores = np.full((terms.size, values.shape[1]), np.nan)
        return scores if len(values) > 1 else scores.sum(axis=0)

    def _get_core(self, complete: bool = True) -> Criterion:
        if complete:
            self._core = self._core.completed()
        return self._core

    def _read(self, theta: Any) -> Floats:
        core = self._core
        n_rows = core.n_terms if isinstance(core, FullLikelihood) else 1
        values = core.parameters.matrix(theta, n_rows)
        # NaN is a mistake, where a value out of bounds is not. Counting is quicker than any().
        if np.count_nonzero(np.isnan(values)):
            core.parameters.require_within(values)
        return values


def core_of(criterion: PublicCriterion, *, complete: bool = True) -> Criterion:
    """Return the criterion behind a public one. To evaluate it, it must be ``complete``."""
    return criterion._get_core(complete)  # noqa: SLF001 (the only way behind a public criterion)


def around(kind: type[PublicCriterion], model: Model, core: Criterion) -> PublicCriterion:
    """Return a public criterion of this class around a core that is built already."""
    criterion = object.__new__(kind)
    PublicCriterion.__init__(criterion, model, core)
    return criterion


def with_core(criterion: PublicCriterion, core: Criterion) -> PublicCriterion:
    """Return a public criterion of the same class and model, around another core."""
    return replaced(criterion, _core=core)
