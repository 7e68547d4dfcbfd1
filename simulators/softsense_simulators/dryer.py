"""A spray dryer for milk powder, with fourteen tags and no model for its sensor.

Balances of heat and water tie the tags together. The powder's moisture follows the exhaust air's
relative humidity and the droplets' size, and also the milk's make-up, which only the lab reveals.
The numbers were chosen for this simulator.
"""

import math
import random
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from softsense_simulators.plant import LabSample, Node, Step, result_tags

STEP = 5  # seconds
_LAB_STD = 0.035  # per cent of moisture
_TRAVEL = 9  # steps, from the chamber to the sample point
# For each tag: its node, its unit, and the standard deviation of its noise.
TAGS = {
    "feed_flow": ("FIC201.PV", "kg/h", 12.0),
    "feed_solids": ("DI201.PV", "%", 0.05),
    "feed_temperature": ("TI201.PV", "C", 0.1),
    "nozzle_pressure": ("PI201.PV", "bar", 0.8),
    "air_flow": ("FI202.PV", "t/h", 0.25),
    "fan_current": ("II202.PV", "A", 0.9),
    "gas_flow": ("FI203.PV", "m3/h", 1.5),
    "inlet_temperature": ("TI203.PV", "C", 0.25),
    "outlet_temperature": ("TI204.PV", "C", 0.12),
    "cyclone_temperature": ("TI205.PV", "C", 0.15),
    "exhaust_humidity": ("MI204.PV", "g/kg", 0.2),
    "ambient_temperature": ("TI200.PV", "C", 0.05),
    "powder_flow": ("WI206.PV", "kg/h", 20.0),
    "silo_level": ("LI207.PV", "%", 0.2),
}


@dataclass(frozen=True)
class Event:
    """From step `start` up to `stop`. A `size` is in the tag's unit; of a typo, it is a factor."""

    kind: Literal["stop", "offset", "drift", "stuck", "lost", "code", "typo", "new_feed"]
    start: int
    stop: int
    tag: str = ""
    size: float = 0.0


def untidy(steps: int) -> list[Event]:
    """What a history of this length suffers."""

    def span(start: float, length: float) -> tuple[int, int]:
        return round(start * steps), round((start + length) * steps)

    return [
        Event("typo", *span(0.15, 120 / steps), size=10),
        Event("stop", *span(0.35, 0.04)),
        Event("stuck", *span(0.55, 0.05), "outlet_temperature"),
        Event("code", *span(0.7, 0.01), "feed_solids", -9999),
    ]


def failing() -> list[Event]:
    """Again and again, the outlet thermometer reads high for a while, and then the feed's meter
    is lost."""
    return [
        event
        for start in range(0, 2_000_000, 1500)
        for event in (
            Event("offset", start + 200, start + 500, "outlet_temperature", 8),
            Event("lost", start + 800, start + 1100, "feed_flow"),
        )
    ]


