"""Segments whose readings are left in the journal, and are screened again when they are needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Matrix, Vector
from softsense.sensor.grid import Grid
from softsense.sensor.screening import Screen, Screened
from softsense.sensor.window import Segment, SensorCheckpoint

# The readings of the samples from one number up to another; NaN where there were none.
History: TypeAlias = Callable[[Grid, int, int], Matrix]


@dataclass(frozen=True, slots=True)
class Shelved:
    start: SensorCheckpoint
    stop: int
    last_drive: Vector | None  # which the sample after it decided
    is_reset: bool

    @classmethod
    def of(cls, segment: "Segment | Shelved") -> "Shelved":
        if isinstance(segment, Shelved):
            return segment
        drive = None if segment.drive is None else segment.drive[-1].copy()
        return cls(segment.start, segment.stop, drive, segment.is_reset)


def screened_segment(
    config: SensorConfig, screen: Screen, start: SensorCheckpoint, readings: Matrix, is_reset: bool
) -> tuple[Segment, Screened]:
    """Its last sample's inputs act until the next."""
    before = screen.afresh(start.screening) if is_reset else start.screening
    screened = screen.apply(before, start.sample, readings, start.first)
    u, drive = screened.u, None
    if np.count_nonzero(config.holds_previous):
        drive = np.where(config.holds_previous, np.concatenate([u[1:], u[-1:]]), u)
    resting = screened.resting if screen.may_rest else None
    y = screened.y.take(config.online, axis=1)
    return Segment(start, u, y, drive, screened.quality, resting, is_reset), screened


def unshelved(
    config: SensorConfig,
    screen: Screen,
    grid: Grid,
    history: History | None,
    segments: Sequence[Segment | Shelved],
) -> list[Segment]:
    """Waits for the disk, if any is shelved."""
    if not (shelved := [each for each in segments if isinstance(each, Shelved)]):
        return [each for each in segments if isinstance(each, Segment)]
    assert history is not None
    first = shelved[0].start.sample
    readings = history(grid, first, shelved[-1].stop)

    def whole(each: Shelved) -> Segment:
        own = readings[each.start.sample - first : each.stop - first]
        segment = screened_segment(config, screen, each.start, own, each.is_reset)[0]
        if segment.drive is None or each.last_drive is None:
            return segment
        return replace(segment, drive=np.vstack([segment.drive[:-1], each.last_drive]))

    return [whole(each) if isinstance(each, Shelved) else each for each in segments]
