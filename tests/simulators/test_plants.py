import numpy as np
import pytest
from numpy.testing import assert_allclose

from kit.plants import RUNS, coverage, errors, example_config
from kit.sensors import driven, load
from kit.textbook import FOUR_TANKS_A, FOUR_TANKS_B, FOUR_TANKS_C, building
from softsense.cli.simulation.examples import EXAMPLES
from softsense.cli.simulation.plants import Options, from_model
from softsense.estimation import discretize
from softsense_simulators.plant import Node


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "building")) for name in RUNS]
)
def test_band_holds_the_truth_on_the_plants_own_equations(name):
    found = coverage(name, lambda seed: EXAMPLES[name].plant(seed=seed))
    assert_allclose(found, 0.95, atol=0.02)


@pytest.mark.parametrize("name", ["reactor", "four_tanks"])
def test_band_holds_the_truth_when_the_sensor_file_itself_is_simulated(name):
    config = example_config(name)
    found = coverage(name, lambda seed: from_model(config, Options(seed=seed)).plant)
    assert_allclose(found, 0.95, atol=0.02)


@pytest.mark.parametrize("model_error", [-0.1, 0.2])
@pytest.mark.parametrize("name", RUNS)
def test_estimate_settles_near_the_truth_when_the_model_is_wrong(name, model_error):
    """Near: within two thirds of the doubt that it started with."""
    config, count = example_config(name), RUNS[name][1]
    plants = (EXAMPLES[name].plant(seed=seed, model_error=model_error) for seed in range(3))
    settled = np.concatenate([errors(config, plant, count)[0][count // 2 :] for plant in plants])
    rmse = np.sqrt(np.mean(settled**2, axis=0))
    assert (rmse < config.initial.std[: len(rmse)] / 1.5).all()


def test_sensor_files_have_the_textbook_models():
    noise = {"Q": np.eye(4), "R": np.eye(2)}
    tanks = discretize(5, A=FOUR_TANKS_A, B=FOUR_TANKS_B, C=FOUR_TANKS_C, **noise)
    found = example_config("four_tanks").model
    assert_allclose(np.c_[found.A[:4, :4], found.B[:4]], np.c_[tanks.A, tanks.B], atol=1e-6)
    zones = discretize(0.1, A=building(), C=np.eye(3), Q=np.eye(3), R=np.eye(3))
    assert_allclose(example_config("building").model.A, zones.A, atol=1e-8)
    assert_allclose(example_config("tank").model.A, [[1, -1], [0, 1]])


def test_simulated_sensor_file_follows_a_client_and_has_its_model_error(tmp_path):
    model = {"type": "discrete", "A": [[0.4]], "B": [[0.6]], "C": [[1], [1]]}
    config = load(
        tmp_path,
        driven({"hold": "previous"}, model=model, states=[{"name": "x", "initial_std": 0}]),
    )
    plant = from_model(config, Options(model_error=0.2)).plant
    truth = [plant.step({Node("u"): 10} if k == 1 else {}).truth["x"] for k in range(120)]
    assert_allclose(truth, 12 * (1 - 0.5 ** np.arange(120)))


@pytest.mark.parametrize("name", [name for name, each in EXAMPLES.items() if not each.is_fitted])
def test_plant_has_every_tag_that_its_sensor_writes(name):
    config = example_config(name)
    tags = [tag for signal in config.estimated for tag in (signal.write, signal.write_std) if tag]
    tags += [config.opcua.quality_tag, config.opcua.heartbeat_tag]
    assert {Node(tag.identifier) for tag in tags} <= {*EXAMPLES[name].plant().writable}
