"""A fitted sensor in the service."""

import numpy as np
import pytest

from kit.dcs import Dcs, tag
from kit.fitted import blender, with_lab_keys
from kit.sensors import at
from kit.services import eventually, on_both_stores


def fed(api, columns, truth, first, stop):
    for start in range(first, stop, 50):
        rows = range(start, start + 50)
        assert api.push(
            {k: {name: c[k].item() for name, c in columns.items()} for k in rows}
        ).is_success
        for k in (start + 35, start + 5, start + 20):
            assert api.lab(k, truth[k]).status_code == 201


def test_every_route_works_and_the_model_has_the_present_gains(blender_sensor, services):
    api, (columns, truth) = services.start(blender_sensor), blender(1, 200)
    assert api.read("model")["D"][0][0] < 0  # before any sample
    fed(api, columns, truth, 0, 200)
    estimate, state, model = (api.read(route) for route in ("estimate", "state", "model"))
    assert estimate["signals"].keys() == {"lab", "lab_bias"}
    assert (estimate["quality"], estimate["signals"]["lab"]["value"]) == (
        "good",
        pytest.approx(truth[-1], rel=0.03),
    )
    y = np.array(model["C"]) @ state["x"] + np.array(model["D"]) @ state["u"] + model["f"]
    assert y == pytest.approx([estimate["signals"]["lab"]["value"]])
    assert np.sqrt(state["P"][0]) == pytest.approx([estimate["signals"]["lab"]["std"]])

    oil, water, heat = (columns[name][-1] for name in ("oil", "water", "heat"))
    steady = 3 * np.exp(4 * (oil / water - 0.5) - 0.2 * heat + 0.25)
    gains, delays = (
        dict(zip(model["inputs"], model[key][0], strict=True)) for key in ("D", "delays")
    )
    expected = {"heat": -0.2 * steady, "ratio": 4 * steady, "oil": 0, "water": 0, "product": 0}
    assert gains == pytest.approx(expected, rel=0.1)
    assert (delays["heat"], delays["ratio"]) == pytest.approx((4, 5), abs=1.5)
    ahead = api.post("forecast", json={"steps": 50, "inputs": {"oil": [oil + 1]}}).json()
    assert ahead["signals"]["lab"]["value"][-1] == pytest.approx(
        steady * np.exp(4 / water), rel=0.04
    )
    for view in ("published", "revised", "smoothed"):
        values = api.read("history", view=view)["signals"]["lab"]["value"]
        assert values[100:] == pytest.approx(truth[100:], rel=0.06)
    expectation = api.read("lab-expectation", measurement="lab", sampled_at=at(190))
    assert expectation["low"] < truth[190] < expectation["high"]
    assert api.read("health")["measurements"]["lab"]["count"] == 12
    assert "not stable" not in api.get("check").text
    assert 'signal="lab"' in api.get(f"{api.url}/metrics").text


@on_both_stores
def test_restart_gives_the_same_bits_and_an_edit_keeps_what_trimmed_history_taught(
    blender_sensor, services
):
    sensor = blender_sensor | {"estimator": {"window": "60s"}, "retention": "1s"}
    api, (columns, truth) = services.start(sensor), blender(1, 1200)
    fed(api, columns, 1.5 * truth, 0, 1100)
    assert api.push(
        {k: {name: c[k].item() for name, c in columns.items()} for k in range(1100, 1200)}
    ).is_success
    eventually(lambda: services.stored_samples() < 200)
    before = api.read("estimate")["signals"]
    assert services.start(sensor).read("estimate")["signals"] == before
    edited = services.start(with_lab_keys(sensor, time_std="3s")).read("estimate")["signals"]
    assert edited["lab"]["value"] == pytest.approx(1.5 * truth[-1], rel=0.03)
    assert edited["lab"]["std"] == pytest.approx(before["lab"]["std"], rel=0.3)


def test_grade_is_read_as_text_over_opc_ua_and_a_calculated_input_is_not_polled(
    blender_sensor, services
):
    values = {"oil": 20.0, "water": 40.0, "heat": 0.0}
    with Dcs() as dcs:
        nodes = {name: ("Double", value) for name, value in (values | {"out": 0.0}).items()}
        dcs.start(nodes | {"product": ("String", " hd-5")})
        inputs = [
            s if "formula" in s else s | {"tag": tag(s["name"])} for s in blender_sensor["inputs"]
        ]
        polled = {"inputs": inputs, "opcua": {"endpoint": dcs.endpoint}}
        services.start(with_lab_keys(blender_sensor, write=tag("out")) | polled)
        first = eventually(lambda: dcs.get("out"))
        dcs.set("product", "LD 7", kind="String")
        eventually(lambda: dcs.get("out") > 1.1 * first)
        assert dcs.get("out") / first == pytest.approx(np.exp(0.25), rel=0.05)
