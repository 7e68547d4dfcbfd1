"""Sensor files for tests."""

import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from ruamel.yaml import YAML

from softsense.config.loader import load_sensor

ROOT = Path(__file__).parents[2]
START = datetime(2024, 3, 1, tzinfo=UTC)
START_US = int(START.timestamp()) * 1_000_000


def at(seconds):
    """The time so long after START, as replies spell it."""
    return (START + timedelta(seconds=seconds)).isoformat().replace("+00:00", "Z")


def walk(**changes):
    """A random walk with A = C = Q = R = P0 = 1, read online (y) and by the lab."""
    return {
        "name": "walk",
        "sample_time": "1s",
        "states": [{"name": "x", "initial_std": 1, "process_std": 1}],
        "measurements": [{"name": "y", "std": 1}, {"name": "lab", "std": 1, "lab": True}],
        "model": {"type": "discrete", "A": [[1]], "C": [[1], [1]]},
    } | changes


def driven(input_keys=(), **changes):
    """The walk, with an input u added to it each sample."""
    model = walk()["model"] | {"B": [[1]]}
    return walk(inputs=[{"name": "u"} | dict(input_keys)], model=model) | changes


def read_yaml(path):
    return {"name": Path(path).stem} | YAML(typ="safe").load(Path(path))


def write(folder, sensor):
    path = folder / (re.sub("[<>]", "_", sensor["name"]) + ".yaml")  # which Windows forbids
    path.write_text(json.dumps(sensor, indent=1, default=np.ndarray.tolist), "utf-8")
    return path


def load(folder, sensor):
    return load_sensor(write(folder, sensor))


def stored_sensor(version):
    """The sensor whose journal is tests/store/format_VERSION.sql."""
    sensor = driven(states=[{"name": "x", "initial_std": 1}], estimator={"window": 5})
    if version > 1:
        sensor["measurements"][1]["gate"] = 20
    return sensor
