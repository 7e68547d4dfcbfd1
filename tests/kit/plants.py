"""The example sensors set against simulated truth, with no clock."""

import numpy as np

from softsense.cli.simulation.examples import EXAMPLES
from softsense.config.loader import load_sensor
from softsense.sensor.engine import SoftSensor
from softsense.sensor.lab import LabResult
from softsense_simulators.plant import Node

RUNS = {
    "reactor_nonlinear": (6, 1000),
    "reactor": (20, 1200),
    "tank": (20, 1000),
    "four_tanks": (30, 500),
    "building": (60, 3000),
}


def example_config(name):
    return load_sensor(EXAMPLES[name].sensor_file)


def readings_of(config, steps):
    nodes = [Node(signal.tag.identifier) for signal in config.sampled]
    return np.array([[step.readings[node] for node in nodes] for step in steps])


def results_of(config, steps):
    return [
        LabResult(str(k), sample.measurement, sample.value, k * config.sample_time)
        for k, step in enumerate(steps)
        for sample in step.lab_samples
    ]


def errors(config, plant, count):
    """The errors and the published deviations, of the states whose truth the plant gives."""
    steps, step = [plant.step({}) for _ in range(count)], config.sample_time
    _, rows = SoftSensor(config, results_of(config, steps)).with_samples(
        np.arange(count) * step, readings_of(config, steps)
    )
    known = {at: s.name for at, s in enumerate(config.states) if s.name in steps[0].truth}
    truth = [[each.truth[name] for name in known.values()] for each in steps]
    return rows.values[:, [*known]] - truth, rows.stds[:, [*known]]


def coverage(name, make_plant):
    """For each state, the share of all runs' samples whose 95 % band holds the truth."""
    config, (runs, count) = example_config(name), RUNS[name]
    found = [errors(config, make_plant(seed), count) for seed in range(runs)]
    return np.mean([np.abs(error) <= 1.96 * std for error, std in found], axis=(0, 1))
