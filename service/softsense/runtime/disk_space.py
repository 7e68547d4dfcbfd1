"""When the journal will have filled its disk."""

import asyncio
import logging
import math
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

from softsense.common.log_fields import about
from softsense.common.times import DAY, SECOND
from softsense.runtime.sensor.live import LiveSensor
from softsense.sensor.quality import Reason
from softsense.store.database import Database, StoreError

log = logging.getLogger(__name__)

_WARN_DAYS, _CALM_DAYS = 30, 33  # apart, so that the warning does not flicker
_LOOK_SECONDS = 5


class Growth(NamedTuple):
    """Of one sensor's history."""

    per_day: float  # bytes
    days: float  # until retention holds it still


def days_until_full(free: float, growths: Sequence[Growth]) -> float:
    """Each `per_day` is above 0."""
    passed, rate = 0.0, sum(growth.per_day for growth in growths)
    for growth in sorted(growths, key=lambda growth: growth.days):
        if (needed := rate * (growth.days - passed)) > free:
            return passed + free / rate
        free, passed, rate = free - needed, growth.days, rate - growth.per_day
    return math.inf


class DiskWatch:
    """It goes by each sensor's sample time and bytes a sample, so it knows soon after a start."""

    def __init__(self, database: Database, sensors: Collection[LiveSensor]) -> None:
        self._database, self._sensors = database, sensors
        self.free: int | None = None  # bytes; None on a server, whose disk cannot be seen
        self.per_day = 0.0
        self.warning: Reason | None = None
        self._logged_at = -math.inf

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            with suppress(StoreError, OSError):
                self.free = await asyncio.to_thread(self._database.free_bytes)
            running = (live for live in self._sensors if live.is_loaded)
            self._judge([_growth(live) for live in running if live.sensor.has_samples])

    def _judge(self, growths: Sequence[Growth]) -> None:
        self.per_day = sum(growth.per_day for growth in growths if growth.days)
        days = math.inf if self.free is None else days_until_full(self.free, growths)
        if self.free is None or days > (_CALM_DAYS if self.warning else _WARN_DAYS):
            self.warning, self._logged_at = None, -math.inf
            return
        when = f"in about {days:.0f} days" if days >= 2 else f"within {math.ceil(24 * days) or 1} h"
        message = (
            f"The journal's disk will be full {when}: {self.free / 1e9:,.2f} GB are free, and it "
            f"grows by {self.per_day / 1e9:,.2f} GB a day. Set a retention, or make room."
        )
        self.warning = Reason("disk_filling", None, message)
        if time.monotonic() > self._logged_at + DAY / SECOND:
            self._logged_at = time.monotonic()
            log.warning("%s", message, extra=about("disk_filling"))


def _growth(live: LiveSensor) -> Growth:
    sensor, journal, days = live.sensor, live.journal, math.inf
    if live.retention is not None:  # it trims at checkpoints, and never inside the window
        between = journal.checkpoint_spacing * live.config.sample_time
        most = max(live.retention, live.config.window) + between
        first = sensor.grid.origin if journal.first_time is None else journal.first_time
        days = max(most - (sensor.grid.time(sensor.latest) - first), 0) / DAY
    return Growth(journal.bytes_per_sample * DAY / live.config.sample_time, days)
