"""What users stored with a release gives that release's numbers. Never regenerate these files.

release_1 is from 66d12be: a sensor as its `identify` wrote it, a backtest of that, and a journal
that retention has trimmed, so that all which was learned earlier is in one checkpoint.

release_2 is the same for `type: fitted` and journal format 3, with a failed input and a reset.

release_3 is journal format 5, with packed samples and a recent checkpoint.
"""

import csv
import json
import math
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from kit.recordings import answer
from kit.sensors import ROOT, at, driven, load, read_yaml, stored_sensor

RELEASE = Path(__file__).with_name("release_1")
EXPECTED = json.loads((RELEASE / "expected.json").read_text("utf-8"))


def assert_holds(found, expected, place="", rel=1e-9):
    """Later releases may add keys, and two processors may differ in the last bits."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, f"{place}.{key}", rel)
    elif isinstance(expected, list):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, f"{place}[{index}]", rel)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rel, abs=1e-13), place
    else:
        assert found == expected, place


def restore_journal(services, release):
    with closing(sqlite3.connect(services.store)) as connection:
        connection.executescript((release / "journal.sql").read_text("utf-8"))


def as_numbers(row):
    words = "time", "quality", "reasons"
    return {key: cell if key in words else float(cell) for key, cell in row.items()}


def test_identified_sensor_backtests_as_it_did(tmp_path):
    files, out = (RELEASE / "column.yaml", RELEASE / "later.csv"), tmp_path / "out.csv"
    scores = answer("backtest", *files, "--lab-delay", "7s", "--out", out)
    assert_holds(scores["lab"], EXPECTED["backtest"]["lab"])
    rows = list(csv.DictReader(out.read_text("utf-8").splitlines()))[9::10]
    assert_holds([*map(as_numbers, rows)], [*map(as_numbers, EXPECTED["backtest"]["rows"])])


def test_checkpoint_of_the_release_is_still_taken_for_this_sensors(tmp_path):
    stored = (ROOT / "tests" / "store" / "format_2.sql").read_text("utf-8")
    assert f"'{load(tmp_path, stored_sensor(2)).checkpoint_id}'" in stored


@pytest.mark.parametrize("is_same_processor", [True, False])
def test_journal_opens_whole_and_its_sensor_stands_where_it_did(
    services, tmp_path, is_same_processor
):
    """This checkpoint's id has the last bits of a matrix product in it. On another processor the
    estimate is carried over as after an edit, and the health statistics start afresh."""
    restore_journal(services, RELEASE)
    sensor = read_yaml(RELEASE / "column.yaml") | {"retention": "30s"}
    sensor["estimator"]["window"] = "60s"
    id = load(tmp_path, sensor).checkpoint_id if is_same_processor else "another"
    services.sql(f"update checkpoints set checkpoint_id = '{id}'")
    api = services.start(sensor)
    assert_holds(api.read("state"), EXPECTED["state"])
    history = api.read("history", **{"from": at(0), "max_points": 12, "readings": True})
    assert_holds(history, EXPECTED["history"])
    assert_holds(api.read("lab-results"), EXPECTED["lab-results"])
    if is_same_processor:
        assert_holds(api.read("health")["measurements"], EXPECTED["health"])


def test_fitted_sensor_and_its_journal_open_whole(services):
    release = RELEASE.with_name("release_2")
    restore_journal(services, release)
    sensor = read_yaml(release / "dryer.yaml") | {"name": "dryer", "retention": "30s"}
    sensor["estimator"]["window"] = "5min"
    sensor["model"]["data"] = str(release / sensor["model"]["data"])
    api = services.start(sensor)
    found = {
        "estimate": api.read("estimate")["signals"],
        "history": api.read("history", **{"from": at(0), "max_points": 12, "readings": True}),
        "lab-results": api.read("lab-results"),
        "resets": api.read("health")["resets"],
    }
    assert_holds(found, json.loads((release / "expected.json").read_text("utf-8")), rel=1e-6)


def test_packed_journal_opens_whole_from_its_recent_checkpoint(services):
    """Made with u = 0 but for a gap from 7 to 9 s, y = k % 10 / 4, and a result at 1,500 s.

    The state is a constant, so its estimate is the mean of all of them and of a prior of 0.
    """
    restore_journal(services, RELEASE.with_name("release_3"))
    api = services.start(
        driven(states=[{"name": "x", "initial_std": 1}], estimator={"window": 4000})
    )
    y = np.arange(3100) % 10 / 4
    assert api.read("state")["x"] == pytest.approx([(y.sum() + math.pi) / 3102])
    assert services.service.sensors["walk"].sensor.settled.sample == 3072
    history = api.read("history", readings=True)
    assert history["readings"] == {"u": [0] * 7 + [None] * 3 + [0] * 3090, "y": y.tolist()}
    assert history["signals"]["x"]["value"] == pytest.approx(y.cumsum() / np.arange(2, 3102))
    assert history["quality"] == ["good"] * 7 + ["uncertain"] * 3 + ["good"] * 3090
    api.lab(5, 100).raise_for_status()
    assert api.read("state")["x"] == pytest.approx([(y.sum() + math.pi + 100) / 3103])
