"""A cooled stirred tank in which A turns into B. Its equations count time in minutes."""

import math
import random
from collections.abc import Mapping

from softsense_simulators.integration import integrate
from softsense_simulators.plant import LabSample, Node, Step, result_tags

COOLANT, THERMOCOUPLE = Node("FIC101.PV"), Node("TI101.PV")

_FEED_FLOW = 1.0  # m3/min, into 1 m3
_FEED = 2.0  # kmol/m3
_THERMOCOUPLE_STD = 0.5  # K
_STEP = 1 / 60  # min

# Chosen for this simulator. The feed and the catalyst wander about their usual values unmeasured,
# each with a standard deviation and a time constant in minutes. The temperature shows how much
# reacts, but not whether a better catalyst needs less A for it: only the lab reveals that.
_FEED_WANDER = 0.03, 3.0
_CATALYST_WANDER = 0.04, 60.0
_COOLANT_RANGE = 14.5, 16.0  # m3/min, within which the operator moves it
_COOLANT_MOVES_EVERY = 25  # steps
_LAB_STD = 0.002  # kmol/m3


def derivatives(
    c: float,
    T: float,
    coolant: float,
    feed: float = _FEED,
    catalyst: float = 1.0,
    fouling: float = 0.0,
) -> tuple[float, float]:
    """Of the concentration (kmol/m3) and the temperature (K), per minute."""
    rate = catalyst * 1e10 * math.exp(-8330.1 / T) * c
    cooling = (1 - fouling) * 1.678 * coolant**1.5 / (coolant + 0.839 * math.sqrt(coolant))
    return (
        _FEED_FLOW * (feed - c) - rate,
        _FEED_FLOW * (323 - T) + 130 * rate - cooling * (T - 365),
    )


class Reactor:
    """A step is a second of plant time. `model_error` makes the catalyst that much more active."""

    readable = (COOLANT, THERMOCOUPLE)
    controls = ()

    def __init__(
        self,
        *,
        seed: int | None = None,
        speed: float = 1.0,
        model_error: float = 0.15,
        lab_interval: float = 20.0,
        lab_delay: float = 15.0,
    ) -> None:
        self.period = 1 / speed
        self.writable = result_tags("AI101", "SS101") | result_tags("AI102", "SS102")
        self._random = random.Random(seed)
        self._lab_steps, self._lab_delay = max(round(lab_interval), 1), lab_delay / speed
        self._steps, self.fouling = 0, 0.0  # the share of the heat transfer that is lost
        self._usual_catalyst = 1 + model_error
        self._coolant, self._feed, self._catalyst = 15.0, _FEED, self._usual_catalyst
        self._c, self._T = 0.26457, 393.952
        for _ in range(600):  # come to rest with this catalyst
            self._integrate()

    def step(self, settings: Mapping[Node, float]) -> Step:
        noise = self._random.gauss
        if self._steps and self._steps % _COOLANT_MOVES_EVERY == 0:
            self._coolant = self._random.uniform(*_COOLANT_RANGE)
        readings = {
            COOLANT: self._coolant,
            THERMOCOUPLE: noise(self._T, _THERMOCOUPLE_STD),
        }
        truth = {"concentration": self._c, "temperature": self._T}
        lab_samples = []
        if self._steps % self._lab_steps == self._lab_steps // 4:
            lab_samples = [
                LabSample("lab_concentration", noise(self._c, _LAB_STD), self._lab_delay)
            ]
        self._integrate()
        self._feed = self._wander(self._feed, _FEED, *_FEED_WANDER)
        self._catalyst = self._wander(self._catalyst, self._usual_catalyst, *_CATALYST_WANDER)
        self._steps += 1
        return Step(readings, truth, lab_samples)

    def _wander(self, value: float, usual: float, std: float, time_constant: float) -> float:
        kept = math.exp(-_STEP / time_constant)
        return self._random.gauss(usual + kept * (value - usual), std * math.sqrt(1 - kept**2))

    def _integrate(self) -> None:
        held = self._coolant, self._feed, self._catalyst, self.fouling
        self._c, self._T = integrate(
            lambda x: derivatives(x[0], x[1], *held), [self._c, self._T], _STEP
        )
