"""A heated tank that overflows into a second, where cold water joins. Time is in seconds."""

import math
import random
from collections.abc import Mapping

from softsense_simulators.integration import integrate
from softsense_simulators.plant import Node, Step, result_tags

HEATER, VALVE = Node("JC501.OP"), Node("FC502.OP")
GAUGES = Node("TI501.PV"), Node("LI502.PV"), Node("TI502.PV")

_TRANSFER = 139.5  # W/(m2 K)

# Chosen for this simulator.
_STEP = 5.0  # s
_FEED, _VOLUME, _RADIUS = 0.5e-3 / 60, 1.75e-3, 0.05  # m3/s; m3; m
_OUTLET = 3.8e-5  # m3/s for each root of a metre
_INLET, _AIR, _WATER = 25.0, 22.0, 4.18e6  # degC; degC; J/(m3 K)
_RIPPLES, _GAUGE_STDS = (0.02, 2e-4, 0.02), (0.2, 0.003, 0.2)  # K, m and K
_HEAT_LOSSES, _HEAT_LOSS_STEPS = (1.0, 1.4), 240  # in turn
_MOVES_EVERY = 100  # steps


class HeaterMixer:
    """With `model_error`, the heater is stronger by that share."""

    readable = (HEATER, VALVE, *GAUGES)
    controls = ()

    def __init__(self, *, seed: int | None = None, speed: float = 1.0, model_error: float = 0.0):
        self.period = _STEP / speed
        self.writable = result_tags("UA502", "SS501")
        self._random = random.Random(seed)
        self._strength = 1 + model_error
        self._state, self._steps = [81.0, 0.3, 44.0], 0
        self._heater = self._valve = 50.0
        self._heat_loss = _HEAT_LOSSES[0]

    def step(self, settings: Mapping[Node, float]) -> Step:
        noise = self._random.gauss
        if self._steps and self._steps % _MOVES_EVERY == 0:
            self._heater, self._valve = self._random.uniform(42, 50), self._random.uniform(40, 60)
        self._heat_loss = _HEAT_LOSSES[self._steps // _HEAT_LOSS_STEPS % 2]
        readings = {HEATER: self._heater, VALVE: self._valve}
        readings |= dict(zip(GAUGES, map(noise, self._state, _GAUGE_STDS), strict=True))
        truth = dict(
            zip(("T1", "h2", "T2", "heat_loss"), (*self._state, self._heat_loss), strict=True)
        )
        self._state = list(map(noise, integrate(self._rates, self._state, _STEP), _RIPPLES))
        self._steps += 1
        return Step(readings, truth)

    def _rates(self, state: list[float]) -> list[float]:
        hot, level, mixed = state
        heater, valve, floor = self._heater, self._valve, math.pi * _RADIUS**2
        power = self._strength * (7.979 * heater + 0.989 * heater**2 - 0.0073 * heater**3)  # W
        cold = (3.9 + 27 * valve - 0.71 * valve**2 + 0.0093 * valve**3) * 1e-6 / 60  # from ml/min
        wall = floor + math.tau * _RADIUS * level
        loss = self._heat_loss * _TRANSFER * wall * (mixed - _AIR) / _WATER
        return [
            (_FEED * (_INLET - hot) + power / _WATER) / _VOLUME,
            (_FEED + cold - _OUTLET * math.sqrt(level)) / floor,
            (_FEED * (hot - mixed) + cold * (_INLET - mixed) - loss) / (level * floor),
        ]
