import numpy as np
import pytest
from numpy.testing import assert_allclose

from kit.loops import under_control
from kit.recordings import answer, delay, invoke, lag, now_and_then, wander, write_table
from kit.sensors import read_yaml
from softsense.offline.fitting.marginal_likelihood import Results, left_out_errors, maximise


@pytest.fixture
def fit(tmp_path):
    """Identify on the first half of some one-minute columns, and score on the second."""

    def fit(lab, **inputs):
        data = write_table(tmp_path / "data.csv", time=60 * np.arange(len(lab)), **inputs, q=lab)
        late, split, out = ("--lab-delay", "10min"), 30 * len(lab), tmp_path / "sensor.yaml"
        names = "--inputs", ",".join(inputs), "--lab-measurements", "q"
        found = answer("identify", data, *names, *late, "--until", split, "--out", out)
        assert answer("check", out)["sensors"][0]["warnings"] == []
        return found, answer("backtest", out, data, *late, "--score-from", split)["lab"]["q"]

    return fit


def plant(rng, count=12_000):
    a, b = wander(rng, count, 30), wander(rng, count, 50)
    drift = 0.002 * rng.normal(size=count).cumsum()
    return a, b, 80 + 2 * delay(lag(a, 12), 25) - lag(b, 40) + drift


def test_evidence_and_left_out_errors_are_those_of_the_dense_gaussian():
    rng = np.random.default_rng(0)
    X, y, gaps = rng.normal(size=(30, 3)), rng.normal(size=30), np.r_[0, rng.random(29)]
    results, t = Results(y, gaps, rng.random(30)), gaps.cumsum()
    logs = np.array([-1.0, -1, 1, -5])  # at which the priors on them cost nothing
    noise, ar1, time_constant, walk = np.exp(logs)
    found = maximise(X, results, np.eye(3), logs, np.log([0.5, 1, 2]), 0)

    K = X * [0.5, 1, 2] @ X.T + ar1 * np.exp(-abs(t - t[:, None]) / time_constant)
    K += 100 + walk * np.minimum.outer(t, t) + np.diag(noise + results.excess * (noise + ar1))
    assert found.cost == pytest.approx((np.linalg.slogdet(K)[1] + y @ np.linalg.solve(K, y)) / 2)
    assert_allclose(found.w, (X * [0.5, 1, 2]).T @ np.linalg.solve(K, y))
    others = y[0] - K[0, 1:] @ np.linalg.solve(K[1:, 1:], y[1:])
    assert left_out_errors(X, results, found)[0][0] == pytest.approx(others)


@pytest.mark.parametrize("seed", range(3))
def test_lags_and_dead_times_are_found_among_awkward_inputs(fit, seed):
    rng = np.random.default_rng(seed)
    a, b, truth = plant(rng)
    lab, gappy = now_and_then(rng, truth, 60, 0.1), b.copy()
    lab[np.flatnonzero(lab == lab)[7]] *= 10
    gappy[1000:1400], gappy[2000:2300] = np.nan, -9999
    pressure = 1e5 + 300 * a
    pressure[4000:4300], lab[4000:4300] = rng.normal(size=300), np.nan  # a shutdown
    found, score = fit(
        lab,
        a=pressure,
        twin=np.where(pressure > 99, 32 - 1.8 * a, np.nan),
        b=gappy,
        useless=wander(rng, len(a), 30),
        frozen=np.full(len(a), 5.0),
        rare=np.where(np.arange(len(a)) < 500, wander(rng, len(a), 9), np.nan),
    )
    assert score["rmse"] < 0.16  # the lab's own noise is 0.1
    assert score["coverage_95"] >= 0.88
    gains = found["lab"]["q"]["gains"]
    assert 300 * gains["a"] == pytest.approx(2, abs=0.1)
    assert gains["b"] == pytest.approx(-1, abs=0.1)
    for told in (
        "twin is left out",
        "frozen at 5",
        "rare is left out",
        "1 result left out as mistyped",
        "-9999",
    ):
        assert told in " ".join(found["notes"])


def test_real_upsets_are_not_taken_for_mistyped_results(fit):
    rng = np.random.default_rng(0)
    a = wander(rng, 12_000, 30)
    lab = now_and_then(rng, 0.1 + 0.01 * a, 20, 0.002)
    lab[np.flatnonzero(lab == lab)[[20, 90, 150, 200, 400]]] = 0.2, 0.28, 0.35, 0.5, 0.9
    found, score = fit(lab, a=a)
    assert "mistyped" not in " ".join(found["notes"])
    assert score["count"] == np.isfinite(lab[6000:]).sum()


def test_more_inputs_than_results_still_finds_the_one_that_matters(fit):
    rng = np.random.default_rng(0)
    inputs = {f"u{at}": wander(rng, 6000, 20) for at in range(40)}
    _, score = fit(now_and_then(rng, delay(lag(inputs["u7"], 8), 10), 100, 0.1), **inputs)
    assert score["rmse"] < 0.2 * score["rmse_hold_last"]


