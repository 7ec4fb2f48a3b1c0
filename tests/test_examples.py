"""Each example runs small, says what it found, draws its figure, and gets the right answer."""

import functools
import importlib
import math

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from arch.data import sp500
from scipy import linalg, special, stats

import pymc_npsml as npsml
from benchmarks import exact

from .common import assert_matches_mle

# Small runs are imprecise, and say so.
pytestmark = pytest.mark.filterwarnings("ignore::pymc_npsml.SimulationWarning")

Z = 3.5  # standard errors


@pytest.fixture
def run(tmp_path, capsys):
    """Return a function that runs an example, checks what it shows, and returns its results."""

    def run_example(name, text):
        figure = tmp_path / "figure.png"
        results = importlib.import_module(f"examples.{name}").main(small=True, figure=figure)
        plt.close("all")
        assert text in capsys.readouterr().out
        assert figure.stat().st_size > 10_000
        return results

    return run_example


def log_prices():
    return np.log(sp500.load()["Adj Close"])


def lognormal_grid(medians, sds):
    """Return evenly spread draws of independent log-normal priors, as ``(variables, draws, 1)``."""
    u = stats.qmc.Sobol(len(medians), seed=0).random(2**13)
    return (medians * np.exp(sds * special.ndtri(u))).T[:, :, None]


def rate_terms(rates, name, mu, kappa, sigma):
    """Return exact ``(draws, rows)`` log densities where they are finite, and for which draws."""
    with np.errstate(all="ignore"):
        terms = getattr(exact, name)(rates.to_numpy(), 0.25, mu, kappa, sigma)
    finite = np.isfinite(terms).all(axis=1)
    return terms[finite], finite


def assert_posterior(idata, name, mean, sd, allowance):
    """Check a posterior's moments, to their Monte Carlo errors and an allowance in units of sd."""
    found = az.summary(idata, var_names=[name], round_to="none").astype(float)
    assert (np.abs(found["mean"] - mean) < Z * found["mcse_mean"] + allowance * sd).all(), found
    assert (np.abs(found["sd"] - sd) < Z * found["mcse_sd"] + 0.1 * sd).all(), found


def bond_terms(data, kappa, alpha, sigma, eta):
    """Return the densities of rates and yields: a linear map of a Gaussian Euler scheme."""
    drift = np.array([[-kappa, kappa], [0, -alpha]])
    step = np.eye(2) + drift / 48
    cov = np.zeros((2, 2))
    for _ in range(4):
        cov = step @ cov @ step.T + np.diag([sigma**2, eta**2]) / 48
    # A five-year yield is the mean of the rates that are expected over five years.
    on_state = np.linalg.solve(5 * drift, linalg.expm(5 * drift) - np.eye(2))[0]
    shown = np.array([[1, 0], on_state])
    states = np.linalg.solve(shown, (data[["rate", "yield"]].to_numpy() - 5).T).T
    errors = states[1:] - states[:-1] @ np.linalg.matrix_power(step, 4).T
    return stats.multivariate_normal.logpdf(errors, cov=cov) - np.log(abs(on_state[1]))


def test_bond_prices(run):
    fits, data = run("bond_prices", "rate and yield")
    result = fits["rate and yield"]
    truth = [3.0, 0.3, 1.0, 1.0]
    assert (np.abs(result.params - truth) < Z * result.std_errors).all()
    # The conditions hold all first and second moments, so a Gaussian model loses little.
    best = exact.mle(functools.partial(bond_terms, data), truth)
    assert result.converged
    assert (np.abs(result.params - best.params) < best.std_errors).all()
    # In 150 rows the ratio of the standard errors varies by 30% between samples.
    assert (result.std_errors / best.std_errors).between(0.5, 2).all()
    # Wrong loadings would rescale the target, but hardly change its shape.
    assert data.target.corr(data.recovered) > 0.99


def test_brock_hommes(run):
    fits, ratios = run("brock_hommes", "beta is")
    size = log_prices().diff().loc["2012"].std()
    # Without a trend, a return is the difference of two independent log prices.
    log_price = np.log(np.linspace(0.3, 1.3, 10_001))
    error = math.sqrt(1.5 / 2 / 1000)  # of the sd of 1,000 such differences, were they normal
    expected = math.sqrt(2) * log_price.std() / size
    assert ratios["the paper's noise"] == pytest.approx(expected, rel=Z * error)
    assert ratios["noise of the data's size"] == pytest.approx(1, rel=Z * error)
    # No parameters bring returns that are many times too large near the data.
    assert fits["the paper's noise"].value < fits["noise of the data's size"].value


def test_jumps(run):
    fits = run("jumps", "AIC")
    returns = np.diff(log_prices().iloc[-250:])
    jumps = functools.partial(exact.merton, returns, 1 / 252)
    assert_matches_mle(fits["jumps"], jumps, [0.1, 0.08, 80, 0.001, 0.01], within=0.5, errors=0.2)
    # A half is what a log-likelihood falls over one standard error.
    assert fits["jumps"].value == pytest.approx(jumps(*fits["jumps"].params).sum(), abs=0.5)
    normal = stats.norm.logpdf(returns, returns.mean(), returns.std()).sum()
    assert fits["no jumps"].aic == pytest.approx(4 - 2 * normal, abs=0.05)
    assert fits["jumps"].aic < fits["no jumps"].aic


