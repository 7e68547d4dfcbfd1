# ruff: noqa: E501 (a case a line)
import math
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from kit.nonlinear import equations, run
from kit.sensors import driven, load, walk
from softsense.common.errors import InputError
from softsense.offline.diagnosis import diagnose, warnings_of
from softsense.sensor.lab import LabResult

NAN, X = np.nan, 0.7


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2 + 2**-1 * 3 - 2^3^2 / 8 / 2", -(X**2) + 1.5 - 32),
        ("exp(x) + log(x) + log10(1e2) + sqrt(x) + pow(x, .5)", math.exp(X) + math.log(X) + 2 + 2 * X**0.5),
        ("sin(pi * x) + cos(x) + tan(x) + tanh(x) + atan2(x, -1)", math.sin(math.pi * X) + math.cos(X) + math.tan(X) + math.tanh(X) + math.atan2(X, -1)),
        ("abs(-x) + min(x, 3, -2) + max(x, 0)", 2 * X - 2),
        ("if(x > 1, log(-x), 5) + (1 if 0 < x < 0.5 else 2)", 7),
        ("where(x >= 0.7 and not x == 1 or u != 1, 3, 4)", 3),
        ("sqrt(max(x - 1, 0)) + (x - 0.7)^0.5", 0),
        ("mod(x - 10, 3) + mod(x, -0.5) + mod(6, 3) + floor(-x) + floor(3 * x)", (X - 10) % 3 + X % -0.5 + 1),
        ("clip(x, 0, 1) + clip(x, 2, 3) + clip(x, -1, u / 2)", X + 2.5),
        ("interp(x, [-1, 0.5, 1], [9, 2, 4 * u]) + interp(x, [1, 2], [5, 6]) + interp(x, [0, 0.1,], [0, 7])", 2.8 + 5 + 7),
        ("lambda * later", 4 * X),
        (" + ".join(["x"] * 2000), 2000 * X),
    ],
    ids=lambda value: str(value)[:20],
)  # fmt: skip
def test_arithmetic_is_read_as_in_mathematics_and_has_a_derivative(tmp_path, text, value):
    define = {"later": "2 * sooner", "sooner": "x", "lambda": 2}
    config = load(tmp_path, equations({"x": "0"}, {"y": text}, initial=X, define=define))
    assert run(config, [[1, NAN]])[1].values[0, 1] == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "min(sqrt(u), 50)",
        "max(0, log(u))",
        "if(log(u) < 3, 7, 50)",
        "not log(u)",
        "clip(log(u), 0, 1)",
        "interp(log(u), [0, 1], [0, 1])",
        "1 < 2 and log(u)^2 >= 0",
    ],
)
def test_comparison_does_not_hide_a_failure(tmp_path, text):
    config = load(
        tmp_path, equations({"x": "0"}, {"y": f"x + ({text})"}, health={"disable": ["outlier"]})
    )
    assert run(config, [[1, 1], [-1, 1]])[1].quality.tolist() == [0, 2]


def test_table_is_integrated_across_its_corners_in_the_compiled_loop(tmp_path):
    xs, ys = [0, 0.5, 1, 2], [0, 0.12, 0.2, 0.25]
    config = load(tmp_path, equations({"x": f"u - interp(x, {xs}, {ys})"}, {"y": "x"}, initial=0.2))
    right = solve_ivp(
        lambda _, x: 0.3 - np.interp(x, xs, ys),
        (0, 29),
        [0.2],
        t_eval=range(30),
        rtol=1e-11,
        atol=1e-12,
    )
    assert right.y.max() > 2
    assert_allclose(run(config, [[0.3, NAN]] * 30)[1].values[:, 0], right.y[0], atol=1e-6)
    assert config.dynamics.recorded is not None


def test_guard_before_and_or_at_zero_spares_what_follows(tmp_path):
    order = [{"name": "n", "value": 1.5, "estimate": {"initial_std": 0.1}}]
    sensor = equations(
        {"x": "1 - x^n"}, {"y": "x + (u > 0 and log(u) < 3)"}, initial=0, parameters=order
    )
    assert not run(load(tmp_path, sensor), [[-1, 0], [-1, 1]])[1].quality.any()


