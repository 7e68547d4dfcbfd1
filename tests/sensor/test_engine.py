import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kit.engine import S, belief, fed, result, scalar_filter
from kit.sensors import driven, load, walk
from softsense.sensor.engine import SoftSensor
from softsense.sensor.quality import Quality, quality_of

NAN = np.nan


@pytest.fixture
def new(tmp_path):
    return lambda sensor, *results: SoftSensor(load(tmp_path, sensor), results)


def test_late_lab_result_gives_the_estimate_of_an_on_time_one(new):
    sensor, replayed = fed(new(walk()), {0: NAN, 1: 0, 2: 0}).with_result(result(0, 2))
    assert belief(sensor) == pytest.approx((2 / 13, 8 / 13))
    assert replayed == 3


def test_order_of_arrival_changes_no_bit(new):
    results = [result(590, 2), result(3, -1), result(3, 5), result(256, 7)]
    slow = walk(states=[{"name": "x", "initial_std": 1, "process_std": 0.001}])
    readings = dict(enumerate(np.random.default_rng(0).normal(size=600)))
    on_time, start = fed(new(slow, *results), readings), fed(new(slow), readings)
    for order in itertools.permutations(results):
        sensor = start
        for late in order:
            sensor, _ = sensor.with_result(late)
        assert belief(sensor) == belief(on_time) != belief(start)


@pytest.mark.parametrize("window", [1, 255, 1023, 1024, 1025])
def test_replays_stay_exact_as_the_window_slides(new, window):
    """With no process noise nothing is forgotten, so every result shows at the end."""
    rng = np.random.default_rng(window)
    constant = walk(states=[{"name": "x", "initial_std": 1}], estimator={"window": window})
    sensor, values = new(constant), []
    for _ in range(60):
        first = (
            sensor.latest + 1 + (rng.integers(2 * window) if rng.random() < 0.2 and values else 0)
        )
        readings = dict(enumerate(rng.normal(size=rng.integers(1, 90)), first))
        sensor = fed(sensor, readings)
        oldest = max(sensor.latest - window + 1, 0)
        assert sensor.is_too_old(result(oldest - 1, 0))
        late = result(rng.choice([oldest, rng.integers(oldest, sensor.latest + 1)]), rng.normal())
        sensor, _ = sensor.with_result(late)
        values += [*readings.values(), late.value]
        assert belief(sensor) == pytest.approx(
            (sum(values) / (len(values) + 1), 1 / (len(values) + 1))
        )


def test_change_leaves_the_sensor_before_it_as_it_was(new):
    before = fed(new(walk()), {0: 1, 1: 2})
    fed(before.with_result(result(0, 50))[0], {2: 99})
    assert belief(fed(before, {2: 3})) == pytest.approx(scalar_filter({0: [1], 1: [2], 2: [3]}, 3))


def test_result_halfway_between_samples_belongs_to_the_later(new):
    sensor = fed(new(walk()), {0: NAN, 1: NAN, 2: NAN})
    assert [sensor.with_result(result(t, 1))[1] for t in (0.499999, 0.5)] == [3, 2]


def test_doubt_grows_over_a_whole_outage_at_the_cost_of_one_window(new):
    outage = 3_000_000_000
    sensor = fed(new(driven(estimator={"window": 10})), {0: [2, 0], outage: [2, NAN]})
    assert belief(sensor) == pytest.approx((2 * outage, 0.5 + outage), rel=1e-12)


def test_results_posted_during_an_outage_count_at_their_own_samples(new):
    sensor = fed(new(walk(estimator={"window": 5})), {0: 1})
    for waiting in (result(40, 9), result(40, 7), result(1, 3), result(98, 4), result(101, 50)):
        sensor, replayed = sensor.with_result(waiting)
        assert (sensor.status(waiting, "counts"), replayed) == ("pending", 0)
    want = scalar_filter({0: [1], 1: [3], 40: [9, 7], 98: [4]}, 101)
    assert belief(fed(sensor, {100: NAN})) == pytest.approx(want)


def test_memory_stops_growing_once_the_window_is_full(new):
    sensor, sizes = fed(new(walk(estimator={"window": 1000})), {0: 0}), []
    tracemalloc.start()
    for first in range(1, 100_000, 1000):
        sensor = sensor.with_samples(np.arange(first, first + 1000) * S, np.zeros((1000, 1)))[0]
        sensor = sensor.with_result(result(first, 1))[0]
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(sizes[-20:]) - max(sizes[5:25]) < 200_000  # 75,000 samples would take 1.2 MB


