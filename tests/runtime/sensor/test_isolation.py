import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from kit.sensors import walk
from softsense.estimation.linear.kalman import KalmanEstimator


def test_replay_that_never_ends_holds_up_no_other_sensor_and_no_reader(services, monkeypatch):
    slow = [f"slow{i}" for i in range(8)]
    api = services.start(walk(), *(walk(name=name) for name in slow))
    clients = [services.client(api.url, name) for name in slow]
    advance, entered, release = KalmanEstimator.advance, threading.Semaphore(0), threading.Event()

    def stuck(self, checkpoint, block, **options):
        if 666 in block.lab.value:
            entered.release()
            release.wait()
        return advance(self, checkpoint, block, **options)

    monkeypatch.setattr(KalmanEstimator, "advance", stuck)
    with ThreadPoolExecutor(len(slow)) as pool:
        try:
            for client in clients:
                client.push({0: {"y": 2}})
            replays = [pool.submit(client.lab, 0, 666) for client in clients]
            assert all(entered.acquire(timeout=30) for _ in slow)
            assert api.push({0: {"y": 2}}).status_code == 200
            assert api.lab(0, 1).status_code == 201
            assert clients[0].read("state")["x"] == [1]
            assert clients[0].read("history")["signals"]["x"]["value"] == [1]
            assert api.get(f"{api.url}/readyz").status_code == 200
            assert not any(replay.done() for replay in replays)
        finally:
            release.set()
        assert {replay.result().status_code for replay in replays} == {201}


def test_sensor_whose_history_is_damaged_is_out_alone(services):
    sensors = walk(), walk(name="other")
    services.start(*sensors).push({0: {"y": 1}})
    services.stop()
    with closing(sqlite3.connect(services.store)) as connection, connection:
        connection.execute("update samples set readings = x'00'")
    api = services.start(*sensors)
    refusal = api.get("estimate")
    assert refusal.status_code == 503
    assert "history cannot be read from journal.db" in refusal.json()["detail"]
    assert api.get(f"{api.url}/readyz").status_code == 503
    assert services.client(api.url, "other").push({0: {"y": 1}}).status_code == 200


def test_locked_store_acknowledges_nothing_and_recovers(services):
    api = services.start(walk())
    before = api.push({0: {"y": 2}}).json()
    with closing(sqlite3.connect(services.store)) as intruder:
        intruder.execute("begin immediate")
        assert api.push({1: {"y": 50}}).status_code == 503
        assert api.lab(0, 50).status_code == 503
        assert api.get(f"{api.url}/readyz").status_code == 503
        assert [problem["code"] for problem in api.status()["problems"]] == ["store_failed"]
        assert api.read("estimate") == before
    assert api.get(f"{api.url}/readyz").status_code == 200
    assert api.push({1: {"y": 1}}).json()["signals"]["x"]["value"] == 1
    assert api.read("lab-results") == api.status()["problems"] == []
