# ruff: noqa: E501 (a case a line)
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from kit.sensors import ROOT, driven, load, read_yaml, walk
from softsense.common.errors import InputError
from softsense.offline.diagnosis import warnings_of
from softsense.sensor.engine import SoftSensor
from softsense.sensor.lab import LabResult
from softsense.sensor.views import revised_history

NAN, S = np.nan, 1_000_000
ONLINE = [{"name": "y", "std": 1}]


def run(config, rows, results=()):
    """The published values by signal name, the rows, and the sensor."""
    times = np.arange(len(rows)) * config.sample_time
    sensor, found = SoftSensor(config, results).with_samples(times, np.array(rows, dtype=float))
    return dict(zip((s.name for s in config.estimated), found.values.T, strict=True)), found, sensor


def paths(*entries, **changes):
    return {
        "name": "steps",
        "sample_time": 1,
        "inputs": [{"name": "u", "nominal": 5}, {"name": "v"}],
        "measurements": [{"name": "y", "std": 1, "nominal": 100}],
        "model": {
            "type": "transfer_functions",
            "paths": [{"from": "u", "to": "y"} | e for e in entries],
        },
    } | changes


def lag(A=0.5, **changes):
    return (
        driven(measurements=ONLINE, model={"type": "discrete", "A": [[A]], "B": [[1]], "C": [[1]]})
        | changes
    )


def test_fractional_dead_time_is_exact(tmp_path):
    config = load(tmp_path, paths({"gain": 2, "time_constants": [10], "dead_time": 2.5}))
    values, _, _ = run(config, [[6, 0, NAN]] * 6)
    assert_allclose(values["y"] - 100, [0, 0, 0, 0.097541, 0.278584, 0.442398], atol=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_sum_of_paths_is_what_scipy_simulates_on_a_finer_grid(tmp_path, seed):
    rng = np.random.default_rng(seed)
    u, entries, expected = rng.normal(size=(30, 2)), [], np.zeros(30)
    for _ in range(3):
        lags = rng.choice([0.5, 4, 4, 20], size=rng.integers(3)).tolist()
        integrating, source, tenths = (
            bool(rng.integers(2)),
            rng.integers(2),
            rng.choice([0, 3, 10, 27]),
        )
        leads = rng.normal(size=rng.integers(len(lags) + integrating + 1)).tolist()
        entries.append(
            {"from": "uv"[source], "gain": 1.5, "time_constants": lags, "lead": leads}
            | {"dead_time": tenths / 10, "integrating": integrating}
        )
        top, bottom = np.poly1d([1.5]), np.poly1d([1, 0] if integrating else [1])
        for time in leads:
            top *= np.poly1d([time, 1])
        for time in lags:
            bottom *= np.poly1d([time, 1])
        fine = np.r_[np.zeros(tenths), np.repeat(u[:, source], 10)][:300]
        expected += signal.lsim(
            (top.coeffs, bottom.coeffs), fine, np.arange(300) / 10, interp=False
        )[1][::10]
    sensor = paths(*entries, sample_time="1min")
    sensor["model"]["time_unit"] = "min"
    values, _, _ = run(load(tmp_path, sensor), np.c_[u + np.array([5, 0]), [NAN] * 30])
    assert_allclose(values["y"] - 100, expected, atol=1e-9)


def test_integrating_paths_share_a_level_which_the_first_reading_sets(tmp_path):
    entries = [{"from": name, "gain": 1, "integrating": True} for name in "uv"]
    config = load(tmp_path, paths(*entries, disturbances="auto"))
    assert [state.name for state in config.states] == ["y_integral", "disturbance_1"]
    assert run(config, [[5, 0, 130]])[0]["y"] == pytest.approx(130, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "column"),
    [
        ({"acts_on": "u"}, [3 * (1 - np.exp(-1)), 2]),
        ({"acts_on": "x"}, [1 - np.exp(-1), 0]),
        ({"acts_on": "y"}, [0, 1]),
        ({"Bs": [2], "Cs": [4]}, [2 * (1 - np.exp(-1)), 4]),
    ],
)
def test_disturbance_enters_where_it_is_said_to(tmp_path, keys, column):
    model = {"type": "continuous", "A": [[-1]], "B": [[3]], "C": [[1]], "D": [[2]]}
    disturbance = {"name": "s", "initial": 7, "initial_std": 2, "process_std": 3} | keys
    config = load(tmp_path, lag(model=model, disturbances=[disturbance]))
    assert_allclose([config.model.A[0, 1], config.model.C[0, 1]], column)
    assert (config.initial.x[1], config.initial.P[1, 1], config.model.Q[1, 1]) == (7, 4, 9)


