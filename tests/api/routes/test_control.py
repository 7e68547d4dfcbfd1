from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kit.sensors import driven, walk
from kit.services import free_port
from softsense import Client, ServiceError


def test_published_model_applies_to_the_published_state(services):
    states = [{"name": "x", "nominal": 40, "initial_std": 1, "process_std": 1}]
    model = {
        "type": "continuous",
        "A": [[-1]],
        "B": [[2]],
        "C": [[1], [3]],
        "D": [[1], [0]],
        "H": [[5]],
    }
    sensor = driven(
        {"nominal": 7}, states=states, model=model, outputs=[{"name": "z", "nominal": 1}]
    )
    api = services.start(sensor | {"disturbances": "auto", "noise": {"S": [[0.5, 0]]}})
    with Client(api.url, "walk") as client:
        m = client.model()
        estimate = api.push({0: {"u": 8, "y": 3}}).json()["signals"]
        state = client.state()
    assert (m.states, m.model_id, m.sample_time) == (state.names, state.model_id, 1)
    assert m.disturbances == ("disturbance_1", "disturbance_2")
    assert state.w[0] != 0
    assert_allclose(state.x_next, m.A @ state.x + m.B @ state.u + m.G @ state.w + m.d)
    readings = np.r_[m.C @ state.x + m.D @ state.u + m.f, m.H @ state.x + m.h]
    assert_allclose(readings, [estimate[name]["value"] for name in m.measurements + m.outputs])


def test_forecast_holds_the_last_input_and_changes_nothing(services):
    api = services.start(driven({"range": [0, 50]}))
    assert api.post("forecast", json={"steps": 1}).status_code == 503
    before = api.push({0: {"u": 1}}).json()
    api.lab(2, 99)  # pending, so not yet known to the estimate
    with Client(api.url, "walk") as client:
        assert_allclose(client.forecast(3).values["x"], [1, 2, 3])
        ahead = client.forecast(3, {"u": np.array([10, 20])})
    assert_allclose([ahead.values["x"], ahead.stds["x"] ** 2], [[10, 30, 50], [2, 3, 4]])
    for body in ({"steps": 0}, {"steps": 10_001}, {"inputs": {"y": [1]}}, {"inputs": {"u": [51]}}):
        assert api.post("forecast", json={"steps": 2} | body).status_code == 422
    assert api.read("estimate") == before


def test_forecast_that_overflows_is_null_from_there_on(services):
    api = services.start(walk(model=walk()["model"] | {"A": [[1e10]]}))
    api.push({0: {"y": 1}})
    values = api.post("forecast", json={"steps": 40}).json()["signals"]["x"]["value"]
    assert (values[0], values[20:]) == (5e9, [None] * 20)


def test_smoothing_reaches_across_segments(services):
    """A constant's smoothed estimate is the same at every sample: the last one."""
    api = services.start(walk(states=[{"name": "x", "initial_std": 1}], estimator={"window": 900}))
    api.push({k: {"y": k} for k in range(1000)})
    history = api.read("history", view="smoothed", max_points=4)
    assert len(history["time"]) == 4
    assert_allclose(history["signals"]["x"]["value"], 499_500 / 1001)
    assert_allclose(history["signals"]["x"]["std"], 1001**-0.5)


def test_client_gives_each_new_sample_once_and_waits_through_a_restart(services):
    port = free_port()
    process, url = services.process(walk(), port=port)
    api = services.client(url, "walk")
    api.push({0: {}})
    with Client(url, "walk") as client, ThreadPoolExecutor() as pool:
        assert client.model().B.shape == (1, 0)
        with pytest.raises(TimeoutError):
            next(client.states(timeout=0.3))
        states = client.states(timeout=60)
        first = pool.submit(next, states)
        api.get("state", params={"after_sample": 0, "wait": 0.5})
        api.lab(0, 1)
        api.push({1: {}})
        assert first.result().sample == 1
        second = pool.submit(next, states)
        process.kill()
        services.process(walk(), port=port)
        services.client(url, "walk").push({2: {}})
        assert (second.result().sample, second.result().quality) == (2, "uncertain")
    with (
        Client(url, "wlak") as client,
        pytest.raises(ServiceError, match="Did you mean") as refusal,
    ):
        next(client.states(timeout=5))
    assert refusal.value.status == 404
