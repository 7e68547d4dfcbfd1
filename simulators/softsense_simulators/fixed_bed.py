"""A jacketed tubular reactor in which A turns into B, and B into C. Time is in minutes."""

import math
import random
from collections.abc import Mapping

from softsense_simulators.integration import integrate
from softsense_simulators.plant import Node, Step, result_tags

CELLS = 20
JACKET_INLET = Node("TI600.PV")
THERMOCOUPLES = {Node(f"TI6{cell:02}.PV"): cell - 1 for cell in (2, 6, 10, 15, 20)}

_VELOCITY, _FEED = (1.0, 0.01), (4.0, 0.14)  # m/min and mol/L: mean and standard deviation
_THERMOCOUPLE_STD = 0.4  # K

# Chosen for this simulator. The bed is 1 m long.
_STEP, _SUBSTEPS = 0.1, 8
_WANDER_TIME = 10.0  # min
_FIRST, _SECOND = (1.6, 4000.0), (0.4, 5000.0)  # rate at 330 K per minute; activation in K
_HEATS = 12.0, 6.0  # K for each mol/L
_BED_COOLING, _JACKET_HEATING, _JACKET_VELOCITY = 3.0, 1.5, 2.0  # per minute; per minute; m/min
_FEED_TEMPERATURE = 320.0  # K
_MOVES_EVERY = 60  # steps


class FixedBed:
    """With `model_error`, the first reaction is faster by that share."""

    readable = (JACKET_INLET, *THERMOCOUPLES)
    controls = ()

    def __init__(self, *, seed: int | None = None, speed: float = 1.0, model_error: float = 0.0):
        self.period = 60 * _STEP / speed
        self.writable = result_tags("AI620", "SS601")
        self._random = random.Random(seed)
        self._activity = 1 + model_error
        self._velocity, self._feed = self._random.gauss(*_VELOCITY), self._random.gauss(*_FEED)
        self._jacket_inlet, self._steps = 320.0, 0
        self._state = [0.0] * 2 * CELLS + [320.0] * 2 * CELLS
        self._state = integrate(self._rates, self._state, 4.0, 40 * _SUBSTEPS)  # come to rest

    def step(self, settings: Mapping[Node, float]) -> Step:
        if self._steps and self._steps % _MOVES_EVERY == 0:
            self._jacket_inlet = self._random.uniform(316, 324)
        readings = {JACKET_INLET: self._jacket_inlet} | {
            node: self._random.gauss(self._state[2 * CELLS + cell], _THERMOCOUPLE_STD)
            for node, cell in THERMOCOUPLES.items()
        }
        names = (f"{name}_{cell + 1}" for name in ("cA", "cB") for cell in range(CELLS))
        truth = dict(zip(names, self._state, strict=False)) | {
            "product": self._state[2 * CELLS - 1]
        }
        self._state = integrate(self._rates, self._state, _STEP, _SUBSTEPS)
        self._velocity = self._wander(self._velocity, *_VELOCITY)
        self._feed = self._wander(self._feed, *_FEED)
        self._steps += 1
        return Step(readings, truth)

    def _wander(self, value: float, usual: float, std: float) -> float:
        kept = math.exp(-_STEP / _WANDER_TIME)
        return self._random.gauss(usual + kept * (value - usual), std * math.sqrt(1 - kept**2))

    def _rates(self, state: list[float]) -> list[float]:
        rates = [0.0] * len(state)
        flow, upstream = self._velocity * CELLS, (self._feed, 0.0, _FEED_TEMPERATURE)
        for cell in range(CELLS):
            a, b, bed, jacket = state[cell::CELLS]
            first = self._activity * _FIRST[0] * math.exp(_FIRST[1] * (1 / 330 - 1 / bed)) * a
            second = _SECOND[0] * math.exp(_SECOND[1] * (1 / 330 - 1 / bed)) * b
            heat = _HEATS[0] * first + _HEATS[1] * second + _BED_COOLING * (jacket - bed)
            coming = state[3 * CELLS + cell + 1] if cell + 1 < CELLS else self._jacket_inlet
            rates[cell::CELLS] = (
                flow * (upstream[0] - a) - first,
                flow * (upstream[1] - b) + first - second,
                flow * (upstream[2] - bed) + heat,
                _JACKET_VELOCITY * CELLS * (coming - jacket) + _JACKET_HEATING * (bed - jacket),
            )
            upstream = a, b, bed
        return rates
