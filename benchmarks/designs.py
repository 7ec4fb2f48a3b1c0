"""The Monte Carlo designs of the five papers, and a few of our own, with their published RMSEs."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

import pymc_npsml as npsml
from pymc_npsml import NPSML, SNE, SNM, SNPMD, ParticleFilter

from . import exact
from .estimators import Exact, Ours

REAL, POSITIVE, WEEK = (None, None), (0, None), {"dt": 1 / 52}
EXACT = "exact MLE"
PAPERS_SNE = {"lags": 1, "split": False, "bandwidth": "amse", "n_sim": 5, "pooled": False}
JOINT_SNE = PAPERS_SNE | {"kind": "joint", "weights": "density"}


@dataclass(frozen=True)
class Design:
    """A model, its true parameters and the estimators to compare. The first is our default.

    ``published`` holds RMSEs.
    """

    title: str
    about: str
    model: Any
    truth: dict[str, float]
    size: int
    n_samples: int
    estimators: dict[str, Any]
    published: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)


def _rmse(truth: dict[str, float], means: list[float], sds: list[float]) -> np.ndarray:
    return np.hypot(np.subtract(means, list(truth.values())), sds)


def _defaults(model: Any, *methods: Any, **layout: Any) -> dict[str, Any]:
    return {method.__name__: Ours(method, model, layout) for method in methods}


def kristensen_shin() -> Iterator[Design]:
    """Yield the square-root diffusion and the bivariate jump-diffusion."""
    model = npsml.models.cir()
    truth = {"mu": 0.06, "kappa": 0.5, "sigma": 0.15}
    month = {"dt": 1 / 12}
    paper = month | {"n_sim": 500, "bandwidth": 0.0035, "sampling": "antithetic"}
    yield Design(
        "CIR",
        "Kristensen and Shin's Table 1: 300 monthly steps, sampled exactly. The published exact "
        "MLE is about twice as precise as the design allows, so no published row is shown.",
        model,
        truth,
        301,
        300,
        {
            "NPSML": Ours(NPSML, model, month),
            "paper's settings": Ours(NPSML, model, paper, {n: (v, v) for n, v in truth.items()}),
            EXACT: Exact(lambda y, *theta: exact.cir(y, 1 / 12, *theta), truth),
        },
        options={"simulate": lambda rng: exact.sample_cir(301, 1 / 12, 0.06, 0.5, 0.15, rng)},
    )
    names = ["mu", "alpha0", "alpha1", "alpha2", "jump_sd", "rho", "intensity"]
    truth = dict(zip(names, [0.0304, -0.012, 0.0145, 0.1153, 0.015, -0.6125, 0.02], strict=True))
    means = [0.0305, -0.0148, 0.0161, 0.1147, 0.0199, -0.7291, 0.0169]
    yield Design(
        "Bivariate jump-diffusion",
        "Kristensen and Shin's Table 2: 1,000 steps, simulated with 100 substeps. A jump is about "
        "2% of a step's standard deviation, so the data says almost nothing of `jump_sd` and "
        "`intensity`. Most fits say so. The others take chance in the tails for jumps, and their "
        "intervals for `jump_sd` often miss. The paper publishes no RMSE. Its row is the size of "
        "its bias, which an RMSE cannot be under.",
        npsml.models.jump_diffusion(substeps=100),
        truth,
        1001,
        100,
        {"NPSML": Ours(NPSML, npsml.models.jump_diffusion())},
        {"bias alone": _rmse(truth, means, [0] * 7)},
    )


def _vasicek(b2: float, size: int, published: dict[str, Any]) -> Design:
    diffusion = functools.partial(
        npsml.Diffusion,
        lambda theta, y, t: theta.b1 - theta.b2 * y,
        lambda theta, y, t: theta.a1,
        {"b1": REAL, "b2": POSITIVE, "a1": POSITIVE},
        initial=lambda theta: theta.b1 / theta.b2,
    )
    model = diffusion()
    truth = {"b1": 6 * b2, "b2": b2, "a1": 3.0}
    near = {"b1": (3 * b2, 9 * b2), "b2": (0.2 * b2, 1.8 * b2), "a1": (1.5, 4.5)}
    estimators = _defaults(model, NPSML, SNE, **WEEK)
    if "J-SNE" in published:  # the paper's main table
        euler = diffusion(substeps=5)
        estimators["paper's settings"] = Ours(SNE, euler, WEEK | PAPERS_SNE, near)
        estimators["paper's settings, joint"] = Ours(SNE, euler, WEEK | JOINT_SNE, near)
    estimators[EXACT] = Exact(
        lambda y, b1, b2, a1: exact.vasicek(y, 1 / 52, b1 / b2, b2, a1), truth
    )
    source = "2009, Table 3" if b2 == 0.5 else "2003, Table 2D, in percent"
    about = f"Altissimo and Mele {source}: `di = (b1 - b2 i) dt + a1 dW`, seen weekly."
    title = f"Vasicek, {size:,} weeks" + (f", b2 = {b2:g}" if b2 != 0.5 else "")
    return Design(title, about, model, truth, size, 100, estimators, published, WEEK)


def _short_rate(truth: dict[str, float], size: int, published: Any) -> Design:
    model = npsml.models.short_rate_volatility()
    estimators = _defaults(model, ParticleFilter, SNE, **WEEK)
    estimators[EXACT] = Exact(
        lambda y, *theta: exact.short_rate_volatility(y, 1 / 52, *theta), truth
    )
    b3 = truth["b3"]
    source = "2009, Table 4" if b3 == 1 else "2003, Table 3C, in percent"
    about = (
        f"Altissimo and Mele {source}. The exact MLE filters on a grid, and holds the volatility "
        "fixed within a week, so it is only approximate where it finds `b3` in the hundreds."
    )
    title = f"Short rate with hidden volatility, {size:,} weeks"
    title += f", b3 = {b3:g}" if b3 != 1 else ""
    count = 110  # the exact MLE has no checked maximum in a few samples, and its row needs 100
    return Design(title, about, model, truth, size, count, estimators, {"CD-SNE": published}, WEEK)


def altissimo_mele() -> Iterator[Design]:
    """Yield Vasicek's model and the three stochastic-volatility models."""
    truth = {"b1": 3.0, "b2": 0.5, "a1": 3.0}
    published = {
        "CD-SNE": _rmse(truth, [2.87, 0.49, 3.08], [0.97, 0.17, 0.29]),
        "J-SNE": _rmse(truth, [3.20, 0.55, 2.89], [1.11, 0.25, 0.41]),
        "MLE": _rmse(truth, [3.74, 0.62, 3.01], [1.21, 0.20, 0.07]),
    }
    yield _vasicek(0.5, 1000, published)
    yield _vasicek(0.5, 500, {"CD-SNE": _rmse(truth, [2.95, 0.48, 3.14], [1.03, 0.24, 0.42])})
    yield _vasicek(1.0, 1000, {"CD-SNE": [math.nan, 0.1413, 0.13]})
    yield _vasicek(5.0, 1000, {"CD-SNE": [math.nan, 0.7987, 0.13]})

    model = npsml.models.stochastic_volatility()
    truth = {"phi": 0.95, "sigma_b": 0.025, "sigma_e": 0.26}
    near = {"phi": (0.9, 0.99), "sigma_b": (0.015, 0.035), "sigma_e": (0.15, 0.35)}
    estimators = _defaults(model, ParticleFilter, SNM, SNE, NPSML)
    estimators["paper's settings"] = Ours(SNE, model, PAPERS_SNE, near)
    estimators[EXACT] = Exact(exact.stochastic_volatility, truth)
    yield Design(
        "Stochastic volatility",
        "Altissimo and Mele 2009, Table 1: 500 returns. The exact MLE filters on a grid.",
        model,
        truth,
        500,
        100,
        estimators,
        {"CD-SNE": _rmse(truth, [0.909, 0.024, 0.229], [0.102, 0.003, 0.131])},
    )

    model = npsml.models.two_asset_volatility()
    truth = {"phi": 0.95, "sigma_b1": 0.025, "sigma_b2": 0.025, "sigma_e": 0.26}
    yield Design(
        "Two assets with one volatility",
        "Altissimo and Mele 2009, Table 2: 500 pairs of returns.",
        model,
        truth,
        500,
        100,
        {
            **_defaults(model, ParticleFilter, SNE),
            EXACT: Exact(
                lambda y, phi, a, b, e: exact.stochastic_volatility(y, phi, [a, b], e), truth
            ),
        },
        {"CD-SNE": _rmse(truth, [0.916, 0.025, 0.026, 0.289], [0.072, 0.004, 0.004, 0.101])},
    )

    truth = {"b1": 3, "b2": 0.5, "a1": 3, "b3": 1, "a2": 0.3}
    published = _rmse(truth, [3.03, 0.48, 3.05, 1.11, 0.34], [0.93, 0.22, 0.40, 0.59, 0.20])
    yield _short_rate(truth, 1000, published)
    published = _rmse(truth, [2.94, 0.49, 3.12, 1.30, 0.34], [1.41, 0.30, 0.62, 0.77, 0.27])
    yield _short_rate(truth, 500, published)
    yield _short_rate(truth | {"b3": 0.4}, 1000, [math.nan, 0.1470, 0.26, 0.2748, 0.1266])


