"""What is expected of a lab result, the gate, and health."""

import pytest

from kit.dryer import start_dryer
from kit.labs import lab_only, oracle_x, start_at_9, x_of
from kit.sensors import at, walk
from kit.services import codes, lab_body, on_both_stores


@pytest.mark.parametrize(
    ("second", "more", "status", "value", "variance"),
    [
        (1, {}, "applied", 0, 2),
        (5, {}, "applied", 4, 0.8 + 2),  # the result at 3 had a gain of 4/5
        (12, {}, "pending", 4, 0.8 + 9),
        (3, {"id": "S-1"}, "applied", 0, 4),
    ],
)
def test_expectation_is_the_estimate_then_with_the_labs_noise(
    services, second, more, status, value, variance
):
    api = start_at_9(services, lab_only({"gate": 3}))
    api.lab(3, 5.0, id="S-1")
    found = api.read("lab-expectation", measurement="lab", sampled_at=at(second), **more)
    std = (variance + 1) ** 0.5
    assert (found["status"], found["value"], found["std"]) == (status, *map(approx, (value, std)))
    ends = [found[key] for key in ("outlier_low", "low", "high", "outlier_high")]
    assert ends == approx([value + share * std for share in (-3, -1.959964, 1.959964, 3)])
    assert x_of(api.read("estimate")) == oracle_x(9, [(3, 5.0)])


def approx(expected):
    return pytest.approx(expected, rel=1e-4, abs=1e-9)


def test_expectation_is_null_where_there_is_none_and_refuses_what_a_result_would(services):
    api, query = services.start(walk()), {"measurement": "lab", "sampled_at": at(-5)}
    early = api.read("lab-expectation", **query)
    api.push({0: {"y": 1}})
    old = api.read("lab-expectation", **query)
    assert [(r["status"], r["low"]) for r in (early, old)] == [("pending", None), ("too_old", None)]
    for change, status in [
        ({"measurement": "y"}, 422),
        ({"sampled_at": "noon"}, 422),
        ({"sampled_at": "8000-01-01T00:00Z"}, 422),
        ({"id": "S-9"}, 404),
    ]:
        assert api.get("lab-expectation", params=query | change).status_code == status


@pytest.mark.parametrize(("method", "route"), [("PUT", "lab-results/S-1"), ("POST", "lab-results")])
def test_result_stays_set_aside_across_restarts_until_the_gate_is_overruled(
    services, method, route
):
    sensor, body = lab_only({"gate": 4}), lab_body(3, 9.0, id="S-1")  # 4 std are 4 √5 = 8.94
    assert start_at_9(services, sensor).post("lab-results", json=body).status_code == 201
    api = services.start(sensor)
    assert api.read("lab-results/S-1")["status"] == "set_aside"
    assert x_of(estimate := api.read("estimate")) == oracle_x(9, [])
    assert ("set_aside", "lab") in codes(estimate)
    assert api.request(method, route, json=body | {"overrule_gate": True}).is_success
    api = services.start(sensor)
    repeat = api.post("lab-results", json=body).json()
    assert (repeat["status"], x_of(repeat["estimate"])) == ("applied", oracle_x(9, [(3, 9.0)]))
    assert [change["overrule_gate"] for change in repeat["changes"]] == [False, True]
    assert ("set_aside", "lab") not in codes(repeat["estimate"])


def test_health_has_the_alarms_and_their_figures_also_after_a_restart(services):
    sensor = lab_only({"overdue_after": "3s"})
    api = services.start(sensor)
    empty = api.read("health")
    assert (empty["quality"], empty["time"], empty["alarms"]) == ("bad", None, [])
    api.push({second: {} for second in range(10)})
    api.lab(3, 5.0)
    for found in (api.read("health"), services.start(sensor).read("health")):
        assert (found["quality"], found["time"]) == ("uncertain", at(9))
        assert [(a["code"], a["signal"]) for a in found["alarms"]] == [("lab_overdue", "lab")]
        figures = found["measurements"]["lab"]
        assert (figures["count"], figures["armed"], figures["last_used_at"]) == (1, False, at(3))
        assert (figures["mean"], figures["nis"]) == approx((5 / 5**0.5, 5))


@on_both_stores
def test_reset_accepts_a_suspect_input_and_a_rerun_repeats_it(dryer_sensor, services):
    api, samples = start_dryer(services, dryer_sensor, offset_from=100, count=160)
    api.push(dict(samples[:130]))
    before = api.read("health")
    outlet = before["inputs"]["outlet_temperature"]
    assert (outlet["status"], outlet["reading"] - outlet["used"]) == (
        "suspect",
        pytest.approx(8, abs=1),
    )
    assert ("input_suspect", "outlet_temperature") in codes(api.read("estimate"))
    assert len(api.post("health/reset").json()["resets"]) == 1
    api.push(dict(samples[130:]))
    after, estimate = api.read("health"), api.read("estimate")
    outlet = after["inputs"]["outlet_temperature"]
    assert (outlet["status"], outlet["used"]) == ("trusted", outlet["reading"])
    services.sql("delete from checkpoints")
    api = services.start(dryer_sensor)
    assert api.read("estimate")["signals"] == estimate["signals"]
    assert [api.read("health")[key] for key in ("inputs", "resets")] == [
        after["inputs"],
        after["resets"],
    ]


def test_reset_before_the_first_sample_changes_nothing(services):
    assert services.start(walk()).post("health/reset").json()["resets"] == []
