"""Against node-opcua: dead devices, servers that are not running, redundant pairs, slow history."""

import time

import numpy as np
import pytest

from kit.dcs import tag
from kit.labs import problems
from kit.node import Cable
from kit.polled import TAGS, await_quality, polled
from kit.recordings import invoke
from kit.sensors import write
from kit.services import eventually, suspended

OTHER = {f"{name}2": kind for name, kind in TAGS.items()}
# So slow that a busy machine does not cost a sample.
SLOW = {"sample_time": "1s", "estimator": {"stale_after": "3s", "settle_time": "1s"}}


def second(endpoint, **changes):
    status = {"quality_tag": tag("Q2"), "heartbeat_tag": tag("H2")}
    found = polled(endpoint, status, {"write": tag("X2")}, name="second", **changes)
    found["inputs"][0]["tag"], found["measurements"][0]["tag"] = tag("U2"), tag("Y2")
    return found


def gaps_of(api, since):
    """In samples, between those from a sample's number on."""
    history = api.read("history")
    times = np.array([text.rstrip("Z") for text in history["time"]], "M8[ms]").astype(int)
    steps = np.diff(times) // round(
        api.get(f"{api.url}/v1/sensors/walk").json()["sample_time"] * 1000
    )
    return steps[steps.cumsum() > since]


@pytest.mark.parametrize("dead", [["Y2"], ["X2"], [*OTHER]], ids=["read", "written", "all"])
def test_dead_device_costs_only_the_sensor_that_uses_it(services, node, dead):
    node.start(TAGS | OTHER)
    sensors = polled(node.endpoint, **SLOW), second(node.endpoint, **SLOW)
    api = services.start(*sensors)
    other = services.client(api.url, "second")
    await_quality(api, "good", node)
    node.ask("faults", slow=dict.fromkeys(dead, 6), dead=dead)
    eventually(lambda: any(dead[0] in text for text in problems(other)), 20)
    sample, beat = await_quality(api, "good", node)["sample"], node.get("H")
    eventually(lambda: api.status()["sample"] > sample + 12)  # past two more of the timeouts
    assert set(gaps_of(api, sample)) == {1}
    assert node.get("H") >= beat + 10
    assert (problems(api), api.status()["connected"], node.ask("sessionsEver")) == ([], True, 1)
    assert "Q2" in dead or node.get("Q2") < 192

    node.ask("faults")
    eventually(lambda: not problems(other) and node.get("Q2") == 192)


def test_one_slow_device_among_hundreds_of_tags_is_found_with_few_reads(services, node):
    many = {f"D{device}.{at}": ("Double", 5) for device in range(10) for at in range(30)}
    node.start(TAGS | many)
    measurements = [{"name": f"y{at}", "std": 1, "tag": tag(name)} for at, name in enumerate(many)]
    model = {"type": "discrete", "A": [[1]], "C": [[1]] * len(many)}
    bare = {"quality_tag": None, "heartbeat_tag": None}, {"write": None}
    big = polled(node.endpoint, *bare, name="big", measurements=measurements, model=model)
    api = services.start(
        *(each | {"sample_time": "500ms"} for each in (polled(node.endpoint), big))
    )
    await_quality(api, "good", node)
    slow, reads = [name for name in many if name.startswith("D4.")], node.ask("reads")
    node.ask("faults", slow=dict.fromkeys(slow, 6), dead=slow)
    other = services.client(api.url, "big")
    eventually(lambda: len(problems(other)) == len(slow), 20)
    assert all("D4." in text for text in problems(other))
    assert node.ask("reads") - reads < len(many)


def test_check_names_a_dead_tag_and_still_shows_the_others(node, tmp_path):
    node.start(TAGS)
    node.ask("faults", slow={"Y": 3}, dead=["Y"])
    sensor = write(tmp_path, polled(node.endpoint, {"request_timeout": "500ms"}))
    said = invoke("check", sensor, "--connect").stdout
    assert ("s=Y: BadTimeout" in said, "1 with a problem" in said) == (True, True)


@pytest.mark.parametrize(
    ("faults", "cause"),
    [({"state": "Suspended"}, "Suspended"), ({"state": "Test"}, "Test"), ({"level": 1}, "no data")],
)
def test_server_that_is_not_running_gives_no_sample_and_is_told_so(services, node, faults, cause):
    node.start(TAGS)
    api = services.start(polled(node.endpoint))
    await_quality(api, "good", node)
    node.ask("faults", **faults)
    node.set("Y", 99)
    status = await_quality(api, "bad", node, "plant_unreachable")
    assert (cause in str(status["reasons"]), status["connected"]) == (True, False)
    assert max(api.read("history")["signals"]["x"]["value"]) < 6
    result = invoke("check", services.folder / "walk.yaml", "--connect")
    assert (result.exit_code, cause in result.stdout) == (1, True)
    node.ask("faults", level=150)
    await_quality(api, "good", node)
    assert ("ServiceLevel is 150" in problems(api)[0], node.ask("sessionsEver")) == (True, 2)


def test_service_level_can_be_ignored(services, node):
    node.start(TAGS)
    node.ask("faults", level=0)
    api = services.start(polled(node.endpoint, {"use_service_level": False}))
    assert await_quality(api, "good", node)["connected"]


