"""Lab results from tags, as an operator and an analyser deliver them."""

import json
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from kit.dcs import Dcs, tag
from kit.labs import await_problem, lab_only, oracle_x, problems, seconds_of, x_of
from kit.recordings import invoke
from kit.sensors import write
from kit.services import eventually
from softsense.runtime.plant import lab_tags

STEP = 0.1
IDLE, TAKEN, NOT_USED, VALUE_REFUSED, TIME_REFUSED = range(5)
NODES = {
    "U": ("Double", 0.0),
    "value": ("Float", 0.0),
    "trigger": ("Int16", 0),
    "button": ("Boolean", False),
    "ack": ("Int16", -1),
    "number": ("Double", 0.0),
    "date": ("DateTime", datetime(2000, 1, 1, tzinfo=UTC)),
    "text": ("String", ""),
    "analyser": ("Double", 7.0),
}


class Console(Dcs):
    def put(self, **values):
        for name, value in values.items():
            self.set(name, value, kind=NODES[name][0])

    def answer(self):
        return eventually(lambda: max(self.get("ack"), IDLE))

    def lower(self):
        self.put(trigger=0)
        eventually(lambda: self.get("ack") == IDLE)

    def enter(self, **values):
        """The whole handshake. Returns the acknowledgement."""
        self.lower()
        self.put(**values, trigger=1)
        return self.answer()


@pytest.fixture(scope="module")
def server():
    with Console() as console:
        console.start(NODES)
        yield console


@pytest.fixture
def dcs(server):
    server.put(**{name: value for name, (_, value) in NODES.items()})
    server.protect("ack", False)
    server.writes.clear()
    return server


def polled(dcs, **lab):
    return lab_only(
        {"range": [-50, 50]} | lab,
        sample_time=STEP,
        timezone="Asia/Tokyo",
        opcua={"endpoint": dcs.endpoint, "fill_gaps": False},
        inputs=[{"name": "u", "tag": tag("U"), "max_hold": "1h"}],
        model={"type": "discrete", "A": [[1]], "B": [[0]], "C": [[1]]},
        estimator={"stale_after": "1h", "window": "10min"},
    )


def entry(dcs, time_format="epoch_seconds", time="number", lab=(), **more):
    keys = {"value": tag("value"), "trigger": tag("trigger"), "acknowledge": tag("ack")}
    when = {"time": tag(time), "time_format": time_format} if time else {"button": tag("button")}
    return polled(dcs, lab_tags=keys | when | more, **dict(lab))


def let_pass(api, samples=3):
    """Returns the time of the latest sample, by which the lab's tags have been read again."""
    first = eventually(lambda: api.get("estimate").json().get("time"))
    eventually(
        lambda: seconds_of(api.status()["time"]) > seconds_of(first) + (samples - 0.5) * STEP
    )
    return seconds_of(api.status()["time"])


def assert_counts_once(api, *values):
    """The results are these, and the estimate is the oracle's for them."""
    let_pass(api, 2)
    results, estimate = api.read("lab-results")[::-1], api.read("estimate")
    assert [(result["value"], result["status"]) for result in results] == [
        (value, "applied") for value in values
    ]
    zero = seconds_of(estimate["time"]) - estimate["sample"] * STEP
    samples = [round((seconds_of(result["sampled_at"]) - zero) / STEP) for result in results]
    assert x_of(estimate) == oracle_x(estimate["sample"], zip(samples, values, strict=True))
    return results


def test_typed_result_is_as_one_over_http_and_counts_once_across_a_restart(services, dcs):
    sensors = entry(dcs), polled(dcs) | {"name": "twin"}
    api = services.start(*sensors)
    drawn = let_pass(api)
    assert dcs.enter(value=2.3, number=drawn) == TAKEN
    (result,) = assert_counts_once(api, 2.3)  # and not the Float's 2.2999999523
    twin = services.client(api.url, "twin")
    body = {key: result[key] for key in ("measurement", "value", "sampled_at")}
    assert [each.post("lab-results", json=body).status_code for each in (twin, api)] == [201, 200]
    assert_counts_once(twin, 2.3)

    services.stop()
    dcs.put(ack=-1)
    api = services.start(*sensors)  # with the trigger still up
    assert dcs.answer() == TAKEN
    assert [change["by"] for change in assert_counts_once(api, 2.3)[0]["changes"]] == ["(dcs)"]

    assert dcs.enter(value=2.5) == TAKEN  # the same time, so a correction
    drawn = let_pass(api)
    services.stop()
    dcs.put(trigger=0, ack=IDLE, value=4.0, number=drawn)
    dcs.put(trigger=1)
    api = services.start(*sensors)
    assert dcs.answer() == TAKEN
    assert_counts_once(api, 2.5, 4.0)


