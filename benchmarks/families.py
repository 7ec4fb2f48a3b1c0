"""Everyday models whose exact likelihood is known, written as a user would write them.

Each family draws its true parameters and its data, in a unit of the caller's choice, without the
package.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, signal, special, stats

import pymc_npsml as npsml

from . import exact, exact_filters
from .exact import Array

REAL, POSITIVE, SIGNED = (None, None), (0, None), (-1, 1)
Rng = np.random.Generator


class Problem(NamedTuple):
    """A model and its data. ``terms(*theta)`` is the exact likelihood; ``layout`` has keywords."""

    model: Any
    data: Array
    truth: list[float]
    terms: Callable[..., Array]
    layout: dict[str, Any] | None = None


Family = Callable[[Rng, int, float], Problem]
FAMILIES: dict[str, Family] = {}


def family(draw: Family) -> Family:
    """Register a function of a generator, a number of rows and a unit."""
    FAMILIES[draw.__name__.replace("_", " ")] = draw
    return draw


def _recursion(first: Any, shocks: Array, step: Callable[[Any, Any], Any]) -> Array:
    values = [first]
    for shock in shocks[1:]:
        values.append(step(values[-1], shock))
    return np.array(values)


def _autoregression(rho: float, shocks: Array) -> Array:
    return signal.lfilter([1], [1, -rho], shocks)


def _independent(
    step: Callable[..., Any], params: dict[str, Any], *shocks: str, **more: Any
) -> Any:
    return npsml.Transition(step, params, list(shocks) or 1, lags=0, **more)


def _ar_step(theta: Any, x: Any, eps: Any) -> Any:
    return theta.mu + theta.rho * x[0] + theta.sigma * eps[0]


AR_PARAMS = {"mu": REAL, "rho": SIGNED, "sigma": POSITIVE}
AR = npsml.Transition(_ar_step, AR_PARAMS)
AR_T = npsml.Transition(_ar_step, AR_PARAMS, ["t(3)"])


def _ar_problem(model: Any, law: Any, rng: Rng, n: int, unit: float) -> Problem:
    mu, rho, sigma = unit * rng.normal(0, 2), rng.uniform(-0.5, 0.95), unit * rng.uniform(0.5, 2)
    y = mu / (1 - rho) + _autoregression(rho, sigma * law.rvs(n, random_state=rng))

    def terms(mu: float, rho: float, sigma: float) -> Array:
        return law.logpdf((y[1:] - mu - rho * y[:-1]) / sigma) - np.log(sigma)

    return Problem(model, y, [mu, rho, sigma], terms)


@family
def autoregression(rng: Rng, n: int, unit: float) -> Problem:
    """Return an AR(1) with normal shocks."""
    return _ar_problem(AR, stats.norm(), rng, n, unit)


@family
def heavy_tailed_autoregression(rng: Rng, n: int, unit: float) -> Problem:
    """Return an AR(1) with Student's t(3) shocks."""
    return _ar_problem(AR_T, stats.t(3), rng, n, unit)


ARCH = npsml.Transition(
    lambda theta, x, eps: math.sqrt(theta.omega + theta.alpha * x[0] ** 2) * eps[0],
    {"omega": POSITIVE, "alpha": (0, 1)},
    ["t(6)"],
)


@family
def arch(rng: Rng, n: int, unit: float) -> Problem:
    """Return an ARCH(1) with Student's t(6) shocks."""
    omega, alpha = unit**2 * rng.uniform(0.5, 2), rng.uniform(0.15, 0.5)
    y = _recursion(0.0, rng.standard_t(6, n), lambda x, e: math.sqrt(omega + alpha * x * x) * e)
    return Problem(
        ARCH,
        y,
        [omega, alpha],
        lambda w, a: stats.t.logpdf(y[1:], 6, 0, np.sqrt(w + a * y[:-1] ** 2)),
    )


REGRESSION = _independent(
    lambda theta, x, eps: theta.a + theta.b * x[0] + theta.s * math.exp(theta.g * x[1]) * eps[0],
    {"a": REAL, "b": REAL, "s": POSITIVE, "g": REAL},
)


