"""A sensor's time grid."""

from dataclasses import dataclass
from typing import TypeVar

from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Integers

Whole = TypeVar("Whole", int, Integers)


@dataclass(frozen=True, slots=True)
class Grid:
    """Sample 0 is at `origin`. Times are microseconds since the epoch."""

    origin: int
    step: int

    @classmethod
    def starting(cls, first: int, config: SensorConfig) -> "Grid":
        """The grid whose sample 0 is the one at `first`. Polling keeps to multiples of the step."""
        clock = cls(0, config.sample_time)
        return cls(clock.time(clock.nearest(first)) if config.is_polled else first, clock.step)

    def time(self, sample: Whole) -> Whole:
        return self.origin + sample * self.step

    def nearest(self, time: Whole) -> Whole:
        """The sample that a time belongs to; exactly halfway goes to the later one."""
        return (time - self.origin + self.step // 2) // self.step

    def at_or_before(self, time: Whole) -> Whole:
        return (time - self.origin) // self.step

    def at_or_after(self, time: Whole) -> Whole:
        return (time - self.origin + self.step - 1) // self.step

    def first_time(self, sample: int) -> int:
        """The earliest time that belongs to a sample."""
        return self.time(sample) - self.step // 2