def tokyo(seconds):
    return datetime.fromtimestamp(seconds, ZoneInfo("Asia/Tokyo")).replace(tzinfo=None)


@pytest.mark.parametrize(
    ("form", "node", "spell"),
    [
        ("datetime", "date", lambda drawn: datetime.fromtimestamp(drawn, UTC)),
        ("datetime", "text", lambda drawn: str(tokyo(drawn))),
        ("epoch_minutes", "number", lambda drawn: drawn / 60),
        ("seconds_ago", "number", lambda _: 360),
        ("minutes_ago", "number", lambda _: 6),
        ("hours_ago", "number", lambda _: 0.1),
    ],
)
def test_each_time_format_gives_the_sampling_time(services, dcs, form, node, spell):
    api = services.start(entry(dcs, form, node))
    dcs.lower()
    before = time.time()
    assert problems(api) == []  # a blank tag is no fault
    assert dcs.enter(value=1.0, **{node: spell(before - 360)}) == NOT_USED  # before sample 0
    (result,) = api.read("lab-results")
    latest = time.time() if form.endswith("ago") else before + 0.001
    assert before - STEP <= seconds_of(result["sampled_at"]) + 360 <= latest


def test_button_marks_the_time_and_the_mark_outlives_a_restart(services, dcs):
    dcs.put(button=True)
    api = services.start(entry(dcs, time=None))
    assert dcs.enter(value=1.0) == TIME_REFUSED  # it was pressed before anyone looked
    assert "no press of the sample button" in problems(api, "lab_tags")[0]
    dcs.put(button=False)
    before = let_pass(api)
    dcs.put(button=True)
    after = let_pass(api)
    dcs.put(button=False)
    api = services.start(entry(dcs, time=None))
    assert dcs.enter(value=3.0) == TAKEN
    assert before <= seconds_of(assert_counts_once(api, 3.0)[0]["sampled_at"]) <= after


def test_refusals_are_acknowledged_and_explained_until_a_good_result(services, dcs):
    api = services.start(entry(dcs, max_delay="8min", lab={"gate": 3}))
    drawn = let_pass(api)
    for typed, code, words in [
        ({"value": 51.0, "number": drawn}, VALUE_REFUSED, "outside the range of lab, -50 to 50"),
        ({"value": float("nan")}, VALUE_REFUSED, "no usable value"),
        ({"value": 1.0, "number": drawn - 500}, TIME_REFUSED, "over 8min from now"),
        ({"number": drawn + 400}, TIME_REFUSED, "ahead of the service's clock"),
        ({"number": 1e305}, TIME_REFUSED, "over 8min from now"),
    ]:
        assert dcs.enter(**typed) == code
        (problem,) = problems(api)  # a blank value is no fault of its tag
        assert words in problem
    assert api.read("lab-results") == []
    assert dcs.enter(value=49.0, number=drawn) == NOT_USED  # beyond the gate
    assert dcs.enter(value=0.5) == TAKEN
    assert problems(api) == []
    assert_counts_once(api, 0.5)


def test_delay_is_refused_unless_its_trigger_was_seen_to_rise(services, dcs, monkeypatch):
    let_pass(services.start(polled(dcs)))
    dcs.put(value=1.0, number=0.0, trigger=1)
    api = services.start(entry(dcs, "seconds_ago"))
    assert dcs.answer() == TIME_REFUSED
    dcs.lower()
    monkeypatch.setattr(lab_tags, "_SEEN_WITHIN", 200_000)
    dcs.set("trigger", None, "BadCommunicationError", "Null")
    await_problem(api, "read_failed", "BadCommunicationError")
    let_pass(api)
    dcs.put(trigger=1)
    assert dcs.answer() == TIME_REFUSED
    assert api.read("lab-results") == []


def test_shadow_takes_results_from_a_counting_trigger_and_writes_nothing(services, dcs):
    api = services.start(entry(dcs), shadow=True)
    for count in (1, 2):
        dcs.put(number=let_pass(api), value=float(count), trigger=count)
        eventually(lambda count=count: len(api.read("lab-results")) == count)
    assert_counts_once(api, 1.0, 2.0)
    assert dcs.writes == []


