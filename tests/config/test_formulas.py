"""Calculated inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kit.engine import S, fed, reasons
from kit.recordings import invoke, read_table
from kit.sensors import driven, load, write
from softsense.common.errors import InputError
from softsense.sensor.engine import SoftSensor
from softsense.sensor.views import forecast_signals

OPERANDS = [{"name": "a", "nominal": 1}, {"name": "b", "nominal": 1, "range": [-9, 9]}]
BIAS = [{"name": "bias", "acts_on": "y", "initial_std": 1, "process_std": 0.1}]
MODELS = {
    "discrete": {"model": {"type": "discrete", "A": [[0.9]], "B": [[1, 0, 0]], "C": [[1], [1]]}},
    "equations": {
        "model": {
            "type": "equations",
            "next": {"x": "tanh(x) + u"},
            "measure": {"y": "x", "lab": "x"},
        }
    },
    "regression": {
        "states": None,
        "disturbances": BIAS,
        "model": {"type": "regression", "terms": [{"from": "u", "to": "y", "initial_std": 1}]},
    },
    "transfer_functions": {
        "states": None,
        "disturbances": BIAS,
        "model": {
            "type": "transfer_functions",
            "paths": [{"from": "u", "to": "y", "gain": 2, "time_constants": 3}],
        },
    },
}


def calculated(formula, kind="discrete", **keys):
    return driven(inputs=[{"name": "u", "formula": formula} | keys, *OPERANDS], **MODELS[kind])


@pytest.mark.parametrize("kind", MODELS)
def test_calculated_input_acts_as_the_same_numbers_would_if_they_were_read(tmp_path, kind):
    a, b, y = 2 + np.random.default_rng(0).random((3, 30))
    read = load(tmp_path, driven(inputs=[{"name": "u"}, *OPERANDS], **MODELS[kind]))
    config, times = load(tmp_path, calculated("log(a) / b", kind)), np.arange(30) * S
    expected, expected_rows = SoftSensor(read).with_samples(times, np.c_[np.log(a) / b, a, b, y])
    found, rows = SoftSensor(config).with_samples(times, np.c_[a, b, y])
    assert_allclose(rows.values, expected_rows.values, rtol=1e-12)
    plan = {"a": [5.0], "b": [2.0]}
    assert_allclose(
        forecast_signals(found, 4, plan),
        forecast_signals(expected, 4, plan | {"u": [np.log(5) / 2]}),
    )


@pytest.mark.parametrize(("a", "b"), [(np.nan, 1), (1, 0), (1, 99)])
def test_it_is_missing_when_an_operand_is_or_its_result_is_not_finite(tmp_path, a, b):
    config = load(tmp_path, calculated("max(0, a / b)"))
    sensor = fed(SoftSensor(config), {0: [6, 2, 0], 1: [a, b, 0]})
    assert (sensor.estimate().u[0], ("input_held", "u") in reasons(sensor)) == (3, True)


def test_it_may_use_a_later_one_and_is_simulated_from_its_operands(tmp_path):
    sensor = calculated("2 * b")
    sensor["inputs"][2] = {"name": "b", "formula": "a + pi"}
    assert_array_equal(
        fed(SoftSensor(load(tmp_path, sensor)), {0: [1, 0]}).estimate().u,
        [2 + 2 * np.pi, 1, 1 + np.pi],
    )
    out = tmp_path / "out.csv"
    assert invoke("simulate", write(tmp_path, sensor), "--export", out, "--seed", 1).exit_code == 0
    assert read_table(out).dtype.names == ("time", "a", "y", "lab")
    assert read_table(out)["y"].mean() == pytest.approx(10 * (2 + 2 * np.pi), rel=0.05)


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("a / bb", {}, r"inputs\[1\].formula uses 'bb', which is no numeric input. Did you mean b"),
        ("u + 1", {}, "is in a cycle: u uses u"),
        ("__import__('os')", {}, "which is no function"),
        ("a", {"column": "A"}, "column cannot go with formula"),
    ],
)
def test_unfit_formula_is_named(tmp_path, formula, keys, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, calculated(formula, **keys))


def test_changed_formula_reruns_the_stored_operands(services):
    samples = {second: {"a": 6, "b": 2} for second in range(3)}
    api = services.start(calculated("a / b"))
    assert api.push(samples).is_success
    assert "u is calculated" in api.push({3: {"u": 1}}).json()["detail"]
    assert api.read("history", readings=True)["readings"]["u"] == [3, 3, 3]
    assert api.read("state")["x"] == pytest.approx([3 * 1.9])
    assert services.start(calculated("a * b")).read("state")["x"] == pytest.approx([12 * 1.9])
