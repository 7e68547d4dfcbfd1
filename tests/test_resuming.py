import subprocess
import sys

import pytest

from kit.sensors import ROOT

TESTS = """
import os, pathlib
def ran(name):
    with open("ran", "a") as file:
        file.write(name)
    return pathlib.Path("ran").read_text()
def test_a(): assert ran("a") and {}
def test_b(): ran("b") == "ab" and os._exit(9)
def test_c(): ran("c")
"""


@pytest.mark.parametrize(("first_passes", "status"), [(True, 0), (False, 1)])
def test_run_that_was_cut_off_goes_on_and_keeps_its_failures(
    tmp_path, monkeypatch, first_passes, status
):
    (tmp_path / "test_three.py").write_text(TESTS.format(first_passes))
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    command = [sys.executable, "-m", "pytest", "-p", "kit.resuming", "--done=done"]
    assert [subprocess.run(command, cwd=tmp_path).returncode for _ in range(2)] == [9, status]
    assert (tmp_path / "ran").read_text() == "abbc"
