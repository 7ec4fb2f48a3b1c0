"""Parallel runs, checkpoints and stored files."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pymc_npsml as npsml

from .common import AR1, AR_TRUTH, ar_data

STORED = Path(__file__).parent / "stored"
Y = np.random.RandomState(0).normal(0.3, 1, 200)  # the legacy stream never changes


def survey(log=None, kill=None, data=Y, spread=1.0, **options):
    """Run a small SNPMD. Each simulation is logged, and number ``kill`` kills its process."""

    def simulate(theta, size, rng):
        if log and size == len(Y):
            with open(log, "a") as file:
                print(os.getpid(), theta.loc, file=file)
            time.sleep(0.004 * abs(theta.loc))
            if kill and len(Path(log).read_text().splitlines()) >= kill:
                try:
                    Path(f"{log}.killed").touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)
                except FileExistsError:
                    pass
        return theta.loc + spread * rng.standard_normal(size)

    settings = {
        "n_points": 32,
        "refine": 1,
        "n_sim": 1,
        "n_boot": 10,
        "block": 1,
        "progressbar": False,
    }
    return npsml.SNPMD(npsml.BlackBox(simulate, {"loc": (-1, 2)}), data, **settings | options)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.design, other.design, check_exact=True)
    np.testing.assert_allclose(one._surface.resampled, other._surface.resampled, atol=1e-12)


@pytest.fixture(scope="module")
def serial():
    return survey()


def test_local_processes_give_the_serial_result_and_show_progress(serial, capsys):
    assert_same(survey(n_jobs=2, progressbar=True), serial)
    assert "100%" in capsys.readouterr().err


def test_a_dask_cluster_gives_the_serial_result_even_if_a_worker_is_killed(serial, tmp_path):
    log = tmp_path / "log"
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert_same(survey(), serial)
        assert_same(survey(log, kill=20), serial)
    assert Path(f"{log}.killed").exists()
    processes = {line.split()[0] for line in log.read_text().splitlines()}
    assert len(processes - {str(os.getpid())}) >= 2


def test_a_killed_run_resumes_without_repeating_a_point(serial, tmp_path):
    log, path = tmp_path / "log", tmp_path / "run"
    code = (
        f"from tests.test_running import survey; survey({str(log)!r}, 45, checkpoint={str(path)!r})"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=STORED.parents[1]).returncode
        == -signal.SIGKILL
    )
    with path.open("ab") as file:
        file.write(b'0badc0de ["desi')
    for _ in range(2):
        assert_same(survey(log, checkpoint=path), serial)
        assert len(log.read_text().splitlines()) == 64 + 10 + 1  # the one that was cut short


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"data": Y + 1e-3}, "data"),
        ({"spread": 1.1}, "model"),
        ({"random_seed": 1}, "random_seed"),
        ({"n_sim": 2}, "n_sim"),
        ({"distance": "energy"}, "distance"),
        ({"bounds": {"loc": (-1, 1)}}, "bounds"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(tmp_path, change, name):
    path = shutil.copy(STORED / "checkpoint-1.txt", tmp_path / "run")
    with pytest.raises(ValueError, match=f"differs in: .*{name}"):
        survey(checkpoint=path, **change)
    assert path.read_bytes() == (STORED / "checkpoint-1.txt").read_bytes()


def test_damaged_and_foreign_checkpoints(serial, tmp_path):
    lines, path = (STORED / "checkpoint-1.txt").read_bytes().splitlines(True), tmp_path / "run"
    path.write_bytes(b"".join([*lines[:3], lines[3][:40] + b"?" + lines[3][41:], *lines[4:]]))
    with pytest.warns(npsml.SimulationWarning, match="1 line"):
        assert survey(checkpoint=path)([0.3]) == pytest.approx(serial([0.3]))
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="not a checkpoint"):
        survey(checkpoint=path)
    assert path.read_text() == "my thesis"


def test_a_study_resumes_with_more_samples_and_refuses_another_estimator(tmp_path):
    def run(n, sampling="sobol", **options):
        def estimator(y, seed):
            return npsml.fit(npsml.NPSML(AR1, y, sampling=sampling, random_seed=seed), AR_TRUTH)

        return npsml.recover(
            AR1, AR_TRUTH, 50, estimator, n_samples=n, progressbar=False, **options
        )

    run(2, checkpoint=tmp_path / "study")
    pd.testing.assert_frame_equal(
        run(4, checkpoint=tmp_path / "study").estimates, run(4, n_jobs=2).estimates
    )
    assert len((tmp_path / "study").read_text().splitlines()) == 5
    with pytest.raises(ValueError, match="differs in: estimator"):
        run(4, "plain", checkpoint=tmp_path / "study")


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
    assert resumed([0.3]) == pytest.approx(expected["snpmd"][0])
    assert not log.exists()
