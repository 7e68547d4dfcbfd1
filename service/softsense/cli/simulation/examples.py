"""The example plants, and their sensor files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from softsense.common.errors import InputError, quoted, suggestion
from softsense_simulators.building import Building, ThermistorBuilding
from softsense_simulators.dryer import Dryer
from softsense_simulators.fixed_bed import FixedBed
from softsense_simulators.four_tanks import FourTanks
from softsense_simulators.heater_mixer import HeaterMixer
from softsense_simulators.plant import Plant
from softsense_simulators.reactor import Reactor
from softsense_simulators.tank import Tank


@dataclass(frozen=True)
class Example:
    name: str
    plant: Callable[..., Plant]
    story: str
    shown: str  # the signal that the demo draws
    chart: tuple[float, float]
    digits: int
    speed: float  # of the demo
    is_fitted: bool = False  # it has no sensor file, but one that `identify` writes

    @property
    def sensor_file(self) -> Path:
        """In the installed package, or else in the checkout."""
        if self.is_fitted:
            raise InputError(
                f"{self.name} has no sensor file. Export its history, and identify one."
            )
        package = Path(__file__).parents[2]
        folder = package if (package / "plant_configs").is_dir() else package.parents[1]
        return folder / "plant_configs" / f"{self.name}.yaml"


_ALL = (
    Example(
        "reactor", Reactor,
        "A reactor's concentration is estimated from its temperature. Its catalyst is not what the "
        "model takes it for, which only the lab can tell, and the lab is late.",
        "concentration", (0.21, 0.31), digits=4, speed=1,
    ),
    Example(
        "tank", Tank,
        "A tank's outflow, which nothing measures, is estimated from its level and its pump.",
        "outflow", (0.004, 0.008), digits=5, speed=1,
    ),
    Example(
        "four_tanks", FourTanks,
        "The level of an upper tank is estimated from gauges on the two lower ones.",
        "level_3", (1, 7), digits=2, speed=10,
    ),
    Example(
        "building", Building,
        "An outer room's temperature is estimated from a thermometer in the middle room.",
        "zone_1", (12, 28), digits=2, speed=1800,
    ),
    Example(
        "reactor_nonlinear", Reactor,
        "The reactor again, from its own balances. The lab adapts the catalyst's activity.",
        "concentration", (0.21, 0.31), digits=4, speed=1,
    ),
    Example(
        "building_thermistor", ThermistorBuilding,
        "A room's temperature is estimated from a noisy thermistor, after a first guess of 100 C.",
        "zone_2", (10, 30), digits=2, speed=1800,
    ),
    Example(
        "heater_mixer", HeaterMixer,
        "A tank's heat-loss factor is estimated from temperatures. It steps each 20 plant minutes.",
        "heat_loss", (0.4, 1.8), digits=3, speed=25,
    ),
    Example(
        "fixed_bed", FixedBed,
        "A tubular reactor's 80 states are estimated from five temperatures, after a wrong start.",
        "product", (0, 3), digits=3, speed=12,
    ),
    Example(
        "dryer", Dryer,
        "A powder's moisture is estimated by a sensor that identify has just fitted. Now and then "
        "the outlet thermometer reads 8 C high, or the feed's meter is lost. The sensor names the "
        "instrument, works it out from the other tags, and carries on.",
        "moisture", (2.0, 5.5), digits=2, speed=50, is_fitted=True,
    ),
)  # fmt: skip
EXAMPLES = {example.name: example for example in _ALL}


def find_example(name: str) -> Example:
    if name not in EXAMPLES:
        raise InputError(f"{quoted(name)} is not an example plant. {suggestion(name, EXAMPLES)}")
    return EXAMPLES[name]
