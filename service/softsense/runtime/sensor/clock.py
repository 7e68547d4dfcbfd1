"""The wall clock, in microseconds since the epoch."""

import asyncio
import time

from softsense.common.errors import InputError
from softsense.common.times import MINUTE, SECOND, format_time

_LIMIT_AHEAD = 5 * MINUTE


def now() -> int:
    return time.time_ns() // 1000


async def sleep_past(multiple_of: int) -> None:
    """Sleep until the clock passes its next multiple, in naps, since it may be set meanwhile."""
    start = now() // multiple_of
    while (moment := now()) // multiple_of == start:
        await asyncio.sleep(min((multiple_of - moment % multiple_of) / SECOND, 1.0))


def refuse_future(moment: int, key: str) -> None:
    if moment > now() + _LIMIT_AHEAD:
        raise InputError(
            f"{key}: {format_time(moment)} is more than five minutes ahead of the service's "
            f"clock, {format_time(now() // SECOND * SECOND)}. Check the date and the offset."
        )
