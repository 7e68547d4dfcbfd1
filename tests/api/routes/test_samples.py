from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from kit.sensors import at, driven, walk
from kit.services import codes, on_both_stores

JSON = {"content-type": "application/json"}

pytestmark = on_both_stores


def test_estimate_has_the_documented_shape(services):
    states = [{"name": "x", "unit": "°C", "initial_std": 1}]
    api = services.start(driven(states=states))
    assert api.get("estimate").status_code == api.get("state").status_code == 503
    reply = api.post(
        "samples", json={"time": "2024-03-01T01:00:00+01:00", "values": {"u": 0, "y": 2}}
    )
    half = {"value": 1, "std": pytest.approx(0.5**0.5)}
    assert reply.json() == api.read("estimate") == {
        "sensor": "walk", "sequence": 1, "sample": 0, "cause": "sample",
        "time": at(0), "for_time": at(0), "quality": "good", "reasons": [],
        "signals": {
            "x": half | {"unit": "°C"},
            "y": half | {"unit": "", "measured": 2},
            "lab": half | {"unit": "", "measured": None},
        },
    }  # fmt: skip


def test_sending_samples_again_is_harmless_even_from_behind_the_window(services):
    api = services.start(walk(estimator={"window": 2}))
    samples = {k: {"y": k or None} for k in range(600)}
    first = api.push(samples).json()
    assert api.push(samples).json() == api.push({0: {}}).json() == first
    assert api.push(samples | {600: {"y": 1}}).json()["sample"] == 600


@pytest.mark.parametrize("clash", [{0: {"y": 9}}, {1: {"y": 9}}, {-5: {"y": 9}}, {3.2: {"y": 9}}])
def test_other_values_for_a_taken_time_refuse_the_whole_request(services, clash):
    api = services.start(walk())
    before = api.push({0: {"y": 1}, 2: {"y": 1}}).json()
    assert api.push({3: {"y": 1}} | clash).status_code == 409
    assert api.read("estimate") == before


def test_bad_request_is_a_problem_that_names_the_place_and_changes_nothing(services):
    api = services.start(walk())
    before = api.push({0: {"y": 1}}).json()
    good = f'{{"time": "{at(1)}", "values": {{"y": 1}}}}'
    tomorrow = (datetime.now(UTC) + timedelta(days=1)).isoformat()
    for body, detail in {
        good.replace(
            '"y"', '"yy"'
        ): "'yy' is not an input or an online measurement. Did you mean y?",
        good.replace('"y"', '"lab"'): "Post it to lab-results",
        good.replace('"y"', '"\\ud800"'): "",
        good.replace("1}", '"1"}'): "values.y: Input should be a valid number",
        good.replace("1}", "true}"): "values.y: Input should be a valid number",
        good.replace("1}", "NaN}"): "values.y: Input should be a finite number",
        good.replace("1}", "1e999}"): "values.y: Input should be a finite number",
        good.replace("1}", "9" * 400 + "}"): "values.y",
        good.replace("Z", ""): "has no offset, and the sensor has no timezone",
        good.replace(at(1), tomorrow): "five minutes ahead",
        good.replace(at(1), "0001-01-01T00:00:00+05:00"): "Check the year",
        good.replace('"time"', '"at": 1, "time"'): "at: is not a known key",
        f'[{good}, {{"time": "noon", "values": {{}}}}]': "[1].time: 'noon' is not an ISO 8601 time",
        f"[{', '.join([good] * 10_001)}]": "at most 10000 items",
        "[]": "at least 1 item",
        "7": "body",
        good[:-1]: "not valid JSON",
    }.items():
        reply = api.post("samples", content=body, headers=JSON)
        assert reply.status_code == reply.json()["status"] == 422, body[:100]
        assert reply.headers["content-type"] == "application/problem+json"
        assert detail in reply.json()["detail"]
    assert api.post("samples", content="[" * 100_000, headers=JSON).status_code == 400
    assert api.post("samples", content=good).status_code == 415
    huge = b" " * (1 << 20)
    assert api.post("samples", content=huge * 33, headers=JSON).status_code == 413
    assert api.post("samples", content=iter([huge] * 33), headers=JSON).status_code == 413
    assert api.read("estimate") == before


def test_time_with_no_offset_is_read_in_the_sensors_timezone(services):
    api = services.start(walk(timezone="Europe/Oslo"))

    def push(time):
        return api.post("samples", json={"time": time, "values": {}}).json()

    assert push("2024-07-01T12:00:00")["time"] == "2024-07-01T10:00:00Z"
    assert "ambiguous" in push("2024-10-27T02:30:00")["detail"]


def test_failed_computation_is_null_and_bad(services):
    api = services.start(walk())
    estimate = api.push({0: {"y": 1e300}}).json()
    assert (estimate["quality"], codes(estimate)) == ("bad", {("computation_failed", None)})
    assert estimate["signals"]["x"]["value"] is None
    assert api.read("state")["P"] == [[None]]
    assert api.read("history")["signals"]["x"]["value"] == [None]


def test_waiting_forms_answer_with_the_next_of_their_kind(services):
    api = services.start(walk())
    assert api.get("estimate", params={"after": 0, "wait": 0.05}).status_code == 204
    sequence = api.push({0: {"y": 1}}).json()["sequence"]
    assert api.get("estimate", params={"after": sequence}).status_code == 204
    assert api.read("estimate", after=sequence - 1, wait=60)["sequence"] == sequence
    with ThreadPoolExecutor() as pool:
        any_change = pool.submit(api.read, "estimate", after=sequence, wait=30)
        next_sample = pool.submit(api.read, "state", after_sample=0, wait=30)
        assert api.get("state", params={"after": sequence, "wait": 0.2}).status_code == 204
        api.lab(0, 3)
        assert any_change.result()["cause"] == "lab"
        api.push({1: {"y": 1}})
        assert (next_sample.result()["cause"], next_sample.result()["sample"]) == ("sample", 1)


def test_stopping_lets_go_of_waiting_clients(services):
    api = services.start(walk())
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(api.get, "state", params={"wait": 50})
        api.get("state", params={"wait": 0.3})
        services.stop()
        assert waiting.result().status_code == 204


def test_silence_turns_quality_bad_until_a_new_sample(services):
    api = services.start(walk(estimator={"stale_after": "300ms"}))
    fresh = api.push({0: {"y": 1}}).json()
    stale = api.read("estimate", after=fresh["sequence"], wait=30)
    assert (stale["cause"], stale["quality"], codes(stale)) == ("status", "bad", {("stale", None)})
    assert api.push({0: {"y": 1}}).json()["quality"] == "bad"
    assert api.lab(0, 1).json()["estimate"]["quality"] == "bad"
    assert api.push({1: {"y": 1}}).json()["quality"] == "good"


def test_concurrent_clients_all_count(services):
    api = services.start(walk(states=[{"name": "x", "initial_std": 1}]))
    api.push({0: {}})
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda i: api.lab(0, i % 20).status_code, range(60)))
    assert sorted(replies) == [200] * 40 + [201] * 20
    assert api.read("state")["x"][0] == pytest.approx(190 / 21)