@pytest.mark.parametrize(("walk", "noise", "most"), [(0.05, 0.01, 1.03), (0, 1, 0.8)])
@pytest.mark.parametrize("seed", range(2))
def test_inputs_that_say_nothing_are_named_so_and_do_no_harm(fit, seed, walk, noise, most):
    rng = np.random.default_rng(seed)
    lab = now_and_then(rng, walk * rng.normal(size=9000).cumsum(), 45, noise)
    found, score = fit(lab, **{f"u{at}": wander(rng, 9000, 300) for at in range(6)})
    assert "the inputs say nothing" in found["findings"][0]
    assert score["rmse"] <= most * score["rmse_hold_last"]


def test_headers_that_are_no_identifiers_stay_text_and_local_times_need_no_option(tmp_path):
    rng = np.random.default_rng(0)
    a, b, truth = plant(rng, 3000)
    times = np.datetime64("2024-05-01T00:00") + np.arange(3000)
    odd, labs = 'x: {"y", #1}', {"null": now_and_then(rng, truth, 30, 0.1)}
    labs["2nd lab"] = now_and_then(rng, a, 50, 0.1)
    data = write_table(
        tmp_path / "d.csv", time=times.astype(str), **{"FIC-1.PV (m³/h)": a, odd: b}, **labs
    )
    names = "--inputs", "fic-1.pv", "--measurements", '"x: {""y"", #1}"'
    out = tmp_path / "s.yaml"
    found = answer("identify", data, *names, "--lab-measurements", "null, 2nd lab", "--out", out)
    assert "taken as UTC" in " ".join(found["notes"])
    first, second = read_yaml(out)["inputs"]
    assert (first["name"], first["unit"], second["column"]) == ("fic_1_pv", "m³/h", odd)
    scores = answer("backtest", out, data)["lab"]
    assert max(scores["null"]["rmse"], scores["tag_2nd_lab"]["rmse"]) < 0.2


@pytest.mark.parametrize("structure", ["state_space", "arx", "armax"])
def test_regular_measurement_gives_a_sensor_that_predicts_new_data(tmp_path, structure):
    rng = np.random.default_rng(3)
    u = np.repeat(rng.normal(size=160), 10)
    truth = 20 + 3 * delay(lag(u, 6), 7)
    y, out = truth + 0.05 * rng.normal(size=len(u)), tmp_path / "s.yaml"
    y[[100, 500, 501, 800]] = -9999, -9999, -9999, -200
    fitted = write_table(
        tmp_path / "fit.csv", u=np.where(np.arange(1000) == 305, -9999, u[:1000]), y=y[:1000]
    )
    names = "--inputs", "u", "--measurements", "y", "--structure", structure
    answer("identify", fitted, *names, "--out", out)
    y[1100:] = np.nan
    later = write_table(tmp_path / "new.csv", u=u[1000:], y=y[1000:])
    answer("backtest", out, later, "--out", tmp_path / "rows.csv")
    rows = np.genfromtxt(tmp_path / "rows.csv", delimiter=",", names=True)
    assert np.sqrt(np.mean((rows["y"] - truth[1000:])[100:] ** 2)) < 0.05
    assert rows["y_std"].min() > 0


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--inputs a", 2, "Name what to estimate"),
        ("--inputs aa --lab-measurements q", 1, "has no column for aa"),
        ("--inputs a --lab-measurements z", 1, "z has 0 usable results"),
        ("--inputs a --lab-measurements a", 1, "named twice"),
        ("--inputs a --measurements q", 1, "Name it under --lab-measurements"),
        ("--inputs a --lab-measurements flat", 1, "every result at 1"),
        ("--measurements a --until 0", 1, "--until leaves no data"),
        ("--measurements a --timezone Mars", 1, "--timezone: 'Mars' is not a time zone"),
    ],
)
def test_fault_is_named_and_no_file_is_written(tmp_path, options, status, message):
    a = np.random.default_rng(0).normal(size=200)
    sparse = np.where(np.arange(200) % 20, np.nan, a)
    data = write_table(tmp_path / "d.csv", a=a, q=sparse, flat=np.ones(200))
    result = invoke("identify", data, *options.split(), "--out", tmp_path / "s.yaml")
    assert (result.exit_code, message in result.stderr) == (status, True), result.stderr
    assert not (tmp_path / "s.yaml").exists()


def test_gains_come_with_their_errors_and_what_is_not_settled_with_a_warning(tmp_path):
    def found(u, y):
        data = write_table(tmp_path / "data.csv", time=np.arange(len(u)), u=u, y=y)
        return answer(
            "identify", data, "--inputs", "u", "--measurements", "y", "--out", tmp_path / "s.yaml"
        )

    steps = found(*under_control(0, 2, 0.7, 0.08))
    assert steps["warnings"] == []
    assert abs(steps["gains"]["y"]["u"]["gain"] - 2) < 3 * steps["gains"]["y"]["u"]["std"] < 0.6
    assert any("steady gain from u to y" in line for line in steps["findings"])
    still = found(*under_control(0, 0, 0.7, 0.08))
    assert "too few moves of the setpoint" in still["warnings"][0]
    assert still["gains"]["y"]["u"]["std"] is None
    noise, sine = (
        np.random.default_rng(0).normal(size=(2, 900)) / 20,
        3 * np.sin(0.23 * np.arange(900)),
    )
    assert "single frequency" in found(sine + noise[0], 2 * lag(sine, 10) + noise[1])["warnings"][0]
