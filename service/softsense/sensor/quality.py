"""Quality, and the reasons for it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Grades: TypeAlias = NDArray[np.int8]  # a `Quality` for each sample
Cause: TypeAlias = tuple[str, str | None, NDArray[np.bool_]]  # a code, its signal, and when


class Quality(IntEnum):
    """Ordered so that the worse of two is the greater. The journal stores these numbers."""

    GOOD = 0
    UNCERTAIN = 1
    BAD = 2

    @property
    def word(self) -> str:
        return self.name.lower()


QUALITY_OF_REASON = {
    "measurement_missing": Quality.UNCERTAIN,
    "out_of_range": Quality.UNCERTAIN,
    "input_held": Quality.UNCERTAIN,
    "settling": Quality.UNCERTAIN,
    "plant_unreachable": Quality.UNCERTAIN,
    "write_limited": Quality.UNCERTAIN,
    "set_aside": Quality.UNCERTAIN,
    "frozen": Quality.UNCERTAIN,
    "lab_overdue": Quality.UNCERTAIN,
    "std_high": Quality.UNCERTAIN,
    "outlier": Quality.UNCERTAIN,
    "drift": Quality.UNCERTAIN,
    "innovations_large": Quality.UNCERTAIN,
    "not_white": Quality.UNCERTAIN,
    "worse_than_hold_last": Quality.UNCERTAIN,
    "input_suspect": Quality.UNCERTAIN,
    "input_replaced": Quality.UNCERTAIN,
    "extrapolating": Quality.UNCERTAIN,
    "unconfirmed": Quality.UNCERTAIN,
    "particles_collapsed": Quality.UNCERTAIN,
    "unit_down": Quality.BAD,
    "stopped": Quality.BAD,
    "input_expired": Quality.BAD,
    "input_never_read": Quality.BAD,
    "stale": Quality.BAD,
    "computation_failed": Quality.BAD,
}


@dataclass(frozen=True, slots=True)
class Reason:
    code: str
    signal: str | None
    message: str


def spelt(code: str, signal: str | None) -> str:
    """As a table's `reasons` column has it."""
    return f"{code}:{signal}" if signal else code


def all_spelt(reasons: Iterable[Reason]) -> str:
    return " ".join(dict.fromkeys(spelt(reason.code, reason.signal) for reason in reasons))


def quality_of(reasons: Collection[Reason]) -> Quality:
    return max(QUALITY_OF_REASON[reason.code] for reason in reasons) if reasons else Quality.GOOD
