import numpy as np
import pytest

from kit.fitted import blender, rms
from kit.recordings import answer, delay, invoke, lag, now_and_then, wander, write_table
from kit.sensors import read_yaml
from softsense.config.loader import load_sensor
from softsense.tables.listing import signal_names
from softsense.tables.spelling import Spelling

COUNT = 2400


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_optimum_behind_a_dead_time_is_found_and_idle_tags_are_not_inputs(fitting, rng):
    tags = {name: wander(rng, COUNT, 12) for name in ("air", "fuel", *"abcdefgh")}
    truth = 50 - 2 * delay(tags["air"], 11) ** 2 + lag(tags["fuel"], 6)
    lab = now_and_then(rng, truth, 8, 0.1)
    found = fitting.identify(lab, **tags)
    score, rows = fitting.backtest(lab, **tags)
    assert found["inputs"] == ["air", "fuel"]
    assert found["lab"]["q"]["delays"] == pytest.approx({"air": 11, "fuel": 6}, abs=2)
    assert rms((rows["q"] - truth[COUNT // 2 :])[50:]) < 0.15 * truth.std()
    assert score["coverage_95"] > 0.88
    assert len(fitting.sensor.read_text().splitlines()) < 45


@pytest.mark.parametrize("transform", ["log", "logit"])
def test_bounded_response_is_found_and_keeps_its_bound_far_from_the_history(
    fitting, rng, transform
):
    a = wander(rng, COUNT, 15)
    a[-100:] -= np.linspace(0, 9, 100)
    z = 1.2 * a + 0.05 * rng.normal(size=COUNT)
    lab = now_and_then(rng, np.exp(z) if transform == "log" else 100 / (1 + np.exp(-1 - z)), 12, 0)
    found = fitting.identify(lab, a=a)["lab"]["q"]
    middle = np.exp(1.2 * load_sensor(fitting.sensor).inputs[0].nominal + (transform == "logit"))
    slope = 1.2 * middle * (1 if transform == "log" else 100 / (1 + middle) ** 2)
    assert (found["transform"], found["gains"]["a"]) == (transform, pytest.approx(slope, rel=0.1))
    assert fitting.backtest(lab, a=a)[1]["q"].min() >= 0


def test_calculated_input_and_text_grades_are_used_and_the_choices_kept(fitting):
    columns, truth = blender(2, COUNT)
    columns["11FC-2.PV (t/h)"] = columns.pop("water")
    lab = now_and_then(np.random.default_rng(0), truth, 10, 0.03)
    formula = "ratio = oil / `11fc-2.pv`"
    found = fitting.identify(
        lab, "--inputs", "hea?", "--calculate", formula, "--grade", "product", **columns
    )
    assert found["lab"]["q"]["gains"].keys() == {"heat", "ratio"}
    assert rms((fitting.backtest(lab, **columns)[1]["q"] / truth[COUNT // 2 :] - 1)[20:]) < 0.015
    written, config = read_yaml(fitting.sensor), load_sensor(fitting.sensor)
    assert written["fit"] == {
        "inputs": ["hea?"],
        "lab_measurements": ["q"],
        "calculate": [formula],
        "grade": "product",
    }
    assert config.fit.given()["calculate"] == (formula,)
    assert [signal.name for signal in config.sampled] == ["heat", "product", "oil", "tag_11fc_2_pv"]


def test_kept_input_stays_and_a_sign_that_the_data_deny_gives_no_gain(fitting, rng):
    a, b, idle = (wander(rng, COUNT, 15) for _ in range(3))
    lab = now_and_then(rng, 2 * a - b, 12, 0.1)
    options = "--keep", "idle", "--keep", "b", "--sign", "A=+", "--sign", "b=+"
    found = fitting.identify(lab, *options, a=a, b=b, idle=idle)
    gains = found["lab"]["q"]["gains"]
    assert (gains.keys(), gains["a"]) == ({"a", "b", "idle"}, pytest.approx(2, abs=0.4))
    assert 0 <= gains["b"] < 0.01
    assert "go against the sign of b" in " ".join(found["warnings"])


@pytest.mark.parametrize(
    "options",
    [("--exclude", "/500"), ("--from", "500"), ("--exclude", "0/300", "--exclude", "300/500")],
)
def test_time_that_is_left_out_teaches_nothing(fitting, rng, options):
    a = wander(rng, COUNT, 15)
    lab = now_and_then(rng, np.where(np.arange(COUNT) < 500, -3, 2) * a, 12, 0.1)
    found = fitting.identify(lab, *options, a=a)["lab"]["q"]
    assert found["gains"]["a"] == pytest.approx(2, abs=0.06)
    assert found["count"] == np.isfinite(lab[500 : COUNT // 2]).sum()


def test_running_formula_leaves_stops_out_and_rests_the_sensor(fitting, rng):
    a, k = wander(rng, COUNT, 15), np.arange(COUNT)
    is_down = (k % 1200 >= 400) & (k % 1200 < 520)
    tags = {"a": a, "FC 1": np.where(is_down, 0, 80 + rng.normal(size=COUNT))}
    lab = now_and_then(rng, np.where(is_down, 7, 2 * a), 12, 0.1)
    found = fitting.identify(lab, "--running", "`FC 1` > 60", **tags)
    assert [found["left_out"][0][key] for key in ("from", "until", "why")] == ["400", "520", "stop"]
    assert found["lab"]["q"]["gains"]["a"] == pytest.approx(2, abs=0.06)
    tags["FC 1"][2000:2005] = -9999  # no stop
    fitting.backtest(lab, **tags)
    rows = (fitting.folder / "rows.csv").read_text().splitlines()[1:]
    assert [",bad,unit_down" in row for row in rows] == is_down[1200:].tolist()


def test_untidy_stretches_are_listed_with_their_times_and_can_be_taken_back(fitting, rng):
    tags = {name: 50 + 2 * wander(rng, 2 * COUNT, 15) for name in "abcde"}
    lab = now_and_then(rng, tags["a"] - tags["b"] + 20, 20, 0.1)
    for column in tags.values():
        column[1000:1200] = rng.normal(size=200) / 10
    lab[1000:1200], lab[1200:1215] = np.nan, 5 * lab[1200:1215]
    tags["b"][1600:1700] = tags["b"][1600]
    wild = int(np.flatnonzero(lab == lab)[20])
    lab[wild] += 2
    found = fitting.identify(lab, **tags)
    listed = {p["why"]: (int(p["from"]), int(p["until"]), p["signal"]) for p in found["left_out"]}
    assert listed == {
        "wild result": (wild, wild + 1, "q"),
        "stop": (1000, 1200, None),
        "start": (1200, pytest.approx(1220, abs=2), None),
        "stuck": (1601, 1700, "b"),
    }
    assert found["lab"]["q"]["rmse_left_out"] < 0.13
    again = fitting.identify(
        lab, "--include", f"{wild}/{wild + 1}", "--include", "1600/1700", **tags
    )
    assert [p["why"] for p in again["left_out"]] == ["stop", "start"]


def test_rare_grade_setpoint_and_shut_valve_are_not_taken_for_faults(fitting, rng):
    is_rare = np.arange(COUNT) % 1200 // 120 == 4
    tags = {name: 50 + wander(rng, COUNT, 15) + 15 * is_rare for name in "abc"}
    tags["setpoint"] = np.repeat(rng.normal(size=8), 300)
    tags["valve"] = np.maximum(wander(rng, COUNT, 60), 0)
    lab = now_and_then(rng, sum(tags.values()), 8, 0.1)
    assert fitting.identify(lab, **tags)["left_out"] == []


def test_composites_give_the_gain_and_the_present_value(fitting, rng):
    a = wander(rng, 2 * COUNT, 20)
    truth = 10 + 2 * a
    means = np.convolve(truth, np.ones(30) / 30)[: len(a)] + 0.05 * rng.normal(size=len(a))
    lab = np.where(np.arange(len(a)) % 30 == 29, means, np.nan)
    found = fitting.identify(lab, "--averaged-over", "30s", a=a)
    score, rows = fitting.backtest(lab, a=a)
    assert found["lab"]["q"]["gains"]["a"] == pytest.approx(2, abs=0.05)
    assert rms((rows["q"] - truth[COUNT:])[60:]) < 0.1
    assert score["rmse"] < 0.08


@pytest.mark.parametrize("time_std", [0, 6])
def test_error_in_the_sampling_times_is_found(fitting, rng, time_std):
    a = lag(np.repeat(rng.normal(size=150), 80), 4)
    due, lab = np.arange(40, len(a) - 40, 37), np.full(len(a), np.nan)
    drawn = due + np.round(time_std * rng.normal(size=len(due))).astype(int)
    lab[due] = 3 * a[drawn] + 0.05 * rng.normal(size=len(due))
    found = fitting.identify(lab, a=a)["lab"]["q"]
    assert 0.5 * time_std <= found["time_std"] <= 2 * time_std
    assert found["gains"]["a"] == pytest.approx(3, abs=0.15)


@pytest.mark.slow
def test_two_thousand_candidates_and_a_hundred_results_give_the_few_that_matter(fitting, rng):
    tags = {f"T{at}": wander(rng, 1600, 8).round(3) for at in range(2000)}
    truth = 2 * lag(tags["T77"], 8) - tags["T1500"]
    lab = now_and_then(rng, truth, 8, 0.1)
    assert {"T77", "T1500"} <= (inputs := {*fitting.identify(lab, **tags)["inputs"]})
    assert len(inputs) <= 6
    assert fitting.backtest(lab, **tags)[0]["rmse"] < 0.2


@pytest.mark.parametrize(
    "text",
    [
        "time,TI1,TI1 quality,batch,FC2\n2024-01-01 00:00,1,Good,B17,Bad\n"
        "2024-01-01 00:01,1,Good,B18,2\n2024-01-01 00:02,1,Good,B18,2\n",
        "Plant 3\nt;TI1;FC2\n0;1,5;2\n1;1,6;2\n2;1,7;3\n",
        "time,tag,value\n0,TI1,1\n0,batch,B17\n0,FC2,2\n1,TI1,1\n",
        "TI1,,FC2,\n2024-01-01 00:00,1,2024-01-01 00:00,2\n2024-01-01 00:01,1,2024-01-01 00:01,2\n",
    ],
)
def test_patterns_see_the_signals_of_any_layout_and_nothing_else(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    assert signal_names(tmp_path / "data.csv", ["TI1"], Spelling(None, None, None, None)) == [
        "TI1",
        "FC2",
    ]


def test_pattern_does_not_take_in_another_lab_column(fitting, rng):
    a, b = wander(rng, COUNT, 15), wander(rng, COUNT, 15)
    lab = now_and_then(rng, a + b + wander(rng, COUNT, 3), 12, 0.1)
    found = fitting.identify(lab, a=a, b=b, density=lab + 0.01 * rng.normal(size=COUNT))
    assert found["inputs"] == ["a", "b"]
    assert "density is left out" in " ".join(found["notes"])


def test_reports_show_gains_curves_and_what_was_left_out_as_text(fitting, rng):
    a, odd = wander(rng, COUNT, 15), "<b>T</b> (<i>)"
    lab = now_and_then(rng, 2 * delay(a, 5), 12, 0.05)
    fit, later = fitting.folder / "fit.html", fitting.folder / "later.html"
    fitting.identify(lab, "--exclude", "100/200", "--report", fit, **{odd: a})
    answer("backtest", fitting.sensor, fitting.folder / "past.csv", "--report", later)
    for page in (fit.read_text(), later.read_text()):
        for part in (
            "<td>5s</td><td>100 %</td>",
            "Response to b_T_b",
            "<td>100</td><td>200</td><td>excluded",
        ):
            assert part in page
        assert "<b>T" not in page
        assert "<i>" not in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--inputs|TI*", "'TI*' matches no column"),
        ("--calculate|a + 1", "write NAME = FORMULA"),
        ("--calculate|a = b", "a is a column already"),
        ("--calculate|r = a /", "--calculate r: the formula ends where"),
        ("--calculate|r = a / c", "has no column for c"),
        ("--calculate|r = s|--calculate|s = r", "is in a cycle"),
        ("--calculate|r = a * q", "uses 'q', which is no numeric input"),
        ("--running|a > 99", "--running is never true"),
        ("--keep|aa", "--keep: 'aa' is not among --inputs or --calculate. Did you mean a?"),
        ("--inputs|a,flat|--keep|flat", "--keep: flat is left out: it is frozen"),
        ("--sign|a", "write NAME=+ or NAME=-"),
        ("--sign|a=+|--sign|a=-", "both signs"),
        ("--exclude|5", "write START/END"),
        ("--exclude|900/999", "holds no time of the data, 0/200"),
        ("--exclude|90/50", "ends before it starts"),
        ("--grade|b", "b has 200 different values, but the limit is 100"),
        ("--calculate|r = a / b.PV", "`backticks`"),
        ("--exclude|/", "Every sample is left out"),
        ("--from|999", "--from leaves no data"),
        ("--transform|log", "needs no result below 0"),
        ("--averaged-over|24h", "under a fifth of the data"),
    ],
)
def test_unfit_choice_is_named_and_nothing_is_written(tmp_path, rng, options, message):
    a, b = rng.normal(size=(2, 200))
    lab = np.where(np.arange(200) % 10, np.nan, a)
    data = write_table(tmp_path / "d.csv", time=np.arange(200), a=a, b=b, flat=0 * a, q=lab)
    names = "--inputs", "a,b", "--lab-measurements", "q"
    result = invoke("identify", data, *names, *options.split("|"), "--out", tmp_path / "s.yaml")
    assert (result.exit_code, message in result.stderr) == (1, True), result.stderr
    assert list(tmp_path.iterdir()) == [data]