@family
def heteroskedastic_regression(rng: Rng, n: int, unit: float) -> Problem:
    """Return a line whose noise depends on a second covariate."""
    x = np.column_stack([rng.normal(50, 10, n), rng.integers(2, size=n)])
    a, b, s, g = truth = [*(unit * rng.uniform(0.5, 2, 3) * [10, 0.1, 1]), rng.uniform(-1, 1)]
    y = rng.normal(a + b * x[:, 0], s * np.exp(g * x[:, 1]))

    def terms(a: float, b: float, s: float, g: float) -> Array:
        return stats.norm.logpdf(y, a + b * x[:, 0], s * np.exp(g * x[:, 1]))

    return Problem(REGRESSION, y, truth, terms, {"covariates": x})


SHIFTED = _independent(
    lambda theta, x, eps: theta.shift + math.exp(theta.mu + theta.sigma * eps[0]),
    {"shift": POSITIVE, "mu": REAL, "sigma": POSITIVE},
)


@family
def shifted_lognormal(rng: Rng, n: int, unit: float) -> Problem:
    """Return response times with a delay."""
    shift, mu, sigma = unit * rng.uniform(0.2, 0.5), math.log(unit * 0.4), rng.uniform(0.4, 0.8)
    y = shift + rng.lognormal(mu, sigma, n)
    return Problem(
        SHIFTED, y, [shift, mu, sigma], lambda c, m, s: stats.lognorm.logpdf(y, s, c, np.exp(m))
    )


def _weibull(theta: Any, x: Any, eps: Any) -> Any:
    return theta.scale * (-math.log(eps[0])) ** (1 / theta.shape)


WEIBULL_PARAMS = {"scale": POSITIVE, "shape": POSITIVE}
WEIBULL = _independent(_weibull, WEIBULL_PARAMS, "uniform")


@family
def weibull(rng: Rng, n: int, unit: float) -> Problem:
    """Return lifetimes, with no support declared."""
    scale, shape = unit * rng.uniform(0.5, 2), rng.uniform(0.7, 3)
    y = scale * rng.weibull(shape, n)
    return Problem(WEIBULL, y, [scale, shape], lambda s, k: stats.weibull_min.logpdf(y, k, 0, s))


@family
def censored_weibull(rng: Rng, n: int, unit: float) -> Problem:
    """Return lifetimes in a study that ends."""
    scale, shape, end = unit * rng.uniform(0.7, 1.5), rng.uniform(0.7, 3), 1.3 * unit
    y = np.minimum(scale * rng.weibull(shape, n), end)
    outcome = npsml.Continuous(support=POSITIVE, censored=(None, end))

    def terms(scale: float, shape: float) -> Array:
        law = stats.weibull_min(shape, 0, scale)
        return np.where(y < end, law.logpdf(y), law.logsf(end))

    model = _independent(_weibull, WEIBULL_PARAMS, "uniform", outcomes=outcome)
    return Problem(model, y, [scale, shape], terms)


EX_GAUSSIAN = _independent(
    lambda theta, x, eps: theta.mu + theta.sigma * eps[0] - theta.tau * math.log(eps[1]),
    {"mu": REAL, "sigma": POSITIVE, "tau": POSITIVE},
    "normal",
    "uniform",
)


@family
def ex_gaussian(rng: Rng, n: int, unit: float) -> Problem:
    """Return the sum of a normal and an exponential."""
    mu, sigma, tau = truth = list(unit * rng.uniform(0.7, 1.4, 3) * [0.5, 0.06, 0.12])
    y = rng.normal(mu, sigma, n) + rng.exponential(tau, n)
    return Problem(EX_GAUSSIAN, y, truth, lambda m, s, t: stats.exponnorm.logpdf(y, t / s, m, s))


FRONTIER = _independent(
    lambda theta, x, eps: theta.a + theta.b * x[0] + theta.s * eps[0] - theta.u * abs(eps[1]),
    {"a": REAL, "b": REAL, "s": POSITIVE, "u": POSITIVE},
    "normal",
    "normal",
)


