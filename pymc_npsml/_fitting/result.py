"""What maximising a criterion gave."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from .._criteria.base import Criterion


class _Summary(str):
    """Text that shows itself as it is at a prompt, and as a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit`.

    Attributes
    ----------
    params : Series
        The estimates, by name.
    cov : DataFrame
        Their covariance. It is NaN for a parameter that is at a bound or not identified.
    cov_method : str
        What ``cov`` is the inverse of: the negative "Hessian", or the "outer product" of the scores
        if simulation noise makes the Hessian unreliable.
    value : float
        The criterion at the estimates.
    converged : bool
        Whether the estimates were checked to be a local maximum.
    notes : tuple of str
        What you should know before using the estimates.
    criterion : NPSML
        What was maximised.
    """

    params: pd.Series
    cov: pd.DataFrame
    cov_method: str
    value: float
    converged: bool
    notes: tuple[str, ...]
    criterion: Criterion
    _bread_inverse: np.ndarray

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, by name."""
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index, name="std_error")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals of level ``1 - alpha``, cut off at the parameters' bounds."""
        if not 0 < alpha < 1:
            raise ValueError(
                f"alpha must be between 0 and 1, as 0.05 for 95% intervals, not {alpha}."
            )
        half, bounds = special.ndtri(1 - alpha / 2) * self.std_errors, self.criterion._parameters
        lower = np.maximum(self.params - half, bounds.lower)
        upper = np.minimum(self.params + half, bounds.upper)
        return pd.DataFrame({"lower": lower, "upper": upper})

    def summary(self, alpha: float = 0.05) -> str:
        """Return the estimates, intervals and notes as text, which a notebook shows as a table."""
        ends = self.conf_int(alpha).set_axis(
            [f"{100 * q:g}%" for q in (alpha / 2, 1 - alpha / 2)], axis=1
        )
        table = pd.concat([self.params, self.std_errors, ends], axis=1)
        criterion, style = self.criterion, {"float_format": "{:.5g}".format, "na_rep": "-"}
        state = "converged" if self.converged else "NOT CONVERGED"
        title = f"{criterion._name} fit of {criterion.model!r}: {state}"
        facts = (
            {criterion._value_name: f"{self.value:.3f}"}
            | criterion._facts()
            | {"errors from": self.cov_method}
        )
        line = ", ".join(f"{name}: {value}" for name, value in facts.items())
        notes = [textwrap.fill(f"Note: {note}", 88) for note in self.notes]
        summary = _Summary("\n\n".join([f"{title}\n{line}", table.to_string(**style), *notes]))
        summary._html = (
            f"<p><b>{html.escape(title)}</b><br>{html.escape(line)}</p>{table.to_html(**style)}"
            + "".join(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)
        )
        return summary

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        summary = self.summary()
        return summary._html if isinstance(summary, _Summary) else summary
