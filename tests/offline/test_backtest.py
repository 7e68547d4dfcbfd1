from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kit.oracle import dense_oracle
from kit.recordings import backtest_rows
from kit.sensors import driven, load, walk
from softsense.common.errors import InputError
from softsense.offline.recording import read_recording
from softsense.offline.scores import compare
from softsense.tables.spelling import Spelling

NAN = np.nan


@pytest.fixture
def backtest(tmp_path):
    def run(sensor, data, lab=None, delay=0):
        config = load(tmp_path, sensor)
        (tmp_path / "data.csv").write_text(data)
        (tmp_path / "lab.csv").write_text(f"sampled_at,measurement,value,reported_at\n{lab}")
        recording = read_recording(
            config, tmp_path / "data.csv", lab and tmp_path / "lab.csv", delay * 10**6, Spelling()
        )
        rows, done = backtest_rows(config, recording)
        score = compare(config, recording, done, None)["lab"].score()
        return config, recording, SimpleNamespace(rows=rows, notes=done.notes), score

    return run


@pytest.mark.parametrize("form", ["measurement_update", "predictive"])
@pytest.mark.parametrize("seed", range(6))
def test_rows_and_scores_use_only_what_was_known(backtest, seed, form):
    rng = np.random.default_rng(seed)
    count, window, ahead = 20, 5, form == "predictive"
    u, y = rng.normal(size=(count, 1)), np.c_[rng.normal(size=count), [NAN] * count]
    data = "".join(f"{k},{u[k, 0]},{y[k, 0]}\n" for k in range(count))
    drawn = rng.integers(count, size=14)
    reported = drawn + rng.choice([0, 0, 0.5, 1, 3, 4.5, 5, 30], size=14)
    results = list(
        zip(drawn.tolist(), rng.normal(size=14).tolist(), reported.tolist(), strict=True)
    )
    lab = "".join(f"{j},lab,{value},{at}\n" for j, value, at in results)
    sensor = driven(estimator={"form": form, "window": window})
    config, _, done, scores = backtest(sensor, "time,u,y\n" + data, lab)

    def published(k, without=None):
        known = [
            (j, 1, value, 1)
            for j, value, at in results
            if at <= k and at < j + window and j != without
        ]
        want = dense_oracle(config.model, [0], [[1]], u[: k + 1], y[: k + 1], known)
        return (want.x_next[0], want.P_next[0, 0]) if ahead else (want.x[0], want.P[0, 0])

    rows = np.c_[done.rows.values[:, 0], done.rows.stds[:, 0] ** 2]
    assert_allclose(rows, [published(k) for k in range(count)], atol=1e-9)

    errors, inside, held = [], [], []
    for j, value, _ in results:
        x, P = (published(j - 1) if j else (0, 1)) if ahead else published(j, without=j)
        errors.append(x - value)
        inside.append(abs(x - value) <= 1.959964 * np.sqrt(P + 1))
        if earlier := [(i, at, v) for i, v, at in results if at <= j and i < j]:
            last = max((i, at) for i, at, _ in earlier)
            held.append([v - value for i, at, v in earlier if (i, at) == last])
    figures = asdict(scores)
    del figures["rmse_static_regression"], figures["count_good"], figures["rmse_good"]
    low, high = (np.sqrt(np.mean([pick(np.square(h)) for h in held])) for pick in (min, max))
    assert low - 1e-12 <= figures.pop("rmse_hold_last") <= high + 1e-12  # ties may go either way
    assert figures == pytest.approx(
        {
            "count": 14,
            "rmse": np.sqrt(np.mean(np.square(errors))),
            "bias": np.mean(errors),
            "coverage_95": np.mean(inside),
            "unscored": 0,
        }
    )


def test_result_with_no_delay_is_in_its_row_but_not_in_its_own_score(backtest):
    _, _, done, scores = backtest(walk(), "time,y,lab\n0,,4\n1.01,,8\n")
    assert_allclose(done.rows.values[:, 0], [2, 5.6])
    assert (scores.bias, scores.rmse_hold_last) == pytest.approx((-5, 4))


def test_equations_are_backtested_like_matrices(backtest):
    model = {"type": "equations", "next": {"x": "x"}, "measure": {"y": "x", "lab": "x"}}
    done = backtest(walk(model=model), "time,y,lab\n0,,2\n1,0,\n2,0,\n", delay=2)[2]
    assert_allclose(done.rows.values[:, 0], [0, 0, 2 / 13])