@family
def stochastic_frontier(rng: Rng, n: int, unit: float) -> Problem:
    """Return a line with normal noise and half-normal inefficiency."""
    x = rng.normal(size=n)
    a, b, s, u = truth = list(unit * rng.uniform(0.7, 1.4, 4) * [3, 1, 0.5, 1.2])
    y = a + b * x + rng.normal(0, s, n) - np.abs(rng.normal(0, u, n))

    def terms(a: float, b: float, s: float, u: float) -> Array:
        return stats.skewnorm.logpdf(y, -u / s, a + b * x, math.hypot(s, u))

    return Problem(FRONTIER, y, truth, terms, {"covariates": x})


VASICEK = npsml.models.vasicek()


@family
def vasicek(rng: Rng, n: int, unit: float) -> Problem:
    """Return a mean-reverting rate, sampled from weekly to once in its memory."""
    dt = rng.choice([1 / 52, 1 / 12, 0.25, 1.0])
    mu, kappa, sigma = unit * rng.uniform(1, 5), rng.uniform(0.5, 1.5), unit * rng.uniform(0.5, 2)
    decay = math.exp(-kappa * dt)
    y = mu + _autoregression(decay, rng.normal(0, sigma * math.sqrt((1 - decay**2) / 2 / kappa), n))
    return Problem(VASICEK, y, [mu, kappa, sigma], lambda *t: exact.vasicek(y, dt, *t), {"dt": dt})


@family
def cir(rng: Rng, n: int, unit: float) -> Problem:
    """Return a square-root process, whose Feller ratio is from 1.5 to 10."""
    dt = rng.choice([1 / 52, 1 / 12, 0.25])
    mu, kappa = unit * rng.uniform(0.5, 2), rng.uniform(0.3, 1.5)
    sigma = math.sqrt(2 * kappa * mu / math.exp(rng.uniform(math.log(1.5), math.log(10))))
    y = exact.sample_cir(n, dt, mu, kappa, sigma, int(rng.integers(2**31)))
    model = npsml.models.cir()
    return Problem(model, y, [mu, kappa, sigma], lambda *t: exact.cir(y, dt, *t), {"dt": dt})


GEOMETRIC = npsml.Diffusion(
    lambda theta, y, t: theta.mu * y,
    lambda theta, y, t: theta.sigma * y,
    {"mu": REAL, "sigma": POSITIVE},
    support=POSITIVE,
)


@family
def geometric_brownian_motion(rng: Rng, n: int, unit: float) -> Problem:
    """Return a price in levels."""
    dt, mu, sigma = rng.choice([1 / 252, 1 / 52]), rng.uniform(0, 0.1), rng.uniform(0.1, 0.5)
    y = unit * np.exp(rng.normal((mu - sigma**2 / 2) * dt, sigma * math.sqrt(dt), n).cumsum())

    def terms(mu: float, sigma: float) -> Array:
        centre = y[:-1] * math.exp((mu - sigma**2 / 2) * dt)
        return stats.lognorm.logpdf(y[1:], sigma * math.sqrt(dt), 0, centre)

    return Problem(GEOMETRIC, y, [mu, sigma], terms, {"dt": dt})


@family
def merton(rng: Rng, n: int, unit: float) -> Problem:
    """Return a log price with jumps."""
    dt, rate = 1 / 52, rng.uniform(5, 15)
    mu, sigma, mean, sd = unit * rng.uniform(0.7, 1.4, 4) * [0.1, 0.15, -0.04, 0.07]
    counts = rng.poisson(rate * dt, n)
    y = rng.normal(mu * dt + counts * mean, np.sqrt(sigma**2 * dt + counts * sd**2)).cumsum()

    def terms(mu: float, sigma: float, rate: float, mean: float, sd: float) -> Array:
        return exact.merton(np.diff(y), dt, mu, sigma, rate, mean, sd)

    return Problem(npsml.models.merton(), y, [mu, sigma, rate, mean, sd], terms, {"dt": dt})


COUPLED = npsml.Diffusion(
    lambda theta, y, t: (theta.a * (y[1] - y[0]), -theta.b * y[1]),
    lambda theta, y, t: (theta.s, theta.r),
    dict.fromkeys("absr", POSITIVE),
)


