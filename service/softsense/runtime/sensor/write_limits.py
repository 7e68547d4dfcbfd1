"""`write_limits` and `write_max_step`: what may be written, given what the plant was last told."""

import math
from typing import NamedTuple

from softsense.config.schema import UNLIMITED, SensorConfig
from softsense.config.tags import Tag
from softsense.estimation.core.arrays import Vector
from softsense.sensor.estimate import Estimate
from softsense.sensor.quality import Reason


class _Written(NamedTuple):
    """NaN is nothing yet."""

    time: int | None  # of the sample of the last write
    before: float  # what the tag held before that sample
    last: float


class WriteLimiter:
    def __init__(self, config: SensorConfig) -> None:
        self._written: dict[Tag, _Written] = {}
        self._is_known: set[Tag] = set()
        self.describe(config)

    def describe(self, config: SensorConfig) -> None:
        self._guarded = [
            (at, signal, signal.write)
            for at, signal in enumerate(config.estimated)
            if signal.write is not None
            and signal.write in config.written_tags
            and (signal.write_limits, signal.write_max_step) != (UNLIMITED, math.inf)
        ]
        self._written = {
            tag: self._written[tag] for _, _, tag in self._guarded if tag in self._written
        }
        self._is_known &= self._written.keys()

    def forget_last_written(self) -> None:
        """Others may have written the tags."""
        self._is_known.clear()

    def unknown(self) -> list[Tag]:
        return [tag for _, _, tag in self._guarded if tag not in self._is_known]

    def found(self, tag: Tag, value: float) -> None:
        """What the tag holds. 0 is what one holds that was never written."""
        self._is_known.add(tag)
        if tag not in self._written or abs(value) > 0:
            self._written[tag] = _Written(None, math.nan, value or math.nan)

    def wrote(self, tag: Tag, value: float, time: int) -> None:
        if (written := self._written.get(tag)) is not None:
            before = written.before if written.time == time else written.last
            self._written[tag] = _Written(time, value if math.isnan(before) else before, value)

    def limit(self, estimate: Estimate) -> tuple[Vector, tuple[Reason, ...]]:
        """The values to write, and a reason for each that is not the estimate's own.

        Lab results between two samples share that sample's step.
        """
        if not self._guarded:
            return estimate.values, ()
        values, reasons = estimate.values.copy(), []
        for at, signal, tag in self._guarded:
            value, (low, high) = float(values[at]), signal.write_limits
            written = self._written.get(tag, _Written(None, math.nan, math.nan))
            start = written.before if written.time == estimate.time else written.last
            allowed = min(max(value, low), high)
            for origin in (start, written.last):
                if abs(allowed - origin) > signal.write_max_step:
                    allowed = origin + math.copysign(signal.write_max_step, allowed - origin)
            values[at] = allowed = min(max(allowed, low), high)
            if abs(allowed - value) > 0:
                key = "write_limits" if allowed in (low, high) else "write_max_step"
                message = f"{signal.name} is {value:.6g}, but {key} lets {allowed:.6g} be written."
                reasons.append(Reason("write_limited", signal.name, message))
        return values, tuple(reasons)
