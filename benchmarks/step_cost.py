"""The cost of a step of each estimator, for docs/estimators.md."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
from ruamel.yaml import YAML

from kit.plants import readings_of
from measuring import summary
from softsense.cli.simulation.examples import EXAMPLES
from softsense.config.loader import load_sensor
from softsense.estimation.core.interface import Block

CASES = [
    ("reactor", {}, 20_000),
    ("reactor", {"numerics": "square_root"}, 20_000),
    ("reactor_nonlinear", {"type": "extended"}, 2000),
    ("reactor_nonlinear", {"type": "unscented"}, 1000),
    ("reactor_nonlinear", {"type": "moving_horizon"}, 200),
    ("reactor_nonlinear", {"type": "ensemble"}, 500),
    ("reactor_nonlinear", {"type": "particle"}, 200),
]

first = None
for name, estimator, count in CASES:
    sensor = YAML(typ="safe").load(EXAMPLES[name].sensor_file) | {"estimator": estimator}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sensor.yaml").write_text(json.dumps(sensor))
        config = load_sensor(Path(folder, "sensor.yaml"))
    plant = EXAMPLES[name].plant(seed=0)
    u, y = np.split(readings_of(config, [plant.step({}) for _ in range(count)]), [1], axis=1)
    block = Block(u, np.pad(y, ((0, 0), (0, len(config.labs))), constant_values=np.nan))
    seconds = []
    for _ in range(6):
        began = time.perf_counter()
        done = config.estimator.advance(config.estimator.start(), block, report_all=True)
        seconds.append((time.perf_counter() - began) / count)
    assert not done.failed.any()
    median = np.median(seconds[1:])  # the first may compile
    first = first or median
    micros = summary(1e6 * np.array(seconds[1:]))
    print(f"{name:18} {estimator!s:30} {median / first:7.1f} x  {micros} us")