class Dryer:
    controls = ()
    readable = tuple(Node(node) for node, _, _ in TAGS.values())

    def __init__(
        self,
        *,
        seed: int | None = None,
        speed: float = 1.0,
        lab_interval: float = 600.0,
        lab_delay: float = 300.0,
        events: Sequence[Event] = (),
    ) -> None:
        self.period, self.writable = STEP / speed, result_tags("AI206", "SS206")
        self._lab_steps, self._lab_delay = max(round(lab_interval / STEP), 1), lab_delay / speed
        self._random, self._coming = (
            random.Random(seed),
            deque(sorted(events, key=lambda e: e.start)),
        )
        self._events: list[Event] = []
        self._slow: dict[str, float] = {}
        self._stuck: dict[Event, float] = {}
        self._travelling: deque[float] = deque(maxlen=_TRAVEL)
        self._steps = 0

    def step(self, settings: Mapping[Node, float]) -> Step:
        now = self._steps
        while self._coming and self._coming[0].start <= now:
            self._events.append(self._coming.popleft())
        self._events = [event for event in self._events if now < event.stop]
        kinds = {event.kind: event for event in self._events}
        values, moisture = self._run("stop" in kinds, "new_feed" in kinds)
        read = {name: self._random.gauss(values[name], std) for name, (_, _, std) in TAGS.items()}
        for event in (event for event in self._events if event.tag):
            read[event.tag] = self._spoilt(event, read[event.tag])
        result = self._random.gauss(moisture, _LAB_STD) * (
            kinds["typo"].size if "typo" in kinds else 1
        )
        is_drawn = now % self._lab_steps == self._lab_steps // 4 and "stop" not in kinds
        self._steps += 1
        return Step(
            dict(zip(self.readable, (round(value, 2) for value in read.values()), strict=True)),
            {"moisture": moisture},
            [LabSample("moisture", round(result, 2), self._lab_delay)] * is_drawn,
        )

    def _spoilt(self, event: Event, reading: float) -> float:
        share = (self._steps - event.start) / (event.stop - event.start)
        return {
            "offset": reading + event.size,
            "drift": reading + share * event.size,
            "stuck": self._stuck.setdefault(event, reading),
            "code": event.size,
        }.get(event.kind, math.nan)

    def _run(self, is_down: bool, is_new_feed: bool) -> tuple[dict[str, float], float]:
        """The true value of each tag, and the moisture."""
        wander, moved, lag = self._wander, self._moved, self._lag
        on, cold, new = (
            lag("on", not is_down, 3),
            lag("cold", is_down, 40),
            lag("new", is_new_feed, 60),
        )
        ambient = (
            18 + 4 * math.sin(self._steps * STEP / 86400 * math.tau) + wander("weather", 2, 4000)
        )
        humidity = 8 + wander("humidity", 0.8, 3000)  # g/kg
        feed = 6000 + moved("feed", 130, 300) + wander("pump", 25, 60)
        solids = 48 + wander("evaporator", 0.7, 400) + 4 * new
        warmth = 72 + wander("preheater", 1.5, 200)
        air = 75 + moved("air", 1.2, 600) + wander("filter", 0.3, 300)
        inlet = 190 + moved("inlet", 2.5, 250) + wander("burner", 0.5, 40)

        water = feed * (1 - solids / 96.5) / air  # g per kg of air
        loss = 0.05 * (inlet - ambient) + wander("walls", 0.3, 1500)
        outlet = lag("outlet", inlet - 2.42 * water + 0.05 * (warmth - 72) - loss, 8)
        exhaust = lag("exhaust", humidity + water, 4)
        wetness = exhaust / (exhaust + 622) / math.exp(0.039 * (outlet - 100))  # relative humidity
        pressure = 200 * (feed / 6000) ** 2 * (1 + 0.012 * (solids - 48)) + wander(
            "wear", 0.8, 2000
        )
        droplets = math.exp(0.03 * (solids - 48)) * (200 / pressure) ** 0.3
        make_up = wander("protein", 0.02, 1500) + 0.1 * new
        self._travelling.append(3.5 * math.sqrt(wetness / 0.13) * droplets * math.exp(make_up))
        moisture = lag("bed", self._travelling[0], 14) * (1 + lag("damp", is_down, 70))

        flows = {
            "feed_flow": feed,
            "nozzle_pressure": pressure,
            "air_flow": air,
            "fan_current": 240 * (air / 75) ** 2 + wander("belt", 1, 2000),
            "gas_flow": 0.031 * air * (inlet - ambient) + wander("gas", 1, 1000),
            "powder_flow": lag("powder", feed * solids / 96.5, 20),
        }
        heats = {
            "feed_temperature": warmth,
            "inlet_temperature": inlet,
            "outlet_temperature": outlet,
            "cyclone_temperature": lag("cyclone", 0.92 * outlet + 0.08 * ambient, 5)
            + wander("lagging", 0.2, 800),
        }
        return {
            **{name: value * on for name, value in flows.items()},
            **{name: value + cold * (ambient - value) for name, value in heats.items()},
            "feed_solids": solids,
            "exhaust_humidity": humidity + on * (exhaust - humidity),
            "ambient_temperature": ambient,
            "silo_level": 55 + wander("silo", 10, 900),
        }, moisture

    def _lag(self, name: str, value: float, steps: float) -> float:
        last = self._slow.get(name, value)
        self._slow[name] = last + (value - last) / steps
        return self._slow[name]

    def _wander(self, name: str, std: float, steps: float) -> float:
        kept = math.exp(-1 / steps)
        self._slow[name] = self._random.gauss(
            kept * self._slow.get(name, 0.0), std * math.sqrt(1 - kept**2)
        )
        return self._slow[name]

    def _moved(self, name: str, std: float, steps: float) -> float:
        """A setpoint that an operator changes about so often, and its loop's answer."""
        target, is_due = self._random.gauss(0, std), self._random.random() < 1 / steps
        self._slow[f"{name} setpoint"] = (
            target if is_due else self._slow.get(f"{name} setpoint", 0.0)
        )
        return self._lag(name, self._slow[f"{name} setpoint"], 4)
