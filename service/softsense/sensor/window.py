"""The recent past, kept so that it can be rerun: short segments, each with a checkpoint."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from softsense.estimation.core.arrays import Flags, Matrix
from softsense.estimation.core.interface import Checkpoint
from softsense.sensor.quality import Grades
from softsense.sensor.screening import ScreeningState


@dataclass(frozen=True, slots=True)
class SensorCheckpoint:
    """All that is needed to go on from just before a sample."""

    sample: int
    estimator: Checkpoint
    screening: ScreeningState
    first: int  # the sample at which the estimator began
    failed_at: int  # the last sample whose computation failed
    health: Matrix | None = None  # the running statistics; None if they begin here

    def after(
        self, failed: Flags, estimator: Checkpoint, screening: ScreeningState, health: Matrix
    ) -> "SensorCheckpoint":
        """The checkpoint past the samples of which `failed` tells."""
        failures = failed.nonzero()[0]
        failed_at = self.sample + int(failures[-1]) if len(failures) else self.failed_at
        return SensorCheckpoint(
            self.sample + len(failed), estimator, screening, self.first, failed_at, health
        )


@dataclass(frozen=True, slots=True)
class Segment:
    """Consecutive screened samples. None reaches across a multiple of the estimator's segment."""

    start: SensorCheckpoint
    u: Matrix
    y: Matrix  # of the online measurements alone, since a window is most of a sensor's memory
    drive: Matrix | None  # what acts until the next sample; None if no input has `hold: previous`
    quality: Grades  # as far as the readings decide it
    resting: Flags | None  # None if the sensor cannot tell
    is_reset: bool = False  # the sensor's health was reset just before its first sample

    @property
    def stop(self) -> int:
        return self.start.sample + len(self.y)

    def starting(self, start: SensorCheckpoint) -> "Segment":
        return Segment(start, self.u, self.y, self.drive, self.quality, self.resting, self.is_reset)

    def part(self, start: SensorCheckpoint, stop: int) -> "Segment":
        rows = slice(start.sample - self.start.sample, stop - self.start.sample)
        drive = None if self.drive is None else self.drive[rows]
        resting = None if self.resting is None else self.resting[rows]
        is_reset = self.is_reset and not rows.start
        return Segment(
            start, self.u[rows], self.y[rows], drive, self.quality[rows], resting, is_reset
        )

    def followed_by(self, other: "Segment") -> "Segment":
        def joined(mine: Any, theirs: Any) -> Any:
            return None if mine is None else np.concatenate((mine, theirs))

        return Segment(
            self.start,
            joined(self.u, other.u),
            joined(self.y, other.y),
            joined(self.drive, other.drive),
            joined(self.quality, other.quality),
            joined(self.resting, other.resting),
            self.is_reset,
        )
