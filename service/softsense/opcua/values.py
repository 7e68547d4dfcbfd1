"""OPC UA values as numbers, and numbers in a node's own type."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from asyncua import ua

from softsense.common.grades import grade_code
from softsense.config.schema import SensorConfig, Signal
from softsense.config.tags import Tag
from softsense.estimation.core.arrays import Vector

_TYPE = ua.VariantType
_DOUBLE = _TYPE.Double
_WHOLE_RANGES = {
    _TYPE.Boolean: (0, 1),
    _TYPE.SByte: (-(2**7), 2**7 - 1),
    _TYPE.Byte: (0, 2**8 - 1),
    _TYPE.Int16: (-(2**15), 2**15 - 1),
    _TYPE.UInt16: (0, 2**16 - 1),
    _TYPE.Int32: (-(2**31), 2**31 - 1),
    _TYPE.UInt32: (0, 2**32 - 1),
    _TYPE.Int64: (-(2**63), 2**63 - 1),
    _TYPE.UInt64: (0, 2**64 - 1),
}
_LIMIT_BITS = 0xF00  # with the two that say what they are (OPC 10000-4, 7.39.1)
_LIMITS = {
    0x500: "it is at its low limit",
    0x600: "it is at its high limit",
    0x700: "it is held constant",
}
_FLOAT_MAX = 3.4028234e38
_FLOAT_COUNTS_TO = 2**24  # past this, a Float no longer changes when 1 is added


@dataclass(frozen=True, slots=True)
class Reading:
    value: float  # NaN if there is none
    problem: str | None = None  # why there is none, or why it is uncertain
    raw: datetime | str | None = None  # a good value that is no number


@dataclass(frozen=True, eq=False)
class Readings(Mapping[Tag, Reading]):
    """Of distinct tags. Thousands are read each sample, so a plain one is only a number."""

    tags: Sequence[Tag]
    numbers: Vector  # NaN for each that is unusual
    unusual: dict[Tag, Reading]

    @cached_property
    def places(self) -> dict[Tag, int]:
        return {tag: at for at, tag in enumerate(self.tags)}

    def __getitem__(self, tag: Tag) -> Reading:
        return self.unusual.get(tag) or Reading(self.numbers.item(self.places[tag]))

    def __iter__(self) -> Iterator[Tag]:
        return iter(self.tags)

    def __len__(self) -> int:
        return len(self.tags)


def reading_of(data: ua.DataValue, element: int | None = None) -> Reading:
    """Judge by the status's severity. An Uncertain value is kept, with its status as `problem`.

    So is one at a limit, which says only that the truth is there or beyond.
    """
    status = data.StatusCode or ua.StatusCode()  # a server may leave out a Good status
    if status.is_bad():
        return Reading(math.nan, name_of(status))
    raw = data.Value.Value if data.Value else None
    if element is not None:
        if not isinstance(raw, list | bytes) or element >= len(raw):
            return Reading(math.nan, f"it is no array with an element [{element}]")
        raw = raw[element]
    elif isinstance(raw, list):
        return Reading(math.nan, "it is an array; end the tag with an element, such as [0]")
    try:
        numeric = isinstance(raw, int | float) or (isinstance(raw, str) and "_" not in raw)
        value = float(raw) if numeric and raw is not None else math.nan
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        other = raw if isinstance(raw, datetime | str) and status.is_good() else None
        return Reading(math.nan, "its value is not a finite number", other)
    limit = _LIMITS.get(status.value & _LIMIT_BITS)
    return Reading(value, name_of(status) if status.is_uncertain() else limit)


def name_of(status: ua.StatusCode) -> str:
    """Whatever its flags."""
    return ua.StatusCode(ua.UInt32(status.value & 0xFFFF0000)).name


def held_as(value: float, kind: ua.VariantType, *, wraps: bool = False) -> float | str:
    """`value` as a node of this type holds it. A count that `wraps` starts again at 0.

    Raises ValueError, with the reason, where the node cannot hold it.
    """
    if not math.isfinite(value):
        raise ValueError("the value is not a finite number")
    if kind is _DOUBLE:
        return float(value)
    if kind in _WHOLE_RANGES:
        low, high = _WHOLE_RANGES[kind]
        whole = round(value) % (high + 1) if wraps else round(value)
        if not low <= whole <= high:
            raise ValueError(f"the value is outside the range of its type, {kind.name}")
        return bool(whole) if kind is _TYPE.Boolean else whole
    if kind is _TYPE.Float:
        if abs(value) > _FLOAT_MAX:
            raise ValueError("the value is outside the range of its type, Float")
        return float(value % _FLOAT_COUNTS_TO if wraps else value)
    if kind is _TYPE.String:
        return repr(value)
    raise ValueError(f"its type, {kind.name}, cannot hold a number")


def number_of(reading: Reading, config: SensorConfig, signal: Signal | None = None) -> float:
    if signal and signal.grade and isinstance(reading.raw, str):
        return grade_code(reading.raw)
    is_usable = not reading.problem or config.accepts_uncertain
    return reading.value if is_usable else math.nan
