"""Compiling the estimators' loops ahead of time, so that no sample has to wait for that."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from softsense.common.errors import InputError
from softsense.common.times import SECOND
from softsense.config.fitted_data import FittedData, InputHistory, TagHistory, packed
from softsense.config.loader import load_text
from softsense.config.schema import SensorConfig
from softsense.estimation.fitted.ensemble import Ensemble, Member
from softsense.estimation.fitted.gaussian_process import Prior
from softsense.estimation.fitted.lab_model import LabModel, LabTerm
from softsense.estimation.fitted.transforms import NONE, Transform
from softsense.sensor.engine import SoftSensor
from softsense.sensor.lab import LabResult
from softsense.sensor.ordinary_step import Stepper, has_ordinary_step
from softsense.sensor.views import revised_history
from softsense.store.compression import deflate, inflate


def compile_estimators(configs: Sequence[SensorConfig]) -> None:
    """Or load them, if they are cached."""
    _unpack()
    for config in configs:
        _exercise(config)
        _ = config.checkpoint_id, config.estimate_id  # which a takeover would otherwise wait for


def compile_everything() -> Iterator[str]:
    """What any sensor may need. Yields the name of each as it begins."""
    _unpack()
    for name, keys in _kinds():
        yield name
        _exercise(
            load_text(Path("sensor.yaml"), json.dumps({"sample_time": 1} | keys)), is_for_any=True
        )
    yield "a fitted sensor"
    with TemporaryDirectory() as folder:
        _exercise(_fitted(Path(folder)))


def _unpack() -> None:
    """As a read of stored samples does."""
    inflate(deflate(np.zeros((1, 1))), 1)


def _exercise(config: SensorConfig, *, is_for_any: bool = False) -> None:
    """With no readings, and then with those that it expects, and with a lab result."""
    readings, time = np.full((1, len(config.sampled)), np.nan), np.zeros(1, np.int64)
    sensor, rows = SoftSensor(config).with_samples(time, readings)
    expected = rows.values[0, len(config.states) + config.online]
    readings[0, len(config.read_inputs) :][: len(expected)] = expected
    sensor, _ = sensor.with_samples(time + config.sample_time, readings)
    if has_ordinary_step(config) and (config.is_polled or is_for_any):
        Stepper(config, sensor._screen, sensor._monitor, sensor._head).step(0, readings)
    if config.fitted:
        _teach(config)
    sensor.health()
    with suppress(InputError):  # it has no smoother
        revised_history(sensor, 0, config.sample_time, 2, smoothed=True)


def _teach(config: SensorConfig) -> None:
    """A fitted sensor's loops for learning run only at a result, here one that it believes."""
    readings = np.array([[s.nominal for s in config.sampled]] * 3)
    sensor, rows = SoftSensor(config).with_samples(np.arange(3) * config.sample_time, readings)
    for name, at in config.labs.items():
        value = float(rows.values[1, len(config.states) + at])
        result = LabResult(name, name, value, config.sample_time, overrule_gate=True)
        sensor.with_result(result)


def _fitted(folder: Path) -> SensorConfig:
    """The least one that has a curved part, a calculated input and a composite."""
    one, never = np.ones(1), math.inf
    prior = Prior(np.zeros(1, np.int64), one, one, 3, never, 1, never, 0, 0, 1, 1, 1, 1)
    member = Member("curved", Transform(NONE, 0, 0, 0, 0, 1), prior)
    ensemble = Ensemble([member], np.ones((1, 1)), 1, 1)
    terms, visited = [LabTerm(0, 1, 1)], np.zeros((2, 1))
    lab = LabModel(terms, ensemble, ensemble.before_any(), (0, 0), 1, visited)
    inputs, tags = [InputHistory("v", 0, 1, -1, 1)], [TagHistory("u", 0, 1, 0, 1, 1, 0.5)]
    data = FittedData(SECOND, inputs, None, {"y": lab}, {}, [], tags, np.eye(1))
    (folder / "sensor.npz").write_bytes(packed(data))
    keys = {
        "sample_time": 1,
        "inputs": [{"name": "u"}, {"name": "v", "formula": "2 * u"}],
        "measurements": [{"name": "y", "lab": True, "std": 1, "averaged_over": 2}],
        "model": {"type": "fitted", "data": "sensor.npz"},
    }
    return load_text(folder / "sensor.yaml", json.dumps(keys))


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
    for kind in ("extended", "unscented", "moving_horizon", "ensemble", "particle"):
        yield kind.replace("_", " "), sensor(1, equations, type=kind)
    regression = {
        "inputs": [{"name": "u"}],
        "measurements": [{"name": "y", "std": 1}],
        "model": {"type": "regression", "terms": [{"from": "u", "initial_std": 1}]},
        "disturbances": [{"name": "bias", "acts_on": "y", "initial_std": 1, "process_std": 1}],
    }
    yield "regression", regression
