"""The turn within which a signal that wraps is published."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.kernels.wrapping import shortest


class _Reading(Protocol):
    @property
    def wraps_at(self) -> float: ...

    @property
    def range(self) -> tuple[float, float]: ...


@dataclass(frozen=True)
class Dials:
    """For each estimated signal. A period of 0 is none.

    A measurement that wraps has one, and a state that it reads as an angle. A total counts on.
    """

    periods: Vector
    starts: Vector

    @classmethod
    def of(cls, measurements: Sequence[_Reading], C: Matrix, signals: int) -> Self:
        """`C` has zeros for the disturbances and the parameters."""
        periods, starts = np.zeros((2, signals))
        for at, (signal, row) in enumerate(zip(measurements, C, strict=True)):
            if period := signal.wraps_at:
                places, seen = [len(row) + at], np.flatnonzero(row).tolist()
                is_angle = period == 360 or math.isclose(period, math.tau, rel_tol=1e-3)
                if is_angle and len(seen) == 1 and math.isclose(row[seen[0]], 1):
                    places += seen
                is_signed = -math.inf < signal.range[0] < -period / 4
                periods[places], starts[places] = period, -period / 2 * is_signed
        return cls(periods, starts)

    def folded(self, values: Matrix) -> Matrix:
        centres = self.starts + self.periods / 2
        is_outside = (self.periods > 0) & (np.abs(values - centres) >= self.periods / 2)
        return np.where(is_outside, centres + shortest(values - centres, self.periods), values)
