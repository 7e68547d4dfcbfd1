"""Readings that wrap give what the same readings would, had they gone on without a jump."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kit.engine import S
from kit.nonlinear import ESTIMATORS, SAMPLED, equations, run
from kit.recordings import answer
from kit.sensors import load, walk, write
from softsense.common.errors import InputError
from softsense.config.loader import load_sensor
from softsense.estimation import Belief, LinearModel, kalman_filter, observe, smooth
from softsense.sensor.lab import LabResult
from softsense.sensor.views import expect, forecast_signals, revised_history

RNG, TURN = np.random.default_rng(0), 65536
TOTAL = 60_000 + np.cumsum(29.4 + 0.02 * RNG.normal(size=300).cumsum())
COUNTS = TOTAL + 0.3 * RNG.normal(size=300)
NORTH = 350 + np.cumsum(0.08 + 0.5 * RNG.normal(size=500))
VANE = NORTH + 3 * RNG.normal(size=500)
LINEAR = [
    {},
    {"numerics": "square_root"},
    {"gain": "stationary"},
    {"type": "observer", "response_time": 10},
]


def apart(a, b, period=360):
    return np.abs((np.asarray(a) - b + period / 2) % period - period / 2).max()


def counter(estimator, **keys):
    return walk(
        states=[
            {"name": "total", "initial": 60_030, "initial_std": 2},
            {"name": "flow", "initial": 29, "initial_std": 1, "process_std": 0.02},
        ],
        measurements=[{"name": "count", "std": 0.3} | keys],
        model={"type": "discrete", "A": [[1, 1], [0, 1]], "C": [[1, 0]]},
        estimator=estimator,
    )


def vane(lab=(), **keys):
    return walk(
        states=[{"name": "x", "initial": 350, "initial_std": 10, "process_std": 0.5}],
        measurements=[
            {"name": "y", "std": 3} | keys,
            {"name": "lab", "std": 1, "lab": True} | dict(lab),
        ],
    )


@pytest.mark.parametrize(
    "estimator", [*LINEAR, *({"type": kind} for kind in ESTIMATORS + SAMPLED)], ids=str
)
def test_counter_that_rolls_over_keeps_its_flow_and_its_total_counts_on(tmp_path, estimator):
    config = load(tmp_path, counter(estimator, wraps_at=TURN, gate=5))
    found = run(config, np.c_[COUNTS % TURN])[1]
    right = run(load(tmp_path, counter(estimator, gate=5)), np.c_[COUNTS])[1]
    assert TOTAL[-1] > TURN + 1000
    assert_allclose(found.values[:, :2], right.values[:, :2], atol=1e-4)
    assert_allclose(found.values[:, 2], right.values[:, 2] % TURN, atol=1e-4)
    assert found.quality.tolist() == right.quality.tolist()
    assert (found.quality[-1], found.values[-1, 1]) == (
        0,
        pytest.approx(np.diff(TOTAL)[-1], abs=0.3),
    )


@pytest.mark.parametrize("kind", ESTIMATORS + SAMPLED)
@pytest.mark.parametrize(
    "reading", ["x", "mod(x, 360)", "atan2(sin(x * pi / 180), cos(x * pi / 180)) * 180 / pi"]
)
def test_vane_crosses_north_whether_or_not_its_equation_wraps(tmp_path, kind, reading):
    keys = vane(wraps_at=360)
    model = equations({"x": "0"}, {"y": reading, "lab": "x"})["model"]
    config = load(tmp_path, keys | {"model": model, "estimator": {"type": kind}})
    found, right = (
        run(config, np.c_[VANE[:250] % 360])[1],
        run(load(tmp_path, vane()), np.c_[VANE[:250]])[1],
    )
    assert right.values[:, 0].min() < 358 < 361 < right.values[:, 0].max()
    assert apart(found.values[:, :2], right.values[:, :2]) < (0.6 if kind in SAMPLED else 1e-6)
    assert_allclose(found.stds, right.stds, rtol=0.3 if kind in SAMPLED else 1e-6)
    assert ((found.values[:, :2] >= 0) & (found.values[:, :2] < 360)).all()
    assert not found.quality.any()


def test_signed_range_keeps_the_estimate_on_the_instruments_scale(tmp_path):
    config = load(tmp_path, vane(wraps_at=360, range=[-180, 180]))
    assert run(config, [[-12.0]] * 50)[1].values[-1, :2] == pytest.approx(-12, abs=0.01)


@pytest.mark.parametrize("kind", ["kalman", *ESTIMATORS, *SAMPLED])
def test_two_readings_on_either_side_of_the_far_point_agree(tmp_path, kind):
    keys = vane({"wraps_at": 360}, wraps_at=360) | {"estimator": {"type": kind}}
    keys["states"][0] |= {"initial": 0, "initial_std": 200}
    sensor, _ = run(load(tmp_path, keys), [[178.0]], [LabResult("a", "lab", 181, 0)])
    assert apart(sensor.estimate().values, 180.7) < 0.3


def test_gate_and_alarms_judge_by_the_short_way_round(tmp_path):
    readings = VANE + 100 * (np.arange(500) == 300)
    results = [(k, NORTH[k] + RNG.normal()) for k in range(5, 500, 10)]

    def outcome(period):
        keys = {"gate": 4} | ({"wraps_at": period} if period < 1e9 else {})
        lab = [LabResult(str(k), "lab", value % period, k * S) for k, value in results]
        sensor, rows = run(load(tmp_path, vane(keys, **keys)), np.c_[readings % period], lab)
        stats = [(s.nis, s.set_aside, s.rmse or 0, s.rmse_hold_last or 0) for s in sensor.health()]
        views = (
            revised_history(sensor, 0, 500 * S, 500, smoothed=True).values.ravel(),
            forecast_signals(sensor, 2, {})[0].ravel(),
            [expect(sensor, LabResult("", "lab", 0, 499 * S), None)[1]],
        )
        return rows.quality, stats, np.concatenate(views)

    found, right = outcome(360), outcome(1e9)
    assert (found[0].tolist(), found[0][300]) == (right[0].tolist(), 1)
    assert_allclose(found[1], right[1])
    assert_allclose(found[2], right[2] % 360)


def test_backtest_and_tune_give_the_same_figures(tmp_path):
    def outcome(period):
        keys, data = {"wraps_at": period} if period < 1e9 else {}, tmp_path / "data.csv"
        lab = np.where(np.arange(500) % 10, np.nan, VANE / 3 + NORTH * 2 / 3)
        table = np.c_[np.arange(500), np.c_[VANE, lab] % period]
        np.savetxt(data, table, delimiter=",", header="time,y,lab", comments="")
        path, tuned = write(tmp_path, vane(keys, **keys)), tmp_path / "tuned.yaml"
        score = answer("backtest", path, data)["lab"]["lab"]
        answer("tune", path, data, "--out", tuned)
        noise = load_sensor(tuned).model
        return score["rmse"], score["rmse_hold_last"], noise.Q.item(), *noise.R.diagonal()

    assert outcome(360) == pytest.approx(outcome(1e9), rel=1e-3)


def test_bounds_that_would_stop_an_angle_at_north_are_refused(tmp_path):
    keys = vane(wraps_at=360) | {"estimator": {"type": "extended"}}
    keys["states"][0]["bounds"] = [0, 360]
    with pytest.raises(InputError, match="bounds would stop this angle"):
        load(tmp_path, keys)


def test_library_takes_periods():
    model, prior = LinearModel(A=[[1]], C=[[1]], Q=[[0.25]], R=[[9]]), Belief([350], [[100]])
    for function, more in ((kalman_filter, {}), (smooth, {}), (observe, {"K": [[0.2]]})):
        found = function(model, prior, np.c_[VANE % 360], wraps_at=[360], **more)
        assert_allclose(found.x, function(model, prior, np.c_[VANE], **more).x)