def test_numpy_simulator(run):
    result = run("numpy_simulator", "SNPMD fit")
    assert (np.abs(result.params - [0.2, 5.0]) < Z * result.std_errors).all()
    # Departures show the arrivals' rate about as well as the 500 arrivals would. Two simulations
    # add half as much variance again, and 20 resamples measure a standard error to 16%.
    expected = 0.2 * math.sqrt(1.5 / 500)
    assert abs(math.log(result.std_errors["rate"] / expected)) < Z / math.sqrt(2 * 20)


def trial_terms(data, drift, log_time):
    """Return the densities of timed choices, integrated over the evidence."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    size = 4 * (nodes[:, None] + 1)
    time, choice = data.T
    law = stats.lognorm(0.3, scale=np.exp(log_time - 0.3 * size))
    given_evidence = np.where(time < 1.5, law.pdf(time), law.sf(1.5))
    evidence = stats.norm.pdf(size, drift) * (choice != 0)
    evidence += stats.norm.pdf(-size, drift) * (choice != 1)  # a missing choice may be either
    return np.log(4 * weights @ (evidence * given_evidence))


def test_response_times(run):
    idata, data, drifts = run("response_times", "more draws")
    subject = np.repeat(np.arange(3), 60)
    best = exact.mle(
        lambda *theta: trial_terms(data, np.take(theta, subject), theta[-1]), [*drifts, 0.2]
    )
    assert (np.abs(best.params - [*drifts, 0.2]) < Z * best.std_errors).all()
    # The hierarchy moves a drift by its distance from the mean times (error / spread)^2, which is
    # under half of its error.
    assert_posterior(idata, "drift", best.params[:3], best.std_errors[:3], allowance=0.5)
    assert_posterior(idata, "log_time", best.params[3], best.std_errors[3], allowance=0.5)


def test_short_rates(run):
    scores = run("short_rates", "gain over Vasicek")
    rates = npsml.datasets.tbill()[:50]
    mu, kappa, volatility = lognormal_grid([0.05, 0.1, 0.015], [0.5, 1, 1])
    for name, gamma in {"Vasicek": 0, "CIR": 0.5}.items():
        terms = rate_terms(rates, name.lower(), mu, kappa, volatility / 0.05**gamma)[0]
        total = terms.sum(axis=1, keepdims=True)
        expected = special.logsumexp(total) - special.logsumexp(total - terms, axis=0)
        # The log-likelihood's posterior variance is half the number of parameters, and 200 draws
        # are worth some 50 independent ones.
        assert scores[name].sum() == pytest.approx(expected.sum(), abs=Z * math.sqrt(1.5 / 50))
    # CKLS holds both, and one more parameter costs about 1.
    assert scores["CKLS"].sum() > scores[["Vasicek", "CIR"]].sum().max() - 2


def test_tbill(run):
    result, idata, predicted = run("tbill", "Exact log-likelihood: 715.755")
    rates = npsml.datasets.tbill()
    # Euler's scheme is up to half a standard error off, since the rate comes close to zero.
    cir = functools.partial(exact.cir, rates.to_numpy(), 0.25)
    assert_matches_mle(result, cir, [0.04, 0.04, 0.07], within=0.5)
    draws = lognormal_grid([0.05, 0.1, 0.1], [0.5, 1, 1])
    terms, finite = rate_terms(rates, "cir", *draws)
    weights = special.softmax(terms.sum(axis=1))
    for name, values in zip(result.params.index, draws[:, finite, 0], strict=True):
        mean = weights @ values
        assert_posterior(idata, name, mean, np.sqrt(weights @ (values - mean) ** 2), allowance=0.5)
    # A one-step prediction has about the variance sigma^2 y dt.
    variances = predicted.posterior_predictive["rate"].var(("chain", "draw")).to_numpy()[1:]
    sigma = np.sqrt(np.mean(variances / (0.25 * rates.to_numpy()[:-1])))
    assert abs(sigma - result.params["sigma"]) < result.std_errors["sigma"]


def test_volatility(run):
    fits = run("volatility", "pvalue")
    result = fits["SNM"]
    returns = 100 * log_prices().diff().iloc[-500:].to_numpy()
    terms = functools.partial(exact.stochastic_volatility, returns - returns.mean())
    assert_matches_mle(fits["ParticleFilter"], terms, [0.95, 0.6, 0.3])
    best = exact.mle(terms, [0.95, 0.6, 0.3])
    # The distance from an efficient estimate varies less than the estimate itself.
    assert result.converged
    assert (np.abs(result.params - best.params) < 2 * result.std_errors).all()
    # Each method's errors are those at its own estimate, and fall steeply as phi nears 1.
    assert (result.std_errors / best.std_errors).between(0.5, 2).all()


def test_epidemic(run):
    results = run("epidemic", "Pareto's k")
    result = results["fit"]
    truth = importlib.import_module("examples.epidemic").TRUTH
    for name in ("beta", "gamma"):
        assert abs(result.params[name] - truth[name]) < Z * result.std_errors[name]
    r0 = results["posterior"].posterior["R0"]
    assert abs(r0.mean() - truth["beta"] / truth["gamma"]) < Z * r0.std()


def test_population(run):
    result = run("population", "log_r")
    assert (np.abs(result.params - [3.8, 0.3, 10]) < Z * result.std_errors).all()


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # of the model that is wrong
def test_decisions(run):
    comparison, posteriors, _ = run("decisions", "collapsing")
    assert comparison.index[0] == "collapsing"
    found = az.summary(
        posteriors["collapsing"], var_names=["v", "bound", "t0", "rate"], round_to="none"
    )
    truth = {"v[0]": 1.6, "v[1]": 0.5, "bound": 1.4, "t0": 0.3, "rate": 0.6}
    for name, value in truth.items():
        assert abs(found["mean"][name] - value) < Z * found["sd"][name]
