"""A pytest plugin: with `--done FILE`, a run goes on where the last was cut off.

The file lists each test that has ended, and how. One that failed still fails the later run.
"""

from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--done", help="a file of the tests that have ended, which are left out")


def pytest_configure(config):
    if config.option.done:
        config.pluginmanager.register(Resuming(config))


class Resuming:
    def __init__(self, config):
        self._path, self._is_worker = Path(config.option.done), hasattr(config, "workerinput")
        self._path.touch()
        self._before = [line.split(" ", 1) for line in self._path.read_text("utf-8").splitlines()]

    def pytest_collection_modifyitems(self, items):
        ended = {id for _, id in self._before}
        items[:] = [item for item in items if item.nodeid not in ended]

    def pytest_runtest_logreport(self, report):
        if not self._is_worker and (report.failed or report.when == "teardown"):
            with self._path.open("a", encoding="utf-8") as file:
                print("failed" if report.failed else "ended", report.nodeid, file=file)

    def pytest_terminal_summary(self, terminalreporter):
        if self._before:
            terminalreporter.write_line(f"{len({id for _, id in self._before})} had ended before.")
        for how, id in self._before:
            if how == "failed":
                terminalreporter.write_line(f"FAILED BEFORE {id}")

    def pytest_sessionfinish(self, session):
        if any(how == "failed" for how, _ in self._before):
            session.exitstatus = pytest.ExitCode.TESTS_FAILED
