"""Fits and a posterior of first passages with default options, beside exact ones and PyDDM's.

``python -m benchmarks.passage_fits PART [FILE]`` runs ``exact``, ``pyddm`` or ``hierarchy``. The
file is a table of real decisions, with the columns subject, time, response and conflict. The last
part needs one.
"""

import functools
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pymc_npsml as npsml

from . import exact, exact_passages
from .count_fits import FIRST_SEED, compare, summarise
from .exact_passages import Array
from .passage_models import ONE_BOUNDARY, VARIANTS, in_pyddm
from .report import in_parallel, show

N_TRIALS = 1000
FINE_STEP = 0.0005
EXACT = {
    "Wiener": (npsml.models.ddm(), [1.0, 1.5, 0.45, 0.3], exact_passages.wiener),
    "one boundary": (
        ONE_BOUNDARY,
        [2.0, 1.2, 0.3],
        lambda y, v, b, t0: exact_passages.inverse_gaussian(y - t0, v, b),
    ),
}


def _against_exact(item: tuple[str, int]) -> list[float]:
    model, truth, terms = EXACT[item[0]]
    y = model.simulate(truth, N_TRIALS, random_seed=item[1])
    return compare(lambda: npsml.NPSML(model, y), exact.mle(functools.partial(terms, y), truth))


def exact_laws(decisions: pd.DataFrame | None) -> None:
    """The Wiener model and the inverse Gaussian."""
    summarise("Against the exact MLE", _against_exact, EXACT, 10)
    if decisions is not None:
        y = decisions[["time", "response"]].to_numpy()
        best = exact.mle(functools.partial(exact_passages.wiener, y), [0.5, 2.0, 0.5, 0.3])
        print("The decisions:", compare(lambda: npsml.NPSML(npsml.models.ddm(), y), best))


def _against_pyddm(item: tuple[str, Array]) -> list[float]:
    """Return how far PyDDM's maximum is from ours, in our standard errors, for the worst parameter.

    Its likelihood is rough, so that is a Newton step by the slope of a plane through the
    differences of the two.
    """
    variant, y = VARIANTS[item[0]], item[1]
    likelihood = npsml.NPSML(variant.model, y)
    result = npsml.fit(likelihood)
    root = np.linalg.cholesky(result.cov)
    z = np.random.default_rng(0).uniform(-0.5, 0.5, (12, len(root)))
    z = np.vstack([z, -z])
    gaps = [
        in_pyddm(variant, y, theta, FINE_STEP)().sum() - likelihood(theta)
        for theta in result.params.to_numpy() + z @ root.T
    ]
    step = root @ np.linalg.lstsq(z, gaps)[0]
    return [np.abs(step / result.std_errors).max(), result.converged]


def pyddm(_: pd.DataFrame | None) -> None:
    """A leak and collapsing boundaries. PyDDM gives the slowest real decision no density."""
    samples = {
        (name, seed): model.simulate(truth, N_TRIALS, random_seed=seed)
        for name, (model, truth, *_) in VARIANTS.items()
        for seed in range(FIRST_SEED, FIRST_SEED + 3)
    }
    rows = in_parallel(_against_pyddm, [(name, y) for (name, _), y in samples.items()])
    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(samples), ["miss", "converged"])
    show(f"Against PyDDM with steps of {FINE_STEP}", table)


def _exact_terms(y: Array, v: Any, a: Any, z: Any, t0: Any) -> Any:
    """Return the Wiener model's log densities as a PyTensor graph."""
    import pytensor.tensor as pt

    time, choice = y.T
    v = v * (1 - 2 * choice)
    w = z + choice * (1 - 2 * z)
    t = pt.maximum(time - t0, 1e-9)
    short = pt.minimum(t / a**2, 0.3)
    long = pt.maximum(t / a**2, 0.3)
    images = sum((w + 2 * k) * pt.exp(-2 * k * (k + w) / short) for k in range(-2, 2))
    sines = sum(
        k * pt.exp((1 - k * k) * np.pi**2 * long / 2) * pt.sin(k * np.pi * w) for k in range(1, 5)
    )
    by_images = pt.log(images) - w**2 / (2 * short) - pt.log(2 * np.pi * short**3) / 2
    by_sines = pt.log(np.pi * sines) - np.pi**2 * long / 2
    standard = pt.where(t / a**2 < 0.3, by_images, by_sines)
    return standard - 2 * pt.log(a) - v * a * w - v**2 * t / 2


def hierarchical_model(decisions: pd.DataFrame, simulated: bool) -> Any:
    """Each subject has a boundary, a delay, and a drift for each level of conflict."""
    import pymc as pm

    subject, subjects = pd.factorize(decisions.subject)
    conflict, levels = pd.factorize(decisions.conflict)
    y = decisions[["time", "response"]].to_numpy()
    with pm.Model() as model:
        v_mean = pm.Normal("v_mean", 0, 2, shape=levels.size)
        v = pm.Normal("v", v_mean, pm.HalfNormal("v_sd"), shape=(subjects.size, levels.size))
        params = {"v": v[subject, conflict], "z": pm.Beta("z", 5, 5)}
        for name, centre in {"a": 2.0, "t0": 0.4}.items():
            mean = pm.Normal(f"{name}_mean", np.log(centre), 0.5)
            sd = pm.HalfNormal(f"{name}_sd", 0.5)
            params[name] = pm.LogNormal(name, mean, sd, shape=subjects.size)[subject]
        if simulated:
            npsml.SimulatedLikelihood("trials", npsml.models.ddm(), params, observed=y)
        else:
            pm.Potential("trials", _exact_terms(y, **params))
    return model


def hierarchy(decisions: pd.DataFrame) -> None:
    """The exact density's chains start with short delays. Ours get no start."""
    from .posteriors import compare, sample

    short = {"t0": np.full(decisions.subject.nunique(), 0.1)}
    reference = sample(hierarchical_model(decisions, False), slice(None), 4000, initvals=short)
    ours = sample(hierarchical_model(decisions, True), slice(None), 2000)
    table = compare(ours, reference["mean"], reference["sd"])
    show(f"The {len(table)} variables", table.iloc[:, 2:].agg(["min", "median", "max"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the tables count the failures
    part = {"exact": exact_laws, "pyddm": pyddm, "hierarchy": hierarchy}[sys.argv[1]]
    part(pd.read_csv(sys.argv[2]) if sys.argv[2:] else None)
