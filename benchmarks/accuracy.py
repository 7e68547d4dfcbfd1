"""The simulated plants' figures in docs/results.md."""

import tempfile
from pathlib import Path

import numpy as np

from kit.plants import RUNS, coverage
from kit.reactor import compare, record
from kit.sensors import ROOT
from softsense.cli.simulation.examples import EXAMPLES
from softsense.config.loader import load_sensor

config = load_sensor(ROOT / "plant_configs" / "reactor.yaml")
with tempfile.TemporaryDirectory() as folder:
    runs = [compare(config, Path(folder), *record(seed, 3600)) for seed in range(100, 120)]
for name in runs[0]:
    print(f"{name:25} {np.mean([run[name] for run in runs]):.4f}")
for name in RUNS:
    shares = coverage(name, lambda seed, name=name: EXAMPLES[name].plant(seed=1000 + seed))
    print(f"{name:25} truth inside the band, by state: {(100 * shares).round(1)}")
