import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from kit.sensors import at, driven, walk, write
from kit.services import eventually, on_both_stores
from softsense.estimation.linear.kalman import KalmanEstimator
from softsense.runtime.sensor.restore import Rerun


def slow(process_std, **changes):
    state = {"name": "x", "initial_std": 1, "process_std": process_std}
    return walk(states=[state], estimator={"window": 100}) | changes


def expected(y, q, x=0.0, P=1.0):
    """By statsmodels; `y` has the online readings and the lab's side by side."""
    peer = KalmanFilter(2, 1, design=[[1], [1]], transition=[[1]], selection=[[1]], tolerance=0)
    peer["obs_cov"], peer["state_cov"] = np.eye(2), [[q]]
    peer.bind(np.ascontiguousarray(y))
    peer.initialize_known([x], [[P]])
    return peer.filter()


def readings(count):
    return np.c_[3 + np.random.default_rng(0).normal(size=count), np.full(count, np.nan)]


def push(api, y, start, stop):
    assert api.push({k: {"y": y[k, 0]} for k in range(start, stop)}).status_code == 200


def reload(api):
    return api.post(f"{api.url}/v1/reload").json()


def stored(services, query):
    return services.sql(query)[0][0]


@contextmanager
def paused_reload(api, monkeypatch):
    """The block runs when the history has been rerun, and before the sensor changes."""
    begin, paused, should_continue = Rerun._begin, threading.Event(), threading.Event()

    def pausing(self):
        begin(self)
        paused.set()
        should_continue.wait()

    monkeypatch.setattr(Rerun, "_begin", pausing)
    with ThreadPoolExecutor() as pool:
        reloading = pool.submit(reload, api)
        try:
            assert paused.wait(30)
            yield
        finally:
            should_continue.set()
        assert reloading.result()["changed"] == ["walk"]


@on_both_stores
def test_changed_model_reruns_its_history_while_the_old_one_runs_on(services, monkeypatch):
    y, api = readings(300), services.start(slow(1))
    push(api, y, 0, 250)
    early = api.lab(240, 90).json()
    write(services.folder, slow(0.01))
    with paused_reload(api, monkeypatch):
        push(api, y, 250, 300)
        api.delete(f"lab-results/{early['id']}")
        y[[245, 290], 1] = 7
        old = [api.lab(k, 7).json()["estimate"] for k in (245, 290)][-1]
    new = api.read("state")
    assert old["signals"]["x"]["value"] == pytest.approx(expected(y, 1).filtered_state[0, -1])
    assert new["x"][0] == pytest.approx(expected(y, 1e-4).filtered_state[0, -1])
    assert (new["cause"], new["sequence"] > old["sequence"]) == ("reload", True)


def test_edit_that_leaves_the_model_alone_reruns_nothing(services, monkeypatch):
    api = services.start(slow(1))
    push(api, readings(50), 0, 50)
    before, advance, rows = api.read("state"), KalmanEstimator.advance, []

    def counting(self, checkpoint, block, **options):
        rows.append(int((block.y == readings(50)[:, None, :1]).sum()))
        return advance(self, checkpoint, block, **options)

    monkeypatch.setattr(KalmanEstimator, "advance", counting)
    assert reload(api)["changed"] == []
    write(services.folder, slow(1, description="New words"))
    assert reload(api)["changed"] == ["walk"]
    assert api.read(f"{api.url}/v1/sensors/walk")["description"] == "New words"
    assert (sum(rows), api.read("state")["x"]) == (0, before["x"])


@on_both_stores
def test_bad_file_leaves_its_sensor_running_and_the_others_come_and_go(services):
    api = services.start(slow(1), walk(name="old"), paths=[services.folder])
    push(api, readings(5), 0, 5)
    (services.folder / "walk.yaml").write_text("sample_time: [")
    (services.folder / "old.yaml").unlink()
    write(services.folder, walk(name="new")).rename(services.folder / "a.yaml")
    (services.folder / "b.yaml").write_text((services.folder / "a.yaml").read_text())
    done = reload(api)
    assert (done["added"], done["changed"], done["removed"]) == (["new"], [], ["old"])
    assert ["walk.yaml:1" in done["problems"][0], "another name" in done["problems"][1]] == [
        True
    ] * 2
    assert [problem["code"] for problem in api.status()["problems"]] == ["reload_failed"]
    assert api.push({5: {"y": 1}}).json()["quality"] == "good"
    assert services.client(api.url, "new").push({0: {"y": 1}}).status_code == 200
    assert services.client(api.url, "old").get("estimate").status_code == 404
    write(services.folder, slow(1))
    reload(api)
    assert api.status()["problems"] == []


