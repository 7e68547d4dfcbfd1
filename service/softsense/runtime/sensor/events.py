"""What a sensor has just taken, for those that follow it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Integers, Matrix
from softsense.sensor.lab import LabResult
from softsense.store.sample_log import by_name


@dataclass(frozen=True, slots=True)
class Sampled:
    times: Integers
    names: Sequence[str]
    readings: Matrix
    arrived_at: int

    def suffices(self, config: SensorConfig) -> bool:
        return {*config.needed_inputs} <= {*self.names}

    def readings_for(self, config: SensorConfig) -> Matrix:
        return by_name(self.readings, self.names, [signal.name for signal in config.sampled])


@dataclass(frozen=True, slots=True)
class Revised:
    """The lab result that counted, and the one that does now."""

    old: LabResult | None
    new: LabResult | None


@dataclass(frozen=True, slots=True)
class HealthReset:
    pass


Event: TypeAlias = Sampled | Revised | HealthReset
