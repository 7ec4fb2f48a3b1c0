"""What maximising a criterion gave."""

import html
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from .._checks import Seed, one_of, seed_for, share, warn, whole_number
from .._criteria.base import Criterion
from .._numerics.jit import Floats
from .._running import storage
from .._running.storage import Arrays, Location
from . import hypotheses, profiles, refits
from .hypotheses import TestResult


class Summary(str):
    """Text that shows itself as it is at a prompt, and as a table in a notebook."""

    _html: str

    @classmethod
    def of(cls, heading: Sequence[str], table: pd.DataFrame, notes: Sequence[str]) -> Self:
        """Lay out some lines, a table and notes."""
        style = {"float_format": "{:.5g}".format, "na_rep": "-"}
        wrapped = [textwrap.fill(f"Note: {note}", 88) for note in notes]
        summary = cls("\n\n".join(["\n".join(heading), table.to_string(**style), *wrapped]))
        summary._html = (
            f"<p>{'<br>'.join(map(html.escape, heading))}</p>{table.to_html(**style)}"
            + "".join(f"<p>Note: {html.escape(note)}</p>" for note in notes)
        )
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


@dataclass(frozen=True)
class About:
    """What a fit shows of its criterion, kept apart since a stored fit has none.

    ``n_terms`` is None unless the criterion is a likelihood.
    """

    title: str
    value_name: str
    facts: dict[str, Any]
    bounds: dict[str, Any]
    n_terms: int | None
    findings: dict[str, str]

    @classmethod
    def of(cls, criterion: Criterion, findings: dict[str, str]) -> Self:
        """Describe a criterion."""
        title = f"{criterion._name} fit of {criterion.model!r}"
        bounds, n_terms = criterion._parameters.bounds, criterion._n_likelihood_terms
        return cls(title, criterion._value_name, criterion._facts(), bounds, n_terms, findings)


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit`.

    Attributes
    ----------
    params : Series
        The estimates, by name.
    cov : DataFrame
        Their covariance, from the data's noise and the simulation's together. It is NaN for a
        parameter that is fixed, at a bound or not identified.
    sim_cov : DataFrame
        The simulation's part of it; NaN if that was not measured.
    cov_method : str
        How the covariance was estimated.
    value, value_error : float
        The criterion at the estimates, and its standard deviation over sets of shocks.
    converged : bool
        Whether the estimates were checked to be a local maximum.
    notes : tuple of str
        What you should know before using the estimates.
    fixed : dict
        The parameters that were held.
    optima : DataFrame
        Every maximum that was found, the highest first.
    resampled : DataFrame or None
        A bootstrap's estimates.
    criterion : NPSML, SNE, SNM, SNPMD, Surrogate or None
        What was maximised. A loaded fit has none unless `load` is given it.
    """

    params: pd.Series
    cov: pd.DataFrame
    sim_cov: pd.DataFrame
    cov_method: str
    value: float
    value_error: float
    converged: bool
    notes: tuple[str, ...]
    fixed: dict[str, float]
    optima: pd.DataFrame
    resampled: pd.DataFrame | None
    criterion: Criterion | None
    _bread_inverse: Floats
    _convexity: float
    _about: About

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, which include the simulation's error."""
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index, name="std_error")

    @property
    def sim_errors(self) -> pd.Series:
        """How much the estimates would vary with the criterion's ``random_seed``."""
        return pd.Series(np.sqrt(np.diag(self.sim_cov)), self.params.index, name="sim_error")

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Only a likelihood has one."""
        return self._information(lambda n: 2.0)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion. Only a likelihood has one."""
        return self._information(math.log)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return intervals of level ``1 - alpha``, cut off at the parameters' bounds.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that an interval misses.
        method : {"wald", "profile", "bootstrap"}, default "wald"
            Symmetric intervals from the standard errors; those in which the profile falls little
            enough; or the basic ones of the `resampled` estimates.
        """
        z = special.ndtri(1 - share("alpha", alpha) / 2)
        if one_of("method", method, ("wald", "profile", "bootstrap")) == "profile":
            ends = profiles.intervals(self, z)
        elif method == "wald":
            ends = self.params.to_numpy() + np.outer([-z, z], self.std_errors)
        elif self.resampled is None:
            raise ValueError("There are no resampled estimates. Call bootstrap() first.")
        else:
            quantiles = self.resampled.quantile([1 - alpha / 2, alpha / 2])
            ends = 2 * self.params.to_numpy() - quantiles.to_numpy()
        return pd.DataFrame(np.clip(ends, *self._ends).T, self.params.index, ["lower", "upper"])

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, their errors and their Wald intervals as a table."""
        return pd.concat(
            [self.params, self.std_errors, self.sim_errors, self.conf_int(alpha)], axis=1
        )

    def summary(self, alpha: float = 0.05) -> str:
        """Return the estimates, intervals and notes as text, which a notebook shows as a table."""
        ends = {"lower": f"{50 * alpha:g}%", "upper": f"{100 - 50 * alpha:g}%"}
        about, error = self._about, f" +/- {self.value_error:.2g}" if self.value_error > 0 else ""
        facts = {about.value_name: f"{self.value:.7g}{error}", **about.facts}
        facts |= {"fixed": " ".join(self.fixed)} if self.fixed else {}
        heading = [
            f"{about.title}: {'converged' if self.converged else 'NOT CONVERGED'}",
            ", ".join(f"{name}: {value}" for name, value in facts.items()),
            f"Standard errors: {self.cov_method}"
            + (", with the simulation error" if self.sim_errors.notna().any() else ""),
        ]
        return Summary.of(heading, self.to_frame(alpha).rename(columns=ends), self.notes)

    def profile(self, name: str, values: Any = None) -> pd.DataFrame:
        """Return the maximum over the other parameters, at each of some values of one.

        The default values span three standard errors on each side. The table has the other
        estimates, the ``criterion value``, and the ``test statistic``, which is chi-squared with
        one degree of freedom at the true value.
        """
        return profiles.table(self, name, values)

    def wald_test(self, null: Mapping[str, float] | Callable[[Any], Any]) -> TestResult:
        """Test that some parameters have these values, or that ``null(theta)`` is all zeros."""
        return hypotheses.wald(self, null)

    def lr_test(self, null: "Mapping[str, float] | Fit") -> TestResult:
        """Test by how much the criterion falls with some parameters held, or in a smaller model.

        Unless the covariance is a likelihood's, the statistic is rescaled to match it.
        """
        return hypotheses.likelihood_ratio(self, null)

    def j_test(self) -> TestResult:
        """Test whether the model meets all the moment conditions of an `SNM` at once."""
        return hypotheses.overidentification(self)

    def bootstrap(
        self,
        n_boot: int = 200,
        *,
        n_jobs: int | None = None,
        checkpoint: Location | None = None,
        progressbar: bool = True,
        random_seed: Seed = None,
    ) -> "Fit":
        """Return this fit with the covariance of a parametric bootstrap.

        Each sample is simulated at the estimates, with the data's start and gaps, and refitted with
        other shocks. The keywords are as for `Surrogate`.
        """
        n = whole_number("n_boot", n_boot, self.params.size + 2)
        table, notes = refits.bootstrap(self, n, (n_jobs, progressbar, checkpoint, random_seed))
        for note in notes:
            warn(note)
        known = self.std_errors.notna().to_numpy()
        if not known.any() and not self._about.findings.keys() & {"bounds", "identification"}:
            known = np.isnan(self._held())
        cov = table.cov().where(known & known[:, None])
        return replace(
            self, cov=cov, cov_method="bootstrap", resampled=table, notes=(*self.notes, *notes)
        )

    def sensitivity(self) -> pd.DataFrame:
        """Refit with other numbers of draws, bandwidths and substeps, where the criterion has them.

        The table has a row for each, with the estimates, the ``criterion value``, the ``largest
        shift`` of an estimate, in standard errors, and whether the ``fit converged``.
        """
        return refits.sensitivity(self)

    def initvals(self) -> dict[str, float]:
        """Return the free estimates, moved off any bound, for ``pm.sample(initvals=...)``."""
        lower, upper = self._ends
        margin = 1e-3 * np.minimum(upper - lower, np.maximum(np.abs(self.params), 1.0))
        theta = self.params.to_numpy()
        theta = np.where(
            theta <= lower, lower + margin, np.where(theta >= upper, upper - margin, theta)
        )
        return {
            n: float(v)
            for n, v in zip(self.params.index, theta, strict=True)
            if n not in self.fixed
        }

    def to_arviz(self, draws: int = 1000, chains: int = 4, random_seed: Seed = None) -> Any:
        """Return draws from the normal approximation, within the bounds, as ArviZ holds them."""
        import arviz as az

        free = ~self.params.index.isin(list(self.fixed))
        if len(lacking := self.params.index[free & self.std_errors.isna()]):
            raise ValueError(
                f"There is no standard error for {', '.join(lacking)}, and so no normal "
                "approximation. Fit again with fixed= for these, or sample the posterior."
            )
        shape = whole_number("chains", chains, 1), whole_number("draws", draws, 1)
        rng, errors = np.random.default_rng(seed_for("normal", random_seed)), self.std_errors[free]
        correlations = self.cov.loc[free, free] / np.outer(errors, errors)
        (lower, upper) = self._ends
        kept = np.empty((0, free.sum()))
        while len(kept) < math.prod(shape):
            new = rng.multivariate_normal(0 * errors, correlations, math.prod(shape) + 1000)
            new = self.params[free].to_numpy() + errors.to_numpy() * new
            inside = ((new >= lower[free]) & (new <= upper[free])).all(axis=1)
            if inside.mean() < 0.01:
                raise ValueError("The normal approximation lies almost wholly outside the bounds.")
            kept = np.vstack([kept, new[inside]])
        posterior = dict(
            zip(errors.index, kept[: math.prod(shape)].T.reshape(-1, *shape), strict=True)
        )
        if az.__version__.startswith("0."):
            return az.from_dict(posterior=posterior)
        return az.from_dict({"posterior": posterior})

    def save(self, path: Location) -> None:
        """Write all but the criterion to a file that `load` opens. It holds no code and no data."""
        header = {name: getattr(self, name) for name in _IN_HEADER} | {"about": asdict(self._about)}
        tables = {name: getattr(self, name) for name in _TABLES}
        arrays = {
            name: np.asarray(table, float) for name, table in tables.items() if table is not None
        }
        storage.write(
            path,
            "Fit",
            header,
            arrays | {"bread_inverse": self._bread_inverse, "convexity": self._convexity},
        )

    @classmethod
    def _restored(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        about = About(**header["about"])
        about = replace(about, bounds={name: tuple(ends) for name, ends in about.bounds.items()})
        names, resampled = list(about.bounds), arrays.get("resampled")
        return cls(
            params=pd.Series(arrays["params"], names, name="estimate"),
            cov=pd.DataFrame(arrays["cov"], names, names),
            sim_cov=pd.DataFrame(arrays["sim_cov"], names, names),
            value=float(arrays["value"]),
            value_error=float(arrays["value_error"]),
            optima=pd.DataFrame(arrays["optima"], columns=[*names, "criterion value"]),
            resampled=None if resampled is None else pd.DataFrame(resampled, columns=names),
            criterion=None,
            _bread_inverse=arrays["bread_inverse"],
            _convexity=float(arrays["convexity"]),
            _about=about,
            cov_method=header["cov_method"],
            converged=header["converged"],
            notes=tuple(header["notes"]),
            fixed=header["fixed"],
        )

    @property
    def _ends(self) -> tuple[Floats, Floats]:
        lower, upper = np.array(list(self._about.bounds.values()), float).T
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)

    @property
    def _simulation_ratio(self) -> float:
        """The largest ratio of a simulation error to the error from the data; 0 if unknown."""
        simulation, whole = np.diag(self.sim_cov.to_numpy()), np.diag(self.cov.to_numpy())
        known = (simulation > 0) & (whole > simulation)
        return math.sqrt((simulation[known] / (whole - simulation)[known]).max(initial=0.0))

    def _information(self, price: Callable[[int], float]) -> float:
        if self._about.n_terms is None:
            raise TypeError(
                f"Information criteria need a full likelihood, which this {self._about.value_name} "
                "is not. Compare nested models with lr_test."
            )
        return price(self._about.n_terms) * (len(self.params) - len(self.fixed)) - 2 * self.value

    def _live_criterion(self) -> Criterion:
        if self.criterion is None:
            raise ValueError("A loaded fit has no criterion. Pass it as load(path, criterion).")
        return self.criterion

    @cached_property
    def _top(self) -> float:
        return self._live_criterion()._standardised()(self.params)

    def _fall(self, height: Any) -> Any:
        """Return how far the standardised criterion is below its top, made quadratic if need be."""
        fall = self._top - height
        return fall + self._convexity * fall**2 if self._convexity else fall

    def _held(self, also: Mapping[str, float] | None = None) -> Floats:
        """Return the fixed values in order, with NaN for the free parameters."""
        return np.array(
            [{**self.fixed, **(also or {})}.get(n, np.nan) for n in self.params.index], float
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        summary = self.summary()
        return summary._html if isinstance(summary, Summary) else summary


_IN_HEADER = ("cov_method", "converged", "notes", "fixed")
_TABLES = ("params", "cov", "sim_cov", "value", "value_error", "optima", "resampled")