@pytest.mark.parametrize(("kind", "lags"), [("constant", True), ("ramp", False)])
def test_only_a_ramp_follows_a_ramp_with_no_lag(tmp_path, kind, lags):
    drift = {"name": "s", "acts_on": "y", "kind": kind, "initial_std": 1, "process_std": 0.05}
    config = load(tmp_path, lag(states=[{"name": "x", "initial_std": 1}], disturbances=[drift]))
    values, _, _ = run(config, [[0, 0.1 * k] for k in range(500)])
    assert (abs(values["s"][-1] - 49.9) > 1e-6) == lags
    assert lags or values["s_rate"][-1] == pytest.approx(0.1)


def test_lasting_lab_offset_reaches_the_reactors_concentration_in_full_in_any_units(tmp_path):
    paths_found = []
    for c, T in ((1, 1), (1e6, 1e-3), (1e-6, 1e4)):
        unit = np.array([c, T])
        sensor = read_yaml(ROOT / "plant_configs" / "reactor.yaml") | {"disturbances": "auto"}
        del sensor["opcua"], sensor["outputs"], sensor["model"]["H"], sensor["states"][2:]
        for entry, factor in zip(
            sensor["states"] + sensor["measurements"], (c, T, T, c), strict=True
        ):
            entry.pop("range", None)
            entry |= {k: entry[k] * factor for k in entry if "std" in k and "write" not in k}
            entry["nominal"] *= factor
        A, B = (np.array(sensor["model"][letter])[:2, :2] * unit[:, None] for letter in "AB")
        sensor["model"] |= {"A": A / unit, "B": B, "C": [[0, 1], [1, 0]]}
        results = [
            LabResult(str(k), "lab_concentration", 0.3 * c, k * S) for k in range(0, 6000, 30)
        ]
        values, _, _ = run(load(tmp_path, sensor), [[15, 393.952 * T]] * 6000, results)
        paths_found.append(values["concentration"] / c)
        assert paths_found[-1][-1] == pytest.approx(0.3, abs=1e-6)
    assert_allclose(paths_found[1:], [paths_found[0]] * 2, rtol=1e-7)


@pytest.mark.parametrize(
    ("estimator", "pole"),
    [
        ({"type": "observer", "poles": [-2]}, np.exp(-2)),
        ({"type": "observer", "speed": 3}, 0.125),
        ({"type": "observer", "response_time": "4s"}, np.exp(-0.25)),
        ({"type": "open_loop"}, 0.5),
        ({"gain": "stationary"}, 0.5 / (1 + (0.25 + (0.0625 + 4) ** 0.5) / 2)),
    ],
)
def test_error_of_a_fixed_gain_decays_by_its_pole(tmp_path, estimator, pole):
    values, _, _ = run(load(tmp_path, lag(estimator=estimator)), [[4, 8]] * 3)
    errors = values["x"] - 8
    assert_allclose(errors[1:] / errors[:-1], pole)


def test_poles_are_in_the_models_time_unit(tmp_path):
    model = {"type": "discrete", "time_unit": "min", "A": [[1, 0.05], [0, 0.95]], "C": [[1, 0]]}
    states = [{"name": name, "initial_std": 1} for name in "ab"]
    estimator = {"type": "observer", "poles": ["-2+2j", "-2 - 2i"]}
    sensor = walk(
        sample_time=3, states=states, measurements=ONLINE, model=model, estimator=estimator
    )
    values, _, _ = run(load(tmp_path, sensor), [[1]])
    assert_allclose([values["a"], values["b"]], [[0.13818], [0.22376]], atol=1e-5)


def test_open_loop_needs_no_measurements(tmp_path):
    model = {"type": "discrete", "A": [[0.5]], "B": [[1]]}
    values, _, sensor = run(
        load(tmp_path, lag(measurements=[], model=model, estimator={"type": "open_loop"})),
        [[1]] * 3,
    )
    assert_allclose(values["x"], [0, 1, 1.5])
    with pytest.raises(InputError, match="view=revised"):
        revised_history(sensor, 0, S, 10, smoothed=True)


