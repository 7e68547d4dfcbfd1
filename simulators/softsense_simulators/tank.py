"""A tank whose outflow nobody measures, with a pump under level control. Time is in seconds."""

import random
from collections.abc import Mapping

from softsense_simulators.plant import Node, Step, result_tags

PUMP, LEVEL = Node("P201.PV"), Node("LI201.PV")

_STEP = 0.1  # s
_AREA = 0.1  # m2
_PUMP_GAIN = 0.001  # m3/s for each V

# Chosen for this simulator. The first two are standard deviations for each step.
_LEVEL_RIPPLE = 0.0005  # m
_OUTFLOW_WANDER = 2e-5  # m3/s
_GAUGE_STD = 0.005  # m
_SETPOINT, _CONTROLLER_GAIN = 0.5, 20.0  # m; V for each m
_USUAL_PUMP = 5.0  # V
_OUTFLOW_RANGE = 0.0005, 0.0095  # m3/s, within what the pump can make up for


class Tank:
    """With `model_error`, the pump is stronger by that share."""

    readable = (PUMP, LEVEL)
    controls = ()

    def __init__(self, *, seed: int | None = None, speed: float = 1.0, model_error: float = 0.0):
        self.period = _STEP / speed
        self.writable = result_tags("FI202", "SS201")
        self._random = random.Random(seed)
        self._gain = _PUMP_GAIN * (1 + model_error)
        self._level, self._outflow = _SETPOINT, 0.006

    def step(self, settings: Mapping[Node, float]) -> Step:
        noise = self._random.gauss
        reading = noise(self._level, _GAUGE_STD)
        pump = min(max(_USUAL_PUMP + _CONTROLLER_GAIN * (_SETPOINT - reading), 0.0), 10.0)
        step = Step({PUMP: pump, LEVEL: reading}, {"level": self._level, "outflow": self._outflow})
        self._level += noise(_STEP * (self._gain * pump - self._outflow) / _AREA, _LEVEL_RIPPLE)
        low, high = _OUTFLOW_RANGE
        self._outflow = min(max(noise(self._outflow, _OUTFLOW_WANDER), low), high)
        return step
