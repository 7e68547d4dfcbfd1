import numpy as np
import pytest

from kit.plants import errors, example_config
from softsense.cli.simulation.examples import EXAMPLES
from softsense.cli.simulation.plants import Options, from_model

WRONG = pytest.mark.parametrize("model_error", [0, -0.1, 0.2])


def found(name, model_error, count):
    return errors(
        example_config(name), EXAMPLES[name].plant(seed=3, model_error=model_error), count
    )


@WRONG
def test_thermistor_converges_from_100_degrees(model_error):
    assert example_config("building_thermistor").initial.x[1] == 100
    error, std = found("building_thermistor", model_error, 250)
    assert np.abs(error[100:, 1]).max() < 2
    assert (np.abs(error[10:]) < 3.5 * std[10:]).all()


@WRONG
def test_heater_mixer_tracks_a_step_in_its_heat_loss(model_error):
    """It steps from 1 to 1.4 at sample 240, and back at 480."""
    error = found("heater_mixer", model_error, 720)[0][:, 3]
    assert error[240] < -0.25
    for settled in (error[100:240], error[300:480], error[540:]):
        assert abs(settled.mean()) < 0.04


@WRONG
def test_fixed_bed_finds_its_profile_from_temperatures_within_five_minutes(model_error):
    assert len(example_config("fixed_bed").states) > 80
    error, _ = found("fixed_bed", model_error, 60)
    assert np.abs(error[0]).max() > 1
    assert np.abs(error[50:]).max() < 0.25


def test_band_holds_the_truth_when_an_equations_file_itself_is_simulated():
    config = example_config("heater_mixer")
    runs = [errors(config, from_model(config, Options(seed=seed)).plant, 150) for seed in range(20)]
    assert np.mean([np.abs(error) < 1.96 * std for error, std in runs]) == pytest.approx(
        0.95, abs=0.025
    )
