"""A start from a recent checkpoint, and a window that stays in the journal, change no bit."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from kit.engine import S
from kit.polled import await_quality, polled
from kit.sensors import START_US, at, driven, load
from kit.services import eventually, on_both_stores
from softsense.sensor.engine import SoftSensor
from softsense.sensor.lab import LabResult

STATE = {"name": "x", "initial_std": 1, "process_std": 1e-3}  # so slow that every sample shows
SLOW = driven({"hold": "previous"}, states=[STATE], estimator={"window": 6000})
SLOW["model"]["B"] = [[1e-3]]
SLOW["measurements"][1]["gate"] = 20


class Twin:
    """A service, and an engine that has all the same in its memory and never stops."""

    def __init__(self, services, sensor=SLOW):
        self.services, self.file, self.rng = services, sensor, np.random.default_rng(0)
        self.sensor, self.api = SoftSensor(load(services.folder, sensor)), services.start(sensor)

    def push(self, seconds):
        readings = self.rng.normal(size=(len(seconds), 2))
        rows = ({"u": u, "y": y} for u, y in readings.tolist())
        self.api.push(dict(zip(seconds, rows, strict=True))).raise_for_status()
        self.sensor = self.sensor.with_samples(START_US + np.array(seconds) * S, readings)[0]

    def lab(self, second, value):
        reply = self.api.lab(second, value, id=f"r{second}").raise_for_status()
        result = LabResult(f"r{second}", "lab", value, START_US + second * S)
        self.sensor = self.sensor.with_result(result)[0]
        return reply.json()["status"]

    def restart(self):
        """Once it has a recent checkpoint."""
        latest = "select max(sample) from checkpoints"
        eventually(lambda: self.services.sql(latest)[0][0] == self.sensor.recent.sample)
        self.api = self.services.start(self.file)

    def check(self):
        state, own = self.api.read("state"), self.sensor.estimate().filtered
        assert (state["x"], state["P"]) == (own.x.tolist(), own.P.tolist())


@on_both_stores
def test_restarts_and_late_results_give_the_bits_of_a_run_in_memory(services):
    twin = Twin(services)
    twin.push([*range(2000), *range(2100, 3072)])
    twin.api.post("health/reset").raise_for_status()
    twin.sensor = twin.sensor.with_reset()
    twin.push(range(3072, 5500))
    assert (twin.lab(2050, 0.5), twin.lab(1000, 99)) == ("applied", "set_aside")
    twin.restart()
    twin.check()
    assert [r["status"] for r in twin.api.read("lab-results")] == ["applied", "set_aside"]
    twin.push(range(5500, 8300))
    twin.restart()
    assert twin.api.lab(2299, 1).json()["status"] == "too_old"
    assert twin.lab(2300, 1) == "applied"
    twin.check()
    twin.restart()
    revised = twin.api.read("history", view="revised", max_points=2)
    assert revised["time"] == [at(2300), at(8299)]
    twin.push(range(8300, 15_000))
    twin.lab(9000, -1)
    twin.check()


@on_both_stores
def test_first_result_after_a_start_is_taken_as_any_other_is(services):
    twin = Twin(services)
    twin.push(range(5500))
    assert [twin.lab(second, 99) for second in (2000, 3000)] == ["set_aside"] * 2
    twin.restart()
    assert twin.api.lab(2000, 99, id="r2000").status_code == 200
    twin.restart()
    assert twin.lab(1000, 99) == "set_aside"  # and so the third in a row is believed
    twin.check()
    twin.restart()
    statuses = [r["status"] for r in twin.api.read("lab-results")]
    assert statuses == ["applied", "set_aside", "set_aside"]
    reply = twin.api.lab(4000, 1, id="new")
    assert (reply.status_code, reply.json()["replayed_samples"]) == (201, 1500)
    twin.api.delete("lab-results/new").raise_for_status()
    twin.check()
    twin.restart()
    assert twin.lab(5600, 1) == "pending"
    twin.push(range(5500, 5700))
    twin.check()


def test_first_result_that_would_break_the_computation_leaves_no_trace(services):
    twin = Twin(services, driven(states=[STATE], estimator={"window": 6000}))
    twin.push(range(5500))
    twin.restart()
    assert twin.api.lab(1000, 1e200).status_code == 422
    assert twin.api.read("lab-results") == []
    twin.lab(900, 1)
    twin.check()


def test_first_results_that_come_together_each_count_once(services):
    twin = Twin(services)
    twin.push(range(5500))
    twin.restart()
    seconds = [100, 100, 2000, 3000, 2000, 100]
    with ThreadPoolExecutor(len(seconds)) as pool:
        replies = list(pool.map(lambda second: twin.api.lab(second, 1, id=f"r{second}"), seconds))
    assert sorted(reply.status_code for reply in replies) == [200] * 3 + [201] * 3
    for second in {*seconds}:
        twin.lab(second, 1)
    twin.check()


def test_start_reads_no_old_sample_and_a_result_that_needs_one_is_told_of_damage(services):
    twin = Twin(services)
    twin.push(range(5500))
    eventually(lambda: services.sql("select count(*) from sample_blocks") == [(5,)])
    services.sql(f"update sample_blocks set readings = x'' where first = {START_US + 1024 * S}")
    twin.restart()
    twin.push([5500])
    twin.check()
    refusal = twin.api.lab(5000, 1)
    assert (refusal.status_code, "restore a backup" in refusal.text) == (503, True)


def test_sensor_that_is_restarted_often_and_has_no_results_still_trims_its_history(services):
    twin = Twin(services, SLOW | {"retention": 1})
    for first in range(0, 20_000, 4000):
        twin.push(range(first, first + 4000))
        twin.restart()
    twin.check()
    eventually(lambda: services.sql("select min(time) from samples")[0][0] > START_US + 8000 * S)
    assert twin.lab(14_000, 1) == "applied"
    twin.check()


def test_window_takes_no_memory_for_its_older_readings(services):
    twin = Twin(services, SLOW | {"estimator": {"window": 30_000}})
    for first in range(0, 30_000, 10_000):
        twin.push(range(first, first + 10_000))
    live = services.service.sensors["walk"]
    eventually(lambda: sum(len(getattr(s, "y", ())) for s in live.sensor._segments) < 4000)
    twin.lab(1, 3)
    twin.check()


@pytest.mark.slow
def test_samples_that_a_locked_journal_lost_stay_in_memory_for_a_late_result(services, dcs):
    """A result that tells nothing must then leave the estimate as it is."""
    sensor = polled(dcs.endpoint, state={"process_std": 1e-4}, sample_time="5ms")
    sensor["measurements"][0]["std"] = 1
    api = services.start(sensor)
    drawn = await_quality(api, "good", dcs)["time"]
    with closing(sqlite3.connect(services.store)) as intruder:
        intruder.execute("begin immediate")
        eventually(lambda: "store_failed" in str(api.status()["problems"]))
    eventually(lambda: api.status()["sample"] > 5500, 90)
    live = services.service.sensors["walk"]
    before = live.sensor
    result = LabResult("r", "lab", 5, int(np.datetime64(drawn[:-1], "us").astype(int)), std=1e12)
    after = before.with_result(result)[0]
    assert after.estimate().stds == pytest.approx(before.estimate().stds, rel=1e-9)
