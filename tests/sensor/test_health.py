import numpy as np
import pytest

from kit.engine import S, belief, fed, reasons, result, scalar_filter
from kit.faults import detection, false_alarms
from kit.sensors import driven, load, walk
from softsense.sensor.engine import SoftSensor

NAN = np.nan
LAB = {"name": "lab", "std": 1, "lab": True}


def walked(folder, readings, results=(), **changes):
    return fed(SoftSensor(load(folder, walk(**changes)), results), dict(enumerate(readings)))


def truth_and_noise(count):
    rng = np.random.default_rng(1)
    return np.cumsum(rng.normal(size=count)), rng.normal(size=count)


@pytest.mark.parametrize(
    ("fault", "code", "within"),
    [
        ("spike", "set_aside", 0),
        ("frozen", None, 20),
        ("drift", None, 300),
        ("fouling", None, 1999),
    ],
)
def test_fault_in_the_reactor_is_flagged(fault, code, within):
    delay, found = detection("reactor", fault, seed=1)
    assert delay <= within
    assert code is None or (code, "thermocouple") in found


@pytest.mark.parametrize("plant", ["reactor", "tank", "four_tanks", "building"])
def test_healthy_plant_has_under_one_false_alarm_in_10_000_samples(plant):
    assert false_alarms(plant, seed=7, count=12_000)[0] <= 1


def test_figures_are_those_of_the_innovations(tmp_path):
    y = sum(truth_and_noise(40))
    before = [scalar_filter({j: [y[j]] for j in range(k)}, k + 1) for k in range(40)]
    z = np.array([(y[k] - x) / np.sqrt(P + 1) for k, (x, P) in enumerate(before)])
    high = low = 0
    for each in z:
        high, low = max(high + each - 0.5, 0), max(low - each - 0.5, 0)
    figures = walked(tmp_path, y).health()[0]
    assert (figures.mean, figures.nis) == pytest.approx((z.mean(), (z**2).mean()))
    assert (figures.cusum, figures.armed) == (pytest.approx(max(high, -low, key=abs)), False)


@pytest.mark.parametrize(
    ("code", "spoil"),
    [
        ("innovations_large", lambda x, v: 2 * (x + v)),
        ("drift", lambda x, v: x + v + 1.5 * np.arange(len(x))),
        ("not_white", lambda x, v: x + v + 1.7 * (-1) ** np.arange(len(x))),
    ],
)
def test_statistical_alarm_waits_for_200_readings_and_ends_with_its_cause(tmp_path, code, spoil):
    x, v = truth_and_noise(1200)
    y = spoil(x[:400], v[:400])
    assert reasons(walked(tmp_path, y[:199])) == set()
    assert (code, "y") in reasons(walked(tmp_path, y))
    assert (code, "y") not in reasons(walked(tmp_path, y, health={"disable": [code]}))
    assert reasons(walked(tmp_path, [*y, *(x + v)[400:] - x[399] + y[-1]])) == set()


@pytest.mark.parametrize("count", [0, 1, 300])
def test_believed_spike_is_an_alarm_from_the_first_sample(tmp_path, count):
    y = sum(truth_and_noise(300))[:count]
    assert ("outlier", "y") in reasons(walked(tmp_path, [*y, sum(y[-1:]) + 30]))


def test_believed_wild_result_is_an_alarm_until_the_next(tmp_path):
    wild, sound = result(2, 10 * (1 + 0.62) ** 0.5), result(30, 0)
    assert reasons(walked(tmp_path, np.zeros(40), [wild])) == {("outlier", "lab")}
    assert reasons(walked(tmp_path, np.zeros(40), [wild, sound])) == set()


def test_alarm_against_holding_ends_soon_after_huge_errors_do(tmp_path):
    x, v = truth_and_noise(700)
    lab = x + np.random.default_rng(2).normal(size=700)
    y, results = (
        x + v + 1e4 * (np.arange(700) < 400),
        [result(k, lab[k]) for k in range(5, 700, 10)],
    )
    found = [reasons(walked(tmp_path, y[:count], results)) for count in (400, 550)]
    assert [("worse_than_hold_last", "lab") in each for each in found] == [True, False]


