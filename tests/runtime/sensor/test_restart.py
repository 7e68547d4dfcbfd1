import time
from contextlib import closing

import numpy as np
import pytest

from kit.sensors import START_US, at, driven, load, walk
from kit.services import codes, on_both_stores
from softsense.store.database import Held
from softsense.store.journal import Journal
from softsense.store.opening import open_database

CONSTANT = [{"name": "x", "initial_std": 1}]  # seen n times, its mean is sum / (n + 1)
pytestmark = on_both_stores


def long_history(services, **estimator):
    sensor = walk(states=CONSTANT, estimator={"window": 100} | estimator)
    api = services.start(sensor)
    for first in range(0, 3000, 500):
        api.push({k: {"y": 1} for k in range(first, first + 500)}).raise_for_status()
        api.lab(first + 450, 100).raise_for_status()
    return sensor, api


@pytest.mark.parametrize(("hold", "numerics"), [("next", "standard"), ("previous", "square_root")])
def test_restart_from_a_checkpoint_gives_the_bits_of_an_unbroken_run(services, hold, numerics):
    rng = np.random.default_rng(0)
    model = {"type": "discrete", "A": [[0.9999]], "B": [[0.1]], "C": [[1], [1]]}
    states = [{"name": "x", "initial_std": 1, "process_std": 0.001}]
    estimator = {"window": 300, "numerics": numerics, "start": "measurements"}
    sensor = driven(
        {"max_hold": "1d", "hold": hold}, model=model, states=states, estimator=estimator
    )
    batches = [
        {k: {"u": rng.normal() if k < 1500 else None, "y": rng.normal()} for k in range(a, a + 700)}
        for a in (0, 700, 1400, 9000, 9700, 10400)
    ]

    def run(name, restarts):
        api = services.start(sensor | {"name": name})
        for batch in batches:
            api.push(batch).raise_for_status()
            api.lab(max(batch) + 50, 3).raise_for_status()
            if restarts:
                api = services.start(sensor | {"name": name})
            api.lab(max(batch) - 299, 2).raise_for_status()
        return {key: api.read("state")[key] for key in ("x", "P", "u", "sample", "reasons")}

    assert run("broken", True) == run("unbroken", False)
    assert services.sql("select count(*) from checkpoints")[0][0] > 2


def test_edit_that_leaves_the_model_alone_reruns_nothing_old(services):
    sensor, api = long_history(services)
    before = api.read("state")
    services.stop()
    services.sql(f"update samples set readings = x'' where time < {1709251200 + 900}000000")
    services.sql(f"update sample_blocks set readings = x'' where first = {START_US}")
    after = services.start(sensor | {"description": "new words"}).read("state")
    assert (after["x"], after["model_id"], after["cause"]) == (
        before["x"], before["model_id"], "reload"
    )  # fmt: skip


def test_changed_model_reruns_all_history_and_keeps_what_was_published(services):
    sensor, api = long_history(services)
    before, published = api.read("state"), api.read("history")
    measurements = [{"name": "lab", "std": 0.5, "lab": True}, {"name": "y", "std": 1}]
    api = services.start(sensor | {"measurements": measurements})
    assert api.read("state")["x"][0] == pytest.approx((3000 + 6 * 400) / (3001 + 6 * 4))
    assert api.read("state")["model_id"] != before["model_id"]
    assert api.read("history") == published


def test_damaged_checkpoint_costs_only_time(services):
    sensor, _ = long_history(services)
    services.stop()
    services.sql("update checkpoints set arrays = substr(arrays, 1, 100)")
    assert services.start(sensor).read("state")["x"][0] == pytest.approx(3600 / 3007)


def test_longer_window_reaches_behind_old_checkpoints(services):
    sensor, api = long_history(services)
    assert api.lab(5, 50).json()["status"] == "too_old"
    api = services.start(sensor | {"estimator": {"window": "1h"}})
    assert api.lab(6, 1000).json()["status"] == "applied"
    assert services.start(sensor).read("state")["x"][0] == pytest.approx(4600 / 3008)


def test_signals_keep_their_history_by_name(services):
    api = services.start(driven(states=CONSTANT))
    api.push({0: {"u": 0, "y": 3}, 1: {"u": 0, "y": 6}})
    api.lab(0, 100, id="a")
    measurements = [{"name": "new", "std": 1}, {"name": "y", "std": 1}]
    api = services.start(walk(states=CONSTANT, measurements=measurements))
    assert api.read("state")["x"][0] == pytest.approx(3)
    assert api.read("history")["signals"]["new"]["value"] == [None, None]
    assert api.read("lab-results/a")["status"] == "unused"


