import os
from pathlib import Path

import pytest

from kit.services import Services

os.environ.setdefault(
    "OPENBLAS_NUM_THREADS", "1"
)  # for the workers and services, which share cores


@pytest.fixture
def services(tmp_path):
    with Services(tmp_path) as started:
        yield started


@pytest.fixture
def data():
    """The folder of measured plant data, which is not ours to ship."""
    folder = Path(os.environ.get("SOFTSENSE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "debutanizer.csv").exists():
        pytest.skip("no measured plant data; set SOFTSENSE_DATA to its folder")
    return folder


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("SOFTSENSE_NO_SKIPS") and reporter.stats.get("skipped"):
        reporter.write_line("\nSOFTSENSE_NO_SKIPS is set, and tests were skipped.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
