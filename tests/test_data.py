"""The input boundary: containers, bad values, dates, gaps, steps and panels."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_npsml as npsml
from benchmarks import exact

from .common import (
    AR1,
    AR_PARAMS,
    AR_TRUTH,
    NORMAL,
    POSITIVE,
    REAL,
    ar_data,
    ar_terms,
    assert_matches_mle,
)

WHOLE = np.round(3 * ar_data(30))
DATES = pd.date_range("2020-01-01", periods=30, freq="D")
VASICEK, OU = npsml.models.vasicek(substeps=10), {"mu": 0.5, "kappa": 0.8, "sigma": 1.1}


def read_only(y):
    y.flags.writeable = False
    return y


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        tuple,
        lambda y: y.astype(int),
        lambda y: y.astype(np.float32),
        lambda y: y.astype(object),
        lambda y: np.repeat(y, 2)[::2],
        lambda y: y[:, None],
        read_only,
        np.ma.array,
        lambda y: pd.Series(y, DATES),
        lambda y: pd.Series(y).astype("Int64"),
        lambda y: pd.DataFrame({"y": y}, DATES.to_period()),
        pl.Series,
        lambda y: pl.DataFrame({"y": y}),
        lambda y: xr.DataArray(y, {"time": DATES}),
    ],
)
def test_every_container_gives_the_same_result(wrap):
    values = WHOLE.copy()
    assert npsml.NPSML(AR1, wrap(values))(AR_TRUTH) == npsml.NPSML(AR1, WHOLE)(AR_TRUTH)
    np.testing.assert_array_equal(values, WHOLE)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: np.ma.array(np.nan_to_num(y, nan=-999).astype(int), mask=np.isnan(y)),
        lambda y: pd.Series(y).astype("Float64"),
        lambda y: pl.Series(y, nan_to_null=True),
        lambda y: [None if np.isnan(v) else v for v in y],
    ],
)
def test_every_way_to_mark_a_gap(wrap):
    y = np.where(np.arange(30) == 7, np.nan, WHOLE)
    assert npsml.NPSML(AR1, wrap(y))(AR_TRUTH) == npsml.NPSML(AR1, y)(AR_TRUTH)


def test_later_changes_to_the_input_do_not_reach_the_likelihood():
    y = WHOLE.copy()
    lik = npsml.NPSML(AR1, y)
    before, y[:] = lik(AR_TRUTH), 0
    assert lik(AR_TRUTH) == before


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"rate": ["1.5", "3,5", "2"]}), "'rate'.*'3,5' in row 1"),
        (pd.Series([1.5, 2.0, "."], name="rate"), r"'rate'.*'\.' in row 2"),
        (pl.DataFrame({"rate": ["1", "n/a"]}), "'rate'.*'n/a' in row 1"),
        (["1.5", "2.5"], "'1.5' in row 0"),
        ([1.0, 2j], "row 0, which is not a number"),
        (pd.DataFrame({"rate": [1.0, np.inf, 2.0]}), "'rate'.*inf in row 1"),
        (pd.DataFrame({"date": DATES, "rate": WHOLE}), "'date'.*row 0.*set_index"),
        (pl.DataFrame({"date": DATES.date.tolist(), "rate": WHOLE}), "'date'.*row 0"),
        ([], "empty"),
        ([1.0], "only one row"),
        ([np.nan] * 5, "missing"),
        ([2.0] * 5, "constant"),
        (np.ones((5, 2)), r"2 column\(s\), but the model simulates 1"),
        (np.ones((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (np.ones((1, 2000)), "limits are"),
        ([[1.0], [1.0, 2.0]], "differ in length"),
        ("rates.csv", "of a str"),
        (pd.Series(WHOLE, DATES[::-1]), "not sorted oldest first"),
        (pd.Series(WHOLE, DATES[::-1].strftime("%Y-%m-%d")), "not sorted oldest first"),
        (pd.Series(WHOLE, DATES[::-1].strftime("%d/%m/%Y")), "not sorted oldest first"),
        (xr.DataArray(WHOLE, {"time": DATES[::-1]}), "not sorted oldest first"),
        (pd.Series(WHOLE[:4], DATES[[0, 2, 1, 3]]), "row 2 .*earlier"),
        (pd.Series(WHOLE[:4], DATES[[0, 1, 1, 3]]), "row 2 .*repeated"),
    ],
)
def test_bad_data_is_refused_with_its_place(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        npsml.NPSML(AR1, data)


def test_independent_data_may_come_in_any_order():
    theta = {"loc": 0.0, "scale": 3.0}
    found = npsml.NPSML(NORMAL, pd.Series(WHOLE, DATES)[::-1])(theta)
    assert found == pytest.approx(stats.norm.logpdf(WHOLE, 0, 3).sum(), abs=0.02)


def test_a_negative_rate_is_refused_for_cir():
    with pytest.raises(ValueError, match=r"-0.01 in row 1: .*inside \(0, None\)"):
        npsml.NPSML(npsml.models.cir(), [0.02, -0.01, 0.03], dt=1)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (AR1, {"covariates": np.ones(29)}, "29 rows, but the data has 30"),
        (
            AR1,
            {"covariates": pd.Series(WHOLE, DATES.shift(1))},
            "2020-01-02.* in covariates and 2020-01-01",
        ),
        (AR1, {"groups": [0] * 29}, "29 rows, but the data has 30"),
        (AR1, {"groups": [0] * 29 + [None]}, "groups is missing in row 29"),
        (VASICEK, {"dt": np.ones(20)}, "20 rows, but the data has 30"),
        (VASICEK, {"dt": pd.Series(np.ones(30))}, "index of dt differs"),
        (VASICEK, {"dt": np.r_[np.ones(29), 0]}, "row 29.*positive"),
        (VASICEK, {"dt": -1}, "positive"),
        (VASICEK, {"dt": "daily"}, '"index"'),
        (VASICEK, {"dt": np.diff(DATES)}, "Divide by a unit"),
        (VASICEK, {"dt": pd.Timedelta(days=1)}, "number"),
        (VASICEK, {"covariates": WHOLE}, "one value a row"),
    ],
)
def test_what_goes_with_the_data_must_match_it(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        npsml.NPSML(model, pd.Series(WHOLE, DATES), **options)


@given(st.sets(st.integers(0, 29), max_size=8))
def test_terms_that_need_a_missing_row_are_left_out(gaps):
    y = ar_data(30)
    y[list(gaps)] = np.nan
    expected = ar_terms(y, **AR_TRUTH)
    report = npsml.NPSML(AR1, y).report(AR_TRUTH)
    assert list(report.index) == list(1 + np.flatnonzero(~np.isnan(expected)))
    np.testing.assert_allclose(report.log_density, expected[~np.isnan(expected)], atol=0.01)


def test_left_out_rows_are_counted():
    y = ar_data(100)
    y[[10, 50]] = np.nan
    assert "terms: 95, rows without a term: 5" in npsml.fit(npsml.NPSML(AR1, y)).summary()


@pytest.mark.slow
def test_a_diffusion_steps_across_a_gap():
    y = ar_data(30)
    y[[0, 5, 11, 12]] = np.nan
    steps = np.diff(np.flatnonzero(~np.isnan(y)))
    expected = exact.euler_vasicek(y[~np.isnan(y)], 0.5 * steps, *OU.values(), 10 * steps)
    np.testing.assert_allclose(npsml.NPSML(VASICEK, y, dt=0.5).pointwise(OU), expected, atol=1e-9)


def test_steps_from_an_index_or_an_array():
    days = np.cumsum(np.random.default_rng(0).integers(20, 29, 30))
    y, steps = ar_data(30), np.diff(days) / 365.25
    expected = exact.euler_vasicek(y, steps, *OU.values())
    for data, dt in [
        (pd.Series(y, pd.Timestamp("2020") + pd.to_timedelta(days, "D")), "index"),
        (pd.Series(y, days / 365.25), "index"),
        (y, steps),
        (y, np.append(np.nan, steps)),
    ]:
        np.testing.assert_allclose(
            npsml.NPSML(VASICEK, data, dt=dt).pointwise(OU), expected, rtol=1e-9
        )


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", ["auto", 0.1])
def test_time_and_uneven_steps_reach_a_seasonal_drift(bandwidth):
    model = npsml.Diffusion(
        lambda theta, y, t: theta.a * math.cos(t),
        lambda theta, y, t: theta.s,
        {"a": REAL, "s": POSITIVE},
        substeps=10,
    )
    dt, theta = np.random.default_rng(0).uniform(0.5, 1.1, 39), {"a": 2.0, "s": 0.5}
    y = model.simulate(theta, 40, dt=dt, initial=0.0)
    times = (dt.cumsum() - dt)[:, None] + dt[:, None] * np.arange(10) / 10
    sd = np.sqrt(0.25 * dt + (0 if bandwidth == "auto" else bandwidth**2))
    expected = stats.norm.logpdf(np.diff(y), 2 * np.cos(times).mean(axis=1) * dt, sd)
    assert expected.min() > -7
    found = npsml.NPSML(model, y, dt=dt, bandwidth=bandwidth, n_sim=2048).pointwise(theta)
    np.testing.assert_allclose(found, expected, atol=1e-9 if bandwidth == "auto" else 1e-3)


@given(st.lists(st.sampled_from("abc"), min_size=12, max_size=30))
def test_lags_never_cross_units(units):
    y = pd.Series(ar_data(len(units)))
    lag = y.groupby(np.array(units)).shift()
    expected = stats.norm.logpdf(y, 0.2 + 0.6 * lag, 0.8)[lag.notna()]
    np.testing.assert_allclose(
        npsml.NPSML(AR1, y, groups=units).pointwise(AR_TRUTH), expected, atol=0.02
    )


def test_a_panels_dates_and_times_are_each_units_own():
    y = pd.Series(ar_data(30), np.tile(DATES[:15], 2))
    found = npsml.NPSML(VASICEK, y, dt="index", groups=np.repeat([0, 1], 15)).pointwise(OU)
    expected = [
        exact.euler_vasicek(part, 1 / 365.25, *OU.values()) for part in y.to_numpy().reshape(2, 15)
    ]
    np.testing.assert_allclose(found, np.concatenate(expected), rtol=1e-8)


def test_x_holds_the_lags_newest_first_and_then_the_covariates():
    model = npsml.Transition(
        lambda theta, x, eps: (
            theta.rho * x[0] - 0.3 * x[1] + theta.mu * x[2] + theta.sigma * eps[0]
        ),
        AR_PARAMS,
        lags=2,
    )
    trend = np.linspace(0, 30, 200)
    y = model.simulate(AR_TRUTH, 200, covariates=trend)
    result = npsml.fit(npsml.NPSML(model, y, covariates=trend))
    assert_matches_mle(
        result,
        lambda mu, rho, sigma: stats.norm.logpdf(
            y[2:], rho * y[1:-1] - 0.3 * y[:-2] + mu * trend[2:], sigma
        ),
        AR_TRUTH,
    )


def test_the_treasury_bill_series():
    rates = npsml.datasets.tbill()
    assert (len(rates), rates.iloc[0], rates.index[-1]) == (203, 0.0282, pd.Timestamp("2009-07-01"))
