"""Methods that are used outside their assumptions say so."""

import numpy as np
import pytest

import pymc_npsml as npsml
from pymc_npsml._running import storage

from ..common import AR1, NOISY, NOISY_TRUTH, NORMAL, ar_data

UNITS = np.repeat(np.arange(20), 25)


def test_rows_that_cluster_by_unit():
    rng = np.random.default_rng(0)
    y = rng.normal(size=20)[UNITS] + 0.5 * rng.normal(size=500)
    lik = npsml.NPSML(NORMAL, y, groups=UNITS)
    with pytest.warns(npsml.SimulationWarning, match='more alike.*cov="cluster"'):
        assert "clustering" in npsml.diagnose(npsml.fit(lik)).problems
    expected = y.reshape(20, 25).mean(axis=1).std(ddof=1) / np.sqrt(20)
    assert npsml.fit(lik, cov="cluster").std_errors["loc"] == pytest.approx(expected, rel=0.02)


def test_units_of_independent_rows_get_no_note():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        units = rng.geometric(0.2, 300)
        assert not npsml.fit(npsml.NPSML(NORMAL, rng.normal(size=300), groups=units)).notes


def test_a_likelihood_ratio_needs_the_same_rows(tmp_path):
    y = ar_data(200)
    full = npsml.fit(npsml.NPSML(AR1, y))
    same = npsml.fit(npsml.NPSML(NORMAL, y[:0:-1]))
    other = npsml.fit(npsml.NPSML(NORMAL, np.append(y[1] + 0.01, y[2:])))
    for name, result in {"same": same, "other": other}.items():
        result.save(tmp_path / name)
    assert full.lr_test(npsml.load(tmp_path / "same")) == full.lr_test(same)
    for null in (other, npsml.load(tmp_path / "other")):
        with pytest.raises(ValueError, match="same rows"):
            full.lr_test(null)


def test_a_fit_that_does_not_record_its_rows_is_compared_with_a_warning(tmp_path):
    y = ar_data(200)
    larger = npsml.fit(npsml.NPSML(AR1, y))
    npsml.fit(npsml.NPSML(NORMAL, y[1:])).save(tmp_path / "fit")
    header, arrays = storage.read(tmp_path / "fit")
    del header["rows"]
    storage.write(tmp_path / "fit", "Fit", header, arrays)
    old = npsml.load(tmp_path / "fit")
    with pytest.warns(npsml.SimulationWarning, match="does not record its data"):
        larger.lr_test(old)


@pytest.mark.slow
@pytest.mark.parametrize("method", [npsml.SNE, npsml.NPSML])
def test_persistent_volatility_is_pointed_to_the_filter(method):
    model = npsml.models.stochastic_volatility()
    with pytest.warns(npsml.SimulationWarning, match="persistent volatility.*ParticleFilter"):
        npsml.fit(method(model, model.simulate([0.95, 1.0, 0.26], 500)))
    assert not npsml.fit(method(NOISY, NOISY.simulate(NOISY_TRUTH, 500))).notes
