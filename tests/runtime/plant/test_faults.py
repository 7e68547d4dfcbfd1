"""A full, locked or damaged store; a clock that jumps; a process that is suspended."""

import asyncio
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from kit.polled import await_quality, polled
from kit.recordings import invoke
from kit.sensors import load, walk, write
from kit.services import eventually, suspended
from softsense.runtime.sensor import clock
from softsense.sensor.engine import SoftSensor
from softsense.store.database import StoreError
from softsense.store.opening import open_database
from softsense.store.schema import samples


def post_lab(api):
    body = {"measurement": "lab", "value": 5, "sampled_at": api.status()["time"]}
    return api.post("lab-results", json=body).status_code


def steps_of(api):
    times = [
        text.rstrip("Z") for text in api.read("history", **{"from": "2000-01-01T00:00Z"})["time"]
    ]
    return np.diff(np.array(times, dtype="datetime64[ms]")).astype(int)


def test_full_disk_acknowledges_nothing_keeps_the_plant_served_and_leaves_a_gap(services, dcs):
    resource = pytest.importorskip("resource")
    sensors = polled(dcs.endpoint), walk(name="pushed")
    command, url = services.process(*sensors)
    api, pushed = services.client(url, "walk"), services.client(url, "pushed")
    await_quality(api, "good", dcs)
    _, most = resource.prlimit(
        command.process.pid, resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY)
    )
    eventually(lambda: api.status()["problems"])
    assert [post_lab(api), pushed.push({0: {"y": 1}}).status_code] == [503, 503]
    beat = dcs.get("H")
    dcs.set("Y", 9.0, kind="Float")
    eventually(lambda: abs(dcs.get("X") - 9) < 0.01 and dcs.get("H") > beat + 10)
    await_quality(api, "good", dcs)
    resource.prlimit(command.process.pid, resource.RLIMIT_FSIZE, (most, resource.RLIM_INFINITY))
    eventually(lambda: not api.status()["problems"])
    assert [post_lab(api), pushed.push({0: {"y": 2}}).status_code] == [201, 200]
    assert command.output.count("The journal cannot be written") == 1
    command.kill()
    api = services.start(*sensors)
    assert (steps_of(api).max() >= 1000, len(api.read("lab-results"))) == (True, 1)


def test_lab_posts_to_a_locked_store_do_not_hold_up_the_estimates(services, dcs):
    api = services.start(polled(dcs.endpoint))
    await_quality(api, "good", dcs)
    with closing(sqlite3.connect(services.store)) as intruder, ThreadPoolExecutor() as pool:
        intruder.execute("begin immediate")
        posts, seen = [pool.submit(post_lab, api) for _ in range(3)], set()
        while not all(post.done() for post in posts):
            seen.add(api.status()["sample"])
            time.sleep(0.02)
        assert {post.result() for post in posts} == {503}
        assert len(seen) > 5
    eventually(lambda: post_lab(api) == 201)


def test_store_that_is_locked_at_the_start_is_waited_for(services):
    services.start(walk()).push({0: {"y": 2}})
    services.stop()
    with closing(sqlite3.connect(services.store)) as intruder:
        intruder.execute("begin immediate")
        api = services.start(walk())
        assert "locked" in api.get("estimate").json()["detail"]
    assert eventually(lambda: api.get("state").json().get("x")) == [1]


def test_clock_that_jumps_either_way_gives_no_repeated_or_reordered_sample(
    services, dcs, monkeypatch
):
    real, shift = time.time_ns, [0]
    monkeypatch.setattr(clock, "time", type("Clock", (), {"time_ns": lambda: real() + shift[0]}))
    api = services.start(polled(dcs.endpoint))
    await_quality(api, "good", dcs)
    shift[0] = -3 * 10**9
    assert "clock is behind" in str(await_quality(api, "bad", dcs)["reasons"])
    sample = await_quality(api, "good", dcs)["sample"]
    shift[0] = 3600 * 10**9
    eventually(lambda: api.status()["sample"] > sample + 36_000)
    await_quality(api, "good", dcs)
    steps = steps_of(api)
    assert (steps.min(), (steps % 100).any(), steps.max() > 3_600_000) == (100, False, True)


