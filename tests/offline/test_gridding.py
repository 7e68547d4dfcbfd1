import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kit.sensors import driven, load
from softsense.offline.recording import read_recording
from softsense.tables.spelling import Spelling

NAN = np.nan


@pytest.fixture
def place(tmp_path):
    def place(rows, header="time,tag,value", **spelling):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (tmp_path / "data.csv").write_text("\n".join(lines))
        config = load(tmp_path, driven())
        return read_recording(config, tmp_path / "data.csv", None, 0, Spelling(**spelling))

    return place


def test_value_logged_on_change_holds_until_the_next_row_or_a_bad_one(place):
    rows = [(0, "u", 1), (2.1, "u", 2), (20.9, "u", "Bad"), (23, "u", 3)]
    recording = place(rows + [(k, "y", k) for k in range(25) if k != 7])
    assert_array_equal(recording.readings[:, 0], [1] * 3 + [2] * 18 + [NAN] * 2 + [3] * 2)
    assert_array_equal(recording.readings[6:9, 1], [6, NAN, 8])  # a regular log's gap is a gap
    assert "u: taken as logged on change" in " ".join(recording.notes)


def test_wide_file_logged_on_change_is_held_and_the_option_overrules(place):
    times = [0, 1.2, 5.7, 6.1, 13.4, 15.9, 27.3, 28.2, 31.6, 40]
    rows = [(t, k // 2, (k + 1) // 2) for k, t in enumerate(times)]
    last = np.searchsorted(times, np.arange(41), side="right") - 1
    assert_array_equal(place(rows, "time,u,y").readings, np.c_[last // 2, (last + 1) // 2])
    assert np.isnan(place(rows, "time,u,y", logged="regularly").readings[20]).all()


def test_slow_regular_measurement_is_not_counted_again_and_again(place):
    rows = [(k, "u", 1) for k in range(30)] + [(k, "y", k) for k in range(0, 30, 10)]
    assert np.flatnonzero(~np.isnan(place(rows).readings[:, 1])).tolist() == [0, 10, 20]


def test_fast_uneven_log_takes_no_later_value_and_shows_an_outage(place):
    times = np.cumsum(np.random.default_rng(1).exponential(0.4, 400)).round(3)
    times = np.unique(times - times[0])
    times = times[(times < 60) | (times > 100)]
    found = place([(t, t, t) for t in times], "time,u,y").readings[:, 0]
    assert_array_equal(found[:60], [times[times <= k].max() for k in range(60)])
    assert np.isnan(found[70:100]).all()


def test_lab_tag_that_holds_its_value_counts_once_for_each_change(place):
    recording = place([(k, 0, 0, k // 10) for k in range(70)], "time,u,y,lab")
    found = [(r.result.sampled_at, r.result.value) for r in recording.reports]
    assert found == [(k * 10**7, k) for k in range(1, 7)]


def test_result_under_a_limit_has_the_doubt_of_a_value_anywhere_under_it(place):
    (report,) = place([(0, 0, 0, "<6")], "time,u,y,lab").reports
    assert (report.result.value, report.result.std**2) == pytest.approx((3, 1 + 6**2 / 12))
