import re

import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

from kit.recordings import answer, invoke, lag, write_table
from kit.sensors import read_yaml, walk, write
from softsense.config.loader import load_sensor

FILE = """\
# My tank.\r
sample_time: 1s   # fast\r
inputs: [{name: u}]\r
states:\r
  - {name: x, initial_std: 1, process_std: &q "30"}   # a guess\r
  - name: drift\r
    initial_std: 1\r
    process_std: 1e-4  # slow\r
  - {name: unseen, initial_std: 1, process_std: 0.25}\r
measurements:\r
  - {name: y, std: 0.004}\r
  - {name: lab, std: 5, lab: true}\r
model:\r
  type: discrete\r
  A: [[0.8, 0, 0], [0, 1, 0], [0, 0, 0.5]]\r
  B: [[1], [0], [0]]\r
  C: [[1, 0, 0], [1, 1, 0]]\r
"""


def figures_of(found):
    return {label: parameter["after"] for label, parameter in found["figures"].items()}


def driven_state(rng, u, std):
    x = np.zeros(len(u))
    for k in range(len(u) - 1):
        x[k + 1] = 0.8 * x[k] + u[k] + std * rng.normal()
    return x


@pytest.mark.parametrize("seed", range(3))
def test_known_noise_is_recovered_through_gaps_and_spikes_and_comments_stay(tmp_path, seed):
    rng, count = np.random.default_rng(seed), 20_000
    u = rng.normal(size=count)
    x = driven_state(rng, u, 0.3)
    y = np.where(rng.random(count) < 0.2, np.nan, x + 0.4 * rng.normal(size=count))
    lab = x + 0.05 * rng.normal(size=count).cumsum() + 0.5 * rng.normal(size=count)
    lab[np.arange(count) % 10 > 0], u[5000:5300], y[9000] = np.nan, np.nan, 12
    y[[700, 15_000]], u[12_000], lab[400] = [-9999, 300], -9999, 900
    data = write_table(tmp_path / "d.csv", time=np.arange(count), u=u, y=y, lab=lab)
    (tmp_path / "s.yaml").write_bytes(FILE.encode())
    found = answer("tune", tmp_path / "s.yaml", data, "--out", tmp_path / "t.yaml")

    want = {"y.std": 0.4, "lab.std": 0.5, "x.process_std": 0.3, "drift.process_std": 0.05}
    assert figures_of(found) == pytest.approx(want | {"unseen.process_std": 0.25}, rel=0.15)
    assert found["undetermined"] == ["unseen.process_std"]
    text = (tmp_path / "t.yaml").read_bytes().decode()
    assert re.sub(r'std: (&q )?[-\d.e"]+', "", text) == re.sub(r'std: (&q )?[-\d.e"]+', "", FILE)
    assert read_yaml(tmp_path / "t.yaml")["states"][0]["process_std"] == pytest.approx(
        0.3, rel=0.15
    )


@pytest.mark.parametrize("estimator", [{}, {"gain": "stationary"}, {"type": "unscented"}])
def test_maximum_and_intervals_agree_with_statsmodels(tmp_path, estimator):
    rng = np.random.default_rng(0)
    y = 0.2 * rng.normal(size=1500).cumsum() + rng.normal(size=1500)
    sensor = walk(
        states=[{"name": "x", "initial_std": 1000}],
        measurements=[{"name": "y"}],
        model={"type": "discrete", "A": [[1]], "C": [[1]]},
        noise={"Q": [[4]], "R": [[0.01]]},
        estimator=estimator,
    )
    data, out = write_table(tmp_path / "d.csv", y=y), tmp_path / "t.yaml"
    found = answer("tune", write(tmp_path, sensor), data, "--out", out)
    peer, model = (
        UnobservedComponents(y, "llevel").fit(disp=0, cov_type="oim"),
        load_sensor(out).model,
    )
    assert [model.R[0, 0], model.Q[0, 0]] == pytest.approx(peer.params, rel=0.01)
    low, high = found["figures"]["sqrt(noise.Q[1])"]["interval_95"]
    assert np.log(high / low) / 4 == pytest.approx(peer.bse[1] / peer.params[1] / 2, rel=0.1)