def test_jitter_goes_to_the_nearest_point_and_a_gap_has_rows(backtest):
    sensor = walk(estimator={"stale_after": 2})
    _, recording, done, scores = backtest(sensor, "time,y\n10,1\n10.9,2\n12.2,3\n13,4\n17,5\n")
    assert_array_equal(recording.readings[:, 0], [1, 2, 3, 4, NAN, NAN, NAN, 5])
    assert done.rows.quality.tolist() == [0, 0, 0, 0, 1, 1, 2, 0]
    assert (scores.count, scores.rmse) == (0, None)


def test_fast_log_gives_each_point_the_last_value_at_or_before_it(backtest):
    data = "time,y\n" + "".join(f"{0.3 * i:.1f},{i}\n" for i in range(13))
    assert backtest(walk(), data)[1].readings[:, 0].tolist() == [0, 3, 6, 10]


def test_results_are_taken_as_the_service_takes_them(backtest):
    measurements = [
        {"name": "y", "std": 1},
        {"name": "lab", "std": 1, "lab": True, "range": [0, 9]},
    ]
    lab = "0,lab,4,\n0,lab,4,\n0,lab,400,\n50,lab,1,\n"
    _, recording, done, scores = backtest(
        walk(measurements=measurements), "time,y\n0,\n1,\n", lab, 1
    )
    assert_allclose(done.rows.values[:, 0], [0, 2])
    assert scores.count == 1
    assert "1 lab result refused" in recording.notes[-2]
    assert "1 lab result drawn outside" in done.notes[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            "time,y\n0,1\n1,1\n2,1\n9000000000,1",
            r"data\.csv:5: the data span 9,000,000,001 samples",
        ),
        ("time,y\n45352.0,1\n45352.0417,1", "spreadsheet's day numbers"),
        ("time,y\n0,1\n1,1\n1,2", r"data\.csv:4: has the time of line 3, but other values"),
    ],
)
def test_impossible_times_are_named(backtest, data, message):
    with pytest.raises(InputError, match=message):
        backtest(walk(), data)


@pytest.mark.parametrize(
    "kind", ["linear", "predictive", "hold_previous", "regression", "equations"]
)
@pytest.mark.parametrize("spacing", [1, 0.3])
def test_no_row_changes_when_later_data_do(backtest, kind, spacing):
    terms = [{"from": "u", "to": "lab", "initial_std": 1, "time_constants": 3, "dead_time": 2}]
    bias = [{"name": "b", "acts_on": "lab", "initial_std": 1, "process_std": 0.1}]
    equations = {
        "type": "equations",
        "next": {"x": "tanh(x) + u"},
        "measure": {"y": "x", "lab": "x"},
    }
    sensor = {
        "linear": driven(),
        "predictive": driven({"hold": "previous"}, estimator={"form": "predictive"}),
        "hold_previous": driven({"hold": "previous"}),
        "regression": driven(
            states=None, disturbances=bias, model={"type": "regression", "terms": terms}
        ),
        "equations": driven(model=equations),
    }[kind]
    times, cut = np.arange(0, 400, spacing).round(1), 290

    def rows(seed, end):
        rng, first = np.random.default_rng(seed), np.random.default_rng(0)
        values = np.where(
            times[:, None] <= cut, *(r.normal(size=(len(times), 2)) for r in (first, rng))
        )
        values[(times > cut - 4) & (times <= cut), 0] = NAN  # a gap that invites interpolation
        data = "".join(f"{t},{u},{y}\n" for t, (u, y) in zip(times, values, strict=True) if t < end)
        lab = "".join(
            f"{j},lab,{j / 99 + seed * (j + 25 > cut)},{j + 25}\n" for j in range(0, end, 7)
        )
        found = backtest(sensor, "time,u,y\n" + data, lab)[2].rows
        return np.c_[found.values, found.stds, found.quality]

    whole, changed, shorter = rows(1, 400), rows(2, 400), rows(3, cut + 1)
    assert_array_equal(changed[: cut + 1], whole[: cut + 1])
    assert_array_equal(shorter[: cut + 1], whole[: cut + 1])
    assert (changed[cut + 5] != whole[cut + 5]).any()
