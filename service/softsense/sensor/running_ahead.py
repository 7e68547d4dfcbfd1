"""A live sensor that takes ordinary samples by the quick step, and does its bookkeeping later."""

import zlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from softsense.estimation.core.arrays import Matrix
from softsense.sensor.engine import SoftSensor
from softsense.sensor.estimate import Estimate
from softsense.sensor.health import InnovationStats
from softsense.sensor.ordinary_step import Stepped, Stepper, has_ordinary_step
from softsense.sensor.window import SensorCheckpoint

_MOST_AHEAD = 256  # samples


def with_ordinary_sample(sensor: SoftSensor, time: int, readings: Matrix) -> SoftSensor | None:
    """What `with_samples` would give for one row, in about a fifth of the time.

    None unless it is the next sample, and its quality is good.
    """
    if isinstance(sensor, _Ahead):
        stretch, taken, sample = sensor._stretch, sensor._taken, sensor._own.sample + 1
    elif (stop := _stop(sensor)) > (sample := sensor.latest + 1):
        stretch, taken = _Stretch(sensor, stop), b""
    else:
        return None
    stepper = stretch.stepper
    if sample != stepper.sample or sample == stretch.stop or time != stretch.grid.time(sample):
        return None
    readings = np.ascontiguousarray(readings)  # another layout would be compiled now
    if (estimate := stepper.step(time, readings)) is None:
        return None
    return _Ahead(stretch, taken + readings.tobytes(), estimate)


def _stop(base: SoftSensor) -> int:
    """Before a lab result's sample or a reset; and else at a count that differs between sensors,
    so that they do not all catch up in one tick."""
    config, first = base.config, base.latest + 1
    if not (base.has_samples and has_ordinary_step(config)) or base.estimate().reasons:
        return first
    stop = first + (zlib.crc32(config.name.encode()) - first) % _MOST_AHEAD
    results = base._results.between(base.grid, first, stop)
    waiting = (base.grid.nearest(result.sampled_at) for result in results)
    return min([stop, *waiting, *(sample for sample in base._resets if sample >= first)])


class _Stretch:
    """What the samples after one full step of the engine share."""

    def __init__(self, base: SoftSensor, stop: int) -> None:
        self.base, self.stop, self.grid = base, stop, base.grid
        self.stepper = Stepper(base.config, base._screen, base._monitor, base._head)


class _Ahead(SoftSensor):
    """It knows its estimate and its health. For all else, the engine first runs its samples.

    Its `settled` and `recent` checkpoints are those of the stretch's start, which are as true.
    """

    def __init__(self, stretch: _Stretch, taken: bytes, estimate: Stepped) -> None:
        base = stretch.base
        self.config, self._grid, self.verdicts = base.config, base._grid, base.verdicts
        self._stretch, self._taken, self._own = stretch, taken, estimate

    @property
    def has_samples(self) -> bool:
        return True

    @property
    def latest(self) -> int:
        return self._own.sample

    @property
    def settled(self) -> SensorCheckpoint:
        return self._stretch.base.settled

    @property
    def recent(self) -> SensorCheckpoint:
        return self._stretch.base.recent

    def estimate(self) -> Estimate:
        return self._own

    def health(self) -> list[InnovationStats]:
        base = self._stretch.base
        head = replace(base._head, sample=self.latest + 1, health=self._own.health)
        return base._monitor.stats(head, is_reset=False)

    @cached_property
    def _whole(self) -> SoftSensor:
        base = self._stretch.base
        times = base.grid.time(np.arange(base.latest, self.latest) + 1)
        readings = np.frombuffer(self._taken).reshape(len(times), len(self.config.sampled))
        return base.with_replayed_samples(times, readings)

    def _copy(self) -> SoftSensor:
        return self._whole._copy()

    def __getattr__(self, name: str) -> Any:
        """For what the engine keeps, and this does not."""
        if name == "_whole":
            raise AttributeError(name)
        return getattr(self._whole, name)
