"""The package leaves the process as it found it, and survives what the process does to it."""

import io
import os
import shutil
import subprocess
import sys
import time
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl

import pymc_npsml as npsml
from pymc_npsml._running.blas import one_blas_thread

from ..common import LOCATION_SCALE, NOISY, NORMAL, STORED, ar_data, in_python
from .common import assert_same, survey


def run(script, **environment):
    command = [sys.executable, "-c", f"import pymc_npsml as npsml\n{script}"]
    options = {"capture_output": True, "text": True, "timeout": 600}
    return subprocess.run(command, env=os.environ | environment, check=False, **options)


def test_blas_gets_its_threads_back_when_the_last_holder_leaves():
    def counts():
        found = threadpoolctl.threadpool_info()
        return {each["num_threads"] for each in found if each["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        first = one_blas_thread()
        first.__enter__()
        with pytest.raises(KeyboardInterrupt), one_blas_thread():  # noqa: PT012
            first.__exit__(None, None, None)  # as when fits on two threads overlap
            assert counts() == {1}
            raise KeyboardInterrupt
        assert counts() == {2}


def test_later_warnings_show_after_tasks_on_threads():
    with warnings.catch_warnings(record=True, action="always") as shown:
        filters = list(warnings.filters)
        with joblib.parallel_config(backend="threading"):
            npsml.recover(NORMAL, [0, 1], 50, n_samples=6, n_jobs=2, progressbar=False)
        assert warnings.filters == filters
        warnings.warn("mine", npsml.SimulationWarning, stacklevel=1)
    assert [str(warning.message) for warning in shown] == ["mine"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_joblibs_multiprocessing_backend_gives_the_serial_result(serial):
    with joblib.parallel_config(backend="multiprocessing"):
        assert_same(survey(n_jobs=2), serial)


def test_threads_take_turns_in_a_black_box():
    own = np.random.RandomState()

    def simulate(theta, size, rng):
        own.seed(rng.integers(2**32))
        time.sleep(1e-4)
        return own.normal(theta.loc, theta.scale, size)

    liks = [npsml.NPSML(npsml.BlackBox(simulate, LOCATION_SCALE), ar_data(50)) for _ in range(2)]

    def value(k):
        return liks[k % 2]([k / 40, 1.0])

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(value, range(40))) == list(map(value, range(40)))


INTERRUPTED = """
import signal, threading, time
import numpy as np

model = npsml.Transition(lambda theta, x, eps: theta.rho * x[0] + eps[0], {"rho": (-1, 1)})
box = npsml.BlackBox(lambda theta, size, rng: rng.normal(theta.rho, 1, size), model.params)
y = model.simulate([0.5], 2000)
liks = [npsml.NPSML(each, y, threads=1) for each in (model, box)]
works = [
    lambda: liks[0]([0.5]),
    lambda: liks[1]([0.5]),
    lambda: liks[0]({"rho": np.full(2000, 0.5)}),
    lambda: npsml.recover(model, [0.5], 500, n_samples=2, progressbar=False),
]
signal.signal(signal.SIGINT, signal.default_int_handler)
for work in works:
    work()
    for delay in np.linspace(0.01, 0.05, 15):
        try:
            threading.Timer(delay, signal.raise_signal, [signal.SIGINT]).start()
            end = time.monotonic() + 5
            while time.monotonic() < end:
                work()
            print("ignored")
        except BaseException as error:
            print(type(error).__name__)
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""


@pytest.mark.slow
def test_ctrl_c_is_always_a_keyboard_interrupt():
    child = run(INTERRUPTED)
    assert (child.stdout.split(), child.returncode) == (["KeyboardInterrupt"] * 60, 0), child.stderr


SIMULATE = """
model = npsml.Transition(lambda theta, x, eps: theta.rho * x[0] + eps[0], {"rho": (-1, 1)})
print(model.simulate([0.5], 5))
"""


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    child = run(SIMULATE, NUMBA_CACHE_DIR=str(cache))
    assert child.returncode == 0, child.stderr
    return cache, child.stdout


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_mended(filled, tmp_path, suffix):
    cache = shutil.copytree(filled[0], tmp_path / "cache")
    [file] = cache.rglob(f"*transition_series*.{suffix}")
    file.write_bytes(file.read_bytes()[:100])
    child = run(SIMULATE, NUMBA_CACHE_DIR=str(cache))
    assert (child.stdout, child.stderr) == (filled[1], "")
    assert file.stat().st_size > 100


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_only_loses_the_cache(filled, tmp_path):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    child = run(no_room + SIMULATE, NUMBA_CACHE_DIR=str(tmp_path))
    assert child.stdout == filled[1], child.stderr


@pytest.mark.slow
def test_with_numba_switched_off_the_import_works_and_the_first_use_says_why():
    child = run(f"print('imported'){SIMULATE}", NUMBA_DISABLE_JIT="1")
    assert child.stdout == "imported\n"
    assert "NUMBA_DISABLE_JIT" in child.stderr.splitlines()[-1]
    assert "Warning" not in child.stderr


def test_a_stored_array_that_declares_a_huge_size_is_not_allocated(tmp_path):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, declared)
    path = shutil.copy(STORED / "fit-1.npz", tmp_path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("huge.npy", header.getvalue())
    with pytest.raises(ValueError, match=r"damaged.*declares the shape \(10000000, 10000000\)"):
        npsml.load(path)


SCRATCH = {}


def step_with_scratch(theta, x, eps):
    SCRATCH.update(loc=theta.loc)  # which numba cannot compile
    time.sleep(1e-5)
    return SCRATCH.get("loc") + theta.scale * in_python(eps[0])


def test_threads_take_turns_in_a_step_that_runs_in_python():
    with pytest.warns(npsml.SimulationWarning, match="cannot compile"):
        lik = npsml.NPSML(npsml.Transition(step_with_scratch, LOCATION_SCALE, lags=0), ar_data(30))
    points = [[loc, 1.0] for loc in np.linspace(-1, 1, 40)]
    serial = [lik.gradient(point) for point in points]
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(lik.gradient, points)), serial)


def test_requests_that_would_fill_the_memory_are_refused():
    lik = npsml.NPSML(NORMAL, ar_data(30))
    result = npsml.fit(lik)
    for request in (
        result.bootstrap,
        result.to_arviz,
        lambda n: npsml.fit(lik, method="multistart", n_starts=n),
        lambda n: npsml.fit(lik, n_shock_sets=n),
        lambda n: npsml.recover(NORMAL, [0.0, 1.0], 30, n_samples=n),
        lambda n: npsml.recover(NORMAL, [0.0, 1.0], n),
        lambda n: npsml.ParticleFilter(NOISY, ar_data(30), method="bootstrap", n_sim=n // 100)(
            [0.5, 1, 1]
        ),
        lambda n: npsml.ParticleFilter(NOISY, ar_data(30), method="particles", n_sim=n // 100)(
            [0.5, 1, 1]
        ),
    ):
        with pytest.raises(ValueError, match=r"must be from|the limit is"):
            request(10**10)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_saving_over_a_file_keeps_who_may_read_it(tmp_path, mode):
    result = npsml.load(STORED / "fit-1.npz")
    result.save(path := tmp_path / "fit")
    path.chmod(mode)
    result.save(path)
    assert path.stat().st_mode & 0o777 == mode