@on_both_stores
def test_retention_bounds_the_store_and_what_was_learned_outlives_it(services):
    count = 12_000
    y, api = readings(count), services.start(slow(0), retention=2000 * 10**6)
    for start in range(0, count, 500):
        push(api, y, start, start + 500)
        y[start + 450, 1] = 5
        api.lab(start + 450, 5)
    eventually(lambda: services.stored_samples() < 4600)
    services.stop()
    kept = services.stored_samples()
    assert kept > 2000
    assert stored(services, "select count(*) from lab_changes") == pytest.approx(kept / 500, abs=1)
    whole = expected(y, 0)
    before = whole.predicted_state[0, -kept - 1], whole.predicted_state_cov[0, 0, -kept - 1]

    api = services.start(slow(0))
    assert api.read("state")["x"][0] == pytest.approx(whole.filtered_state[0, -1], abs=1e-10)
    assert api.lab(450, 5).json()["status"] == "too_old"
    for q in (1e-9, 0, 1e-10):  # each starts from the same oldest checkpoint
        write(services.folder, slow(q**0.5))
        reload(api)
        want, state = expected(y[-kept:], q, *before), api.read("state")
        assert state["x"][0] == pytest.approx(want.filtered_state[0, -1], abs=1e-10)
        assert state["P"][0][0] == pytest.approx(want.filtered_state_cov[0, 0, -1])
        assert (state["sample"], state["time"]) == (count - 1, at(count - 1))
    assert services.start(slow(1e-5)).read("state")["x"] == state["x"]

    renamed = slow(0, states=[{"name": "other", "initial_std": 1}])
    assert services.start(renamed).read("state")["x"][0] == pytest.approx(
        expected(y[-kept:], 0).filtered_state[0, -1]
    )
    coarser = services.start(slow(0, sample_time=2)).read("state")
    assert (coarser["sample"], coarser["P"][0][0] < 1 / (count - kept)) == (count // 2 - 1, True)


def test_retention_never_cuts_into_the_window(services):
    y, api = readings(9000), services.start(slow(1, retention=1, estimator={"window": 3000}))
    for start in range(0, 9000, 1000):
        push(api, y, start, start + 1000)
    eventually(lambda: services.stored_samples() < 9000)
    y[6000, 1] = 8
    api = services.start(slow(1, retention=1, estimator={"window": 3000}))
    assert api.lab(6000, 8).json()["replayed_samples"] == 3000


def test_samples_that_come_during_a_reload_and_lack_a_new_input_are_not_rerun(
    services, monkeypatch
):
    api = services.start(walk())
    api.push({0: {"y": 9}})
    write(services.folder, driven())
    with paused_reload(api, monkeypatch):
        api.push({1: {"y": 9}})
    api.push({2: {"u": 0, "y": 2}})
    eventually(lambda: api.read("estimate")["signals"]["x"]["value"] == 1)


def test_result_between_the_oldest_checkpoint_and_the_first_sample_survives_a_retune(services):
    y, api = readings(6000), services.start(slow(0, retention=2000))
    y[2000:3499, 0], y[3450, 1] = np.nan, 90
    for start, stop in ((0, 2000), (3499, 3500), (3500, 6000)):
        push(api, y, start, stop)
        if stop == 3500:
            api.lab(3450, 90)
    eventually(lambda: services.stored_samples() == 2501)
    state = services.start(slow(1e-12)).read("state")
    assert state["x"][0] == pytest.approx(expected(y, 0).filtered_state[0, -1])


def test_renamed_bad_file_and_a_locked_store_stop_no_sensor(services):
    api = services.start(walk(), paths=[services.folder])
    api.push({0: {"y": 1}})
    (services.folder / "walk.yaml").rename(services.folder / "walk.yml").write_text("[")
    assert reload(api)["removed"] == []
    write(services.folder, walk(name="other")).replace(services.folder / "walk.yml")
    with closing(sqlite3.connect(services.store)) as intruder:
        intruder.execute("begin immediate")
        assert reload(api)["status"] == 503
    assert api.push({1: {"y": 1}}).json()["quality"] == "good"


@on_both_stores
def test_damaged_checkpoint_does_not_stop_retention(services):
    y, api = readings(8000), services.start(slow(0))
    for start in range(0, 7000, 1000):
        push(api, y, start, start + 1000)
    services.stop()
    services.sql("update checkpoints set arrays = x'00' where sample < 2000")
    push(services.start(slow(0, retention=2000)), y, 7000, 8000)
    eventually(lambda: services.stored_samples() < 4000)
    assert services.start(slow(0)).read("state")["x"][0] == pytest.approx(y[:, 0].sum() / 8001)
