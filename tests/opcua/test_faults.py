"""Against node-opcua: what the DCS and the API show through each fault."""

import itertools
import time
from itertools import groupby

import numpy as np
import pytest

from kit.dcs import tag
from kit.node import Cable
from kit.polled import TAGS, await_quality, polled
from kit.sensors import write
from kit.services import eventually, suspended
from softsense.runtime.sensor.restore import Rerun


def assert_no_value_went_out_under_bad_quality(node):
    """One may, just before quality recovers; and quality never rises before a value."""
    quality, values = 0, 0
    for name, value in node.ask("writes"):
        values += name == "X"
        if name == "Q":
            assert values or not (quality == 0 < value)
            assert quality or value or not values
            quality, values = value, 0


def test_server_is_killed_and_comes_back_under_new_namespace_numbers(services, node):
    node.start(TAGS)
    api = services.start(polled(node.endpoint))
    await_quality(api, "good", node)
    node.kill()
    assert not await_quality(api, "bad", because="plant_unreachable")["connected"]
    node.start(TAGS | {"Y": ("Float", 9)}, node.port, shift=3)
    await_quality(api, "good", node)
    assert node.written("X")[0] == pytest.approx(9, abs=0.01)
    assert_no_value_went_out_under_bad_quality(node)


@pytest.mark.parametrize("fault", ["cut", "hung"])
def test_broken_line_stops_the_heartbeat_and_the_gap_is_filled_from_history(services, node, fault):
    node.start(TAGS, history=["U", "Y"])
    with Cable(node.port) as cable:
        api = services.start(polled(cable.endpoint, {"request_timeout": 1, "connect_timeout": 2}))
        await_quality(api, "good", node)
        cable.cut() if fault == "cut" else setattr(cable, "state", "hung")
        await_quality(api, "bad", because="plant_unreachable")
        beat, sample = node.get("H"), api.status()["sample"]
        for value in (20, 30, 40):
            node.set("Y", value)
            time.sleep(0.35)
        node.set("Y", 5)
        assert (node.get("H"), api.status()["sample"], api.status()["quality"]) == (
            beat,
            sample,
            "bad",
        )
        cable.state = "whole"
        await_quality(api, "good", node)
        eventually(lambda: node.get("H") > beat)
        estimates = np.round(api.read("history")["signals"]["x"]["value"])
        assert [value for value, _ in itertools.groupby(estimates)] == [5, 20, 30, 40, 5]
        assert "bad" not in api.read("history")["quality"]  # the steady input was known all along


def test_server_that_hangs_from_the_start_gives_no_estimate_until_it_answers(services, node):
    node.start(TAGS)
    with suspended(node.process):
        api = services.start(polled(node.endpoint, {"request_timeout": 1, "connect_timeout": 2}))
        status = await_quality(api, "bad", because="plant_unreachable")
        assert "did not answer in time" in status["reasons"][-1]["message"]
        assert api.get("estimate").status_code == 503
    await_quality(api, "good", node)


def test_every_type_and_array_elements_pass_small_operation_limits_in_one_session(services, node):
    kinds = [
        "SByte",
        "Byte",
        "Int16",
        "UInt16",
        "Int32",
        "UInt32",
        "Int64",
        "UInt64",
        "Float",
        "Double",
    ]
    tags = {f"{kind}.{end}": (kind, 7 * (end == "in")) for kind in kinds for end in ("in", "out")}
    tags |= {"Trays": ("Float", [1, 2, 7]), "Own[1]": ("Double", 7), "Text": ("String", "7.0")}
    node.start(TAGS | tags | {"Out": ("Double", [0, 0, 0]), "On": ("Boolean", True)}, most=3)
    read = [*(f"{kind}.in" for kind in kinds), "Trays[2]", "Own[1]", "Text", "On"]
    written = [*(f"{kind}.out" for kind in kinds), "Out[1]"]
    measurements = [
        {"name": f"y{at}", "std": 0.01, "tag": tag(name)} for at, name in enumerate(read)
    ]
    for measurement, name in zip(measurements, written, strict=False):
        measurement["write"] = tag(name)
    model = {"type": "discrete", "A": [[1]], "C": [[1]] * (len(read) - 1) + [[1 / 7]]}
    bare = {"quality_tag": None, "heartbeat_tag": None}
    other = polled(node.endpoint, bare, {"write": None}, name="other", sample_time="200ms")
    api = services.start(polled(node.endpoint, measurements=measurements, model=model), other)
    await_quality(api, "good", node)
    assert [node.get(name) for name in written[:-1]] == pytest.approx([7] * len(kinds), abs=1e-4)
    assert node.get("Out") == pytest.approx([0, 7, 0], abs=1e-4)
    assert (api.status()["problems"], node.ask("sessions")) == ([], 1)
    services.stop()
    assert (node.get("Q"), node.ask("sessions")) == (0, 0)


def test_bad_and_uncertain_values_are_missing_and_a_lost_input_stops_the_writes(services, node):
    node.start(TAGS)
    api = services.start(polled(node.endpoint))
    await_quality(api, "good", node)
    for status in ("UncertainLastUsableValue", "BadSensorFailure"):
        node.set("Y", 900, status)
        eventually(lambda status=status: status in str(api.status()["problems"]))
        await_quality(api, "uncertain", node, "measurement_missing")
    node.set("Y", 5, "GoodLocalOverride")
    await_quality(api, "good", node)
    node.set("U", 900, "BadCommunicationError")
    await_quality(api, "bad", node, "input_expired")
    count, beat = len(node.written("X")), node.get("H")
    eventually(lambda: node.get("H") > beat + 2)
    assert len(node.written("X")) == count
    node.set("U", 0)
    await_quality(api, "good", node)
    assert max(node.written("X")) < 5.01
    assert_no_value_went_out_under_bad_quality(node)


