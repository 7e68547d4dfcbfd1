import logging
import sqlite3
from contextlib import closing
from datetime import datetime
from itertools import groupby

import pytest

from kit.dcs import Dcs, tag
from kit.sensors import driven, walk
from kit.services import codes, eventually

NODES = {
    "u": ("Int16", 0),
    "y": ("Double", 40.3),
    "x": ("Float", 0.0),
    "std": ("Double", 0.0),
    "whole": ("Int32", 0),
    "quality": ("Byte", 192),
    "beat": ("UInt16", 0),
}


@pytest.fixture
def dcs():
    with Dcs() as server:
        yield server


def polled(dcs, **opcua):
    state = walk()["states"][0] | {"write": tag("x"), "write_std": tag("std")}
    y, lab = walk()["measurements"]
    tags = {"quality_tag": tag("quality"), "heartbeat_tag": tag("beat")}
    return driven(
        {"tag": tag("u"), "max_hold": "200ms"},
        sample_time="50ms",
        opcua={"endpoint": dcs.endpoint} | tags | opcua,
        states=[state],
        measurements=[y | {"tag": tag("y")}, lab | {"write": tag("whole")}],
        estimator={"stale_after": "1s", "settle_time": "100ms"},
    )


def await_reasons(api, *wanted):
    def probe():
        reply = api.get("estimate")
        return reply.status_code == 200 and codes(reply.json()) == set(wanted) and reply.json()

    return eventually(probe)


def test_estimate_is_written_in_each_nodes_own_type(services, dcs):
    dcs.start(NODES, most_nodes=2)
    api = services.start(polled(dcs))
    eventually(lambda: dcs.get("beat") > 30 and dcs.get("quality") == 192)
    assert dcs.get("x") == pytest.approx(40.3, rel=1e-6)
    assert dcs.get("whole") == 40
    eventually(lambda: dcs.get("std") == pytest.approx(((5**0.5 - 1) / 2) ** 0.5))
    beats = [value for name, value in dcs.writes if name == "beat"]
    assert beats == list(range(beats[0], beats[0] + len(beats)))
    assert all(
        datetime.fromisoformat(t).microsecond % 50_000 == 0 for t in api.read("history")["time"]
    )
    assert api.push({0: {"y": 1}}).status_code == 409
    assert (api.status()["connected"], api.status()["problems"]) == (True, [])
    services.stop()
    assert dcs.get("quality") == 0
    eventually(lambda: dcs.connections == 0)


@pytest.mark.parametrize("accept_uncertain", [False, True])
def test_status_decides_whether_a_reading_is_used(services, dcs, accept_uncertain):
    dcs.start(NODES)
    api = services.start(polled(dcs, accept_uncertain=accept_uncertain))

    def measured():
        sample = api.read("state", wait=30)["sample"]
        api.read("state", after_sample=sample + 2, wait=30)
        return api.read("estimate")["signals"]["y"]["measured"]

    dcs.set("y", 7.0, "GoodLocalOverride")
    assert measured() == 7
    dcs.set("y", 8.0, "UncertainSensorNotAccurate")
    assert measured() == (8 if accept_uncertain else None)
    dcs.set("y", 9.0, "BadSensorFailure")
    assert measured() is None
    eventually(lambda: dcs.get("quality") == 64)
    (problem,) = api.status()["problems"]
    assert (problem["signal"], "BadSensorFailure" in problem["message"]) == ("y", True)


def test_quality_is_written_first_when_it_turns_bad_and_last_when_it_recovers(services, dcs):
    dcs.start(NODES)
    api = services.start(polled(dcs))
    await_reasons(api)
    dcs.set("u", 0, "BadCommunicationError", "Int16")
    await_reasons(api, ("input_expired", "u"))
    eventually(lambda: dcs.get("quality") == 0)
    since, beat = len(dcs.writes), dcs.get("beat")
    eventually(lambda: dcs.get("beat") > beat + 3)
    assert {name for name, _ in dcs.writes[since:]} == {"quality", "beat"}

    dcs.set("u", 0, "Good", "Int16")
    eventually(lambda: dcs.get("quality") == 192)
    order = [
        ("x" if name == "x" else "usable" if value else "bad")
        for name, value in dcs.writes[since:]
        if name in ("x", "quality")
    ]
    assert [step for step, _ in groupby(order)][:3] == ["bad", "x", "usable"]


