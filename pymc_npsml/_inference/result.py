"""What maximising a criterion gave, as users hold it, and its stored form."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import Floats
from .._checks import MAX_TASKS, Seed, one_of, share, warn, whole_number
from .._criterion.core import Criterion
from .._criterion.public import PublicCriterion, core_of
from .._progress import shows_progress
from .._running import storage
from .._running.storage import Arrays, Location
from .errors import Errors
from .estimate import About, Estimate, Quadratic
from .hypotheses import N_BOOT, TestResult, likelihood_ratio, overidentification, wald
from .normal import interior_values, normal_draws
from .profiles import profile_intervals, profile_table
from .refits import bootstrap_estimates, sensitivity_table
from .summary import Page

# The names that a stored fit uses. Changing one needs a new format version.
_IN_HEADER = ("cov_method", "converged", "notes", "fixed")
_IN_ARRAYS = ("params", "cov", "sim_cov", "value", "value_error", "optima", "resampled")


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
    value : float
        The criterion at the estimates.
    value_error : float
        Its standard deviation over sets of shocks.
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
    criterion : NPSML, ParticleFilter, SNE, SNM, SNPMD, Surrogate or None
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
    criterion: PublicCriterion | None
    _quadratic: Quadratic
    _about: About
    _errors: Errors | None = None
    _sim_offset: Floats | None = None
    _searched: Criterion | None = None

    @property
    def _estimate(self) -> Estimate:
        return Estimate(
            theta=self.params.to_numpy(copy=True),
            cov=self.cov.to_numpy(),
            sim_cov=self.sim_cov.to_numpy(),
            cov_method=self.cov_method,
            value=self.value,
            value_error=self.value_error,
            converged=self.converged,
            fixed=self.fixed,
            quadratic=self._quadratic,
            about=self._about,
            core=None if self.criterion is None else core_of(self.criterion),
            errors=self._errors,
            sim_offset=self._sim_offset,
            coarser=self._searched,
        )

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
        return self._information_criterion(lambda n: 2.0)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion. Only a likelihood has one."""
        return self._information_criterion(math.log)

    def _information_criterion(self, price: Callable[[int], float]) -> float:
        if self._about.n_terms is None:
            raise TypeError(
                f"Information criteria need a full likelihood, which this {self._about.value_name} "
                "is not. Compare nested models with lr_test."
            )
        return price(self._about.n_terms) * (len(self.params) - len(self.fixed)) - 2 * self.value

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
        estimate = self._estimate
        z = special.ndtri(1 - share("alpha", alpha) / 2)
        if one_of("method", method, ("wald", "profile", "bootstrap")) == "wald":
            ends = estimate.theta + np.outer([-z, z], estimate.std_errors)
        elif method == "profile":
            ends = profile_intervals(estimate, z)
        elif self.resampled is None:
            raise ValueError("There are no resampled estimates. Call bootstrap() first.")
        else:
            quantiles = self.resampled.quantile([1 - alpha / 2, alpha / 2])
            ends = 2 * estimate.theta - quantiles.to_numpy()
        ends = np.clip(ends, estimate.parameters.lower, estimate.parameters.upper)
        return pd.DataFrame(ends.T, self.params.index, ["lower", "upper"])

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, their errors and their Wald intervals as a table."""
        return pd.concat(
            [self.params, self.std_errors, self.sim_errors, self.conf_int(alpha)], axis=1
        )

    def summary(self, alpha: float = 0.05) -> str:
        """Return the estimates, intervals and notes as text, which a notebook shows as a table."""
        return self._page(alpha).as_summary()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self._page(alpha=0.05).as_html()

    def _page(self, alpha: float) -> Page:
        about = self._about
        error = f" +/- {self.value_error:.2g}" if self.value_error > 0 else ""
        facts = {about.value_name: f"{self.value:.7g}{error}", **about.facts}
        if self.fixed:
            facts["fixed"] = " ".join(self.fixed)
        included = ", with the simulation error" if self.sim_errors.notna().any() else ""
        heading = [
            f"{about.title}: {'converged' if self.converged else 'NOT CONVERGED'}",
            ", ".join(f"{name}: {value}" for name, value in facts.items()),
            f"Standard errors: {self.cov_method}{included}",
        ]
        ends = {"lower": f"{50 * alpha:g}%", "upper": f"{100 - 50 * alpha:g}%"}
        return Page(heading, self.to_frame(alpha).rename(columns=ends), self.notes)

    def profile(self, name: str, values: Any = None) -> pd.DataFrame:
        """Return the maximum over the other parameters, at each of some values of one.

        The default values span three standard errors on each side. The table has the other
        estimates, the ``criterion value``, and the ``test statistic``, which is chi-squared with
        one degree of freedom at the true value.
        """
        return profile_table(self._estimate, name, values)

    def wald_test(self, null: Mapping[str, float] | Callable[[Any], Any]) -> TestResult:
        """Test that some parameters have these values, or that ``null(theta)`` is all zeros.

        Values at which Wald's statistic has no known law, as on a bound, get `lr_test`.
        """
        return wald(self._estimate, null)

    def lr_test(self, null: "Mapping[str, float] | Fit", *, n_boot: int = N_BOOT) -> TestResult:
        """Test by how much the criterion falls with some parameters held, or in a smaller model.

        Unless the covariance is a likelihood's, the statistic is rescaled to match it. If the null
        is a unit root or leaves a parameter unidentified, the p-value is from up to ``n_boot``
        samples of it.
        """
        smaller = estimate_of(null) if isinstance(null, Fit) else null
        return likelihood_ratio(
            self._estimate, smaller, whole_number("n_boot", n_boot, 1, MAX_TASKS)
        )

    def j_test(self) -> TestResult:
        """Test whether the model meets all the moment conditions of an `SNM` at once."""
        return overidentification(self._estimate)

    @shows_progress("refitting")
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
        estimate = self._estimate
        n = whole_number("n_boot", n_boot, self.params.size + 2, MAX_TASKS)
        table, notes = bootstrap_estimates(
            estimate, n, n_jobs, checkpoint, progressbar, random_seed
        )
        for note in notes:
            warn(note)
        # A bootstrap does not give a standard error to a parameter at a bound or not identified.
        known = ~np.isnan(estimate.std_errors)
        if not known.any() and not self._about.findings.keys() & {"bounds", "identification"}:
            known = estimate.free
        cov = table.cov().where(known & known[:, None])
        return replace(
            self,
            cov=cov,
            cov_method="bootstrap",
            resampled=table,
            notes=(*self.notes, *notes),
            _errors=None,
        )

    def sensitivity(self) -> pd.DataFrame:
        """Refit with other numbers of draws, bandwidths and substeps, where the criterion has them.

        The table has a row for each, with the estimates, the ``criterion value``, the ``largest
        shift`` of an estimate, in standard errors, and whether the ``fit converged``.
        """
        return sensitivity_table(self._estimate)

    def initvals(self) -> dict[str, float]:
        """Return the free estimates, moved off any bound, for ``pm.sample(initvals=...)``."""
        return interior_values(self._estimate)

    def to_arviz(self, draws: int = 1000, chains: int = 4, random_seed: Seed = None) -> Any:
        """Return draws from the normal approximation, within the bounds, as ArviZ holds them."""
        return normal_draws(self._estimate, draws, chains, random_seed)

    def save(self, path: Location) -> None:
        """Write all but the criterion to a file that `load` opens. It holds no code and no data."""
        header = {name: getattr(self, name) for name in _IN_HEADER}
        header["about"] = asdict(self._about)
        header["rows"] = header["about"].pop("rows")  # where any reader of this version ignores it
        tables = {name: getattr(self, name) for name in _IN_ARRAYS}
        tables["bread_inverse"], tables["convexity"] = self._quadratic
        arrays = {
            name: np.asarray(table, float) for name, table in tables.items() if table is not None
        }
        storage.write(path, "Fit", header, arrays)


def estimate_of(result: Fit) -> Estimate:
    """Return the estimate behind a fit."""
    return result._estimate  # noqa: SLF001 (the only way behind a public fit)


def restore_fit(header: dict[str, Any], arrays: Arrays) -> Fit:
    """Invert `Fit.save`."""
    about = About(**header["about"], rows=header.get("rows"))
    about = replace(about, bounds={name: tuple(ends) for name, ends in about.bounds.items()})
    names = list(about.bounds)
    resampled = arrays.get("resampled")
    return Fit(
        params=pd.Series(arrays["params"], names, name="estimate"),
        cov=pd.DataFrame(arrays["cov"], names, names),
        sim_cov=pd.DataFrame(arrays["sim_cov"], names, names),
        cov_method=header["cov_method"],
        value=float(arrays["value"]),
        value_error=float(arrays["value_error"]),
        converged=header["converged"],
        notes=tuple(header["notes"]),
        fixed=header["fixed"],
        optima=pd.DataFrame(arrays["optima"], columns=[*names, "criterion value"]),
        resampled=None if resampled is None else pd.DataFrame(resampled, columns=names),
        criterion=None,
        _quadratic=Quadratic(arrays["bread_inverse"], float(arrays["convexity"])),
        _about=about,
    )
