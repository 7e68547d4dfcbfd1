"""The recent past, kept so that it can be rerun: short segments, each with a checkpoint."""

from dataclasses import dataclass

from softsense.estimation.arrays import Matrix
from softsense.estimation.contract import Checkpoint
from softsense.sensor.screening import HeldInputs

# A replay starts up to this many samples early, and a covariance is kept once in so many.
SEGMENT_SAMPLES = 256


@dataclass(frozen=True, slots=True)
class Mark:
    """All that is needed to go on from just before a sample."""

    sample: int
    checkpoint: Checkpoint
    held: HeldInputs
    failed_at: int  # the last sample whose computation failed


@dataclass(frozen=True, slots=True)
class Segment:
    """Consecutive screened samples. None reaches across a multiple of `SEGMENT_SAMPLES`."""

    start: Mark
    u: Matrix
    y: Matrix

    @property
    def stop(self) -> int:
        return self.start.sample + len(self.y)
