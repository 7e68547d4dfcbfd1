"""An input with a dead time gives what its column would, had it been logged that much later."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kit.engine import S
from kit.nonlinear import equations, run
from kit.sensors import driven, load
from softsense.common.errors import InputError
from softsense.sensor.engine import SoftSensor
from softsense.sensor.views import forecast_signals

RNG = np.random.default_rng(0)
U, Y = np.repeat(RNG.uniform(1, 2, 20), 4), RNG.normal(size=80)
REGRESSION = {
    "states": [],
    "model": {"type": "regression", "terms": [{"from": "u", "to": "y", "initial_std": 1}]},
    "disturbances": [{"name": "bias", "acts_on": "y", "initial_std": 1}],
}
MODELS = {
    "linear": lambda keys: driven(keys),
    "previous": lambda keys: driven(keys | {"hold": "previous"}),
    "predictive": lambda keys: driven(keys, estimator={"form": "predictive"}),
    "regression": lambda keys: driven(keys) | REGRESSION,
    "equations": lambda keys: equations(
        {"x": "sqrt(u) - x"}, {"y": "x + u"}, inputs=[{"name": "u"} | keys]
    ),
    "formula": lambda keys: equations(
        {"x": "v - x"}, {"y": "x"}, inputs=[{"name": "u"} | keys, {"name": "v", "formula": "u^2"}]
    ),
}


def later(series, samples):
    return np.interp(np.arange(len(series)) - samples, np.arange(len(series)), series)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("delay", [1, 3, 2.25])
def test_it_is_the_shifted_column_in_any_model(tmp_path, model, delay):
    config = load(tmp_path, MODELS[model]({"dead_time": delay}))
    found = run(config, np.c_[U, Y])[1]
    right = run(load(tmp_path, MODELS[model]({})), np.c_[later(U, delay), Y])[1]
    assert_allclose([found.values, found.stds], [right.values, right.stds], atol=1e-12)
    sensor = SoftSensor(config)
    for k in range(80):
        sensor, row = sensor.with_samples(np.array([k * S]), np.c_[U, Y][k : k + 1])
        assert_array_equal(row.values[0], found.values[k])


def test_step_arrives_late_as_in_the_closed_form_and_the_guessed_start_is_uncertain(tmp_path):
    inputs = [{"name": "u", "dead_time": "3s"}]
    config = load(tmp_path, equations({"x": "(sqrt(u) - x) / 5"}, {"lab": "x"}, inputs=inputs))
    rows = run(config, np.c_[[1] * 5 + [4] * 15])[1]
    assert_allclose(rows.values[:, 0], 2 - np.exp(-np.maximum(np.arange(20) - 8, 0) / 5))
    assert rows.quality.tolist() == [1] * 3 + [0] * 17


def test_calculated_input_has_a_dead_time_of_its_own(tmp_path):
    inputs = [{"name": "u", "dead_time": 1}, {"name": "v", "formula": "2 * u", "dead_time": 2}]
    config = load(tmp_path, equations({"x": "0"}, {"lab": "v"}, inputs=inputs))
    rows = run(config, np.c_[U])[1]
    assert_allclose(rows.values[:, 1], 2 * later(U, 3))
    assert rows.quality[:4].tolist() == [1, 1, 1, 0]


def test_bad_reading_lowers_quality_when_it_would_act_and_is_never_blended_in(tmp_path):
    config = load(tmp_path, driven({"dead_time": 2.25, "range": [-5000, 10]}))
    u = np.where(np.arange(20) == 10, -9999, 0.0)
    rows = run(config, np.c_[u, 0 * u])[1]
    assert (np.flatnonzero(rows.quality[3:]) + 3).tolist() == [12]
    assert not rows.values.any()


@pytest.mark.parametrize("model", ["linear", "previous", "formula"])
@pytest.mark.parametrize("plan", [[], [5, 6, 7]])
def test_forecast_is_what_then_happens(tmp_path, model, plan):
    config = load(tmp_path, MODELS[model]({"dead_time": 3}))
    past, coming = [1, 1, 1, 1, 2, 3, 4], (plan + (plan or [4])[-1:] * 9)[:9]
    found = forecast_signals(run(config, np.c_[past, [np.nan] * 7])[0], 8, {"u": plan})[0]
    whole = past + coming[:8] if model == "previous" else past[:-1] + coming
    assert_allclose(found, run(config, np.c_[whole, [np.nan] * 15])[1].values[7:])


def test_restart_keeps_the_readings_that_are_on_their_way(services):
    sensor = driven({"dead_time": 100}, estimator={"window": 100})
    api = services.start(sensor)
    for first in (0, 600):
        api.push({k: {"u": k} for k in range(first, first + 600)}).raise_for_status()
    api = services.start(sensor)
    api.push({1200: {"u": 0}})
    assert api.read("state")["x"] == [sum(range(1100))]
    assert api.read("model")["dead_times"] == [100]


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"dead_time": "2h"}, "limit is 5,000"), ({"dead_time": 200}, "longer than estimator.window")],
)
def test_too_long_a_dead_time_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, driven(keys, estimator={"window": 100}))
