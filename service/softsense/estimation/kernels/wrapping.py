"""Readings that are known only modulo a period: angles, and counters that roll over.

The states go on without a jump. A reading is moved by whole turns, to where it is nearest to what
was expected. A period of 0 means that it does not wrap.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from softsense.estimation.core.arrays import Matrix, Vector, checked_or_zero
from softsense.estimation.core.errors import ModelError
from softsense.estimation.core.jit import jit

_MOST_TURNS = 1e12  # past this, rounding has taken the rest, and the reading is wild


@jit(inline="always")
def turns(difference: float, period: float) -> float:
    """The multiple of the period that is nearest to a difference."""
    is_near = abs(difference) < _MOST_TURNS * period
    return period * math.floor(difference / period + 0.5) if is_near else 0.0


def shortest(differences: Matrix, periods: Vector | float) -> Matrix:
    """Each difference, less its whole turns."""
    with np.errstate(all="ignore"):
        is_near = np.abs(differences) < _MOST_TURNS * periods
        return differences - np.where(is_near, periods * np.floor(differences / periods + 0.5), 0)


def unwrapped(series: Vector, period: float) -> Vector:
    """With no step of over half a turn. NaN stays."""
    if not period:
        return series
    series, is_known = series.copy(), np.abs(series) < _MOST_TURNS * period
    series[is_known] = np.unwrap(series[is_known], period=period)
    return series


def checked_periods(wraps_at: ArrayLike | None, measurements: int) -> Vector:
    periods = checked_or_zero("wraps_at", wraps_at, (measurements,))
    if (periods < 0).any():
        raise ModelError("wraps_at", "must be above 0; or 0, for a reading that does not wrap.")
    return periods