def _papers_tests(theta: Any, y: Any, x: Any) -> Any:
    now, before = np.log(y**2), np.log(x[0] ** 2)
    return y**2, before, (now - theta.alpha - theta.beta * before) / theta.sigma


def _log_volatility_terms(y: np.ndarray, alpha: float, beta: float, sigma: float) -> np.ndarray:
    return exact.stochastic_volatility(y, beta, np.exp(alpha / (2 * (1 - beta))), sigma)


def creel_kristensen() -> Iterator[Design]:
    """Yield the linear model and Jacquier, Polson and Rossi's stochastic volatility."""
    model = npsml.Transition(
        lambda theta, x, eps: (eps[0], theta.b1 + theta.b2 * eps[0] + eps[1]),
        {"b1": REAL, "b2": REAL},
        shocks=["uniform", "normal"],
        lags=0,
    )
    given = npsml.Transition(
        lambda theta, x, eps: theta.b1 + theta.b2 * x[0] + eps[0], model.params, lags=0
    )
    paper = {"degree": 1, "bandwidth": "scott", "weights": "identity", "n_sim": 500_000 // 30}

    def snm(_: Any, data: np.ndarray, **options: Any) -> Any:
        return SNM(given, data[:, 1], covariates=data[:, 0], **options)

    truth = {"b1": 0.5, "b2": 0.5}
    yield Design(
        "Linear model",
        "Creel and Kristensen's eq. 2.16: 30 rows. The paper's RMSEs are 1.003 and 1.004 times "
        "OLS's. Both estimators move one for one with the true values, so these are held fixed.",
        model,
        truth,
        30,
        200,
        {
            "SNM": Ours(snm, given),
            "paper's settings": Ours(snm, given, paper),
            EXACT: Exact(lambda y, b1, b2: stats.norm.logpdf(y[:, 1], b1 + b2 * y[:, 0]), truth),
        },
    )
    model = npsml.StateSpace(
        lambda theta, state, eps: theta.alpha + theta.beta * state + theta.sigma * eps[0],
        lambda theta, state, eps: math.exp(state / 2) * eps[1],
        {"alpha": (-10.6, 0), "beta": (0.005, 0.995), "sigma": (0.001, 1)},
        initial=lambda theta: theta.alpha / (1 - theta.beta),
    )
    truth = {"alpha": -0.736, "beta": 0.9, "sigma": 0.363}
    paper = {
        "tests": _papers_tests,
        "conditioning": lambda x: x[0] ** 2,
        "lags": 1,
        "bandwidth": "scott",
    }
    for size in (500, 2000):
        estimators = _defaults(model, ParticleFilter, SNM)
        if size == 500:
            estimators["paper's settings"] = Ours(SNM, model, paper | {"n_sim": 10})
        estimators[EXACT] = Exact(_log_volatility_terms, truth)
        about = "Creel and Kristensen's eq. 3.1. The draft that we have lacks its tables."
        title = f"Log-volatility, {size:,} returns"
        yield Design(title, about, model, truth, size, 100, estimators)


def martinoli() -> Iterator[Design]:
    """Yield the moving average and the log squared returns."""
    model, box = npsml.models.ma1(), {"bounds": {"ma": (-0.99, 0.99)}}
    paper = {"distance": "cubes", "design": "grid", "n_sim": 1, "basis": "power", "n_boot": 0}
    yield Design(
        "MA(1)",
        "Martinoli's section 5.1: 1,000 observations. The paper's results are in a figure only. "
        "Its settings here are 201 points and degree 3.",
        model,
        {"ma": 0.5},
        1000,
        200,
        {
            **_defaults(model, ParticleFilter),
            "SNPMD": Ours(SNPMD, model, box, quasi=True),
            "paper's settings": Ours(SNPMD, model, box | paper | {"n_points": 201, "degree": 3}),
            EXACT: Exact(exact.ma1, {"ma": 0.5}),
        },
    )
    model = npsml.StateSpace(
        lambda theta, state, eps: -0.5 + theta.phi * state + theta.sigma * eps[0],
        lambda theta, state, eps: state + math.log(eps[1] ** 2),
        {"phi": (0, 1), "sigma": (0, 2)},
    )
    truth = {"phi": 0.9, "sigma": 0.35}
    yield Design(
        "Log squared returns",
        "Martinoli's Table 1: 500 observations. Its settings here are a 21 by 21 grid and "
        "degree 2. The paper leaves the distance's cells open. With ours, that parabola is lowest "
        "on the edge of the box, so we do not reproduce its figures.",
        model,
        truth,
        500,
        100,
        {
            **_defaults(model, ParticleFilter, SNPMD),
            "paper's settings": Ours(SNPMD, model, paper | {"n_points": 21, "degree": 2}),
            EXACT: Exact(
                lambda y, phi, s: _log_volatility_terms(np.exp(y / 2), -0.5, phi, s), truth
            ),
        },
        {"SNPMD": [0.1374, 0.1434]},
    )


def ours() -> Iterator[Design]:
    """Yield the designs that test coverage."""
    model = npsml.StateSpace(
        lambda theta, state, eps: theta.phi * state + theta.sigma * eps[0],
        lambda theta, state, eps: state + theta.noise * eps[1],
        {"phi": (-1, 1), "sigma": POSITIVE, "noise": POSITIVE},
    )
    truth = {"phi": 0.8, "sigma": 1.0, "noise": 1.0}
    estimators = _defaults(model, ParticleFilter)
    estimators |= {m.__name__: Ours(m, model, quasi=True) for m in (SNE, SNM, NPSML)}
    estimators[EXACT] = Exact(exact.noisy_ar1, truth)
    about = "1,000 observations. The exact MLE is from Kalman's filter."
    yield Design("AR(1) seen with noise", about, model, truth, 1000, 100, estimators)

    def step(theta: Any, x: Any, eps: Any) -> Any:
        return theta.mu + theta.rho * x[0] + theta.sigma * eps[0]

    model = npsml.Transition(step, {"mu": REAL, "rho": (-1, 1), "sigma": POSITIVE})
    truth = {"mu": 0.2, "rho": 0.6, "sigma": 0.8}
    estimators = {
        "NPSML": Ours(NPSML, model),
        EXACT: Exact(lambda y, mu, rho, s: stats.norm.logpdf(y[1:], mu + rho * y[:-1], s), truth),
    }
    yield Design("AR(1)", "300 observations.", model, truth, 300, 300, estimators)
    heavy = npsml.Transition(step, model.params, shocks=["t(5)"])
    yield Design(
        "AR(1) with the wrong shocks",
        "The data has Student-t(5) shocks of the same variance, and the model normal ones.",
        model,
        truth,
        300,
        300,
        {
            "NPSML, sandwich": Ours(NPSML, model, cov="sandwich"),
            "NPSML, Hessian": Ours(NPSML, model),
        },
        options={
            "simulate": lambda rng: heavy.simulate([0.2, 0.6, 0.8 * 0.6**0.5], 300, random_seed=rng)
        },
    )


DESIGNS = [*kristensen_shin(), *altissimo_mele(), *creel_kristensen(), *martinoli(), *ours()]
