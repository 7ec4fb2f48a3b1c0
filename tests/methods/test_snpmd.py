"""SNPMD and its distances."""

import functools
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from scipy.spatial.distance import cdist

import pymc_npsml as npsml
from benchmarks import exact
from pymc_npsml._methods.snpmd import distances

from ..common import AR1, REAL

MA1 = npsml.models.ma1()
Y = MA1.simulate({"ma": 0.5}, 1000, random_seed=1)
SNPMD = functools.partial(npsml.SNPMD, progressbar=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 1.6),
        ({"basis": "spline", "degree": "aic", "design": "sobol", "n_points": 256}, 2),
        ({"distance": "energy", "basis": "power"}, 4),
        ({"distance": "cubes", "degree": "cv"}, 4),
        (
            {
                "distance": lambda y, z: (y[1:] @ y[:-1] - z[1:] @ z[:-1]) ** 2,
                "n_boot": 30,
                "n_points": 32,
            },
            4,
        ),
    ],
)
def test_a_moving_average_is_recovered(options, most):
    result = npsml.fit(SNPMD(MA1, Y, {"ma": (-0.99, 0.99)}, **{"n_boot": 60} | options))
    error, best = result.std_errors["ma"], math.sqrt(0.75 / 1000)
    assert result.converged
    assert 0.8 * best < error < most * best
    assert (
        abs(result.params["ma"] - exact.mle(functools.partial(exact.ma1, Y), [0.5]).params[0])
        < 3 * error
    )
    for method in ("bootstrap", "profile"):
        lower, upper = result.conf_int(0.1, method).loc["ma"]
        assert upper - lower == pytest.approx(2 * 1.645 * error, rel=0.35)


def test_covariates_enter_the_distance():
    model = npsml.Transition(lambda t, x, eps: t.b * x[0] + eps[0], {"b": REAL}, lags=0)
    x = np.random.default_rng(0).normal(size=400)
    y = model.simulate([-1.0], 400, covariates=x)
    snpmd = SNPMD(model, y, {"b": (-2, 2)}, covariates=x, n_boot=0)
    assert snpmd([-1.0]) > snpmd([1.0]) / 3


@given(st.integers(0, 99), st.integers(1, 2))
def test_grays_distance_is_its_definition(seed, d):
    y, z = np.random.default_rng(seed).normal(size=(2, d, 40, 1))
    y[:, 7] = np.nan
    metric, total = distances.Cubes(y, np.zeros(40), 2), 0.0
    subsets = [(0,)] if d == 1 else [(0,), (1,), (0, 1)]
    for columns, m, level in itertools.product(subsets, (1, 2), (1, 2, 3, 4)):
        cuts = np.nanquantile(y[:, :, 0], np.arange(1, 2**level) / 2**level, axis=1).T
        ends = (
            [r for r in range(m - 1, 40) if not r - m < 7 <= r]
            if m * level * len(columns) <= 8
            else []
        )
        own, other = (
            [
                tuple(np.searchsorted(cuts[c], v[c, r - k, 0]) for c in columns for k in range(m))
                for r in ends
            ]
            for v in (y, z)
        )
        misses = sum(abs(own.count(cell) - other.count(cell)) for cell in {*own, *other})
        total += misses / max(len(ends), 1) / (m * (m + 1) * level * (level + 1))
    assert metric.compare(metric.summarise(y), metric.summarise(z)[None])[0] == pytest.approx(total)


@pytest.mark.parametrize("d", [1, 2])
def test_the_energy_distance_is_szekelys(d):
    y, z = np.random.default_rng(0).normal(size=(2, d, 500, 1))
    y, z = y / y.std(axis=1, keepdims=True), 1.5 * z + 0.5
    a, b, metric = y[:, :, 0].T, z[:, :, 0].T, distances.Energy(y, np.zeros(500), 1)
    expected = 2 * cdist(a, b).mean() - cdist(a, a).mean() - cdist(b, b).mean()
    assert metric.compare(metric.summarise(y), metric.summarise(z)[None])[0] == pytest.approx(
        expected, rel=0.05
    )


def test_the_papers_settings_give_a_polynomial_regression_with_its_exact_gradient():
    snpmd = SNPMD(MA1, Y, design="grid", n_points=101, n_sim=1, basis="power", degree=6, n_boot=0)
    curve = Polynomial.fit(snpmd.design["ma"], -snpmd.design["raw value"], 6)
    for ma in (-1.0, -0.3, 0.0, 0.7):
        assert snpmd([ma]) == pytest.approx(curve(ma), rel=1e-9)
        assert snpmd.gradient([ma])[0] == pytest.approx(curve.deriv()(ma), rel=1e-5)
    assert snpmd([1.01]) == -np.inf


def test_failed_points_are_recorded_and_do_not_end_the_run():
    def simulate(theta, size, rng):
        if theta.ma < -0.5:
            raise RuntimeError("the market crashed")
        shocks = rng.standard_normal(size + 1)
        return (shocks[1:] + theta.ma * shocks[:-1]) * (np.nan if theta.ma > 0.9 else 1)

    with pytest.warns(npsml.SimulationWarning, match="with: RuntimeError: the market crashed"):
        snpmd = SNPMD(npsml.BlackBox(simulate, {"ma": (-1, 1)}), Y, n_boot=0, n_sim=2)
    design = snpmd.design
    assert (design["error text"] != "").equals(~design["ma"].between(-0.5, 0.9))
    assert snpmd([0.5]) > max(map(snpmd, [[-0.9], [0.3], [0.7], [1.0]]))


def test_the_boundary_and_a_bad_surface_are_reported():
    with pytest.warns(npsml.SimulationWarning, match="boundary in ma"):
        SNPMD(MA1, Y, {"ma": (-0.5, 0.1)}, n_boot=0, design="grid", n_points=30, degree=2)
    with pytest.warns(npsml.SimulationWarning) as caught:
        SNPMD(MA1, Y, n_boot=0, design="grid", n_points=100, degree=2)
    assert any("fits badly" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (AR1, {}, "'mu' has the bounds"),
        (MA1, {"bounds": {"ma": (-2, 2)}}, "within the model's"),
        (MA1, {"bounds": {"m": (0, 1)}}, "Did you mean 'ma'"),
        (MA1, {"n_sim": 10**12}, "GiB"),
        (MA1, {"design": [[0.1], [3.0]]}, "row 1"),
        (MA1, {"design": "grid", "n_points": 5, "degree": 6}, "7 terms"),
        (MA1, {"distance": lambda y, z: y - z}, "one number"),
        (
            npsml.BlackBox(lambda t, n, rng: rng.random(n), {f"p{j}": (0, 1) for j in range(20)}),
            {"design": "grid"},
            "GiB",
        ),
    ],
)
def test_faults_are_named(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SNPMD(model, Y, **options)