def test_stationary_filter_is_uncertain_until_its_first_guess_has_faded(tmp_path):
    states = [{"name": "x", "initial_std": 100, "process_std": 1}]
    _, rows, sensor = run(
        load(tmp_path, lag(1, states=states, estimator={"gain": "stationary"})), [[0, 0]] * 8
    )
    settled = (1 + 5**0.5) / 2
    left = 100**2 * (1 / (1 + settled)) ** (2 * np.arange(8))
    assert rows.quality.tolist() == (left > settled).tolist()
    assert_allclose(rows.stds[:, 0] ** 2, settled - 1)
    assert revised_history(sensor, 0, 9 * S, 10, smoothed=True).stds[3, 0] ** 2 == pytest.approx(
        5**-0.5, 1e-3
    )


@pytest.mark.parametrize(
    ("start", "y", "x", "variance"), [("measurements", 50, 50, 1), ("steady_state", NAN, 6, 1e-4)]
)
def test_start_is_taken_from_the_first_sample(tmp_path, start, y, x, variance):
    sensor = lag(states=[{"name": "x", "initial_std": 0.01}], estimator={"start": start})
    _, rows, _ = run(load(tmp_path, sensor), [[3, y]])
    assert (rows.values[0, 0], rows.stds[0, 0] ** 2) == pytest.approx((x, variance), rel=1e-3)


def test_move_just_after_a_sample_acts_before_the_next_and_is_not_known_sooner(tmp_path):
    config = load(tmp_path, driven({"hold": "previous"}, estimator={"form": "predictive"}))
    _, rows, sensor = run(config, [[1, NAN], [10, NAN], [100, NAN]])
    assert_allclose(rows.values[:, 0], [1, 20, 210])
    assert_allclose(
        revised_history(sensor, 0, 9 * S, 10, smoothed=False).values[:, 0], [0, 10, 110]
    )


BIAS = {"name": "s", "acts_on": "y", "initial_std": 1, "process_std": 1}


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        (walk(estimator={"gain": "stationary"}), "lab results of lab. Use the time-varying Kalman"),
        (walk(estimator={"type": "observer", "speed": 2}), "lab results of lab"),
        (walk(estimator={"type": "open_loop"}), "lab results of lab"),
        (walk(estimator={"poles": [-1]}), "estimator.poles is for observers"),
        (walk(estimator={"type": "neural"}), "not supported"),
        (lag(estimator={"gain": "stationary", "numerics": "square_root"}), "is for the time-varying"),
        (lag(estimator={"type": "observer"}), "exactly one of poles"),
        (lag(estimator={"type": "observer", "poles": [-1, -2]}), "has 2 entries, but 1 modes"),
        (lag(estimator={"type": "observer", "poles": [0.5]}), "negative real part"),
        (lag(estimator={"type": "observer", "poles": ["fast"]}), "must be a number"),
        (lag(1, estimator={"type": "observer", "speed": 2}), "Use response_time or poles"),
        (lag(1, disturbances=[BIAS], estimator={"gain": "stationary"}), "one disturbance fewer: remove s"),
        (lag(1, states=[{"name": "x", "initial_std": 1}], estimator={"gain": "stationary"}), "process_std"),
        (paths(*({"gain": 1, "time_constants": T} for T in (500, 501, 502, 503)), estimator={"type": "observer", "response_time": 20}), "use the time-varying"),
        (lag(disturbances="yes"), "a list, or the word auto"),
        (lag(disturbances=[BIAS | {"acts_on": "yy"}]), "Did you mean y?"),
        (lag(disturbances=[BIAS | {"Cs": [1]}]), "cannot go with the columns"),
        (lag(disturbances=[BIAS | {"rate_process_std": 1}]), "is for ramps"),
        (lag(disturbances=[BIAS | {"kind": "ramp"}, BIAS | {"name": "s_rate"}]), "clashes with"),
        (paths({"gain": 1, "to": "v"}), "which is not a measurement or an output"),
        (paths({"gain": 1, "lead": 2}), "more leads than"),
        (paths({"gain": 1, "time_constants": -2}), "must be above 0"),
        (paths({"gain": 1, "dead_time": 1e300}), "Use a longer sample time"),
        (paths({"gain": 1}), "nothing to estimate"),
        (paths({"gain": 1, "to": "z"}, outputs=[{"name": "z"}]), "follow its input at once"),
        (paths({"gain": 1}, states=walk()["states"]), "makes its own"),
    ],
)  # fmt: skip
def test_what_cannot_work_is_refused_at_load_with_the_alternative(tmp_path, sensor, message):
    with pytest.raises(InputError, match=rf"\.yaml:\d+: .*{re.escape(message)}"):
        load(tmp_path, sensor)


