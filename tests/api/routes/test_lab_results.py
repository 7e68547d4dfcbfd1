import json
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest

from kit.sensors import at, walk
from kit.services import lab_body, on_both_stores

pytestmark = on_both_stores


@pytest.fixture
def api(services):
    measurements = [
        {"name": "y", "std": 1},
        {"name": "lab", "std": 1, "lab": True, "range": [0, 99]},
    ]
    api = services.start(walk(measurements=measurements, estimator={"window": 3}))
    api.push({0: {"y": None}, 1: {"y": 0}, 2: {"y": 0}})
    return api


def belief(api):
    state = api.read("state")
    return state["x"][0], state["P"][0][0]


def test_late_result_is_replayed_and_a_retry_counts_once(api):
    first = api.lab(0, 2)
    retry = api.post("lab-results", json=lab_body(0, 2.0, sampled_at="2024-03-01T02:00:00+02:00"))
    assert (first.status_code, retry.status_code) == (201, 200)
    assert (first.json()["status"], first.json()["replayed_samples"]) == ("applied", 3)
    assert retry.json() == first.json() | {"replayed_samples": 0}
    assert first.json()["estimate"] == api.read("estimate")
    assert api.read(api.url + first.headers["location"])["id"] == first.json()["id"]
    assert belief(api) == pytest.approx((2 / 13, 8 / 13))


def test_same_id_with_other_values_is_a_conflict(api):
    api.lab(0, 2, id="a")
    assert api.lab(0, 3, id="a").status_code == api.lab(0, 2, id="a", std=5).status_code == 409
    assert belief(api) == pytest.approx((2 / 13, 8 / 13))


def test_result_older_than_the_window_is_kept_and_changes_nothing(api):
    before = api.push({3: {"y": 0}}).json()
    reply = api.lab(0, 50).json()
    assert (reply["status"], reply["replayed_samples"], reply["estimate"]) == ("too_old", 0, before)
    assert [result["status"] for result in api.read("lab-results")] == ["too_old"]


def test_applied_result_that_left_the_window_is_final(api):
    api.lab(0, 2, id="a")
    api.push({3: {}})
    assert api.delete("lab-results/a").status_code == 409
    assert api.put("lab-results/a", json=lab_body(3, 2)).status_code == 409
    assert belief(api) == pytest.approx((2 / 13, 21 / 13))


def test_every_change_is_kept_and_a_retry_does_not_undo_a_withdrawal(api):
    without = belief(api)
    api.lab(1, 20, id="a")
    api.put("lab-results/a", json=lab_body(0, 2), headers={"x-forwarded-for": "10.0.0.9"})
    assert belief(api) == pytest.approx((2 / 13, 8 / 13))
    assert api.delete("lab-results/a").json()["replayed_samples"] == 3
    assert api.delete("lab-results/a").status_code == 200
    assert api.lab(0, 2, id="a").json()["status"] == "withdrawn"
    assert belief(api) == without
    assert api.put("lab-results/a", json=lab_body(0, 2)).json()["status"] == "applied"
    changes = api.read("lab-results/a")["changes"]
    assert [(change["action"], change["value"]) for change in changes] == [
        ("added", 20), ("corrected", 2), ("withdrawn", 2), ("corrected", 2)
    ]  # fmt: skip
    assert {change["by"] for change in changes} == {"127.0.0.1"}
    assert abs(datetime.fromisoformat(changes[0]["at"]) - datetime.now(UTC)) < timedelta(minutes=5)


def test_unfit_result_is_refused_and_not_kept(api):
    before = api.read("estimate")
    next_year = (datetime.now(UTC) + timedelta(days=365)).isoformat()
    for changes, detail in [
        ({"sampled_at": next_year}, "five minutes ahead"),
        ({"sampled_at": "2024-03-01 00:00"}, "sampled_at: '2024-03-01 00:00' has no offset"),
        ({"measurement": "y"}, "'y' is not a lab measurement"),
        ({"value": 100}, "outside the range of lab, 0 to 99"),
        ({"value": None}, "value"),
        ({"value": "2"}, "value"),
        ({"value": float("nan")}, "finite"),
        ({"std": 0}, "std"),
        ({"id": ""}, "id"),
        ({"id": ".."}, "id"),
        ({"id": "a\nb"}, "id"),
        ({"id": "\ud800"}, "id"),
        ({"unit": "K"}, "unit: is not a known key"),
    ]:
        body = json.dumps(lab_body(0, 2) | changes)
        reply = api.post("lab-results", content=body, headers={"content-type": "application/json"})
        assert reply.status_code == 422, changes
        assert detail in reply.json()["detail"]
    assert api.put("lab-results/none", json=lab_body(0, 2)).status_code == 404
    assert api.delete("lab-results/none").status_code == 404
    assert (api.read("lab-results"), api.read("estimate")) == ([], before)


@pytest.mark.parametrize("id", ["2026/14 #3?", "'; drop table lab_results; --", "prøve 100%"])
def test_any_printable_id_can_be_used_again(api, id):
    assert api.lab(0, 2, id=id).json()["id"] == id
    assert api.delete(f"lab-results/{quote(id, safe='')}").json()["status"] == "withdrawn"


def test_list_is_newest_first_and_paged(api):
    for second in (1, 4, 0, 3, 2):
        api.lab(second, 1)
    first = api.get("lab-results", params={"limit": 3})
    rest = api.get(api.url + first.links["next"]["url"])
    assert [r["sampled_at"] for r in first.json() + rest.json()] == [at(k) for k in (4, 3, 2, 1, 0)]
    assert rest.links == {}


def test_corrected_result_that_is_sent_again_counts_once(api):
    id = api.lab(0, 20).json()["id"]
    api.put(f"lab-results/{id}", json=lab_body(0, 2))
    again = api.lab(0, 2)
    assert (again.status_code, again.json()["id"]) == (200, id)
    assert belief(api) == pytest.approx((2 / 13, 8 / 13))


def test_result_that_would_break_the_computation_is_refused(api):
    before = api.read("estimate")
    assert "would break down" in api.lab(0, 50, std=1e-30).json()["detail"]
    assert (api.read("estimate"), api.read("lab-results")) == (before, [])
