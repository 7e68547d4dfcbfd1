import numpy as np
import pytest
from numpy.testing import assert_allclose

from kit.histories import History
from kit.nonlinear import ESTIMATORS, SAMPLED, equations
from kit.services import codes

NUMBERS = ("sample", "x", "P", "x_next", "P_next", "quality", "reasons", "model_id")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_on_linear_models_each_gives_the_dense_oracle_through_any_history(services, estimator):
    forms = ("measurement_update", "predictive")
    histories = [History(seed, forms[seed % 2], estimator) for seed in range(20, 26)]
    for _ in range(2):
        url = services.start(*(history.sensor for history in histories)).url
        for history in histories:
            api = services.client(url, history.sensor["name"])
            for _ in range(8):
                history.act(api)
                history.check(api)


@pytest.mark.parametrize("estimator", ESTIMATORS + SAMPLED)
def test_failure_names_its_equation_and_a_restart_from_a_checkpoint_repeats_it(services, estimator):
    sensor = equations(
        {"x": "0.9 * x + 0.1 * gain * log(u)"},
        {"y": "x", "lab": "x^2"},
        group="next",
        parameters=[
            {"name": "gain", "value": 1, "estimate": {"initial_std": 1, "process_std": 1e-3}}
        ],
        estimator={"type": estimator, "window": 20, "settle_time": 2}
        | ({"horizon": 2} if "horizon" in estimator else {}),
    )
    api = services.start(sensor)
    for first in (0, 600):
        api.push({k: {"u": np.e, "y": 2} for k in range(first, first + 600)}).raise_for_status()
    learned = api.read("state")["x"][1]
    assert learned == pytest.approx(2, abs=0.05)

    failed = api.push({1200: {"u": -1, "y": 2}}).json()
    assert (failed["quality"], codes(failed)) == ("bad", {("computation_failed", "x")})
    assert "model.next.x (line" in failed["reasons"][0]["message"]
    assert failed["signals"]["x"]["value"] is None
    assert api.get("model").status_code == 503
    assert api.lab(1190, 4).json()["estimate"]["reasons"] == failed["reasons"]
    for samples in ({}, {k: {"u": np.e, "y": 2} for k in range(1201, 1205)}):
        before = api.push(samples).json() and api.read("state")
        api = services.start(sensor)
        assert [api.read("state")[key] for key in NUMBERS] == [before[key] for key in NUMBERS]
    assert (before["quality"], before["x"][1]) == ("good", pytest.approx(learned, abs=0.05))


def test_model_is_linearised_at_the_estimate_and_the_forecast_is_not(services):
    api = services.start(equations({"x": "-x^2 * u"}, {"y": "x^3", "lab": "x"}, initial=2))
    api.push({0: {"u": 1}})
    model = api.read("model")
    # x(t) = x / (1 + u x t)
    assert_allclose([model["A"], model["B"], model["C"][:1]], [[[1 / 9]], [[-4 / 9]], [[12]]], 1e-7)
    assert 2 * model["A"][0][0] + model["B"][0][0] + model["d"][0] == pytest.approx(2 / 3)
    ahead = api.post("forecast", json={"steps": 3, "inputs": {"u": [0.5]}}).json()
    assert_allclose(ahead["signals"]["x"]["value"], [1, 2 / 3, 1 / 2], rtol=1e-8)
