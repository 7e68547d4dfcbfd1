"""What one sensor is publishing now: its sequence numbers, its staleness and who waits for it."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, TypeAlias

from softsense.common.log_fields import about
from softsense.common.times import SECOND, format_duration
from softsense.config.schema import SensorConfig
from softsense.runtime.sensor.clock import now
from softsense.runtime.sensor.write_limits import WriteLimiter
from softsense.sensor.estimate import Estimate
from softsense.sensor.quality import Quality, Reason, quality_of

log = logging.getLogger(__name__)

_STOPPED = Reason("stopped", None, "The sensor has been stopped.")
Cause: TypeAlias = Literal["sample", "lab", "reload", "status"]


@dataclass(slots=True)  # not frozen, which is slower to make
class Publication:
    sequence: int
    cause: Cause
    estimate: Estimate
    reasons: tuple[Reason, ...]  # the estimate's own and the service's
    quality: Quality
    json: bytes | None = None  # the reply, once it has been made


class Feed:
    """Lives on the event loop."""

    def __init__(self, config: SensorConfig) -> None:
        self.latest: Publication | None = None
        self.sequence = 0
        self.quality_reasons: dict[str, Reason] = {}  # by code: what the engine cannot know
        self.listeners: list[Callable[[], None]] = []
        self.limiter = WriteLimiter(config)
        self._logged = Quality.GOOD
        self.describe(config)
        self._loop = asyncio.get_running_loop()  # which asks for the process's id each time
        self._timer: asyncio.TimerHandle | None = None
        self._stale_at = 0.0  # by the loop's clock
        self._changed: asyncio.Event | None = None  # made by the first who waits
        self._closed = False

    def describe(self, config: SensorConfig) -> None:
        self._name, self._stale_after = config.name, config.stale_after
        self._stale = Reason(
            "stale", None, f"No sample has come for over {format_duration(config.stale_after)}."
        )
        self.limiter.describe(config)

    @property
    def reasons(self) -> tuple[Reason, ...]:
        """For the quality now; or, before the first estimate, for there being none."""
        if self.latest is not None:
            return self.latest.reasons
        return (Reason("stale", None, "No sample has come yet."), *self.quality_reasons.values())

    def publish(self, estimate: Estimate, cause: Cause, arrived_at: int | None = None) -> None:
        """`arrived_at` goes with a new sample, and starts the wait for the next."""
        if cause == "sample":
            self.quality_reasons = {_STOPPED.code: _STOPPED} if self._closed else {}
        if arrived_at is not None:
            self._watch_for_staleness(arrived_at)
        self.sequence += 1
        limits = self.limiter.limit(estimate).reasons if self.limiter.is_guarding else ()
        reasons = (*self.quality_reasons.values(), *estimate.reasons, *limits)
        quality = quality_of(reasons)
        self.latest = Publication(self.sequence, cause, estimate, reasons, quality)
        if quality is not self._logged:
            self._log(quality, reasons)
        self._wake()
        for listener in self.listeners:
            listener()

    def withdraw(self) -> None:
        """There is no estimate any more, as the sensor starts afresh."""
        self.latest = None
        for listener in self.listeners:
            listener()

    def degrade_quality(self, reason: Reason) -> None:
        """Lower the quality now. It stays so until the next sample is published."""
        is_new = self.quality_reasons.get(reason.code) != reason
        self.quality_reasons[reason.code] = reason
        if is_new and self.latest is not None:
            self.publish(self.latest.estimate, "status")

    async def wait(
        self, wanted: Callable[[Publication], bool], seconds: float
    ) -> Publication | None:
        """The latest publication as soon as it is `wanted`, or None when the time is up."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not (self._closed or (self.latest and wanted(self.latest))):
                    self._changed = self._changed or asyncio.Event()
                    await self._changed.wait()
        return self.latest if self.latest and wanted(self.latest) else None

    def close(self) -> None:
        """Say that the estimate is no longer kept up, and let go of those who wait."""
        self.degrade_quality(_STOPPED)
        if self._timer is not None:
            self._timer.cancel()
        self._closed = True
        self._wake()

    def _log(self, quality: Quality, reasons: tuple[Reason, ...]) -> None:
        if not self._closed and _STOPPED not in reasons:
            level = logging.WARNING if quality > self._logged else logging.INFO
            why = "".join(f" {reason.message}" for reason in reasons[:5])
            # Apart from the rest, so that a flickering reading cannot use up its share of the log.
            event = "quality_bad" if Quality.BAD in (quality, self._logged) else "quality"
            fields = about(event, sensor=self._name)
            log.log(level, "%s: quality is %s.%s", self._name, quality.word, why, extra=fields)
            self._logged = quality

    def _wake(self) -> None:
        if self._changed is not None:
            self._changed.set()
            self._changed = None

    def _watch_for_staleness(self, arrived_at: int) -> None:
        """A timer that is set already is left to run, as that is cheaper than one for each."""
        left, loop = self._stale_after - max(now() - arrived_at, 0), self._loop
        before, self._stale_at = self._stale_at, loop.time() + left / SECOND
        if self._timer is not None and (left <= 0 or self._stale_at < before):
            self._timer.cancel()
            self._timer = None
        if left <= 0:
            self.quality_reasons["stale"] = self._stale
        elif self._timer is None:
            self._timer = loop.call_at(self._stale_at, self._look, self._stale_at)

    def _look(self, set_for: float) -> None:
        self._timer = None
        if self._stale_at <= set_for:
            return self.degrade_quality(self._stale)
        self._timer = self._loop.call_at(self._stale_at, self._look, self._stale_at)