@family
def coupled_diffusions(rng: Rng, n: int, unit: float) -> Problem:
    """Return a rate that reverts to a moving target, both observed."""
    dt = rng.choice([1 / 12, 0.25])
    truth = [rng.uniform(1, 3), rng.uniform(0.3, 1), *(unit * rng.uniform(0.5, 2, 2))]

    def law(a: float, b: float, s: float, r: float) -> tuple[Array, Array]:
        drift = np.array([[-a, a], [0, -b]])
        decay = linalg.expm(drift * dt)
        stationary = linalg.solve_continuous_lyapunov(drift, -np.diag([s * s, r * r]))
        return decay, stationary - decay @ stationary @ decay.T

    decay, cov = law(*truth)
    y = _recursion(np.zeros(2), rng.multivariate_normal([0, 0], cov, n), lambda x, e: decay @ x + e)

    def terms(*theta: float) -> Array:
        decay, cov = law(*theta)
        return stats.multivariate_normal.logpdf(y[1:] - y[:-1] @ decay.T, cov=cov)

    return Problem(COUPLED, y, truth, terms, {"dt": dt})


PROBIT = _independent(
    lambda theta, x, eps: theta.a + theta.b * x[0] + eps[0],
    {"a": REAL, "b": REAL},
    outcomes=npsml.Threshold((0.0, 1.0)),
)


@family
def ordered_probit(rng: Rng, n: int, unit: float) -> Problem:
    """Return three grades, with the covariate in the unit."""
    x, a, b = unit * rng.normal(2, 1, n), rng.uniform(-1.5, -0.5), rng.uniform(0.4, 1) / unit
    y = np.digitize(a + b * x + rng.normal(size=n), [0, 1])
    cuts = np.array([-np.inf, 0, 1, np.inf])

    def terms(a: float, b: float) -> Array:
        return np.log(special.ndtr(cuts[y + 1] - a - b * x) - special.ndtr(cuts[y] - a - b * x))

    return Problem(PROBIT, y, [a, b], terms, {"covariates": x})


TOBIT = _independent(
    lambda theta, x, eps: theta.a + theta.b * x[0] + theta.s * eps[0],
    {"a": REAL, "b": REAL, "s": POSITIVE},
    outcomes=npsml.Continuous(censored=(0, None)),
)


@family
def tobit(rng: Rng, n: int, unit: float) -> Problem:
    """Return spending that is often zero."""
    x = rng.normal(size=n)
    a, b, s = truth = list(unit * rng.uniform([-1, 0.5, 0.5], [1, 2, 2]))
    y = np.maximum(a + b * x + rng.normal(0, s, n), 0)

    def terms(a: float, b: float, s: float) -> Array:
        law = stats.norm(a + b * x, s)
        return np.where(y > 0, law.logpdf(y), law.logcdf(0))

    return Problem(TOBIT, y, truth, terms, {"covariates": x})


def _utilities(theta: Any, x: Any, eps: Any) -> Any:
    return (
        -math.log(-math.log(eps[0])),
        theta.a + theta.b * x[0] - math.log(-math.log(eps[1])),
        theta.c + theta.b * x[1] - math.log(-math.log(eps[2])),
    )


LOGIT = _independent(
    _utilities, dict.fromkeys("abc", REAL), *["uniform"] * 3, outcomes=npsml.Choice(3)
)


@family
def multinomial_logit(rng: Rng, n: int, unit: float) -> Problem:
    """Return a choice among three, with prices in the unit."""
    x = unit * rng.uniform(0, 3, (n, 2))
    truth = [rng.uniform(0.5, 1.5), -rng.uniform(0.5, 1) / unit, rng.uniform(0.5, 1.5)]

    def utilities(a: float, b: float, c: float) -> Array:
        return np.column_stack([np.zeros(n), [a, c] + b * x])

    y = (utilities(*truth) + rng.gumbel(size=(n, 3))).argmax(axis=1)

    def terms(*theta: float) -> Array:
        return special.log_softmax(utilities(*theta), axis=1)[np.arange(n), y]

    return Problem(LOGIT, y, truth, terms, {"covariates": x})