def test_pair_changes_over_with_the_estimate_unbroken_and_one_is_written_at_a_time(
    services, node, standby
):
    node.start(TAGS)
    standby.start(TAGS, shift=2)
    standby.ask("faults", level=220)
    with Cable(node.port) as cable:
        api = services.start(polled([standby.endpoint, cable.endpoint], sample_time="500ms"))
        first = await_quality(api, "good", node)["sample"]

        def assert_alone(active, idle):
            beat = active.get("H")
            eventually(lambda: active.get("H") > beat)
            count, beat = len(idle.ask("writes")), active.get("H")
            eventually(lambda: active.get("H") > beat + 2)
            assert (len(idle.ask("writes")), active.get("Q")) == (count, 192)

        assert_alone(node, standby)
        assert standby.ask("writes") == []
        node.ask("faults", state="Suspended")
        assert_alone(standby, node)
        assert "Suspended" in invoke("check", services.folder / "walk.yaml", "--connect").stdout
        node.ask("faults")  # it is the healthier again
        assert_alone(node, standby)
        cable.cut()
        assert_alone(standby, node)
        assert cable.endpoint in problems(api, "server_degraded")[0]
        assert set(gaps_of(api, first)) == {1}

        cable.state = "whole"
        assert_alone(node, standby)
        cable.state = "hung"
        assert_alone(standby, node)
        assert gaps_of(api, first).max() <= 4
        assert set(api.read("history")["quality"][first:]) == {"good"}


def test_pair_starts_although_its_first_server_hangs(services, node, standby):
    node.start(TAGS)
    standby.start(TAGS)
    with suspended(standby.process):
        assert await_quality(
            services.start(polled([standby.endpoint, node.endpoint])), "good", node
        )


def test_clamped_write_and_reading_at_a_limit_are_not_taken_for_true(services, node):
    node.start(TAGS)
    api = services.start(polled(node.endpoint))
    await_quality(api, "good", node)
    node.set("Y", 100, limit="LimitHigh")
    await_quality(api, "uncertain", node, "measurement_missing")
    assert ("high limit" in problems(api)[0], node.get("X") < 6) == (True, True)
    node.set("Y", 5)
    await_quality(api, "good", node)
    node.ask("faults", clamped=["X"])
    eventually(lambda: node.get("Q") == 0)
    assert "GoodClamped" in problems(api, "write_refused")[0]


@pytest.mark.parametrize(
    ("faults", "filled"),
    [
        ({"stamps": "Source", "historyPace": 0.4}, 31),
        ({"stamps": "Server"}, 31),
        ({"slow": {"T30": 99}}, 24),
        ({"stamps": "Neither"}, 0),
    ],
    ids=["slow", "server timestamps", "one hangs", "refused"],
)
def test_gap_is_filled_with_what_comes_and_a_refusal_is_logged(
    services, node, caplog, faults, filled
):
    names = [f"T{at}" for at in range(31)]
    node.start(TAGS | dict.fromkeys(names, ("Double", 5)), history=names)
    measurements = [{"name": name, "std": 1, "tag": tag(name)} for name in names]
    model = {"type": "discrete", "A": [[1]], "C": [[1]] * len(names)}
    sensor = polled(node.endpoint, inputs=None, measurements=measurements, model=model)
    api = services.start(sensor)
    sample = await_quality(api, "good", node)["sample"]
    services.stop()
    time.sleep(0.3)
    for value in (77, 5):
        for name in names:
            node.set(name, value)
        time.sleep(0.3)
    node.ask("faults", **faults)
    api = services.start(sensor)
    eventually(lambda: (api.status()["sample"] or 0) > sample + 8)
    readings = api.read("history", readings=True)["readings"]
    assert sum(77 in readings[name] for name in names) == filled
    assert ("gave no history" in caplog.text) == (filled < len(names))


def test_session_is_kept_alive_within_the_timeout_that_the_server_granted(services, node):
    node.start(TAGS)
    node.ask("grant", seconds=1)
    slow = {"sample_time": "4s", "estimator": {}}
    api = services.start(polled(node.endpoint, {"request_timeout": "60s"}, **slow))
    eventually(lambda: (api.status()["sample"] or 0) >= 1)
    assert (set(gaps_of(api, 0)), node.ask("sessionsEver")) == ({1}, 1)


def test_two_spellings_of_one_tag_have_one_writer(services, node):
    node.start(TAGS | OTHER)
    node.set("Y2", 50)
    rival = second(node.endpoint)
    rival["states"][0]["write"] = "ns=2;s=X"
    api = services.start(polled(node.endpoint), rival)
    other = services.client(api.url, "second")
    (refusal,) = eventually(lambda: problems(api) + problems(other))
    eventually(lambda: len(node.written("X")) > 10)
    assert (len({*np.round(node.written("X"))}), "another sensor" in refusal) == (1, True)
    result = invoke(
        "check", services.folder / "walk.yaml", services.folder / "second.yaml", "--connect"
    )
    assert (result.exit_code, "another sensor" in result.stdout) == (1, True)
