"""Parallel runs give the serial result."""

import os
from pathlib import Path

import joblib
from distributed import Client, LocalCluster

from .common import assert_same, survey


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
