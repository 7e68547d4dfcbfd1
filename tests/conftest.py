import os
from pathlib import Path

import pytest

from kit.postgres import Postgres
from kit.services import Services

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers and services share cores
NO_DATA = "no measured plant data; set SOFTSENSE_DATA to its folder"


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
