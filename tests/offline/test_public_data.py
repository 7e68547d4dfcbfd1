"""The targets on measured data, by the script that makes the docs' table."""

import runpy

import numpy as np
import pytest

from kit.recordings import answer
from kit.sensors import ROOT

SCORES = runpy.run_path(str(ROOT / "benchmarks" / "scores.py"))


@pytest.mark.parametrize(
    ("plant", "most", "static"),
    [
        *zip(
            SCORES["PLANTS"],
            (0.0457, 0.0389, 0.0224, 1.14),
            (0.161, 0.0598, 0.0497, 2.34),
            strict=True,
        )
    ],
    ids=[plant[3] for plant in SCORES["PLANTS"]],
)
def test_identified_sensor_beats_what_plants_use(data, tmp_path, plant, most, static):
    found = SCORES["lab_plant"](data, tmp_path, plant, answer)
    assert found["rmse"] <= most
    assert found["coverage_95"] >= 0.88
    assert found["rmse"] < min(found["rmse_static_regression"], static)


@pytest.mark.slow
def test_tuned_tanks_simulate_the_test_record(data, tmp_path):
    assert SCORES["tanks"](data, tmp_path, answer) <= 0.33


@pytest.mark.parametrize("plant", ["gas furnace", "heater"])
def test_identified_model_keeps_up_with_the_best_of_sippys_methods(data, tmp_path, plant):
    fitted, unseen = SCORES["records"](data)[plant]
    peers = [SCORES["peer_errors"](fitted, unseen, method) for method in SCORES["PEER_METHODS"]]
    assert (SCORES["our_errors"](tmp_path, fitted, unseen, answer) <= 1.05 * np.min(peers, 0)).all()
