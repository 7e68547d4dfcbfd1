"""The quick step gives the engine's bits, whatever happens between its samples."""

from dataclasses import fields

import numpy as np
import pytest

from kit.engine import S, result
from kit.sensors import load
from softsense.sensor.engine import SoftSensor
from softsense.sensor.estimate import Estimate
from softsense.sensor.running_ahead import with_ordinary_sample

MATRICES = {"A": [[0.9, 0], [0.1, 0.8]], "B": [[0.01], [0]], "C": [[1, 0], [1, 1]]}
PLANT = {
    "name": "plant",
    "sample_time": "1s",
    "inputs": [{"name": "u", "range": [-9, 9]}],
    "states": [{"name": name, "initial_std": 1, "process_std": 0.3} for name in "ab"],
    "measurements": [{"name": "y", "std": 1}, {"name": "lab", "std": 1, "lab": True}],
    "model": {"type": "discrete"} | MATRICES,
    "estimator": {"window": 300, "settle_time": 3},
}
BARE = [{"name": name, "initial_std": 1} for name in "ab"]
NOISE = {"Q": [[0.1, 0], [0, 0.1]], "R": [[1, 0], [0, 1]], "S": [[0.1, 0], [0.05, 0]]}
KINDS = {
    "plain": {},
    "predictive": {"estimator": PLANT["estimator"] | {"form": "predictive"}},
    "correlated": {
        "states": BARE,
        "measurements": [{"name": "y"}, {"name": "lab", "lab": True}],
        "noise": NOISE,
    },
    "resting": {"run_condition": {"signal": "u", "above": -2.8}},
    "limited": {"states": [PLANT["states"][0] | {"max_std": 0.49}, PLANT["states"][1]]},
}


def bits(sensor):
    found = [repr(sensor.health()), sensor.latest, sensor.oldest]
    for each in fields(Estimate):
        value = getattr(sensor.estimate(), each.name)
        if each.name in ("filtered", "predicted"):
            value = np.column_stack([value.x, value.P])
        found.append(value.tobytes() if isinstance(value, np.ndarray) else value or None)
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_every_estimate_is_the_engines_to_the_bit(tmp_path, kind):
    rng, config = np.random.default_rng(0), load(tmp_path, PLANT | KINDS[kind])
    slow = quick = SoftSensor(config)
    sample = taken = 0
    for _ in range(1500):
        row, luck = rng.normal(size=(1, 2)), rng.random()
        if luck < 0.012:
            row[0, rng.integers(2)] = rng.choice([np.nan, 20])
        elif luck < 0.02 and sample:
            drawn = max(sample + int(rng.integers(-250, 20)), slow.oldest)
            new = result(drawn, rng.normal())
            slow, quick = (sensor.with_result(new)[0] for sensor in (slow, quick))
        elif luck < 0.023 and sample:
            slow, quick = slow.with_reset(), quick.with_reset()
        elif luck < 0.026:
            sample += int(rng.choice([2, 400]))
        elif luck < 0.03:  # a sample that is then not kept
            with_ordinary_sample(quick, sample * S, row + 1)
        ordinary = with_ordinary_sample(quick, sample * S, row)
        quick = ordinary or quick.with_samples(np.array([sample * S]), row)[0]
        slow = slow.with_samples(np.array([sample * S]), row)[0]
        assert bits(quick) == bits(slow), sample
        sample, taken = sample + 1, taken + bool(ordinary)
    assert taken > 600


@pytest.mark.parametrize("keys", [{"hold": "previous"}, {"dead_time": "2s"}])
def test_sensor_that_it_does_not_know_is_left_to_the_engine(tmp_path, keys):
    config = load(tmp_path, PLANT | {"inputs": [{"name": "u"} | keys]})
    sensor = SoftSensor(config).with_samples(np.arange(50) * S, np.zeros((50, 2)))[0]
    assert not sensor.estimate().reasons
    assert with_ordinary_sample(sensor, 50 * S, np.zeros((1, 2))) is None
