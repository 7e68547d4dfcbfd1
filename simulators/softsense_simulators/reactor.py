"""A cooled stirred tank in which A turns into B. Its equations count time in minutes."""

import math
import random

from softsense_simulators.plant import LabSample, Node, Step

COOLANT, THERMOCOUPLE, TRUE_CONCENTRATION = Node("FIC101.PV"), Node("TI101.PV"), Node("AI101.TRUE")

_FEED_FLOW = 1.0  # m3/min, into 1 m3
_FEED = 2.0  # kmol/m3
_THERMOCOUPLE_STD = 0.5  # K
_STEP = 1 / 60  # min
_SUBSTEPS = 4

# Chosen for this simulator. The feed and the catalyst wander about their usual values unmeasured,
# each with a standard deviation and a time constant in minutes. The temperature shows how much
# reacts, but not whether a better catalyst needs less A for it: only the lab reveals that.
_FEED_WANDER = 0.03, 3.0
_CATALYST_WANDER = 0.04, 60.0
_CATALYST = 1.15  # a fresh charge; the usual activity is 1
_COOLANT_RANGE = 14.5, 16.0  # m3/min, within which the operator moves it
_COOLANT_MOVES_EVERY = 25  # steps
_LAB_STD = 0.002  # kmol/m3


def derivatives(
    c: float, T: float, coolant: float, feed: float = _FEED, catalyst: float = 1.0
) -> tuple[float, float]:
    """Of the concentration (kmol/m3) and the temperature (K), per minute."""
    rate = catalyst * 1e10 * math.exp(-8330.1 / T) * c
    cooling = 1.678 * coolant**1.5 / (coolant + 0.839 * math.sqrt(coolant))
    return (
        _FEED_FLOW * (feed - c) - rate,
        _FEED_FLOW * (323 - T) + 130 * rate - cooling * (T - 365),
    )


class Reactor:
    """One step is a second of plant time, and `speed` of them pass in a real second."""

    read_only = (COOLANT, THERMOCOUPLE, TRUE_CONCENTRATION)

    def __init__(
        self,
        *,
        seed: int | None = None,
        speed: float = 1.0,
        lab_interval: float = 20.0,
        lab_delay: float = 15.0,
    ) -> None:
        self.period = 1 / speed
        self.writable = {
            Node("AI101.EST"): "Float",
            Node("AI101.STD"): "Float",
            Node("SS101.Quality"): "Int16",
            Node("SS101.Heartbeat"): "UInt16",
        }
        self._random = random.Random(seed)
        self._lab_steps, self._lab_delay = max(round(lab_interval), 1), lab_delay / speed
        self._steps = 0
        self._coolant, self._feed, self._catalyst = 15.0, _FEED, _CATALYST
        self._c, self._T = 0.26457, 393.952
        for _ in range(600):  # come to rest with this catalyst
            self._integrate()

    def step(self) -> Step:
        noise = self._random.gauss
        if self._steps and self._steps % _COOLANT_MOVES_EVERY == 0:
            self._coolant = self._random.uniform(*_COOLANT_RANGE)
        readings = {
            COOLANT: self._coolant,
            THERMOCOUPLE: noise(self._T, _THERMOCOUPLE_STD),
            TRUE_CONCENTRATION: self._c,
        }
        lab_samples = []
        if self._steps % self._lab_steps == self._lab_steps // 4:
            lab_samples = [
                LabSample("lab_concentration", noise(self._c, _LAB_STD), self._lab_delay)
            ]
        self._integrate()
        self._feed = self._wander(self._feed, _FEED, *_FEED_WANDER)
        self._catalyst = self._wander(self._catalyst, _CATALYST, *_CATALYST_WANDER)
        self._steps += 1
        return Step(readings, lab_samples)

    def _wander(self, value: float, usual: float, std: float, time_constant: float) -> float:
        kept = math.exp(-_STEP / time_constant)
        return self._random.gauss(usual + kept * (value - usual), std * math.sqrt(1 - kept**2))

    def _integrate(self) -> None:
        """One step, by the classical Runge-Kutta method."""
        h, held = _STEP / _SUBSTEPS, (self._coolant, self._feed, self._catalyst)
        for _ in range(_SUBSTEPS):
            c, T = self._c, self._T
            k1 = derivatives(c, T, *held)
            k2 = derivatives(c + h / 2 * k1[0], T + h / 2 * k1[1], *held)
            k3 = derivatives(c + h / 2 * k2[0], T + h / 2 * k2[1], *held)
            k4 = derivatives(c + h * k3[0], T + h * k3[1], *held)
            self._c += h / 6 * (k1[0] + 2 * k2[0] + 2 * k3[0] + k4[0])
            self._T += h / 6 * (k1[1] + 2 * k2[1] + 2 * k3[1] + k4[1])
