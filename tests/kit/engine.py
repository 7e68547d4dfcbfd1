"""Driving the engine with no service, one sample a second."""

import numpy as np

from softsense.sensor.lab import LabResult

S = 1_000_000


def fed(sensor, readings):
    """`readings` maps samples to rows."""
    rows = np.array(list(readings.values()), dtype=float).reshape(len(readings), -1)
    return sensor.with_samples(np.array(list(readings)) * S, rows)[0]


def result(sample, value, id=None, std=None, **more):
    return LabResult(id or f"{sample}:{value}", "lab", value, round(sample * S), std, **more)


def belief(sensor):
    filtered = sensor.estimate().filtered
    return filtered.x.item(), filtered.P.item()


def reasons(sensor):
    return {(reason.code, reason.signal) for reason in sensor.estimate().reasons}


def scalar_filter(readings, count):
    """The walk's filter, by hand. `readings` maps samples to lists."""
    x, P = 0.0, 0.0
    for k in range(count):
        P += 1
        for y in readings.get(k, ()):
            x, P = x + P / (P + 1) * (y - x), P / (P + 1)
    return x, P
