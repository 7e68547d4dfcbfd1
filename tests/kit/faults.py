"""The example plants with faults in them, and how long their sensors take to say so."""

import tempfile
from pathlib import Path

import numpy as np

from kit.plants import readings_of, results_of
from kit.sensors import load, read_yaml
from softsense.cli.simulation.examples import EXAMPLES
from softsense.sensor.engine import SoftSensor

ONSET, AFTER = 1000, 2000  # samples
FROZEN_AFTER = 20  # samples
FAULTS = ("spike", "frozen", "drift", "fouling")


def watched(name):
    """The example's sensor, with a gate of 5 and a frozen alarm on each measurement."""
    sensor = read_yaml(EXAMPLES[name].sensor_file)
    with tempfile.TemporaryDirectory() as folder:
        step = load(Path(folder), sensor).sample_time / 1e6
        for signal in sensor["measurements"]:
            signal["gate"] = 5
            signal |= {} if signal.get("lab") else {"frozen_after": FROZEN_AFTER * step}
        return load(Path(folder), sensor)


def false_alarms(name, seed, count):
    """How often a healthy plant's quality turns from good, and for how many samples in all."""
    config, plant = watched(name), EXAMPLES[name].plant(seed=seed)
    steps = [plant.step({}) for _ in range(count)]
    sensor = SoftSensor(config, results_of(config, steps))
    _, rows = sensor.with_samples(np.arange(count) * config.sample_time, readings_of(config, steps))
    doubted = rows.quality > 0
    return int((doubted[1:] & ~doubted[:-1]).sum()), int(doubted.sum())


def detection(name, fault, seed):
    """The samples from the onset until quality falls, and the reasons then; or None.

    The first online measurement jumps once by 20 times its noise, stands still, or drifts by its
    noise in each 20 samples. Or the reactor loses 1 % of its heat transfer in each 100 samples.
    Lab results come as late as the plant's lab sends them.
    """
    config, plant, steps = watched(name), EXAMPLES[name].plant(seed=seed), []
    for k in range(ONSET + AFTER):
        if fault == "fouling":
            plant.fouling = max(k - ONSET, 0) / 1e4
        steps.append(plant.step({}))
    readings, column = readings_of(config, steps), len(config.inputs)
    at = config.measurements.index(config.sampled[column])
    noise, faulty = np.sqrt(config.model.R[at, at]), readings[ONSET:, column]
    if fault == "spike":
        faulty[0] += 20 * noise
    elif fault == "frozen":
        faulty[:] = faulty[0]
    elif fault == "drift":
        faulty += np.arange(AFTER) * noise / 20

    step, results = config.sample_time, results_of(config, steps)
    delays = [round(s.delay / plant.period) for each in steps for s in each.lab_samples]
    due = {r.sampled_at // step + delay: r for r, delay in zip(results, delays, strict=True)}
    sensor = SoftSensor(config, [result for k, result in due.items() if k < ONSET])
    sensor, _ = sensor.with_samples(np.arange(ONSET) * step, readings[:ONSET])
    assert sensor.estimate().reasons == ()
    for k in range(ONSET, ONSET + AFTER):
        sensor, _ = sensor.with_samples(np.array([k * step]), readings[k : k + 1])
        sensor, _ = sensor.with_result(due.get(k))
        if reasons := sensor.estimate().reasons:
            return k - ONSET, {(reason.code, reason.signal) for reason in reasons}
    return None
