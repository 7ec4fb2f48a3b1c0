"""Recovery studies."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_npsml as npsml

from ..common import REAL


def test_a_study_tabulates_an_estimator_with_known_properties():
    model = npsml.Transition(lambda t, x, eps: t.a + eps[0], {"a": REAL}, lags=0)

    def biased_mean(y, seed):
        if seed % 10 == 0:
            raise RuntimeError("no luck")
        return pd.Series({"params": [y.mean() + 0.2], "std_errors": [0.2]})

    with pytest.warns(npsml.SimulationWarning, match="no luck"):
        study = npsml.recover(model, {"a": 1}, 25, biased_mean, n_samples=500, progressbar=False)
    row = study.to_frame().loc["a"]
    assert abs(row.rmse - math.sqrt(0.08)) < 4 * row.rmse_error
    assert abs(row.coverage - np.diff(stats.norm.cdf([-2.645, 0.645]))[0]) < 4 * row.coverage_error
    assert len(study.failures) == study.estimates["a"].isna().sum() > 0
    assert f"<td>{row.rmse:.5g}</td>" in study._repr_html_() == study.summary()._repr_html_()
