"""Small sensors made of equations."""

import numpy as np

from softsense.sensor.engine import SoftSensor

ESTIMATORS = ("extended", "unscented", "moving_horizon")
SAMPLED = ("ensemble", "particle")


def equations(moves, measure, *, group="derivatives", initial=1, define=None, **changes):
    """With one input, u. The measurement called lab is the lab's."""
    return {
        "name": "equations",
        "sample_time": 1,
        "inputs": [{"name": "u", "nominal": 1}],
        "states": [
            {"name": x, "initial": initial, "initial_std": 0.3, "process_std": 0.01} for x in moves
        ],
        "measurements": [{"name": y, "std": 0.1, "lab": y == "lab"} for y in measure],
        "model": {"type": "equations", "define": define, group: moves, "measure": measure},
    } | changes


def run(config, rows, results=()):
    """The sensor after these rows, and what it published."""
    times = np.arange(len(rows)) * config.sample_time
    return SoftSensor(config, results).with_samples(times, np.array(rows, dtype=float))