def test_refused_acknowledgement_shows_and_is_written_once_it_can_be(services, dcs):
    dcs.protect("ack")
    api = services.start(entry(dcs))
    dcs.put(number=let_pass(api), value=1.0, trigger=1)
    await_problem(api, "write_refused", "s=ack")
    dcs.protect("ack", False)
    assert dcs.answer() == TAKEN
    assert_counts_once(api, 1.0)


def test_entry_is_acknowledged_only_once_it_is_stored(services, dcs):
    api = services.start(entry(dcs))
    dcs.lower()
    drawn = let_pass(api)
    with closing(sqlite3.connect(services.store)) as other:
        other.execute("begin immediate")
        dcs.put(value=1.0, number=drawn, trigger=1)
        let_pass(api, 6)
        assert dcs.get("ack") == IDLE
    assert dcs.answer() == TAKEN
    assert_counts_once(api, 1.0)


def test_analyser_gives_a_result_at_each_change_drawn_a_delay_before(services, dcs, monkeypatch):
    sensor = polled(dcs, analyser={"tag": tag("analyser"), "delay": "500ms"})
    api = services.start(sensor)
    before = let_pass(api, 6)
    assert api.read("lab-results") == []  # the value that it held at the start is of any age
    dcs.put(analyser=3.0)
    (result,) = eventually(lambda: api.read("lab-results"))
    assert before <= seconds_of(result["sampled_at"]) + 0.5 <= seconds_of(result["arrived_at"])
    dcs.set("analyser", None, "BadOutOfService", "Null")
    await_problem(api, "read_failed", "BadOutOfService")
    dcs.put(analyser=3.0)
    assert_counts_once(api, 3.0)
    assert_counts_once(api := services.start(sensor), 3.0)

    services.stop()
    dcs.put(analyser=4.0)
    api = services.start(sensor)
    eventually(lambda: len(api.read("lab-results")) == 2)

    services.stop()
    dcs.put(analyser=5.0)
    monkeypatch.setattr(lab_tags, "_SEEN_WITHIN", 0)
    time.sleep(0.3)  # over a quarter of the delay
    api = services.start(sensor)
    await_problem(api, "lab_tags", "its time is not known")
    assert_counts_once(api, 3.0, 4.0)


def test_short_absence_loses_no_result_however_seldom_the_samples(services, dcs):
    sensor = polled(dcs, analyser={"tag": tag("analyser"), "delay": "30s"}) | {
        "sample_time": "5min"
    }
    services.start(sensor)
    eventually(lambda: services.sql("select 1 from lab_memos where source like '%looked_at'"))
    services.stop()
    dcs.put(analyser=4.0)
    api = services.start(sensor)
    assert eventually(lambda: api.read("lab-results"))[0]["value"] == 4


def test_analysers_trigger_tells_equal_results_apart(services, dcs):
    keys = {"tag": tag("analyser"), "delay": "100ms", "trigger": tag("trigger")}
    api = services.start(polled(dcs, analyser=keys))
    for trigger in (1, 0, 1):
        let_pass(api)
        dcs.put(trigger=trigger)
    eventually(lambda: len(api.read("lab-results")) == 2)
    assert_counts_once(api, 7.0, 7.0)


@pytest.mark.parametrize(
    ("keys", "unfit"),
    [
        ({}, {}),
        ({"time_format": "datetime", "time": "date"}, {}),
        ({"time_format": "datetime"}, {"lab time": "its type, Double, cannot hold datetime"}),
        (
            {"time": "value", "value": tag("text")},
            {"lab time": "its type, Float, cannot hold epoch_seconds"},
        ),
        ({"value": tag("date")}, {"lab value": "its type, DateTime, cannot hold a number"}),
        ({"trigger": tag("typo")}, {"lab trigger": "BadNodeIdUnknown"}),
        (
            {"acknowledge": tag("button")},
            {"acknowledge": "its type, Boolean, cannot hold what is written"},
        ),
    ],
)
def test_check_connect_names_each_unfit_lab_tag(tmp_path, dcs, keys, unfit):
    result = invoke("check", write(tmp_path, entry(dcs, **keys)), "--connect", "--json")
    tags = json.loads(result.stdout)["sensors"][0]["connection"]["tags"]
    assert {each["use"]: each["problem"] for each in tags if each["problem"]} == unfit
    assert (len(tags), result.exit_code, dcs.writes) == (5, bool(unfit), [])
