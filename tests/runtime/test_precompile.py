import subprocess
import sys

from kit.polled import polled
from kit.sensors import ROOT, driven, write


def test_nothing_is_left_to_compile_once_a_sensor_runs(tmp_path, blender_sensor):
    """A compilation beside the polling would cost samples."""
    script = """
import sys, numpy as np
from pathlib import Path
from numba.core.dispatcher import Dispatcher
from kit.engine import result
from softsense.config.loader import load_sensor
from softsense.runtime.precompile import compile_estimators
from softsense.sensor.engine import SoftSensor
from softsense.sensor.running_ahead import with_ordinary_sample
from softsense.sensor.views import forecast_signals, revised_history
compile_estimators([config := load_sensor(Path(sys.argv[1]))])
Dispatcher.compile = lambda self, signature: sys.exit(f"{self} was not ready for {signature}")
readings = np.array([[signal.nominal + 1 for signal in config.sampled]] * 9)
sensor, _ = SoftSensor(config).with_samples(np.arange(9) * 10**6, readings)
sensor, _ = sensor.with_result(result(3, 1, overrule_gate=True))
sensor, _ = sensor.with_reset().with_samples(np.array([10**10]), readings[:1] * np.nan)
sensor, _ = sensor.with_samples(np.array([10**10 + 10**6]), readings[:1])
if config.is_polled:
    fresh, _ = SoftSensor(config).with_samples(np.arange(9) * 10**6, readings * 0)
    assert with_ordinary_sample(fresh, 9 * 10**6, np.asfortranarray(readings * 0)[:1])
forecast_signals(sensor, 3, {}), revised_history(sensor, 0, 10**11, 9, smoothed=True)
"""
    equations = {
        "type": "equations",
        "derivatives": {"x": "u - x"},
        "measure": {"y": "x", "lab": "x"},
    }
    quick = polled("opc.tcp://127.0.0.1:1", sample_time="1s", estimator={})
    for sensor in (quick, driven(model=equations), blender_sensor):
        command = [sys.executable, "-c", script, write(tmp_path, sensor)]
        assert subprocess.run(command, cwd=ROOT / "tests", check=False).returncode == 0
