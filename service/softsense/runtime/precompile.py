"""Compiling the estimators' loops ahead of time, so that no sample has to wait for that."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from softsense.common.errors import InputError
from softsense.config.loader import load_text
from softsense.config.schema import SensorConfig
from softsense.sensor.engine import SoftSensor
from softsense.sensor.views import revised_history


def compile_estimators(configs: Sequence[SensorConfig]) -> None:
    """Or load them, if they are cached."""
    for config in configs:
        _exercise(config)


def compile_everything() -> Iterator[str]:
    """What any sensor may need. Yields the name of each as it begins."""
    for name, keys in _kinds():
        yield name
        _exercise(load_text(Path("sensor.yaml"), json.dumps({"sample_time": 1} | keys)))


def _exercise(config: SensorConfig) -> None:
    """With no readings, and then with those that it expects."""
    readings, time = np.full((1, len(config.sampled)), np.nan), np.zeros(1, np.int64)
    sensor, rows = SoftSensor(config).with_samples(time, readings)
    expected = rows.values[0, len(config.states) + config.online]
    readings[0, len(config.read_inputs) :][: len(expected)] = expected
    sensor, _ = sensor.with_samples(time + config.sample_time, readings)
    sensor.health()
    with suppress(InputError):  # it has no smoother
        revised_history(sensor, 0, config.sample_time, 2, smoothed=True)


def _kinds() -> Iterator[tuple[str, dict[str, Any]]]:
    def sensor(n: int, model: Any = None, **estimator: str) -> dict[str, Any]:
        linear = {"type": "discrete", "A": (np.eye(n) / 2).tolist(), "C": [[1] * n]}
        return {
            "states": [{"name": f"x{i}", "initial_std": 1, "process_std": 1} for i in range(n)],
            "measurements": [{"name": "y", "std": 1}],
            "model": model or linear,
            "estimator": estimator,
        }

    for n in (4, 8, 12):  # one of each width
        yield f"the Kalman filter, {n} wide", sensor(n)
    yield "the square-root filter", sensor(1, numerics="square_root")
    yield "fixed gains", sensor(1, gain="stationary")
    equations = {"type": "equations", "derivatives": {"x0": "-x0"}, "measure": {"y": "x0"}}
    for kind in ("extended", "unscented", "moving_horizon"):
        yield kind.replace("_", " "), sensor(1, equations, type=kind)
    regression = {
        "inputs": [{"name": "u"}],
        "measurements": [{"name": "y", "std": 1}],
        "model": {"type": "regression", "terms": [{"from": "u", "initial_std": 1}]},
        "disturbances": [{"name": "bias", "acts_on": "y", "initial_std": 1, "process_std": 1}],
    }
    yield "regression", regression
