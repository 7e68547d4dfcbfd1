import runpy
import subprocess
import sys

import numpy as np
import pytest

from kit.plants import readings_of
from kit.sensors import ROOT, at, load, read_yaml
from softsense import Client
from softsense_simulators.four_tanks import SETPOINTS, FourTanks

EXAMPLE = ROOT / "examples" / "four_tanks_mpc.py"
LEVELS = np.array([15.0, 13.0])


@pytest.mark.parametrize("has_disturbances", [True, False])
@pytest.mark.slow
def test_offset_is_gone_with_the_disturbance_model_and_only_with_it(
    services, tmp_path, has_disturbances
):
    """In step with the plant, over HTTP, so that hundreds of samples take seconds."""
    sensor = read_yaml(ROOT / "plant_configs" / "four_tanks.yaml")
    del sensor["opcua"]
    if not has_disturbances:
        del sensor["disturbances"]
    config, api = load(tmp_path, sensor), services.start(sensor)
    plant, moves, pumps, levels = FourTanks(seed=0, model_error=0.2, leak=2), {}, [], []
    plant._random.gauss = lambda mean, std: mean  # no noise, so that an offset is all that is left
    with Client(api.url, "four_tanks") as client:
        mpc = runpy.run_path(str(EXAMPLE))["Mpc"](client.model())
        for k in range(450):
            step = plant.step(moves)
            values = dict(
                zip((s.name for s in config.sampled), readings_of(config, [step])[0], strict=True)
            )
            api.post("samples", json={"time": at(5 * k), "values": values}).raise_for_status()
            state = client.state()
            pumps.append(mpc.move(state.x, state.u, LEVELS / 2))
            moves = dict(zip(SETPOINTS, pumps[-1].tolist(), strict=True))
            levels.append([step.truth["level_1"], step.truth["level_2"]])
        starved = [mpc.move(state.x, np.array([0.2, 0.2]), np.zeros(2))]
    offset = np.abs(levels[-1] - LEVELS).max()
    assert offset < 0.001 if has_disturbances else offset > 1
    assert np.abs(np.diff([[3, 3], *pumps], axis=0)).max() == pytest.approx(0.5, abs=1e-4)
    assert np.allclose(starved, 0, atol=1e-4)


@pytest.mark.slow
def test_example_runs_as_documented_over_http_and_opc_ua(services):
    demo = services.command(
        "demo",
        "four_tanks",
        "--port",
        0,
        "--speed",
        50,
        "--leak",
        2,
        "--model-error",
        0.2,
        "--seed",
        1,
    )
    plant, url = demo.await_output(r"(opc.tcp://\S+)[\s\S]*(http://\S+)/docs").groups()
    command = [sys.executable, EXAMPLE, "--service", url, "--plant", plant, "--samples", "110"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rows = np.array([line.split() for line in output.splitlines()[-40:]], dtype=float)
    assert np.abs(rows[:, 1:3].mean(axis=0) - LEVELS).max() < 0.2
