"""A sensor straight from identify, on a dryer whose instruments fail. The truth is simulated."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kit.dryer import HOUR, US, backtest, readings_of, results_of, simulate
from kit.fitted import unchecked
from kit.sensors import load
from softsense.sensor.engine import SoftSensor
from softsense.store.packing import pack_checkpoint, unpack_saved
from softsense_simulators.dryer import Event

ONSET, END, COUNT = 2 * HOUR, 5 * HOUR, 9 * HOUR
DURING, AFTER = slice(ONSET, END), slice(END + HOUR, COUNT)
OUTLET, AIR = "outlet_temperature", "air_flow"


@pytest.fixture(scope="module")
def config(dryer_sensor, tmp_path_factory):
    return load(tmp_path_factory.mktemp("dryer"), dryer_sensor)


@pytest.fixture(scope="module")
def clean(config):
    return backtest(config, *simulate(2, COUNT))


def with_faults(config, *faults):
    return backtest(
        config, *simulate(2, COUNT, [Event(k, ONSET, END, *more) for k, *more in faults])
    )


def assert_recovers(run, clean):
    assert run[AFTER].good >= 0.85
    assert run[AFTER].rmse <= 1.5 * clean[AFTER].rmse


def test_healthy_plant_is_good_and_the_band_holds_the_truth(clean):
    run = clean[HOUR:]
    assert (run.good > 0.95, run.in_band > 0.88, run.rmse < 0.06) == (True, True, True)


@pytest.mark.parametrize(
    "faults",
    [
        [("offset", OUTLET, 8)],
        [("code", OUTLET, 0)],
        [("stuck", OUTLET)],
        [("lost", OUTLET)],
        [("offset", OUTLET, 8), ("offset", AIR, -12)],
        [("offset", OUTLET, 19), ("offset", "inlet_temperature", 12)],  # as if the plant had moved
    ],
    ids=str,
)
def test_failed_input_is_named_and_replaced(config, clean, faults):
    run = with_faults(config, *faults)
    assert (run[DURING].misleading, run[DURING].usable) == (0, 1)
    assert run[DURING].rmse < 3 * clean[DURING].rmse
    assert run[DURING].in_band > 0.88
    if faults[0][0] == "offset":
        assert all(run[DURING].says(f"input_replaced:{tag}").mean() > 0.95 for _, tag, _ in faults)
    assert_recovers(run, clean)


def test_drift_is_named_and_teaches_nothing_lasting(config, clean):
    run = with_faults(config, ("drift", OUTLET, 10))
    assert run[DURING].misleading <= 0.05
    assert run[END - HOUR : END].says(f"input_suspect:{OUTLET}").all()
    assert_recovers(run, clean)


def test_lost_witness_costs_nothing(config, clean):
    run = with_faults(config, ("lost", min(config.witnesses)))
    assert run[DURING].good > 0.95
    assert run[DURING].rmse == pytest.approx(clean[DURING].rmse, rel=0.1)


def test_deleting_the_witnesses_brings_no_false_alarms(dryer_sensor, config, tmp_path):
    inputs = [each for each in dryer_sensor["inputs"] if each["name"] not in config.witnesses]
    run = backtest(load(tmp_path, dryer_sensor | {"inputs": inputs}), *simulate(3, 24 * HOUR))
    assert run[HOUR:].good > 0.95


def test_with_every_tag_lost_it_is_bad(config):
    run = with_faults(config, *(("lost", signal.name) for signal in config.sampled))
    assert (run[DURING].good, run[ONSET + HOUR // 4 : END].usable) == (0, 0)


def test_stop_is_recognised_and_the_start_waits_for_the_lab(config, clean):
    run = with_faults(config, ("stop",))
    assert run[ONSET + 24 : END].says("unit_down").all()
    assert run[END : END + HOUR].misleading == 0
    assert run[END : END + HOUR].says("unconfirmed:lab").any()
    assert_recovers(run, clean)


def test_start_with_an_input_in_doubt_waits_for_one_more_result(config):
    stop, lost = Event("stop", ONSET, END), Event("lost", END, COUNT, OUTLET)
    sound, in_doubt = (
        backtest(config, *simulate(2, COUNT, events)).says("unconfirmed:lab").sum()
        for events in ([stop], [stop, lost])
    )
    # Counted in results. With the input lost, the first is set aside and the second agrees.
    assert 1 + sound // (HOUR // 6) <= 2
    assert 1 + in_doubt // (HOUR // 6) == 3


def test_new_feed_is_extrapolating_with_a_wider_band_until_results_are_had_there(config, clean):
    run = with_faults(config, ("new_feed",))
    outside = np.array(["extrapolating" in text for text in run.reasons])
    assert outside[DURING].any()
    assert not outside[END - HOUR // 2 : END].any()
    assert run.stds[outside].mean() > 1.5 * clean.stds[outside].mean()
    assert run[DURING].misleading <= 0.05


def test_alarms_can_be_overruled_in_the_file(dryer_sensor, tmp_path):
    run = with_faults(load(tmp_path, unchecked(dryer_sensor)), ("offset", OUTLET, 8))
    assert not run.says(f"input_replaced:{OUTLET}").any()
    quiet = load(tmp_path, dryer_sensor | {"health": {"disable": ["unit_down"]}})
    assert not with_faults(quiet, ("stop",)).says("unit_down").any()


@pytest.mark.parametrize("seed", range(4))
def test_decisions_are_the_same_live_at_once_after_restarts_and_in_any_order_of_results(
    dryer_sensor, tmp_path, seed
):
    config = load(
        tmp_path, dryer_sensor | {"estimator": {"window": "40min", "settle_time": "1min"}}
    )
    rng, count, events = np.random.default_rng(seed), 4 * HOUR, []
    for kind in ("offset", "offset", "drift", "stuck", "lost", "stop", "new_feed", "typo"):
        start, tag = int(rng.integers(count)), str(rng.choice(config.needed_inputs))
        is_of_tag = kind not in ("stop", "new_feed", "typo")
        size = 1.3 if kind == "typo" else 8
        events.append(
            Event(kind, start, start + int(rng.integers(130, 500)), tag * is_of_tag, size)
        )
    tags, lab, _ = simulate(seed, count, events)
    lab[lab > config.measurements[0].range[1]] = np.nan  # as the service would refuse them
    readings, times = readings_of(config, tags), np.arange(count) * US
    due = {each: each.sampled_at + int(rng.integers(400)) * US for each in results_of(lab)}
    sensor, given, resets, said = SoftSensor(config), [], [], set()
    while (first := sensor.latest + 1) < count:
        rows = slice(first, first + rng.choice([1, 1, 7, 60]))
        sensor, _ = sensor.with_samples(times[rows], readings[rows])
        for each in sorted(due.keys() - {*given}, key=lambda each: rng.random()):
            if due[each] <= times[sensor.latest]:
                sensor, given = sensor.with_result(each)[0], [*given, each]
        if rng.random() < 0.1 and (start := sensor.settled.sample):
            stored = pack_checkpoint(sensor.settled, config)
            saved, rows = (
                unpack_saved(start, 0, stored, config, is_current=True),
                slice(start, sensor.latest + 1),
            )
            restarted = SoftSensor(config, given, sensor.grid, saved.checkpoint, resets)
            sensor = restarted.with_replayed_samples(times[rows], readings[rows])
        if rng.random() < 0.15:
            at_once = SoftSensor(config, given, resets=resets)
            _, rows = at_once.with_samples(
                times[: sensor.latest + 1], readings[: sensor.latest + 1], explain=True
            )
            live = sensor.estimate()
            assert_array_equal([live.values, live.stds], [rows.values[-1], rows.stds[-1]])
            words = {":".join(filter(None, (r.code, r.signal))) for r in live.reasons}
            assert words == set(rows.reasons[-1].split())
            said |= {reason.code for reason in live.reasons}
        if rng.random() < 0.01:
            sensor, resets = sensor.with_reset(), [*resets, sensor.latest + 1]
    assert len(said) >= 3
