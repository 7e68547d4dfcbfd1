import gc
import os
import pickle
import shutil
from pathlib import Path

import pytest
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from threadpoolctl import threadpool_limits

from kit import forking
from kit.ageing import fit_mixer
from kit.dryer import fit_dryer
from kit.fitted import Fitting, fit_blender
from kit.postgres import Postgres
from kit.services import Command, Services

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers and services share cores
NO_DATA = "no measured plant data; set SOFTSENSE_DATA to its folder"
Command.is_forked = forking.IS_AVAILABLE


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every imported library again
    threadpool_limits(1)  # as `softsense run` has, since LAPACK's last bits depend on its threads


@pytest.fixture(scope="session", autouse=True)
def compile_each_loop_once(tmp_path_factory):
    """A worker waits for a loop that another is compiling, and then loads it from the cache."""
    folder, compile_alone = tmp_path_factory.getbasetemp().parent, Dispatcher.compile

    def compile_in_turn(self, signature):
        name = f"{self.py_func.__module__}.{self.py_func.__name__.strip('<>')}.lock"
        with global_compiler_lock, FileLock(folder / name, is_singleton=True):
            return compile_alone(self, signature)

    with pytest.MonkeyPatch.context() as patch:
        if "PYTEST_XDIST_WORKER" in os.environ:
            patch.setattr(Dispatcher, "compile", compile_in_turn)
        yield


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def store(request, tmp_path):
    """SQLite, unless the test is marked `on_postgres` or `on_both_stores`."""
    if getattr(request, "param", "sqlite") == "sqlite":
        return tmp_path / "journal.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def services(tmp_path, store):
    with Services(tmp_path, store) as started:
        yield started


def fitted_once(tmp_path_factory, fit):
    """By the first worker that needs it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / fit.__name__
    with FileLock(folder.with_suffix(".lock")):
        if not (done := folder / "sensor.pickle").exists():
            folder.mkdir(exist_ok=True)
            done.write_bytes(pickle.dumps(fit(folder)))
    return pickle.loads(done.read_bytes())


@pytest.fixture(scope="session")
def blender_sensor(tmp_path_factory):
    """A fitted sensor with a calculated input, a sign, a grade and rough sampling times."""
    return fitted_once(tmp_path_factory, fit_blender)


@pytest.fixture(scope="session")
def dryer_sensor(tmp_path_factory):
    """A fitted sensor with witnesses, as identify writes it with no hints."""
    return fitted_once(tmp_path_factory, fit_dryer)


@pytest.fixture
def mixer(tmp_path, tmp_path_factory):
    """The test's folder, with a fitted sensor's files and the data of a plant that then ages."""
    for file in fitted_once(tmp_path_factory, fit_mixer).iterdir():
        shutil.copy(file, tmp_path)
    return tmp_path


@pytest.fixture
def fitting(tmp_path):
    return Fitting(tmp_path)


@pytest.fixture
def data():
    """The folder of measured plant data, which is not ours to ship."""
    folder = Path(os.environ.get("SOFTSENSE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "debutanizer.csv").exists():
        pytest.skip(NO_DATA)
    return folder


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    skips = [
        skip
        for skip in reporter.stats.get("skipped", ())
        if NO_DATA not in str(skip.longrepr) and "it is about Windows" not in str(skip.longrepr)
    ]
    if os.environ.get("SOFTSENSE_NO_SKIPS") and skips:
        reporter.write_line("\nSOFTSENSE_NO_SKIPS is set, and tests were skipped.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