def with_rate(text, **changes):
    return equations({"x": text}, {"y": "x"}, **changes)


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        (with_rate("-xx"), "model.derivatives.x uses 'xx', which is no input, state, parameter or defined term. Did you mean x?"),
        (with_rate("y"), "uses 'y'"),
        (with_rate("a", define={"a": "b + 1", "b": "a"}), "is in a cycle: "),
        (with_rate("x", define={"x": "1"}), "model.define.x must be an identifier that no"),
        (with_rate("x", states=[{"name": n, "initial_std": 1} for n in ("x", "v")]), "has no equation for v"),
        (with_rate("2 x"), "has 'x' at character 3, where an operator"),
        (with_rate("(x"), "ends where an operator or )"),
        (with_rate("x.real"), "has '.' at character 2"),
        (with_rate("__import__('os')"), "which is no function"),
        (with_rate("exp(x, 1)"), "gives exp 2 arguments"),
        (with_rate("interp(x, [0, 1], [1])"), "gives interp lists of 2 and 1 values"),
        (with_rate("interp(x, [0, 2, 1], [1, 2, 3])"), "not of rising numbers"),
        (with_rate("interp(x, 0, 1)"), "where a list such as [0, 1, 2] belongs"),
        (with_rate("clip(x, 2, 1)"), "gives clip a low end above"),
        (with_rate("1e999"), "too large"),
        (with_rate("(" * 100 + "x" + ")" * 100), "nested more than 40"),
        (with_rate("-" * 5000 + "x"), "nested more than 40"),
        (with_rate("x+" * 6000 + "x"), "longer than 10,000"),
        (with_rate("x", estimator={"type": "kalman"}), "needs a linear model. Use extended"),
        (with_rate("x", estimator={"horizon": 3}), "is for type: moving_horizon"),
        (with_rate("x", estimator={"type": "moving_horizon", "horizon": 2.5}), "whole number"),
        (with_rate("x", parameters=[{"name": "k", "value": 1, "bounds": [0, 2]}]), "add estimate"),
        (with_rate("x", states=[{"name": "x", "initial_std": 1, "bounds": [1, 2]}]), "leave out the first guess"),
        (with_rate("x", model={"type": "python", "factory": "absent.module:f"}), "ModuleNotFoundError"),
        (with_rate("x", model={"type": "python", "factory": "builtins:len"}), "must return a dict"),
        (walk(states=[{"name": "x", "initial_std": 1, "bounds": [0, 1]}]), "cannot keep the bounds of x"),
        (walk(parameters=[{"name": "k", "value": 1}]), "are for equations"),
    ],
    ids=lambda value: str(value)[:25],
)  # fmt: skip
def test_fault_is_an_error_with_its_line(tmp_path, sensor, message):
    with pytest.raises(InputError, match=rf"\.yaml:\d+: .*{re.escape(message)}"):
        load(tmp_path, sensor)


def test_python_model_beside_the_sensor_file_takes_vectors(tmp_path):
    states = [{"name": "c", "count": 3, "initial": 1, "initial_std": 1}]
    sensor = with_rate("", states=states, model={"type": "python", "factory": "chain:f"})
    source = "import math\ndef f(s):\n    return {'next': {'c': 2 * s['c'] + s['u']}, 'measure': {'y': %s}}"
    (tmp_path / "chain.py").write_text(source % "s['c'][2]")
    config = load(tmp_path, sensor)
    assert [state.name for state in config.states] == ["c_1", "c_2", "c_3"]
    assert_allclose(run(config, [[5, NAN]] * 2)[1].values[1], 7)
    for wrong, message in (
        ("s['c']", "3 values"),
        ("math.exp(s['u'])", "NaN|failed"),
        ("s['k']", "line 3"),
    ):
        (tmp_path / "chain.py").write_text(source % wrong)
        with pytest.raises(InputError, match=message):
            load(tmp_path, sensor)


BIAS = {"name": "s", "initial_std": 1, "process_std": 0.1}


@pytest.mark.parametrize(
    "changes",
    [
        {"disturbances": "auto"},
        {"disturbances": [BIAS | {"acts_on": "u", "kind": "ramp"}]},
        {
            "disturbances": [
                BIAS | {"acts_on": "x", "nominal": 3},
                BIAS | {"name": "t", "acts_on": "y"},
            ]
        },
        {"states": [{"name": "x", "initial_std": 1}], "noise": {"W": [[2]]}},
        {"noise": {"S": [[0.5, 0]]}, "estimator": {"start": "steady_state", "form": "predictive"}},
    ],
    ids=lambda changes: str(changes)[:40],
)
def test_linear_plant_written_as_equations_is_the_same_sensor(tmp_path, changes):
    matrices = {"type": "continuous", "A": [[-0.5]], "B": [[2]], "C": [[1], [3]], "D": [[1], [0]]}
    written = {
        "type": "equations",
        "derivatives": {"x": "2*u - x/2"},
        "measure": {"y": "x + u", "lab": "3*x"},
    }
    rows, results = (
        np.random.default_rng(0).normal(size=(20, 2)),
        [LabResult("a", "lab", 4, 7 * 10**6)],
    )
    kalman, extended = (
        run(load(tmp_path, driven(model=m) | changes), rows, results)[1]
        for m in (matrices, written)
    )
    assert_allclose([extended.values, extended.stds], [kalman.values, kalman.stds], atol=1e-6)


def test_static_formula_learns_its_coefficients_from_the_lab(tmp_path):
    unknown = [{"name": name, "value": 0, "estimate": {"initial_std": 100}} for name in ("a", "b")]
    config = load(tmp_path, equations({}, {"lab": "a * u + b"}, parameters=unknown))
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(2, 30))
    _, rows = run(
        config, u[:, None], [LabResult(str(k), "lab", y[k], k * 10**6) for k in range(30)]
    )
    assert_allclose(rows.values[-1, :2], np.polyfit(u, y, 1), atol=1e-6)
    assert not diagnose(config).seen.detectable
    assert re.search(
        "one estimated parameter fewer.*more drifting unknowns", warnings_of(config)[0]
    )


def test_model_that_fails_at_its_nominal_point_loads_with_a_warning(tmp_path):
    config = load(tmp_path, with_rate("log(u) - x", inputs=[{"name": "u"}]))
    assert "model.derivatives.x" in warnings_of(config)[0]
    assert not run(config, [[2, 1]])[1].quality.any()


@pytest.mark.parametrize(("start", "x"), [("measurements", 3), ("steady_state", 2)])
def test_start_solves_the_nonlinear_equations(tmp_path, start, x):
    config = load(tmp_path, equations({"x": "u - x^2"}, {"y": "x^3"}, estimator={"start": start}))
    assert run(config, [[4, 27 if x == 3 else NAN]])[1].values[0, 0] == pytest.approx(x, abs=1e-4)
