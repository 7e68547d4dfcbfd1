import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from kit.sensors import ROOT, driven, walk, write
from softsense.cli.main import app

ONLINE = [{"name": "y", "std": 1}]
TWO = [{"name": name, "initial_std": 1, "process_std": 1} for name in ("left", "right")]
GOLDEN = (1 + 5**0.5) / 2


@pytest.fixture
def check(tmp_path):
    def run(sensor, *options):
        """The exit status, the JSON and the readable report."""
        line = [
            "check",
            str(write(tmp_path, sensor) if isinstance(sensor, dict) else sensor),
            *options,
        ]
        text, data = (
            CliRunner().invoke(app, line + more, catch_exceptions=False)
            for more in ([], ["--json"])
        )
        assert text.exit_code == data.exit_code
        return text.exit_code, json.loads(data.stdout)["sensors"][0], " ".join(text.stdout.split())

    return run


def model(A, C, **more):
    return {"type": "discrete", "A": A, "C": C} | more


def test_report_has_the_closed_forms_of_a_random_walk(check):
    status, found, text = check(driven(measurements=ONLINE, model=model([[1]], [[1]], B=[[1]])))
    assert (status, found["warnings"]) == (0, [])
    verdicts = (
        "stable",
        "observability_rank",
        "observable",
        "detectable",
        "controllable",
        "stabilizable",
    )
    assert [found[key] for key in verdicts] == [False, 1, True, True, True, True]
    for key, value in {
        "filter_gain": GOLDEN - 1,
        "P_predicted": GOLDEN,
        "P_filtered": GOLDEN - 1,
    }.items():
        assert_allclose(found[key], [[value]])
    assert_allclose(found["estimator_eigenvalues"], [[2 - GOLDEN, 0]])
    assert_allclose(found["estimator_time_constants"], [-1 / np.log(2 - GOLDEN)])
    assert (found["unit_circle"]["modes"], found["observability_gramian"]) == ([[1, 0]], None)
    assert "error modes 1.04s" in text


def test_observer_reports_its_own_gain_and_the_error_that_it_leaves(check):
    estimator = {"type": "observer", "poles": [np.log(0.25)]}
    _, found, _ = check(walk(measurements=ONLINE, model=model([[0.5]], [[1]]), estimator=estimator))
    assert_allclose([found["filter_gain"], found["predictor_gain"]], [[[0.5]], [[0.25]]])
    assert_allclose(found["P_predicted"], [[(1 + 0.25**2) / (1 - 0.25**2)]])
    assert_allclose(found["observability_gramian"], [[4 / 3]])


def test_undetectable_model_fails_with_its_report_but_still_runs(check, services):
    sensor = walk(states=TWO, measurements=ONLINE, model=model(np.eye(2), [[1, 1]]))
    status, found, text = check(sensor)
    assert (status, found["detectable"], found["filter_gain"]) == (1, False, None)
    assert found["drifting_states"] == ["left", "right"]
    assert "(left, right in the proportion [1, -1]). Add a sensor for left." in text
    process, url = services.process(sensor)
    assert "not detectable" in process.output
    assert services.client(url, "walk").push({0: {"y": 1}}).status_code == 200


def test_what_only_the_lab_sees_is_said_apart(check):
    bias = {"name": "bias", "acts_on": "y", "initial_std": 1, "process_std": 1}
    status, found, text = check(walk(disturbances=[bias]))
    assert (status, found["observable"], found["online"]["detectable"]) == (0, True, False)
    assert "only the lab sees a part of x, bias" in text


@pytest.mark.parametrize(
    ("A", "process_std", "warning"),
    [
        (1, 0, "the gain dies away and readings will be ignored"),
        (0.5, 0, "has no process noise"),
        (-3, 1, "would be stable as a continuous one"),
    ],
)
def test_doubtful_model_gets_a_warning(check, A, process_std, warning):
    states = [{"name": "x", "initial_std": 1, "process_std": process_std}]
    status, found, _ = check(walk(states=states, measurements=ONLINE, model=model([[A]], [[1]])))
    assert status == 0
    assert [warning in text for text in found["warnings"]] == [True]


def test_offset_free_conditions_are_said_in_signal_names(check):
    assert check(ROOT / "plant_configs" / "four_tanks.yaml")[1]["offset_free"]["holds"]
    sensor = driven(
        states=TWO, disturbances="auto", model=model(np.diag([0.5, 0.8]), np.eye(2), B=[[1], [1]])
    )
    _, found, text = check(sensor)
    assert not found["offset_free"]["holds"]
    assert "the inputs (u) cannot set 2 variables (y, lab)" in text
    assert check(sensor, "--controlled", "lab")[1]["offset_free"]["holds"]


def test_offset_free_counts_the_disturbances_that_really_adapt(check):
    own = driven(
        states=TWO, measurements=ONLINE, model=model(np.diag([0.9, 1]), [[1, 1]], B=[[1], [0]])
    )
    assert check(own)[1]["offset_free"]["holds"]
    assert not check(own | {"estimator": {"type": "open_loop"}})[1]["offset_free"]["holds"]
    fixed = [TWO[0], {"name": "right", "initial_std": 1}]
    assert not check(own | {"states": fixed})[1]["offset_free"]["holds"]
