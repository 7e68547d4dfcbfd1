import gc
import os
from pathlib import Path

import pytest
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from kit import forking
from kit.fitted import Fitting, fit_blender
from kit.postgres import Postgres
from kit.services import Command, Services

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers and services share cores
NO_DATA = "no measured plant data; set SOFTSENSE_DATA to its folder"
Command.is_forked = forking.IS_AVAILABLE


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every imported library again


@pytest.fixture(scope="session", autouse=True)
def compile_each_loop_once(tmp_path_factory):
    """A worker waits for a loop that another is compiling, and then loads it from the cache."""
    folder, compile_alone = tmp_path_factory.getbasetemp().parent, Dispatcher.compile

    def compile_in_turn(self, signature):
        name = f"{self.py_func.__module__}.{self.py_func.__name__}.lock"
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


@pytest.fixture(scope="session")
def blender_sensor(tmp_path_factory):
    """A fitted sensor with a calculated input, a sign, a grade and rough sampling times."""
    return fit_blender(tmp_path_factory.mktemp("blender"), "--time-std", "2s")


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
        skip for skip in reporter.stats.get("skipped", ()) if NO_DATA not in str(skip.longrepr)
    ]
    if os.environ.get("SOFTSENSE_NO_SKIPS") and skips:
        reporter.write_line("\nSOFTSENSE_NO_SKIPS is set, and tests were skipped.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
