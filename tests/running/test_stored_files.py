"""Saved fits and surrogates."""

import base64
import functools
import json
import os
import shutil
import zipfile

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_npsml as npsml

from ..common import AR1, STORED, ar_data
from .common import assert_same, survey


def test_a_fit_and_a_surrogate_come_back_whole(serial, tmp_path):
    lik, path = npsml.NPSML(AR1, ar_data(60)), tmp_path / "résultat 1"
    result = npsml.fit(lik, fixed={"mu": 0.2}).bootstrap(6, progressbar=False)
    result.save(path)
    loaded = npsml.load(path)
    assert (repr(loaded), loaded.bic, loaded.fixed) == (repr(result), result.bic, result.fixed)
    for name in ("cov", "sim_cov", "optima", "resampled"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
    with pytest.raises(ValueError, match=r"load\(path, criterion\)"):
        loaded.profile("rho")
    assert npsml.load(path, lik).lr_test({"rho": 0.5}) == result.lr_test({"rho": 0.5})
    with pytest.raises(ValueError, match="not the criterion"):
        npsml.load(path, npsml.NPSML(AR1, ar_data(61)))
    serial.save(path)
    assert_same(npsml.load(path), serial)
    assert repr(npsml.load(path)) == repr(serial)


def test_an_interrupted_save_keeps_the_old_file(serial, tmp_path, monkeypatch):
    serial.save(path := tmp_path / "surface")
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        serial.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_damaged_and_later_files_get_a_clear_error(tmp_path):
    whole, path = (STORED / "snpmd-1.npz").read_bytes(), tmp_path / "file"
    for content in (b"", whole[:-50], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            npsml.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "pymc-npsml", "version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        npsml.load(path)


def test_files_of_format_version_1_still_open(tmp_path):
    """These files were written once, and must never be written again."""
    expected = json.loads((STORED / "expected-1.json").read_text())
    result = npsml.load(STORED / "fit-1.npz")
    np.testing.assert_allclose(result.to_frame(), expected["fit"], rtol=1e-12)
    assert result.resampled.shape == (6, 3)
    for name, theta in (("snpmd", [0.3]), ("surrogate", [0.2, 0.6, 0.8])):
        surface = npsml.load(STORED / f"{name}-1.npz")
        np.testing.assert_allclose(
            [surface(theta), *npsml.fit(surface).std_errors], expected[name], rtol=1e-4
        )
    resumed = survey(
        log := tmp_path / "log", checkpoint=shutil.copy(STORED / "checkpoint-1.txt", tmp_path)
    )
    assert len(log.read_text().splitlines()) == 10  # the bootstrap, whose surface is another
    stored = npsml.load(STORED / "snpmd-1.npz")
    recorded = ["loc", "raw value"]
    pd.testing.assert_frame_equal(resumed.design[recorded], stored.design[recorded])
    assert abs(npsml.fit(resumed).params - npsml.fit(stored).params).item() < expected["snpmd"][1]
    stored.save(tmp_path / "again")
    assert npsml.load(tmp_path / "again")([0.3]) == stored([0.3])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:1 of the bootstrap.s 6 fits did not converge")  # as on record
# One record has no maximum, nor has the new sample, whose rate trends upward.
@pytest.mark.filterwarnings("ignore:2 of the bootstrap's 6 fits did not converge")
def test_checkpoints_of_diffusions_in_format_version_1_still_resume(tmp_path):
    """These files too were written once. A longer run adds its new tasks alone, which fit in."""

    def resumed_and_fresh(run, name, n_recorded):
        path = shutil.copy(STORED / name, tmp_path / name)
        resumed = run(n_recorded + 1, checkpoint=path, progressbar=False)
        assert len(path.read_text().splitlines()) == 1 + n_recorded + 1
        return resumed, run(n_recorded + 1, progressbar=False)

    lik = npsml.NPSML(npsml.models.cir(), npsml.datasets.tbill(), dt=0.25)
    result = npsml.fit(lik)
    resumed, fresh = resumed_and_fresh(result.bootstrap, "bootstrap-1.txt", 5)
    lines = (STORED / "bootstrap-1.txt").read_text().splitlines()[1:]
    records = [np.frombuffer(base64.b64decode(json.loads(line[9:])[2]))[:3] for line in lines]
    np.testing.assert_array_equal(resumed.resampled, [*records, fresh.resampled.iloc[-1]])
    with pytest.warns(npsml.SimulationWarning, match="all but impossible"):
        other = npsml.fit(npsml.NPSML(npsml.models.vasicek(), npsml.datasets.tbill(), dt=0.25))
    with pytest.raises(ValueError, match="differs in: model, estimates"):
        other.bootstrap(7, checkpoint=shutil.copy(STORED / "bootstrap-1.txt", tmp_path))

    def study(n, **options):
        truth = {"mu": 0.1, "sigma": 0.2, "intensity": 10.0, "jump_mean": -0.05, "jump_sd": 0.1}
        return npsml.recover(npsml.models.merton(), truth, 200, dt=1 / 52, n_samples=n, **options)

    resumed, fresh = resumed_and_fresh(study, "recovery-1.txt", 2)
    assert (abs(resumed.estimates - fresh.estimates) < 0.25 * fresh.std_errors).all(axis=None)


@pytest.mark.filterwarnings("ignore:The surface")
def test_a_surrogate_of_format_version_1_is_finished_at_one_level(tmp_path):
    lines = (STORED / "surrogate-checkpoint-1.txt").read_text().splitlines(keepends=True)
    path = tmp_path / "checkpoint"
    path.write_text("".join(lines[:17]))
    box = {"mu": (0.03, 0.08), "kappa": (0.01, 0.2), "sigma": (0.055, 0.075)}
    lik = npsml.NPSML(npsml.models.cir(), npsml.datasets.tbill(), dt=0.25)
    options = {"design": "sobol", "n_points": 32, "degree": 2, "progressbar": False}
    resumed = npsml.Surrogate(lik, box, checkpoint=path, **options)
    assert len(path.read_text().splitlines()) == 1 + 32 + 8  # the design, and the other shocks
    fresh = npsml.Surrogate(lik, box, **options)
    old, new = np.split((resumed.design["raw value"] - fresh.design["raw value"]).to_numpy(), 2)
    assert np.abs(new).max() < 1e-9
    assert abs(old.mean()) < 3 * old.std() / np.sqrt(5)  # five records measure the shift


def test_a_fit_of_other_approximations_takes_todays_criterion(tmp_path):
    """Ten Euler steps stand for those of another release."""
    rates = npsml.datasets.tbill()
    coarse = npsml.NPSML(npsml.models.cir(substeps=10), rates, dt=0.25)
    result = npsml.fit(coarse, n_shock_sets=0)
    result.save(tmp_path / "fit")
    lik = npsml.NPSML(npsml.models.cir(), rates, dt=0.25)
    loaded = npsml.load(tmp_path / "fit", lik)
    assert loaded.value == result.value != pytest.approx(lik(result.params))
    null = {"sigma": 0.05}
    expected = npsml.fit(lik).lr_test(null).statistic
    assert loaded.lr_test(null).statistic == pytest.approx(expected, abs=0.5)
    for wrong in (
        npsml.NPSML(npsml.models.vasicek(), rates, dt=0.25),
        npsml.NPSML(npsml.models.cir(), rates + 1e-5, dt=0.25),
    ):
        with pytest.raises(ValueError, match="not the criterion"):
            npsml.load(tmp_path / "fit", wrong)


@pytest.mark.slow
def test_a_calibration_of_format_version_1_resumes(tmp_path):
    path = shutil.copy(STORED / "calibration-1.txt", tmp_path / "checkpoint")
    with pm.Model():
        params = {"mu": pm.Normal("mu"), "kappa": 1.0, "sigma": 1.0}
        npsml.SimulatedLikelihood(
            "y", npsml.models.vasicek(), params, observed=np.linspace(0, 1, 30)
        )
        found = npsml.sbc(n_samples=11, draws=20, tune=20, checkpoint=path, progressbar=False)
    assert len(path.read_text().splitlines()) == 1 + 11
    np.testing.assert_allclose(found.ranks.mu[:2], [0.94236202, 0.1296743], atol=1e-8)


def test_a_study_of_a_hidden_state_goes_on_with_the_estimator_that_it_began_with(tmp_path):
    ma1 = npsml.models.ma1()
    path = shutil.copy(STORED / "hidden-recovery-1.txt", tmp_path)
    study = functools.partial(npsml.recover, ma1, [0.5], 200, n_samples=3, progressbar=False)
    fresh = study(lambda y, seed: npsml.NPSML(ma1, y, random_seed=seed))
    for _ in range(2):
        resumed = study(checkpoint=path)
        assert (abs(resumed.estimates - fresh.estimates) < 0.02 * fresh.std_errors).all(axis=None)