def test_reset_clears_an_alarm_and_changes_no_estimate(tmp_path):
    y = 2 * sum(truth_and_noise(400))
    sensor = walked(tmp_path, y[:-1])
    kept, reset = (fed(each, {399: y[-1]}) for each in (sensor, sensor.with_reset()))
    assert (("innovations_large", "y") in reasons(kept), reasons(reset)) == (True, set())
    assert (belief(reset), reset.health()[0].count) == (belief(kept), 1)


def test_output_that_overflows_is_marked_failed(tmp_path):
    model = {"type": "discrete", "A": [[1]], "C": [[1], [1]], "H": [[1e308]]}
    sensor = walked(tmp_path, [5, 5], outputs=[{"name": "z"}], model=model)
    assert reasons(sensor) == {("computation_failed", "z")}


def test_lab_that_disagrees_with_the_instrument_is_drift_and_loses_to_holding(tmp_path):
    y = 0.01 * truth_and_noise(400)[1]
    sensor = walked(tmp_path, y, [result(k, 9) for k in range(5, 400, 10)])
    assert {("drift", "lab"), ("worse_than_hold_last", "lab")} <= reasons(sensor)
    assert (sensor.health()[1].rmse, sensor.health()[1].rmse_hold_last) == (
        pytest.approx(9, abs=0.02),
        0,
    )


def test_frozen_instrument_is_named_until_it_moves(tmp_path):
    keys = {"measurements": [{"name": "y", "std": 1, "frozen_after": "3s"}, LAB]}
    found = [reasons(walked(tmp_path, [0, 1, 1, NAN, 1, 2][:count], **keys)) for count in (3, 5, 6)]
    assert found == [set(), {("frozen", "y")}, set()]


def test_frozen_reading_is_not_used(tmp_path):
    keys = {"measurements": [{"name": "y", "std": 1, "frozen_after": "2s"}, LAB]}
    expected = scalar_filter({0: [0], 1: [1], 2: [1], 6: [2]}, 7)
    assert belief(walked(tmp_path, [0, 1, 1, 1, 1, 1, 2], **keys)) == pytest.approx(expected)


def test_overdue_lab_counts_from_the_last_sampling_time(tmp_path):
    keys = {"measurements": [{"name": "y", "std": 1}, LAB | {"overdue_after": "5s"}]}
    sensor = walked(tmp_path, np.zeros(10), **keys)
    assert reasons(sensor) == {("lab_overdue", "lab")}
    assert reasons(sensor.with_result(result(3, 0))[0]) == {("lab_overdue", "lab")}
    assert reasons(sensor.with_result(result(4, 0))[0]) == set()


def test_deviation_over_its_limit_is_an_alarm(tmp_path):
    keys = {"states": [{"name": "x", "initial_std": 1, "process_std": 1, "max_std": 2.1}]}
    found = [("std_high", "x") in reasons(walked(tmp_path, [NAN] * n, **keys)) for n in (4, 5)]
    assert found == [False, True]


def test_sensor_learns_nothing_while_the_unit_is_down(tmp_path):
    file = driven(run_condition={"name": "feed", "above": 5}, estimator={"settle_time": "2s"})
    drawn = result(2, -40)
    sensor = SoftSensor(load(tmp_path, file), [drawn])
    readings = [[0, 1, 9], [7, -50, 0], [NAN, -60, NAN], [0, 2, 9], [0, 3, 9], [0, 4, 9]]
    down = fed(sensor, dict(enumerate(readings[:3])))
    assert (reasons(down), down.status(drawn, "counts")) == ({("unit_down", "feed")}, "unused")
    sensor, rows = sensor.with_samples(np.arange(6) * S, np.array(readings))
    assert rows.quality.tolist() == [0, 2, 2, 1, 1, 0]
    assert belief(sensor) == pytest.approx(scalar_filter({0: [1], 3: [2], 4: [3], 5: [4]}, 6))
