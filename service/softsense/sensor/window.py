"""The recent past, kept so that it can be rerun: short segments, each with a checkpoint."""

from dataclasses import dataclass

import numpy as np

from softsense.estimation.arrays import Flags, Integers, Matrix
from softsense.estimation.contract import Checkpoint
from softsense.sensor.screening import HeldInputs


@dataclass(frozen=True, slots=True)
class Mark:
    """All that is needed to go on from just before a sample."""

    sample: int
    checkpoint: Checkpoint
    held: HeldInputs
    first: int  # the sample at which the estimator began
    failed_at: int  # the last sample whose computation failed

    def after(self, failed: Flags, checkpoint: Checkpoint, held: HeldInputs) -> "Mark":
        """The mark past the samples of which `failed` tells."""
        failures = failed.nonzero()[0]
        failed_at = self.sample + int(failures[-1]) if len(failures) else self.failed_at
        return Mark(self.sample + len(failed), checkpoint, held, self.first, failed_at)


@dataclass(frozen=True, slots=True)
class Segment:
    """Consecutive screened samples. None reaches across a multiple of the estimator's segment."""

    start: Mark
    u: Matrix
    y: Matrix
    drive: Matrix | None  # what acts until the next sample; None if no input has `hold: previous`
    quality: Integers  # as far as the readings decide it

    @property
    def stop(self) -> int:
        return self.start.sample + len(self.y)

    def part(self, start: Mark, stop: int) -> "Segment":
        rows = slice(start.sample - self.start.sample, stop - self.start.sample)
        drive = None if self.drive is None else self.drive[rows]
        return Segment(start, self.u[rows], self.y[rows], drive, self.quality[rows])

    def followed_by(self, other: "Segment") -> "Segment":
        drive = None
        if self.drive is not None and other.drive is not None:
            drive = np.concatenate([self.drive, other.drive])
        u, y = np.concatenate([self.u, other.u]), np.concatenate([self.y, other.y])
        return Segment(self.start, u, y, drive, np.concatenate([self.quality, other.quality]))
