"""Three zones in a row, with a thermostat in the middle one. Its equations count time in hours."""

import math
import random
from collections.abc import Mapping

from softsense_simulators.integration import integrate
from softsense_simulators.plant import Node, Step, result_tags

OUTSIDE, BOILER, THERMOMETER = Node("TI400.PV"), Node("XS401.PV"), Node("TI402.PV")

_STEP = 0.1  # h
_CAPACITIES = 24.0, 15.0, 48.0  # kWh/K
_OUTER_WALL, _INNER_WALL = 5.0, 3.0  # K/kW
_BOILER = 4.0  # kW into each outer zone
_PROCESS_INTENSITIES, _READING_INTENSITY = (0.05, 0.02, 0.05), 0.001  # K2/h; K2 h

# Chosen for this simulator.
_THERMOSTAT = 19.5, 20.5  # degC: on below, off above
_OUTSIDE_MEAN, _OUTSIDE_SWING = 8.0, 5.0  # degC, over a day


class Building:
    """With `model_error`, the outer walls let through that share more heat."""

    readable = (OUTSIDE, BOILER, THERMOMETER)
    controls = ()

    def __init__(self, *, seed: int | None = None, speed: float = 1.0, model_error: float = 0.0):
        self.period = 3600 * _STEP / speed
        self.writable = result_tags("TI401", "SS401") | result_tags("TI411", "SS411")
        self._random = random.Random(seed)
        self._outer_wall = _OUTER_WALL / (1 + model_error)
        self._zones, self._hours = [21.0, 17.0, 25.0], 0.0
        self._outside, self._boiler = _OUTSIDE_MEAN, 0.0

    def step(self, settings: Mapping[Node, float]) -> Step:
        noise = self._random.gauss
        reading = noise(self._zones[1], math.sqrt(_READING_INTENSITY / _STEP))
        self._outside = _OUTSIDE_MEAN - _OUTSIDE_SWING * math.cos(math.tau * self._hours / 24)
        if not _THERMOSTAT[0] <= reading <= _THERMOSTAT[1]:
            self._boiler = float(reading < _THERMOSTAT[0])
        step = Step(
            {OUTSIDE: self._outside, BOILER: self._boiler, THERMOMETER: self._shown(reading)},
            {f"zone_{at + 1}": zone for at, zone in enumerate(self._zones)},
        )
        zones = zip(integrate(self._rates, self._zones, _STEP), _PROCESS_INTENSITIES, strict=True)
        self._zones = [noise(zone, math.sqrt(intensity * _STEP)) for zone, intensity in zones]
        self._hours += _STEP
        return step

    def _shown(self, reading: float) -> float:
        """On the thermometer's tag, given what the thermostat read."""
        return reading

    def _rates(self, zones: list[float]) -> list[float]:
        first, middle, last = zones

        def outer(zone: float) -> float:
            walls = (self._outside - zone) / self._outer_wall + (middle - zone) / _INNER_WALL
            return walls + _BOILER * self._boiler

        heat = outer(first), (first + last - 2 * middle) / _INNER_WALL, outer(last)
        return [flow / capacity for flow, capacity in zip(heat, _CAPACITIES, strict=True)]


class ThermistorBuilding(Building):
    """The tag shows a thermistor's resistance, in kilohms, with a noise intensity of 1."""

    def _shown(self, reading: float) -> float:
        return self._random.gauss(math.exp(-0.04 * self._zones[1] + 3.4), math.sqrt(1 / _STEP))