@pytest.mark.parametrize(
    ("sample_time", "taken", "latest"),
    [("10s", [0, 10, 20], 20), ("5s", [0, 4, 10, 14, 20, 24], 25), ("1s", range(0, 25, 2), 24)],
)
def test_new_sample_time_puts_history_on_the_new_grid(services, sample_time, taken, latest):
    api = services.start(walk(states=CONSTANT, sample_time="2s"))
    api.push({k: {"y": k} for k in range(0, 25, 2)})
    api.lab(12, 100)
    changed = walk(states=CONSTANT, sample_time=sample_time)
    api = services.start(changed)
    state = api.read("state")
    assert state["time"] == at(latest)
    assert state["x"][0] == pytest.approx((sum(taken) + 100) / (len(taken) + 2))
    api.push({60: {"y": 1}}).raise_for_status()
    unbroken = api.read("state")["x"]
    assert services.start(changed).read("state")["x"] == unbroken


def test_result_that_waits_for_the_first_sample_survives(services):
    assert services.start(walk()).lab(0, 4).json()["estimate"] is None
    api = services.start(walk())
    assert api.push({0: {}}).json()["signals"]["x"]["value"] == 2


def test_restart_does_not_make_an_old_estimate_fresh(services):
    sensor = walk(estimator={"stale_after": "200ms"})
    services.start(sensor).push({0: {"y": 1}})
    services.stop()
    time.sleep(0.25)
    estimate = services.start(sensor).read("estimate")
    assert (estimate["quality"], codes(estimate)) == ("bad", {("stale", None)})


def test_sequence_does_not_repeat_after_outrunning_its_first_reserve(services):
    api = services.start(walk())
    api.push({0: {}})
    services.service.sensors["walk"].feed.sequence += 5_000_000
    last = api.push({1: {}}).json()["sequence"]
    assert services.start(walk()).read("estimate")["sequence"] > last


def test_history_without_one_of_the_inputs_teaches_no_false_bias(services, caplog):
    """y = x + u, and x is 0. With the renamed input at nominal, the lab would say that x is 5."""
    model = walk()["model"] | {"D": [[1], [1]]}
    api = services.start(driven(model=model, states=CONSTANT))
    api.push({k: {"u": 5, "y": 5} for k in range(50)})
    api.lab(10, 5, id="old")
    renamed = driven({"name": "flow"}, model=model, states=CONSTANT)
    api = services.start(renamed)
    assert api.get("state").status_code == 503
    assert "lacks one of the inputs" in caplog.text
    assert api.push({49: {"flow": 5}}).status_code == 409
    api.push({k: {"flow": 5, "y": 5} for k in range(60, 63)})
    for restarted in (api.read("state"), (api := services.start(renamed)).read("state")):
        assert (restarted["sample"], restarted["x"], restarted["P"]) == (62, [0], [[0.25]])
    assert api.read("lab-results/old")["status"] == api.lab(55, 9).json()["status"] == "too_old"


def test_narrower_range_takes_an_old_typing_error_out(services):
    sensor, _ = long_history(services)
    y, lab = sensor["measurements"]
    api = services.start(sensor | {"measurements": [y, lab | {"range": [0, 10]}]})
    assert api.read("state")["x"][0] == pytest.approx(3000 / 3001)
    assert {result["status"] for result in api.read("lab-results")} == {"unused"}


def test_checkpoint_keeps_the_count_when_the_first_samples_were_never_stored(services):
    sensor, api = long_history(services)
    before = api.read("state")
    services.stop()
    with closing(open_database(str(services.store))) as database, database.alone() as connection:
        table = Journal(Held(connection, ""), load(services.folder, sensor)).samples.table
        for each in table.trimming(START_US + 205 * 10**6):
            each.run(connection)
    after = services.start(sensor).read("state")
    assert (after["sample"], after["x"]) == (before["sample"], before["x"])


def test_gate_and_alarms_go_on_from_a_stored_checkpoint(services):
    online = {"name": "y", "std": 1, "gate": 4, "frozen_after": "1500s"}
    sensor = walk(estimator={"window": 5, "stale_after": "1h"})
    sensor["measurements"][0] = online
    api = services.start(sensor)
    api.push({k: {"y": 90 if k == 10 else 0} for k in range(2000)})
    api.push({2000: {"y": 0}})
    before = api.read("health")
    after = services.start(sensor).read("health")
    assert (after["alarms"], after["measurements"]) == (before["alarms"], before["measurements"])
    assert (after["alarms"][0]["code"], after["measurements"]["y"]["set_aside"]) == ("frozen", 1)
