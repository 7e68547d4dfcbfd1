"""What a sensor says: one full estimate, or a row for each of many samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from softsense.estimation import Belief
from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.sensor.quality import Grades, Reason


@dataclass(frozen=True, slots=True)
class Estimate:
    """After the latest sample. Where the computation failed, its numbers are NaN."""

    sample: int
    time: int
    values: Vector  # in the order of `SensorConfig.estimated`, and in the sensor's form
    stds: Vector
    measured: Vector  # one for each measurement
    reasons: tuple[Reason, ...]
    u: Vector
    filtered: Belief  # (k|k)
    w: Vector
    predicted: Belief  # (k+1|k)
    memory: Mapping[str, Matrix]  # the estimator's, after this sample


@dataclass(frozen=True, slots=True)
class Rows:
    """Estimates as they stood at their own samples."""

    times: Integers
    values: Matrix
    stds: Matrix
    quality: Grades
    reasons: NDArray[np.object_] | None = None  # if asked for: `spelt`, with spaces between

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        names = [each.name for each in fields(cls) if getattr(parts[0], each.name) is not None]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def take(self, which: Integers) -> "Rows":
        parts = (getattr(self, each.name) for each in fields(self))
        return Rows(*(part[which] for part in parts if part is not None))
