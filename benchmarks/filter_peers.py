"""The filter beside other packages' filters, and its posterior beside one with every state."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import pymc_npsml as npsml

from . import exact, exact_filters
from .exact_filters import Array
from .hidden_models import FACTORS_TRUTH, TWO_FACTORS
from .report import Ratio, median_times

VOLATILITY = npsml.models.stochastic_volatility()
# The estimates for Harvey, Ruiz and Shephard's 945 returns of the pound, which no package ships.
POUND = {"phi": 0.9741, "sigma_b": 0.6315, "sigma_e": 0.1715}
N_SEEDS = 20
RUN = {"chains": 2, "cores": 2, "random_seed": 0, "progressbar": False, "nuts_sampler": "nutpie"}


def pound_like() -> Array:
    """Return a sample of the pound's length, at its estimates."""
    return VOLATILITY.simulate(POUND, 945, random_seed=0)


def _rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def beside_particles(y: Array) -> Iterator[Ratio]:
    """Yield one evaluation of stochastic volatility."""
    import particles
    from particles import state_space_models

    phi, sigma_b, sigma_e = POUND.values()
    model = state_space_models.StochVol(mu=2 * np.log(sigma_b), rho=phi, sigma=sigma_e)

    def theirs() -> float:
        run = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=y), N=1000)
        run.run()
        return run.logLt

    likelihood = npsml.ParticleFilter(VOLATILITY, y)
    value = exact.stochastic_volatility(y, *POUND.values()).sum()
    their_error = _rms([theirs() - value for _ in range(N_SEEDS)])
    times = median_times({"ours": lambda: likelihood(POUND), "theirs": theirs}, 10)
    yield Ratio(
        f"stochastic volatility, 945 rows (error {abs(likelihood(POUND) - value):.0e})",
        f"`particles`, bootstrap, 1,000 particles (error {their_error:.2f})",
        times["ours"],
        times["theirs"],
        100,
    )


def beside_single_runs(y: Array) -> Iterator[Ratio]:
    """Yield PyMC's value and gradient, whose four runs of the grid go side by side."""
    with pm.Model() as model:
        priors = {name: pm.Flat(name, initval=value) for name, value in POUND.items()}
        npsml.SimulatedLikelihood("y", VOLATILITY, priors, observed=y)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    theta = np.array(list(POUND.values()))
    likelihood = npsml.ParticleFilter(VOLATILITY, y)
    times = median_times({"all": lambda: function(theta), "one": lambda: likelihood(theta)}, 500)
    work = "its value and gradient in PyMC"
    yield Ratio(work, "four evaluations", times["all"], 4 * times["one"], 1.5)