def test_repeats_of_one_sample_show_the_labs_own_noise(tmp_path):
    rng = np.random.default_rng(0)
    values = np.repeat(5 * rng.normal(size=300).cumsum(), 2) + 0.2 * rng.normal(size=600)
    lab = write_table(tmp_path / "lab.csv", sampled_at=np.arange(600) // 2, lab=values)
    data = write_table(tmp_path / "d.csv", time=np.arange(300), y=np.full(300, np.nan))
    found = answer(
        "tune", write(tmp_path, walk()), data, "--lab", lab, "--out", tmp_path / "t.yaml"
    )
    want = {"y.std": 1, "lab.std": 0.2, "x.process_std": 5}
    assert figures_of(found) == pytest.approx(want, rel=0.15)


def test_automatic_disturbances_get_figures_of_their_own(tmp_path):
    rng = np.random.default_rng(0)
    u = rng.normal(size=5000)
    y = driven_state(rng, u + 0.1 * rng.normal(size=5000).cumsum(), 0) + 0.1 * rng.normal(size=5000)
    paths = [{"from": "u", "to": "y", "gain": 5, "time_constants": -1 / np.log(0.8)}]
    sensor = walk(inputs=[{"name": "u"}], states=None, measurements=[{"name": "y", "std": 1}])
    sensor |= {"model": {"type": "transfer_functions", "paths": paths}, "disturbances": "auto"}
    data, out = write_table(tmp_path / "d.csv", u=u, y=y), tmp_path / "t.yaml"
    found = answer("tune", write(tmp_path, sensor), data, "--out", out)
    assert found["log_likelihood"]["after"] > found["log_likelihood"]["before"] + 1000
    assert read_yaml(out)["disturbances"]["process_std"][0] > 0.3


@pytest.mark.parametrize("options", [[], ["--open-loop"]])
def test_parameters_are_fitted_and_a_pair_that_acts_as_one_is_named(tmp_path, options):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(1, 3, 60), 20)
    level = lag(np.r_[4, 2 * u[:-1]], 12)
    data = write_table(tmp_path / "d.csv", u=u, y=level**2 - 3 + 0.1 * rng.normal(size=len(u)))
    given = {"tau": 2, "gain": 1, "valve": 1, "offset": 0.5}
    sensor = walk(
        inputs=[{"name": "u", "nominal": 2}],
        states=[{"name": "x", "initial": 4, "initial_std": 0.1, "process_std": 0.01}],
        parameters=[{"name": name, "value": value, "fit": True} for name, value in given.items()]
        + [{"name": "power", "value": 2}],
        measurements=[{"name": "y", "std": 1}],
        model={
            "type": "equations",
            "derivatives": {"x": "(gain * valve * u - x) / tau"},
            "measure": {"y": "x^power + offset"},
        },
    )
    found = answer("tune", write(tmp_path, sensor), data, *options, "--out", tmp_path / "t.yaml")
    f = figures_of(found)
    both = f["gain"] * f["valve"]
    assert [f["tau"], both, f["offset"], f["y.std"]] == pytest.approx([12, 2, -3, 0.1], rel=0.05)
    assert found["undetermined"] == ["x.process_std", "gain", "valve"]
    assert f["x.process_std"] < 1e-3


def test_data_with_no_reading_and_an_overwritten_input_are_refused(tmp_path):
    data, sensor = (
        write_table(tmp_path / "d.csv", time=[0, 1], y=["Bad"] * 2),
        write(tmp_path, walk()),
    )
    assert "has no reading" in invoke("tune", sensor, data, "--out", tmp_path / "t.yaml").stderr
    assert "being read" in invoke("tune", sensor, data, "--out", data).stderr
