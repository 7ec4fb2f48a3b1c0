"""The diagnostics of fits and posteriors, quasi-posteriors, calibration and plots."""

import math
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npsml as npsml
from pymc_npsml._diagnostics.predictions import pit

from .common import AR1, NOISY, NOISY_TRUTH, POSITIVE, REAL, ar_data, cir_data

Y = ar_data(200)
RUN = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False, "nuts_sampler": "pymc"}


def problems(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return npsml.diagnose(npsml.fit(npsml.NPSML(*arguments, **options))).problems


def test_sound_fits_raise_no_alarm():
    assert problems(AR1, Y) == problems(npsml.models.cir(), cir_data(), dt=1 / 12) == {}


def test_too_few_draws():
    assert "16 draws" in problems(AR1, Y, n_sim=16)["draws"]


def test_an_outlier_is_named():
    assert "row 199" in problems(AR1, np.append(Y[:-1], 40))["reach"]


def test_heteroskedastic_data_under_vasicek():
    y = npsml.models.ckls().simulate([0.06, 0.5, 2.5, 1.5], 500, dt=1 / 12)
    assert "volatility" in problems(npsml.models.vasicek(), y, dt=1 / 12)["PIT independence"]


def test_a_sum_of_parameters():
    model = npsml.Transition(
        lambda t, x, e: t.a + t.b + t.s * e[0], {"a": REAL, "b": REAL, "s": POSITIVE}, lags=0
    )
    assert "a, b" in problems(model, Y)["identification"]


def test_a_staircase():
    model = npsml.Transition(
        lambda t, x, e: e[0] + 3.0 * (e[1] < t.p), {"p": (0, 1)}, ["normal", "uniform"], lags=0
    )
    assert "staircase in p" in problems(model, model.simulate([0.3], 200), n_sim=4096)["gradient"]


def test_pit_residuals_are_the_exact_ones():
    ranks = pit(npsml.NPSML(AR1, Y), np.array([[0.2, 0.6, 0.8]]), 1000)[:, 0]
    expected = stats.norm.cdf(Y[1:], 0.2 + 0.6 * Y[:-1], 0.8)
    assert np.isnan(ranks[0])
    assert (
        np.abs(ranks[1:] - expected) < 4.5 * np.sqrt(expected * (1 - expected) / 1000) + 2e-3
    ).all()


@pytest.mark.parametrize(
    ("options", "passed"),
    [({}, True), ({"n_sim": 32, "bandwidth": 0.1, "sampling": "plain"}, False)],
)
def test_reweighting_tells_whether_more_draws_would_move_a_posterior(options, passed):
    with pm.Model():
        params = {"mu": 0.2, "rho": 0.6, "sigma": pm.LogNormal("sigma")}
        npsml.SimulatedLikelihood("y", AR1, params, observed=Y[:50], **options)
        checks = npsml.diagnose(pm.sample(150, tune=100, **RUN)).checks
    assert checks.passed["more draws"] == passed
    assert {"R-hat", "ESS", "divergences", "PIT uniformity"} <= set(checks.index)


def posterior_sd(criterion, params, name, grid):
    with pm.Model() as model:
        npsml.QuasiLikelihood("q", criterion, params | {name: pm.Flat(name)})
    density, slope = model.compile_logp(), model.compile_dlogp()
    values = np.array([density({name: x}) for x in grid])
    assert slope({name: grid[15]})[0] == pytest.approx(
        (values[16] - values[14]) / (grid[16] - grid[14]), rel=0.03
    )
    weights = special.softmax(values)
    return math.sqrt(weights @ (grid - weights @ grid) ** 2)


@pytest.mark.parametrize("method", [npsml.NPSML, npsml.SNE])
def test_a_quasi_posterior_has_the_fits_spread(method):
    criterion = method(NOISY, NOISY.simulate(NOISY_TRUTH, 600), n_sim=16)
    held = {"phi": 0.8, "noise": 1.0}
    result = npsml.fit(criterion, fixed=held)
    estimate, error = result.params["sigma"], result.std_errors["sigma"]
    grid = estimate + error * np.linspace(-4, 4, 41)
    assert posterior_sd(criterion, held, "sigma", grid) == pytest.approx(error, rel=0.1)


def test_nuts_samples_a_loaded_distance_on_the_bootstraps_scale(tmp_path):
    model = npsml.models.ma1()
    npsml.SNPMD(model, model.simulate([0.5], 1000), progressbar=False).save(tmp_path / "ma")
    result = npsml.fit(npsml.load(tmp_path / "ma"))
    with pm.Model():
        npsml.QuasiLikelihood("distance", result, {"ma": pm.Uniform("ma", -1, 1)})
        idata = pm.sample(600, tune=300, initvals=result.initvals(), **RUN)
        assert npsml.diagnose(idata).checks.passed[["divergences", "gradient"]].all()
    assert idata.posterior["ma"].std() == pytest.approx(result.std_errors["ma"], rel=0.2)


def test_a_composite_likelihood_says_that_it_is_not_adjusted():
    y = NOISY.simulate(NOISY_TRUTH, 100)
    with pm.Model() as model, pytest.warns(npsml.SimulationWarning, match="not adjusted"):
        npsml.SimulatedLikelihood("y", NOISY, NOISY_TRUTH | {"phi": pm.Flat("phi")}, observed=y)
    assert model.compile_logp()({"phi": 0.8}) == pytest.approx(npsml.NPSML(NOISY, y)(NOISY_TRUTH))


@pytest.mark.parametrize(("bandwidth", "passed"), [("auto", True), (1.0, False)])
def test_simulation_based_calibration(bandwidth, passed):
    with pm.Model():
        params = {"mu": 0.0, "rho": 0.5, "sigma": pm.LogNormal("sigma", 0, 0.3)}
        npsml.SimulatedLikelihood("y", AR1, params, observed=Y[:25], n_sim=64, bandwidth=bandwidth)
        assert npsml.sbc(n_samples=10, draws=80, tune=50, progressbar=False).passed == passed


def test_plots_draw_on_the_axes_that_they_are_given():
    result, plots = npsml.fit(npsml.NPSML(AR1, Y)), npsml.plots
    snpmd = npsml.SNPMD(npsml.models.ma1(), Y - Y.mean(), n_points=16, n_boot=0, progressbar=False)
    calls = [
        (plot, result)
        for plot in (plots.density, plots.bands, plots.pit, plots.surface, plots.sensitivity)
    ]
    axes = plt.subplots(7)[1]
    for ax, (plot, *arguments) in zip(
        axes, [*calls, (plots.profile, result, "rho"), (plots.surface, snpmd)], strict=True
    ):
        assert plot(*arguments, ax=ax) is ax
        assert ax.lines
    x, heights = axes[0].lines[0].get_data()
    assert np.trapezoid(heights, x) == pytest.approx(1, abs=0.03)
    np.testing.assert_array_equal(axes[-1].lines[0].get_ydata(), snpmd.design["raw value"])
    plt.close("all")