def test_refused_write_turns_the_quality_tag_bad_and_is_logged_once(services, node, caplog):
    node.start(TAGS)
    api = services.start(polled(node.endpoint))
    await_quality(api, "good", node)
    node.ask("protect", name="X", on=True)
    eventually(lambda: node.get("Q") == 0)
    beat = node.get("H")
    eventually(lambda: node.get("H") > beat + 3)
    assert [(p["code"], p["signal"]) for p in api.status()["problems"]] == [("write_refused", "x")]
    assert caplog.text.count("cannot be written") == 1
    node.ask("protect", name="X", on=False)
    await_quality(api, "good", node)


def test_guards_keep_a_wild_lab_result_from_kicking_the_valve_even_across_a_restart(services, node):
    node.start(TAGS)
    guards = {"write_limits": [0, 8], "write_max_step": 0.25, "process_std": 0}
    lab = {"name": "lab", "std": 1e-4, "lab": True}
    sensor = polled(node.endpoint, state=guards) | {"health": {"disable": ["outlier"]}}
    sensor["measurements"][1] = lab
    api = services.start(sensor)
    body = {
        "measurement": "lab",
        "value": 50,
        "sampled_at": await_quality(api, "good", node)["time"],
    }
    receipt = api.post("lab-results", json=body).json()
    assert (receipt["estimate"]["quality"], receipt["estimate"]["reasons"][0]["code"]) == (
        "uncertain",
        "write_limited",
    )
    eventually(lambda: node.get("X") == 8)
    await_quality(api, "uncertain", node, "write_limited")
    assert api.read("history")["quality"][-1] == "uncertain"
    api.delete(f"lab-results/{receipt['id']}")
    api = services.start(sensor)
    await_quality(api, "good", node)
    values = node.written("X")
    assert (max(values), values[-1]) == pytest.approx((8, 5), abs=0.01)
    assert np.abs(np.diff(values)).max() <= 0.25 + 1e-12


def test_step_counts_from_what_an_operator_set_during_an_outage(services, node):
    node.start(TAGS)
    with Cable(node.port) as cable:
        api = services.start(polled(cable.endpoint, state={"write_max_step": 1}))
        await_quality(api, "good", node)
        cable.cut()
        await_quality(api, "bad")
        node.set("X", 12)
        count, cable.state = len(node.written("X")), "whole"
        eventually(lambda: node.written("X")[count:][-1:] == pytest.approx([5], abs=0.01))
    steps = [value for value, _ in groupby(node.written("X")[count:])]  # one may be sent twice
    assert steps[:7] == pytest.approx(range(11, 4, -1), abs=0.01)


def test_tag_that_changes_hands_never_has_two_writers(services, node, monkeypatch):
    node.start(TAGS | {"X2": ("Double", 0), "Y2": ("Double", 50)})

    def sensor(name, read, written, process_std=1):
        bare = {"quality_tag": None, "heartbeat_tag": None}
        found = polled(node.endpoint, bare, {"write": tag(written), "process_std": process_std})
        found["measurements"][0]["tag"] = tag(read)
        return found | {"name": name}

    api = services.start(sensor("a", "Y", "X"), sensor("b", "Y2", "X2"))
    eventually(lambda: node.written("X") and node.written("X2"))
    begin = Rerun._begin
    monkeypatch.setattr(Rerun, "_begin", lambda self: (time.sleep(0.7), begin(self)))
    write(services.folder, sensor("a", "Y", "X2", process_std=2))
    write(services.folder, sensor("b", "Y2", "X"))
    assert sorted(api.post(f"{api.url}/v1/reload").json()["changed"]) == ["a", "b"]
    eventually(lambda: (round(node.get("X")), round(node.get("X2"))) == (50, 5))
    assert [value for value, _ in itertools.groupby(np.round(node.written("X")))] == [5, 50]
    eventually(lambda: not services.client(api.url, "b").status()["problems"])


def test_shadow_writes_nothing_and_sigterm_of_a_real_run_writes_bad(services, node):
    node.start(TAGS)
    path = write(services.folder, polled(node.endpoint))
    for options, written in ((["--shadow"], []), ([], [0])):
        command = services.command("run", path, "--port", 0, *options)
        api = services.client(command.await_output(r"at (http://\S+)")[1], "walk")
        assert await_quality(api, "good", None if options else node)["shadow"] == bool(options)
        assert command.stop() == 0
        assert [value for _, value in node.ask("writes")[-1:]] == written


def test_reload_to_other_tags_signs_off_from_the_old_ones(services, node):
    node.start(TAGS | {"Q2": ("Byte", 1), "Y2": ("Double", 8)})
    api = services.start(polled(node.endpoint))
    await_quality(api, "good", node)
    changed = polled(node.endpoint, {"quality_tag": tag("Q2")}, sample_time="200ms")
    changed["measurements"][0]["tag"] = tag("Y2")
    write(services.folder, changed)
    assert api.post(f"{api.url}/v1/reload").json()["changed"] == ["walk"]
    eventually(lambda: node.get("Q2") == 192 and abs(node.get("X") - 8) < 0.01)
    assert (node.get("Q"), node.ask("sessions")) == (0, 1)