def qualities(sensor, rows):
    """Of each sample, checked to be the same when the samples come in one block."""
    whole = sensor.with_samples(np.arange(len(rows)) * S, np.array(rows, dtype=float))[1]
    found = []
    for k, row in enumerate(rows):
        sensor = fed(sensor, {k: row})
        estimate = sensor.estimate()
        assert whole.quality[k] == quality_of(estimate.reasons)
        assert_array_equal(whole.values[k], estimate.values)
        found.append((quality_of(estimate.reasons).word, *(r.code for r in estimate.reasons)))
    return found


def test_input_is_held_then_bad_then_settles(new):
    sensor = new(driven({"max_hold": 2}, estimator={"settle_time": 2}))
    rows = [[u, 0] for u in (1, NAN, NAN, 1, NAN, NAN, NAN, 1, 1, 1)]
    held, good, settling = ("uncertain", "input_held"), ("good",), ("uncertain", "settling")
    expired = ("bad", "input_expired")
    assert qualities(sensor, rows) == [
        good, held, held, good, held, held, expired, settling, settling, good
    ]  # fmt: skip


def test_input_that_was_never_read_is_bad_and_stands_at_nominal(new):
    sensor = new(driven({"nominal": 7}))
    assert qualities(sensor, [[NAN, 0], [7, 0]]) == [
        ("bad", "input_never_read"),
        ("uncertain", "settling"),
    ]
    assert_allclose(fed(sensor, {0: [NAN, 0]}).estimate().u, [7])


@pytest.mark.parametrize(("gap", "quality"), [(10, Quality.GOOD), (11, Quality.UNCERTAIN)])
def test_gap_longer_than_max_hold_needs_settling(new, gap, quality):
    sensor = fed(new(driven(estimator={"window": 1})), {0: [1, 0], gap + 1: [1, 0]})
    assert quality_of(sensor.estimate().reasons) is quality


def test_reading_outside_its_range_is_missing_and_named(new):
    measurements = [{"name": "y", "std": 1, "range": [0, 10]}, walk()["measurements"][1]]
    sensor = fed(new(walk(measurements=measurements)), {0: 10, 1: 11})
    assert belief(sensor) == pytest.approx((5, 1.5))
    reason, first_reading = sensor.estimate().reasons
    assert (reason.code, reason.signal, first_reading.code) == ("out_of_range", "y", "outlier")
    assert "reads 11, outside its range of 0 to 10" in reason.message


def test_failed_computation_is_bad_and_the_sensor_recovers(new):
    sensor = new(walk(estimator={"settle_time": 1}))
    assert qualities(sensor, [[0], [1e300], [4], [4]]) == [
        ("good",), ("bad", "computation_failed"), ("uncertain", "settling"), ("good",)
    ]  # fmt: skip
    failed = fed(sensor, {0: 0, 1: 1e300})
    assert np.isnan([*failed.estimate().values, *belief(failed)]).all()
    assert belief(fed(failed, {2: 4})) == pytest.approx(scalar_filter({0: [0], 2: [4]}, 3))


def test_withdrawing_a_wild_result_undoes_the_failure_that_it_caused(new):
    sound, wild = fed(new(walk()), {0: 1, 1: 2, 2: 3}), result(1, 1e200)
    broken, _ = sound.with_result(wild)
    assert quality_of(broken.estimate().reasons) is Quality.UNCERTAIN
    mended, _ = broken.with_result(None, instead_of=wild)
    assert (belief(mended), mended.estimate().reasons) == (belief(sound), ())


@pytest.mark.parametrize("outage", [120, 10**6])
def test_unstable_model_is_not_confident_after_an_outage(new, outage):
    model = {"type": "discrete", "A": [[2]], "C": [[1], [1]]}
    sensor = fed(new(walk(model=model, estimator={"window": 3})), {0: 1, outage: 5})
    assert quality_of(sensor.estimate().reasons) is not Quality.GOOD
    sensor = fed(sensor, dict.fromkeys(range(outage + 1, outage + 13), 0))
    assert sensor.estimate().reasons == ()
    assert belief(sensor)[0] == pytest.approx(0, abs=1e-3)