def _pomp(y: Array, n: int) -> Callable[[Array, int], float]:
    """Return pypomp's jitted filter for two volatility factors, vectorised as it advises."""
    import jax
    import jax.numpy as jnp
    import pypomp

    jax.config.update("jax_enable_x64", True)

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        z = jax.random.normal(key, (2,))
        return {
            f"h{k}": theta_[f"sigma{k}"] / jnp.sqrt(1 - theta_[f"phi{k}"] ** 2) * z[k - 1]
            for k in (1, 2)
        }

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        z = jax.random.normal(key, (2, X_["h1"].size))
        return {
            f"h{k}": theta_[f"phi{k}"] * X_[f"h{k}"] + theta_[f"sigma{k}"] * z[k - 1]
            for k in (1, 2)
        }

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        sd = theta_["sigma_b"] * jnp.exp((X_["h1"] + X_["h2"]) / 2)
        return jax.scipy.stats.norm.logpdf(Y_["y"], 0.0, sd)

    table = pd.DataFrame({"y": y}, np.arange(1.0, y.size + 1))
    parameters = pypomp.PompParameters(FACTORS_TRUTH)
    pomp = pypomp.Pomp(table, parameters, ["h1", "h2"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1)
    struct = pomp.to_struct()
    order = [list(FACTORS_TRUTH).index(name) for name in struct.param_names]

    @jax.jit
    def run(theta: Any, seed: Any) -> Any:
        keys = jax.random.key(seed)[None, None]
        return pypomp.functional.pfilter(struct, theta[None], n, keys)["logLik"].sum()

    return lambda theta, seed: float(run(theta[order], seed))


def beside_pypomp() -> Iterator[Ratio]:
    """Yield one evaluation with two states. Errors are of differences over about one SE."""
    y = TWO_FACTORS.simulate(FACTORS_TRUTH, 945, random_seed=0)
    theta = np.array(list(FACTORS_TRUTH.values()))
    ours = [npsml.ParticleFilter(TWO_FACTORS, y, random_seed=seed) for seed in range(N_SEEDS)]
    n = ours[0].n_sim
    filters = {"ours": lambda values, seed: ours[seed](values), "theirs": _pomp(y, n)}
    scores = exact.scores(lambda *values: exact_filters.two_factors(y, *values), theta)
    steps = np.diag(0.5 / np.linalg.norm(scores, axis=0))

    def differences(function: Callable[..., float], *seed: int) -> Array:
        return np.array([function(theta + h, *seed) - function(theta - h, *seed) for h in steps])

    wanted = differences(lambda values: exact_filters.two_factors(y, *values).sum())
    errors = {
        name: _rms([differences(function, seed) - wanted for seed in range(N_SEEDS)])
        for name, function in filters.items()
    }
    times = median_times({name: lambda f=f: f(theta, 0) for name, f in filters.items()}, 20)
    yield Ratio(
        f"two volatility factors, {n} particles (error in differences {errors['ours']:.3f})",
        f"`pypomp`, jitted, as many (error {errors['theirs']:.3f})",
        times["ours"],
        times["theirs"],
        1,
    )


def _priors() -> dict[str, Any]:
    """Return those of Kim, Shephard and Chib (1998)."""
    return {
        "phi": pm.Deterministic("phi", 2 * pm.Beta("share", 20, 1.5) - 1),
        "sigma_b": pm.Deterministic("sigma_b", pm.math.exp(pm.Flat("log_scale"))),
        "sigma_e": pm.Deterministic("sigma_e", pm.InverseGamma("variance", 2.5, 0.025) ** 0.5),
    }


def _with_every_state(y: Array) -> pm.Model:
    with pm.Model() as model:
        phi, sigma_b, sigma_e = _priors().values()
        start = pm.Normal.dist(0, sigma_e / pm.math.sqrt(1 - phi**2))
        h = pm.AR("h", phi[None], sigma_e, init_dist=start, shape=y.size)
        pm.Normal("y", 0, sigma_b * pm.math.exp(h / 2), observed=y)
    return model


def exact_posterior(y: Array) -> pd.DataFrame:
    """Return the quartiles, means and standard deviations, from a grid of parameters."""
    axes = np.linspace(2.2, 9, 26), np.linspace(-2.2, 1.3, 71), np.linspace(-5.4, -2.2, 19)
    grid = np.meshgrid(*axes, indexing="ij")
    share, variance = special.expit(grid[0]), np.exp(grid[2])
    values = {"phi": 2 * share - 1, "sigma_b": np.exp(grid[1]), "sigma_e": np.sqrt(variance)}
    density = stats.beta.logpdf(share, 20, 1.5) + np.log(share * (1 - share))
    density += stats.invgamma.logpdf(variance, 2.5, scale=0.025) + grid[2]
    for i, k in np.ndindex(axes[0].size, axes[2].size):
        density[i, :, k] += exact_filters.volatility_by_scale(
            y, values["phi"][i, 0, k], np.exp(axes[1]), values["sigma_e"][i, 0, k]
        )
    weights = special.softmax(density)
    rows = {}
    for axis, (name, own) in enumerate(values.items()):
        mass = weights.sum(axis=tuple({0, 1, 2} - {axis}))
        nodes = np.unique(own)
        quartiles = np.interp([0.25, 0.5, 0.75], mass.cumsum() - mass / 2, nodes)
        rows[name] = [*quartiles, mass @ nodes, np.sqrt(mass @ (nodes - mass @ nodes) ** 2)]
    return pd.DataFrame(rows, ["lower", "median", "upper", "mean", "sd"])


def beside_every_state(y: Array, draws: int = 4000) -> Iterator[Ratio]:
    """Yield the seconds for an effective draw, with tuning but without compiling."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    reference = exact_posterior(y)
    # The scale has a very long tail, so it is held to its median and its quartiles' spread.
    centres = reference.loc["mean"].copy()
    spreads = reference.loc["sd"].copy()
    centres["sigma_b"] = reference.sigma_b["median"]
    spreads["sigma_b"] = (reference.sigma_b["upper"] - reference.sigma_b["lower"]) / 1.349

    def sample(model: pm.Model) -> tuple[str, float]:
        idata = pm.sample(draws, tune=1000, model=model, **RUN)
        found = pd.DataFrame({name: idata.posterior[name].to_numpy().ravel() for name in POUND})
        located = found.mean()
        located["sigma_b"] = found.sigma_b.median()
        miss = ((located - centres) / spreads).abs().max()
        ess = az.ess(idata, var_names=list(POUND))
        words = f"{miss:.2f} sd off, {int(idata.sample_stats['diverging'].sum())} divergences"
        return words, idata.posterior.attrs["sampling_time"] / min(float(ess[n]) for n in POUND)

    with pm.Model() as model:
        npsml.SimulatedLikelihood("y", VOLATILITY, _priors(), observed=y)
    our_error, ours = sample(model)
    their_error, theirs = sample(_with_every_state(y))
    yield Ratio(
        f"an effective draw of stochastic volatility ({our_error})",
        f"PyMC with all {y.size} states ({their_error})",
        ours,
        theirs,
        10,
    )
