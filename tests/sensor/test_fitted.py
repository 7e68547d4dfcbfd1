"""A fitted sensor in the engine."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kit.engine import S, reasons, result
from kit.fitted import blender, rms, unchecked, with_lab_keys
from kit.recordings import answer, read_table, write_table
from kit.sensors import load, write
from softsense.common.grades import grade_code
from softsense.sensor.engine import SoftSensor
from softsense.sensor.views import expect, forecast_signals, revised_history
from softsense.store.packing import pack_checkpoint, unpack_saved

VARIANTS = [{}, {"averaged_over": "60s"}]


def readings_of(config, columns):
    columns = columns | {"product": [*map(grade_code, columns["product"])]}
    return np.column_stack([columns[signal.name] for signal in config.sampled])


def run(config, columns, results, count=None):
    readings = readings_of(config, columns)[:count]
    return SoftSensor(config, results).with_samples(np.arange(len(readings)) * S, readings)


def healthy(truth, stop, every=10):
    return [result(k, truth[k]) for k in range(5, stop, every)]


@pytest.mark.parametrize("form", ["measurement_update", "predictive"])
@pytest.mark.parametrize("keys", VARIANTS, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_any_order_of_late_corrected_and_withdrawn_results_with_restarts_gives_the_on_time_bits(
    blender_sensor, tmp_path, seed, keys, form
):
    estimator = {"window": "70s", "form": form}
    config = load(tmp_path, with_lab_keys(blender_sensor, **keys) | {"estimator": estimator})
    rng, (columns, truth) = np.random.default_rng(seed), blender(seed + 1, 300)
    readings = readings_of(config, columns)
    readings[rng.random(readings.shape) < 0.03] = np.nan
    sensor, counting, set_aside = SoftSensor(config), {}, set()
    while sensor.latest < 280:
        rows = np.arange(sensor.latest + 1, sensor.latest + 1 + rng.integers(1, 12))
        sensor, _ = sensor.with_samples(rows * S, readings[rows])
        for _ in range(rng.integers(3)):
            at = int(rng.integers(sensor.oldest, sensor.latest + 4))
            open_ids = [id for id, each in counting.items() if not sensor.is_too_old(each)]
            old = counting.pop(rng.choice(open_ids)) if open_ids and rng.random() < 0.4 else None
            value = truth[at] * rng.choice([1, 1, 1, 1.03, 3])
            new = None if old and rng.random() < 0.5 else result(at, value, id=str(rng.random()))
            sensor, _ = sensor.with_result(new, instead_of=old)
            counting |= {new.id: new} if new else {}
        set_aside |= sensor.verdicts.keys()
        if rng.random() < 0.2 and (first := sensor.settled.sample):
            stored = pack_checkpoint(sensor.settled, config)
            start = unpack_saved(first, 0, stored, config, is_current=True).checkpoint
            rows = np.arange(first, sensor.latest + 1)
            restarted = SoftSensor(config, counting.values(), sensor.grid, start)
            sensor = restarted.with_replayed_samples(rows * S, readings[rows])
        rows = np.arange(sensor.latest + 1)
        if rng.random() < 0.25 or sensor.latest >= 280:
            on_time = SoftSensor(config, counting.values()).with_samples(rows * S, readings[rows])[
                0
            ]
            for part in ("values", "stds", "reasons"):
                assert_array_equal(
                    getattr(sensor.estimate(), part), getattr(on_time.estimate(), part)
                )
    assert set_aside


@pytest.mark.parametrize("keys", VARIANTS, ids=str)
def test_no_backtest_row_changes_when_later_data_do(blender_sensor, tmp_path, keys):
    sensor, cut = write(tmp_path, with_lab_keys(blender_sensor, **keys)), 200

    def rows(seed, count):
        (columns, truth), (others, _) = blender(1, 300), blender(seed, 300)
        is_early, k = np.arange(300) <= cut, np.arange(300)
        columns = {name: np.where(is_early, c, others[name])[:count] for name, c in columns.items()}
        lab = np.where(k % 7, np.nan, truth + seed * (k + 15 > cut))[:count]
        data = write_table(tmp_path / "data.csv", time=k[:count], **columns, lab=lab)
        answer("backtest", sensor, data, "--lab-delay", 15, "--out", tmp_path / "rows.csv")
        return (tmp_path / "rows.csv").read_text().splitlines()

    whole, changed, shorter = rows(2, 300), rows(3, 300), rows(4, cut + 1)
    assert whole[0] == "time,lab_bias,lab_bias_std,lab,lab_std,quality,reasons"
    assert whole[: cut + 2] == changed[: cut + 2] == shorter
    assert whole[cut + 9] != changed[cut + 9]


def test_what_it_keeps_stops_growing(blender_sensor, tmp_path):
    config, (columns, truth) = load(tmp_path, unchecked(blender_sensor)), blender(1, 900)
    columns["oil"] *= np.random.default_rng(0).lognormal(size=900)  # ever new places
    memory = run(config, columns, healthy(truth, 900, 2))[0].estimate().memory
    assert max(len(array) for key, array in memory.items() if key.endswith("centres")) == 120
    assert sum(array.nbytes for array in memory.values()) < 300_000  # two full members


def test_lone_surprise_is_set_aside_and_a_second_that_agrees_is_followed(blender_sensor, tmp_path):
    config, (columns, truth) = load(tmp_path, blender_sensor), blender(1, 330)
    first, second = result(305, 2 * truth[305]), result(315, 2 * truth[315])
    clean, waiting, shifted, slipped = (
        run(config, columns, healthy(truth, 300) + more)[0]
        for more in ([], [first], [first, second], [first, result(315, truth[315])])
    )
    assert waiting.estimate().values[1] == pytest.approx(truth[-1], rel=0.03)
    assert waiting.estimate().stds[1] > 5 * clean.estimate().stds[1]
    assert (reasons(waiting), waiting.status(first, "counts")) == (
        {("set_aside", "lab")},
        "set_aside",
    )
    assert shifted.estimate().values[1] == pytest.approx(2 * truth[-1], rel=0.1)
    assert slipped.estimate().values[1] == pytest.approx(truth[-1], rel=0.03)
    assert reasons(slipped) == set()
    overruled = run(
        config, columns, [*healthy(truth, 300), result(305, first.value, overrule_gate=True)], 306
    )[0]
    assert overruled.estimate().values[1] == pytest.approx(first.value, rel=0.05)


def test_result_that_is_only_partly_believed_widens_the_band_for_a_while(blender_sensor, tmp_path):
    config = load(tmp_path, with_lab_keys(blender_sensor, time_std=0))
    columns, truth = blender(1, 500)
    results = healthy(truth, 500)
    clean = run(config, columns, results)[1]
    results[30] = high = result(305, 1.05 * truth[305])
    assert not run(config, columns, results, 306)[0].verdicts  # it is not set aside
    rows = run(config, columns, results)[1]
    assert 3 * clean.stds[305, 1] < high.value - rows.values[305, 1] < 1.96 * rows.stds[305, 1]
    assert rows.stds[450:, 1].mean() < 1.2 * clean.stds[450:, 1].mean()


def test_it_falls_back_on_the_lab_when_the_inputs_stop_meaning_anything(blender_sensor, tmp_path):
    columns, _ = blender(1, 1200)
    truth = 4 + 0.02 * np.random.default_rng(0).normal(size=1200).cumsum()
    rows = run(load(tmp_path, blender_sensor), columns, healthy(truth, 1200))[1]
    held = truth[np.arange(600, 1200) - (np.arange(600, 1200) - 5) % 10]
    assert rms(rows.values[600:, 1] - truth[600:]) < 1.5 * rms(held - truth[600:])


def test_new_grade_starts_from_the_others_with_a_wide_band(blender_sensor, tmp_path):
    config, (columns, truth) = load(tmp_path, blender_sensor), blender(1, 420)
    known = run(config, columns, healthy(truth, 400))[0].estimate()
    columns["product"] = np.where(np.arange(420) < 400, columns["product"], "new")
    new = run(config, columns, healthy(truth, 400))[0].estimate()
    assert truth[-1] * np.exp(-0.1) < new.values[1] < truth[-1] * np.exp(0.6)  # it was the lowest
    assert new.stds[1] > 4 * known.stds[1]


def test_new_grades_level_is_its_own_and_spoils_no_other(blender_sensor, tmp_path):
    config, (columns, truth) = load(tmp_path, blender_sensor), blender(1, 640)
    is_new = (np.arange(640) >= 400) & (np.arange(640) < 600)
    columns["product"] = np.where(is_new, "new", "HD-5")
    truth *= np.exp(np.where(is_new, 0.9, 0) - 0.25 * (np.arange(640) // 110 % 3))
    first, later, back = (run(config, columns, healthy(truth, 600), n)[0] for n in (404, 420, 610))
    assert ("extrapolating", "product") in reasons(first)
    assert later.estimate().values[1] == pytest.approx(truth[419], rel=0.15)
    assert ("extrapolating", "product") not in reasons(later)
    assert back.estimate().values[1] == pytest.approx(truth[609], rel=0.1)


@pytest.mark.parametrize("fault", [np.nan, 3], ids=["lost", "jump"])
@pytest.mark.parametrize("seed", range(1, 5))
def test_input_with_no_witness_does_not_mislead_while_it_is_wrong_or_as_it_returns(
    blender_sensor, tmp_path, seed, fault
):
    columns, truth = blender(seed, 400)
    columns["oil"][200:300] += fault * 2 * np.sign(20 - columns["oil"][199:210].mean())
    rows = run(load(tmp_path, blender_sensor), columns, healthy(truth, 200))[1]
    is_far = abs(rows.values[:, 1] - truth) > 4 * rows.stds[:, 1]
    assert (is_far & (rows.quality == 0))[200:].mean() <= 0.02


def test_sign_holds_while_the_results_say_otherwise(blender_sensor, tmp_path):
    config, (columns, truth) = load(tmp_path, blender_sensor), blender(1, 900)
    truth *= np.exp(0.5 * columns["heat"])
    for count in (200, 500, 900):
        sensor = run(config, columns, healthy(truth, count, 5), count)[0]
        ends = [
            forecast_signals(sensor, 900, {"heat": [heat]})[0][-1, 1] for heat in (-3, -1, 0, 2)
        ]
        assert (np.diff(ends) <= 1e-9).all()


@pytest.mark.parametrize("wild", [-1e308, -50, 50, 1e308])
def test_wild_input_or_result_gives_a_finite_estimate_that_is_not_negative(
    blender_sensor, tmp_path, wild
):
    inputs = [{k: v for k, v in each.items() if k != "range"} for each in blender_sensor["inputs"]]
    config, (columns, truth) = load(tmp_path, blender_sensor | {"inputs": inputs}), blender(1, 200)
    columns["heat"][100:130] = wild
    rows = run(config, columns, [*healthy(truth, 150), result(160, wild), result(170, wild)])[1]
    assert np.isfinite([rows.values, rows.stds]).all()
    assert rows.values[:, 1].min() >= 0
    assert rows.stds[104, 1] > 3 * rows.stds[99, 1]


def test_result_that_is_drawn_during_a_fast_move_teaches_less(blender_sensor, tmp_path):
    config, (columns, truth) = (
        load(tmp_path, with_lab_keys(unchecked(blender_sensor), time_std="6s")),
        blender(1, 400),
    )

    def share_taken(step):
        moved = {name: np.r_[column[:300], [column[300]] * 100] for name, column in columns.items()}
        moved["heat"][step:] += 2
        before = run(config, moved, healthy(truth, 300), 381)[0]
        value = before.estimate().values[1]
        return (
            before.with_result(result(380, value + 0.05))[0].estimate().values[1] - value
        ) / 0.05

    assert 0 < share_taken(374) < 0.3 * share_taken(310)


def test_history_that_it_was_fitted_to_does_not_count_twice(blender_sensor, tmp_path):
    """So where a backtest leaves that history does not depend on how much of it was shown."""
    sensor, history = write(tmp_path, blender_sensor), Path(blender_sensor["model"]["data"])
    header, *lines = history.with_name("history.csv").read_text().splitlines()
    ends = []
    for first in (0, 1000):
        (tmp_path / "data.csv").write_text("\n".join([header, *lines[first:]]))
        answer("backtest", sensor, tmp_path / "data.csv", "--out", tmp_path / "rows.csv")
        ends.append(read_table(tmp_path / "rows.csv")[["lab", "lab_std"]][-1].tolist())
    assert_allclose(*ends, rtol=1e-9)


def test_smoothed_history_is_nearer_a_drifting_truth_than_the_revised(blender_sensor, tmp_path):
    config = load(tmp_path, with_lab_keys(unchecked(blender_sensor), gate=1000))
    columns, truth = blender(1, 600)
    truth *= 1 + 0.08 * np.sin(np.arange(600) / 80)
    sensor = run(config, columns, healthy(truth, 600, 20))[0]
    revised, smoothed = (
        revised_history(sensor, 50 * S, 599 * S, 999, smoothed=each) for each in (False, True)
    )
    assert rms(smoothed.values[:, 1] - truth[50:]) < 0.85 * rms(revised.values[:, 1] - truth[50:])
    assert np.mean(abs(smoothed.values[:, 1] - truth[50:]) < 2 * smoothed.stds[:, 1]) > 0.9
    assert_array_equal(smoothed.values[-10:], revised.values[-10:])


def test_composite_is_expected_at_the_mean_of_its_span(blender_sensor, tmp_path):
    config = load(tmp_path, with_lab_keys(blender_sensor, averaged_over="60s"))
    columns, truth = blender(1, 100)
    sensor = run(config, columns, [])[0]
    assert expect(sensor, result(99, 0), None)[1] == pytest.approx(truth[40:].mean(), rel=0.1)
    assert truth[99] != pytest.approx(truth[40:].mean(), rel=0.1)


def test_long_outage_is_crossed_as_a_short_one_is(blender_sensor, tmp_path):
    columns, truth = blender(1, 100)
    ends = []
    for window in ("50s", "1h"):
        config = load(tmp_path, blender_sensor | {"estimator": {"window": window}})
        sensor = run(config, columns, healthy(truth, 100))[0]
        rows = sensor.with_samples(np.array([2000 * S]), readings_of(config, columns)[:1])[1]
        ends.append([rows.values, rows.stds])
    assert_allclose(*ends, rtol=1e-3)  # the check's covariance ages only when it is stepped


def test_result_that_wraps_counts_as_the_one_nearest_to_the_estimate(blender_sensor, tmp_path):
    columns, truth = blender(1, 200)
    wrapping = load(tmp_path, with_lab_keys(blender_sensor, wraps_at=1000))
    found = run(wrapping, columns, healthy(truth + 1000 * (np.arange(200) % 3), 200))[1]
    right = run(load(tmp_path, blender_sensor), columns, healthy(truth, 200))[1]
    assert_allclose(found.values[:, 1], right.values[:, 1] % 1000, rtol=1e-6)


def test_dead_time_on_its_inputs_is_their_columns_logged_later(blender_sensor, tmp_path):
    columns, truth = blender(1, 200)
    inputs = [s | ({} if "formula" in s else {"dead_time": 3}) for s in blender_sensor["inputs"]]
    found = run(load(tmp_path, blender_sensor | {"inputs": inputs}), columns, healthy(truth, 200))[
        1
    ]
    later = {
        name: np.array(own)[np.maximum(np.arange(200) - 3, 0)] for name, own in columns.items()
    }
    right = run(load(tmp_path, blender_sensor), later, healthy(truth, 200))[1]
    assert_array_equal(found.values, right.values)