def test_suspended_process_leaves_a_gap_and_no_burst(services, dcs):
    command, url = services.process(polled(dcs.endpoint))
    api = services.client(url, "walk")
    sample = await_quality(api, "good", dcs)["sample"]
    with suspended(command.process):
        time.sleep(2.5)
    eventually(lambda: api.status()["sample"] > sample + 30)
    await_quality(api, "good", dcs)
    assert (steps_of(api).min(), steps_of(api).max() >= 2300) == (100, True)


def test_backup_of_a_live_store_holds_all_that_was_acknowledged(services, tmp_path):
    api = services.start(walk())
    api.push({k: {"y": k} for k in range(3000)})
    state = api.lab(2990, 1).json()["estimate"]
    assert invoke("backup", tmp_path / "copy.db", "--store", services.store).exit_code == 0
    assert (
        "exists already" in invoke("backup", tmp_path / "copy.db", "--store", services.store).stderr
    )
    assert api.push({3000: {"y": 0}}).status_code == 200
    services.store = tmp_path / "copy.db"
    assert services.start(walk()).read("estimate")["signals"] == state["signals"]


def scramble(data):
    return data[: len(data) // 2] + bytes(20_000) + data[len(data) // 2 + 20_000 :]


@pytest.fixture
def filled(services):
    services.start(walk()).push({k: {"y": k} for k in range(5000)})
    services.stop()
    return services.store


@pytest.mark.parametrize("damage", [scramble, lambda data: data[:50_000], lambda data: data[:1]])
def test_damaged_store_is_named_and_left_as_it_is(filled, tmp_path, damage):
    filled.write_bytes(damaged := damage(filled.read_bytes()))
    sensor = write(tmp_path, walk())
    for command in (["run", sensor, "--port", 0], ["backup", tmp_path / "copy.db"]):
        result = invoke(*command, "--store", filled)
        assert (result.exit_code, "journal.db" in result.stderr, "damaged" in result.stderr) == (
            1,
            True,
            True,
        )
    assert (filled.read_bytes(), (tmp_path / "copy.db").exists()) == (damaged, False)


def test_damage_that_shows_while_running_stops_all_writing(filled):
    with closing(open_database(str(filled))) as database:
        with filled.open("r+b") as file:
            file.write(scramble(filled.read_bytes()))
        with (
            pytest.raises(StoreError, match=r"journal\.db is damaged"),
            database.read() as connection,
        ):
            connection.execute(samples.select()).all()
        with pytest.raises(StoreError, match="restore a backup"), database.transaction():
            pass


def test_samples_that_had_to_wait_are_stored_as_a_backtest_gives_them(services, dcs):
    """The quick step takes them alone, and several at once."""
    api = services.start(sensor := polled(dcs.endpoint, sample_time="20ms"))
    await_quality(api, "good", dcs)
    live = services.service.sensors["walk"]

    async def hold():
        async with live.turn():
            await asyncio.sleep(0.1)
        await asyncio.sleep(0.1)

    for value in range(8):
        dcs.set("Y", 5 + value / 10)
        asyncio.run_coroutine_threadsafe(hold(), live.threads._loop).result()
    found = api.read("history", readings=True)
    times = np.array([text[:-1] for text in found["time"]], "M8[us]").astype(np.int64)
    readings = np.array([*found["readings"].values()], float).T
    rows = SoftSensor(load(services.folder, sensor)).with_samples(times, readings)[1]
    assert found["signals"]["x"] == {"value": [*rows.values[:, 0]], "std": [*rows.stds[:, 0]]}
    assert len(times) > 20