@pytest.mark.parametrize("seed", range(25))
def test_automatic_disturbances_make_any_step_test_model_follow_its_readings(tmp_path, seed):
    rng = np.random.default_rng(seed)
    y_unit, u_unit = 10.0 ** rng.integers(-5, 6, 3), 10.0 ** rng.integers(-4, 5, 2)
    entries = [
        {"from": "uv"[j], "to": f"y{i}", "gain": rng.normal() * y_unit[i] / u_unit[j]}
        | {"time_constants": rng.choice([0.3, 5, 40], rng.integers(1, 3)), "dead_time": rng.choice([0, 2.5, 12.2])}
        | {"integrating": bool(rng.random() < 0.15)}
        for i in range(3)
        for j in range(2)
    ]  # fmt: skip
    measurements = [{"name": f"y{i}", "std": 0.01 * y_unit[i], "lab": i == 2} for i in range(3)]
    config = load(tmp_path, paths(*entries, measurements=measurements, disturbances="auto"))
    assert warnings_of(config) == []
    results = [LabResult(str(k), "y2", y_unit[2], k * S) for k in range(0, 2000, 20)]
    values, rows, sensor = run(config, [[5, 0, *y_unit[:2]]] * 2000, results)
    assert_allclose([values[f"y{i}"][-1] for i in range(3)], y_unit, rtol=1e-4)
    assert rows.quality.max() < 2
    # Nothing beats holding a constant, and the score remembers the first misses.
    assert {reason.code for reason in sensor.estimate().reasons} <= {"worse_than_hold_last"}


def test_observers_gain_does_not_depend_on_the_units_of_separate_parts(tmp_path):
    def gain(unit):
        entries = [{"from": "u", "to": "y", "gain": 1}, {"from": "v", "to": "p", "gain": unit}]
        sensor = paths(
            *(entry | {"time_constants": lag} for entry, lag in zip(entries, (5, 9), strict=True)),
            measurements=[{"name": "y", "std": 1}, {"name": "p", "std": unit}],
            disturbances="auto",
            estimator={"type": "observer", "response_time": 20},
        )
        return np.abs(
            run(load(tmp_path, sensor), [[5, 0, 1, unit]] * 30)[1].stds[-1]
            / [1, unit, 1, 1, 1, unit]
        )

    assert_allclose(gain(1e9), gain(1), rtol=1e-6)


@pytest.mark.parametrize(
    "estimator", [{}, {"numerics": "square_root"}, {"gain": "stationary"}], ids=str
)
def test_steady_start_waits_for_its_inputs_and_outlives_a_wild_reading(tmp_path, estimator):
    config = load(
        tmp_path,
        paths(
            {"gain": 2, "time_constants": 60},
            disturbances="auto",
            estimator=estimator | {"start": "steady_state"},
        ),
    )
    rows = np.tile([15.0, 0, 120], (30, 1))
    rows[0, 0], rows[1, 1], rows[0, 1], rows[20, 2] = NAN, NAN, NAN, 3.4e38
    values, found, _ = run(config, rows)
    assert found.quality[[0, 1, 20]].tolist() == [2, 2, 2]
    assert_allclose(np.delete(values["y_from_u_1"], 20)[2:], 20)


def test_automatic_disturbance_lets_a_lab_move_a_path_with_no_lag(tmp_path):
    entries = [
        {"gain": 1, "time_constants": 5},
        {"to": "q", "gain": 2},
        {"to": "z", "gain": 1, "time_constants": 5},
    ]
    measurements = [{"name": "y", "std": 1}, {"name": "q", "std": 1, "lab": True}]
    config = load(
        tmp_path,
        paths(*entries, measurements=measurements, outputs=[{"name": "z"}], disturbances="auto"),
    )
    assert run(config, [[5, 0, 0]], [LabResult("a", "q", 5, 0)])[0]["q"] == pytest.approx(500 / 101)
    assert ["No uncertainty reaches z," in warning for warning in warnings_of(config)] == [True]
