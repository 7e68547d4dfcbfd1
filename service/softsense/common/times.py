"""Times and durations, as text and as whole microseconds (times count from the Unix epoch)."""

import re
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo, available_timezones

from softsense.common.errors import InputError, quoted, suggestion

if TYPE_CHECKING:  # the command line reads durations before it needs NumPy
    import numpy as np
    from numpy.typing import NDArray

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

LAST_TIME = 253_402_300_799 * SECOND  # the end of the year 9999

_UNITS = {"d": DAY, "h": HOUR, "min": MINUTE, "s": SECOND, "ms": 1000}
_DURATION = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*(ms|s|min|h|d)?", re.I | re.A)
_LONGEST = 36500 * DAY
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def parse_duration(text: str) -> int:
    """Read a number of seconds, or text such as `500ms` or `8h`."""
    match = _DURATION.fullmatch(text.strip()) if len(text) < 100 else None
    if match is None:
        raise InputError(
            f"{quoted(text)} is not a duration. Write seconds, or 500ms, 10s, 5min, 8h or 2d."
        )
    length = float(match[1]) * _UNITS[(match[2] or "s").lower()]
    if length > _LONGEST:
        raise InputError(f"{quoted(text)} is too long. The limit is 100 years.")
    return round(length)


def format_duration(length: int) -> str:
    """The shortest exact spelling that `parse_duration` reads."""
    for unit, size in _UNITS.items():
        if length >= size and length % size == 0:
            return f"{length // size}{unit}"
    return f"{length / SECOND:.12g}s"


def parse_zone(text: str) -> ZoneInfo:
    """Find an IANA time zone, in any letter case."""
    known = {name.casefold(): name for name in sorted(available_timezones())}
    if text.casefold() not in known:
        offer = suggestion(text, known.values())
        raise InputError(
            f"{quoted(text)} is not a time zone. "
            + (offer if offer.endswith("?") else "Use a name such as Europe/Oslo or UTC.")
        )
    return ZoneInfo(known[text.casefold()])


def parse_time(text: str, zone: ZoneInfo | None) -> int:
    """Read an ISO 8601 time. One with no offset is read in `zone`."""
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise InputError(
            f"{quoted(text)} is not an ISO 8601 time. Write it like 2026-03-02T10:15:20Z."
        ) from None
    if not 1000 <= moment.year <= 9000:
        raise InputError(f"{quoted(text)} is not between the years 1000 and 9000. Check the year.")
    if moment.tzinfo is None:
        if zone is None:
            raise InputError(
                f"{quoted(text)} has no offset, and the sensor has no timezone. "
                "Add Z or an offset such as +01:00, or set timezone in the sensor file."
            )
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(
                f"{quoted(text)} is ambiguous in timezone {zone.key}: a clock change repeats or "
                "skips it. Add an offset such as +01:00."
            )
    return (moment - _EPOCH) // _MICROSECOND


def format_times(times: "NDArray[np.int64]") -> list[str]:
    """As `format_time`, for many."""
    if (times % SECOND).any():
        return [format_time(time) for time in times.tolist()]
    return [f"{text}Z" for text in (times // SECOND).astype("datetime64[s]").astype(str).tolist()]


def format_time(time: int) -> str:
    """ISO 8601 in UTC, with a fraction only where there is one."""
    digits = "microseconds" if time % 1000 else "milliseconds" if time % SECOND else "seconds"
    return (_EPOCH + time * _MICROSECOND).isoformat(timespec=digits).replace("+00:00", "Z")