def test_refused_write_is_logged_once_and_the_plant_is_told_not_to_trust_it(services, dcs, caplog):
    dcs.start(NODES)
    dcs.protect("x")
    with caplog.at_level(logging.INFO, "softsense"):
        api = services.start(polled(dcs))
        eventually(lambda: dcs.get("beat") > 10)
        assert (dcs.get("quality"), dcs.get("whole")) == (0, 40)
        assert [(p["code"], p["signal"]) for p in api.status()["problems"]] == [
            ("write_refused", "x")
        ]
        dcs.protect("x", False)
        eventually(lambda: dcs.get("quality") == 192)
    assert caplog.text.count("cannot be written: BadUserAccessDenied") == 1
    assert api.status()["problems"] == []


def test_unknown_tags_stop_no_others_and_sensors_share_a_session(services, dcs):
    dcs.start(NODES)
    tags = [tag("absent"), "nsu=urn:absent;s=y", tag("y")]
    other = walk(
        name="other",
        sample_time="70ms",
        opcua={"endpoint": dcs.endpoint, "quality_tag": tag("nowhere")},
        measurements=[{"name": f"y{i}", "std": 1, "tag": text} for i, text in enumerate(tags)],
        model={"type": "discrete", "A": [[1]], "C": [[1]] * 3},
    )
    api = services.start(other, polled(dcs))
    estimate = await_reasons(api, ("measurement_missing", "y0"), ("measurement_missing", "y1"))
    assert estimate["signals"]["y2"]["measured"] == 40.3
    assert len(api.status()["problems"]) == 3
    await_reasons(services.client(api.url, "walk"))
    assert dcs.connections == 1


def test_starts_while_the_plant_is_down_and_follows_it_to_new_namespace_numbers(services, dcs):
    api = services.start(polled(dcs))
    eventually(lambda: "connection was refused" in api.get("estimate").json()["detail"])
    assert api.get(f"{api.url}/readyz").status_code == 200
    dcs.start(NODES)
    await_reasons(api)
    dcs.close()
    lost = await_reasons(api, ("plant_unreachable", None), ("stale", None))
    assert (lost["quality"], api.status()["connected"]) == ("bad", False)

    dcs.writes.clear()
    dcs.start(NODES | {"y": ("Double", 5.0), "x": ("Double", 0.0)}, other_namespaces=3)
    assert await_reasons(api)["sample"] > lost["sample"] + 20
    eventually(lambda: dcs.get("x") == pytest.approx(5) and dcs.get("quality") == 192)
    assert dcs.writes[0][0] == "quality"


def test_estimated_parameter_is_written_like_a_state(services, dcs):
    dcs.start(NODES)
    gain = {"name": "gain", "value": 1, "estimate": {"initial_std": 100}, "write": tag("x")}
    model = {"type": "equations", "measure": {"y": "2 * gain", "lab": "gain"}}
    services.start(polled(dcs) | {"states": [], "parameters": [gain], "model": model})
    assert eventually(lambda: dcs.get("x") == pytest.approx(40.3 / 2, abs=0.01))


def test_estimates_reach_the_plant_while_the_store_is_locked(services, dcs):
    dcs.start(NODES)
    await_reasons(services.start(polled(dcs)))
    with closing(sqlite3.connect(services.store)) as intruder:
        intruder.execute("begin immediate")
        dcs.set("y", 1.0)
        assert eventually(lambda: dcs.get("x") == pytest.approx(1))