def _poisson_quantile(u: float, rate: float) -> float:
    count = 0.0
    mass = total = math.exp(-rate)
    while total < u and count < 1000:
        count += 1
        mass *= rate / count
        total += mass
    return count


COUNTS = npsml.Transition(
    lambda theta, x, eps: _poisson_quantile(eps[0], theta.base + theta.carry * x[0]),
    {"base": POSITIVE, "carry": (0, 1)},
    ["uniform"],
    outcomes=npsml.Discrete(),
)


@family
def poisson_autoregression(rng: Rng, n: int, unit: float) -> Problem:
    """Return counts that the simulator draws by inversion. They have no unit."""
    base, carry = math.exp(rng.uniform(0, 3)), rng.uniform(0.3, 0.7)
    y = _recursion(
        round(base / (1 - carry)), np.empty(n), lambda x, _: rng.poisson(base + carry * x)
    )
    return Problem(
        COUNTS, y, [base, carry], lambda b, c: stats.poisson.logpmf(y[1:], b + c * y[:-1])
    )


OVERDISPERSED = _independent(
    lambda theta, x, eps: _poisson_quantile(eps[0], math.exp(theta.mu + theta.sigma * eps[1])),
    {"mu": REAL, "sigma": POSITIVE},
    "uniform",
    "normal",
    outcomes=npsml.Discrete(),
)


@family
def poisson_lognormal(rng: Rng, n: int, unit: float) -> Problem:
    """Return counts whose rate is itself random."""
    mu, sigma = rng.uniform(0.5, 2.5), rng.uniform(0.3, 0.8)
    y = rng.poisson(rng.lognormal(mu, sigma, n))
    values, which = np.unique(y, return_inverse=True)
    z = np.linspace(-8, 8, 801)[:, None]

    def terms(mu: float, sigma: float) -> Array:
        masses = stats.poisson.pmf(values, np.exp(mu + sigma * z)) * stats.norm.pdf(z)
        return np.log(masses.sum(axis=0) * 0.02)[which]

    return Problem(OVERDISPERSED, y, [mu, sigma], terms)


def _vector_step(theta: Any, x: Any, eps: Any) -> Any:
    shared = theta.rho * eps[0] + math.sqrt(1 - theta.rho**2) * eps[1]
    return theta.a * x[0] + theta.s * eps[0], theta.b * (x[0] + x[1]) + theta.r * shared


VECTOR = npsml.Transition(
    _vector_step, {"a": SIGNED, "b": SIGNED, "s": POSITIVE, "r": POSITIVE, "rho": SIGNED}, 2
)


@family
def vector_autoregression(rng: Rng, n: int, unit: float) -> Problem:
    """Return two series with correlated shocks."""
    truth = [*rng.uniform(0.2, 0.8, 2), *(unit * rng.uniform(0.5, 2, 2)), rng.uniform(-0.7, 0.7)]

    def law(a: float, b: float, s: float, r: float, rho: float) -> tuple[Array, Array]:
        return np.array([[a, 0], [b, b]]), np.array([[s * s, rho * s * r], [rho * s * r, r * r]])

    slopes, cov = law(*truth)
    y = _recursion(
        np.zeros(2), rng.multivariate_normal([0, 0], cov, n), lambda x, e: slopes @ x + e
    )

    def terms(*theta: float) -> Array:
        slopes, cov = law(*theta)
        return stats.multivariate_normal.logpdf(y[1:] - y[:-1] @ slopes.T, cov=cov)

    return Problem(VECTOR, y, truth, terms)


@family
def ballistic_accumulator(rng: Rng, n: int, unit: float) -> Problem:
    """Return response times and choices. The drifts' spread fixes the unit of evidence."""
    drifts = rng.uniform([2.5, 1.2], [3.5, 2.0])
    start_range, gap, delay = unit * rng.uniform(0.8, 1.2, 3) * [0.8, 0.6, 0.25]
    speeds = rng.normal(drifts, 1, (2 * n, 2)) / (gap + start_range * rng.random((2 * n, 2)))
    speeds = speeds[speeds.max(axis=1) > 0][:n]
    y = np.column_stack([delay + 1 / speeds.max(axis=1), speeds.argmax(axis=1)])
    truth = [*drifts, start_range, gap, delay]
    return Problem(npsml.models.lba(), y, truth, lambda *theta: exact.lba(y, *theta))


