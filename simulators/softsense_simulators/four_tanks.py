"""Two pumps and four tanks, of which 3 and 4 drain into 1 and 2. Time is in seconds."""

import random
from collections.abc import Mapping

from softsense_simulators.integration import integrate
from softsense_simulators.plant import Node, Step, result_tags

PUMPS, SETPOINTS = (Node("P301.PV"), Node("P302.PV")), (Node("P301.SP"), Node("P302.SP"))
GAUGES = Node("LI301.PV"), Node("LI302.PV")

_STEP = 5.0  # s
_TIME_CONSTANTS = 62.0, 90.0, 23.0, 30.0  # s
_AREAS = 28.0, 32.0, 28.0, 32.0  # cm2
_PUMP_GAINS = 3.33, 3.35  # cm3/(V s)
_TO_LOWER = 0.7, 0.6  # of pumps 1 and 2, to tanks 1 and 2; the rest goes to tanks 4 and 3
_GAUGE_GAIN = 0.5  # V/cm
_START_OFF = -2.0, 2.0, -2.0, 2.0  # cm from rest, where an estimator will guess that they are

# Chosen for this simulator.
_REST, _USUAL_PUMP = (12.4, 12.7, 4.8, 4.4), 3.0  # cm; V
_RIPPLE, _PUMP_WANDER = 0.03, 0.005  # cm and V: standard deviations for each step
_GAUGE_STD = 0.1  # V
_MOVES_EVERY = 40  # steps, until a controller takes over


class FourTanks:
    """With `model_error`, pump 1 is stronger and pump 2 weaker by that share.

    `leak` drains tank 1, in cm3/s. A pump follows its setpoint from the last step to this one.
    """

    readable = (*PUMPS, *SETPOINTS, *GAUGES)
    controls = SETPOINTS

    def __init__(
        self,
        *,
        seed: int | None = None,
        speed: float = 1.0,
        model_error: float = 0.0,
        leak: float = 0.0,
    ) -> None:
        self.period = _STEP / speed
        self.writable = result_tags("LI303", "SS301")
        self._random = random.Random(seed)
        self._gains = _PUMP_GAINS[0] * (1 + model_error), _PUMP_GAINS[1] * (1 - model_error)
        self._leak = leak
        self._levels = list(_START_OFF)  # from rest
        self._pumps, self._biases = [_USUAL_PUMP] * 2, [0.0, 0.0]
        self._steps, self._is_controlled = 0, False

    def step(self, settings: Mapping[Node, float]) -> Step:
        noise = self._random.gauss
        self._is_controlled |= bool(settings)
        for at, node in enumerate(SETPOINTS):
            if node in settings:
                self._pumps[at] = min(max(settings[node], 0.0), 10.0)
            elif not self._is_controlled and (self._steps + 1) % _MOVES_EVERY == 0:
                self._pumps[at] = _USUAL_PUMP + self._random.uniform(-0.5, 0.5)
        if self._steps:
            self._levels = [noise(h, _RIPPLE) for h in integrate(self._rates, self._levels, _STEP)]
            self._biases = [noise(bias, _PUMP_WANDER) for bias in self._biases]
        self._steps += 1
        levels = [rest + level for rest, level in zip(_REST, self._levels, strict=True)]
        readings = dict(zip((*PUMPS, *SETPOINTS), 2 * self._pumps, strict=True))
        readings |= {g: noise(_GAUGE_GAIN * levels[at], _GAUGE_STD) for at, g in enumerate(GAUGES)}
        return Step(readings, {f"level_{at + 1}": level for at, level in enumerate(levels)})

    def _rates(self, levels: list[float]) -> list[float]:
        drains = [a * h / t for a, h, t in zip(_AREAS, levels, _TIME_CONSTANTS, strict=True)]
        first, second = (
            gain * (pump + bias - _USUAL_PUMP)
            for gain, pump, bias in zip(self._gains, self._pumps, self._biases, strict=True)
        )
        inflows = (
            _TO_LOWER[0] * first + drains[2] - self._leak,
            _TO_LOWER[1] * second + drains[3],
            (1 - _TO_LOWER[1]) * second,
            (1 - _TO_LOWER[0]) * first,
        )
        return [(i - d) / area for i, d, area in zip(inflows, drains, _AREAS, strict=True)]
