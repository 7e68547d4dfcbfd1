"""A plant under feedback."""

import numpy as np
from scipy.signal import lfilter


def under_control(seed, step, gain, integral, count=2000, delay=1):
    """u and y, for x+ = 0.9 x + 0.2 u and a slow disturbance whose innovations are 0.1."""
    rng = np.random.default_rng(seed)
    setpoint = step * np.repeat([0, 1, -1, 0.5, -1, 1, 0, -0.5], count // 8)
    disturbance = lfilter([0.1], [1, -0.98], rng.normal(size=count))
    (u, y), x, total = np.zeros((2, count)), 0.0, 0.0
    for k in range(count):
        y[k] = x + disturbance[k]
        total += setpoint[k] - y[k]
        u[k] = gain * (setpoint[k] - y[k]) + integral * total
        x = 0.9 * x + 0.2 * u[k + 1 - delay]
    return u.round(2) + 40, y.round(2) + 80