GUMBEL_BOX = npsml.BlackBox(
    lambda theta, size, rng: rng.gumbel(theta.loc, theta.scale, size),
    {"loc": REAL, "scale": POSITIVE},
)
LOGNORMAL_BOX = npsml.BlackBox(
    lambda theta, size, rng: rng.lognormal(theta.mu, theta.sigma, size),
    {"mu": REAL, "sigma": POSITIVE},
)


@family
def gumbel_black_box(rng: Rng, n: int, unit: float) -> Problem:
    """Return yearly maxima."""
    truth = list(unit * rng.uniform([2, 0.5], [20, 2]))
    y = rng.gumbel(*truth, n)
    return Problem(GUMBEL_BOX, y, truth, lambda *theta: stats.gumbel_r.logpdf(y, *theta))


@family
def lognormal_black_box(rng: Rng, n: int, unit: float) -> Problem:
    """Return incomes, with no support declared."""
    truth = [math.log(unit) + rng.uniform(0.5, 2), rng.uniform(0.3, 1)]
    y = rng.lognormal(*truth, n)
    return Problem(LOGNORMAL_BOX, y, truth, lambda m, s: stats.lognorm.logpdf(y, s, 0, np.exp(m)))


NOISY = npsml.StateSpace(
    lambda theta, state, eps: theta.phi * state + theta.sigma * eps[0],
    lambda theta, state, eps: state + theta.noise * eps[1],
    {"phi": SIGNED, "sigma": POSITIVE, "noise": POSITIVE},
)


@family
def noisy_autoregression(rng: Rng, n: int, unit: float) -> Problem:
    """Return a hidden AR(1) that is seen through noise."""
    phi, sigma, noise = truth = [rng.uniform(0.6, 0.95), *(unit * rng.uniform(0.5, 1.5, 2))]
    y = _autoregression(phi, rng.normal(0, sigma, n + 200))[200:] + rng.normal(0, noise, n)
    return Problem(NOISY, y, truth, lambda *theta: exact.noisy_ar1(y, *theta))


@family
def stochastic_volatility(rng: Rng, n: int, unit: float) -> Problem:
    """Return returns whose log variance is a hidden AR(1)."""
    phi, scale, sigma = truth = [rng.uniform(0.8, 0.96), unit, rng.uniform(0.25, 0.5)]
    y = rng.normal(0, scale * np.exp(_autoregression(phi, rng.normal(0, sigma, n + 200))[200:] / 2))
    model = npsml.models.stochastic_volatility()
    return Problem(model, y, truth, lambda *theta: exact.stochastic_volatility(y, *theta))


@family
def garch(rng: Rng, n: int, unit: float) -> Problem:
    """Return a GARCH(1, 1)."""
    alpha = rng.uniform(0.1, 0.2)
    beta = rng.uniform(0.85, 0.95) - alpha
    mu, omega = 0.05 * unit, unit**2 * (1 - alpha - beta)
    shocks = rng.normal(size=n + 1)
    variances = _recursion(unit**2, shocks[:-1], lambda h, e: omega + (alpha * e * e + beta) * h)
    y = mu + np.sqrt(variances) * shocks[1:]
    truth = [mu, omega, alpha, beta]
    return Problem(npsml.models.garch(), y, truth, lambda *theta: exact_filters.garch(y, *theta))


@family
def local_level(rng: Rng, n: int, unit: float) -> Problem:
    """Return a random walk that is seen through noise."""
    truth = list(unit * rng.uniform([0.2, 0.7], [1, 1.5]))
    y = 100 * unit + rng.normal(0, truth[0], n).cumsum() + rng.normal(0, truth[1], n)
    model = npsml.models.local_level()
    return Problem(model, y, truth, lambda *theta: exact_filters.local_level(y, *theta))
