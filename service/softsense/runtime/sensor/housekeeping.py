"""What a running sensor does in the background, so that it stays small and restarts quickly."""

import asyncio
import logging
from contextlib import suppress
from typing import TYPE_CHECKING

from softsense.common.log_fields import about
from softsense.runtime.sensor.errors import UnavailableError
from softsense.runtime.sensor.restore import Rerun
from softsense.sensor.engine import SoftSensor
from softsense.sensor.window import SensorCheckpoint
from softsense.store.database import StoreError
from softsense.store.sample_table import BLOCK_SAMPLES
from softsense.store.writer import Write

if TYPE_CHECKING:
    from softsense.runtime.sensor.live import LiveSensor

log = logging.getLogger(__name__)

_KEPT_SAMPLES = 2048  # of the window, in memory
_LEAST_SPACING = 256  # samples, between recent checkpoints


class Housekeeping:
    """It keeps a recent checkpoint, shelves the window's readings, and trims and packs samples."""

    def __init__(self, live: "LiveSensor") -> None:
        self._live = live
        self._task: asyncio.Task[None] | None = None
        self._is_due, self._seen = False, (-1, -1)
        self._failures = 0  # of the writer, as last seen
        self._unstored = -1  # the journal may lack samples up to this one
        self._recent: SensorCheckpoint | None = None  # as stored

    def adopt(self, rerun: Rerun, *, is_wanted: bool) -> SoftSensor:
        """The sensor to run. If its window `is_wanted` now, that stays in memory for a while."""
        self._history = rerun.history
        self._failures, self._unstored = self._live.writer.failures, -1
        self._recent = rerun.sensor.settled if rerun.is_partial else self._recent
        if is_wanted:
            return rerun.sensor
        self.wake()
        return self._shelved(rerun.sensor) if rerun.sensor.has_samples else rerun.sensor

    def note(self, sensor: SoftSensor) -> None:
        """After a sample."""
        seen = sensor.recent.sample // _LEAST_SPACING, sensor.latest // BLOCK_SAMPLES
        if seen != self._seen:
            self._seen = seen
            self.wake()

    def wake(self) -> None:
        self._is_due = True
        if (self._task is None or self._task.done()) and not self._live.is_closing:
            self._task = asyncio.create_task(self._work())

    async def end(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _work(self) -> None:
        live = self._live
        while self._is_due and not live.is_closing:
            self._is_due = False
            try:
                with suppress(StoreError, UnavailableError):  # more samples bring another try
                    await live.threads.in_spare_time(self._step)
            except Exception as error:  # such as a damaged row, which must not stop the sensor
                name, fields = live.config.name, about("store_failed", sensor=live.config.name)
                log.error("%s: its journal was not tidied: %r.", name, error, extra=fields)

    async def _step(self) -> None:
        """A little at a time, so that other writes get between."""
        live = self._live
        if live.sensor.has_samples and not live.untrimmed().locked():
            async with live.untrimmed():
                await self._keep_recent()
                if writes := await live.compute(self._tidying, live.sensor):
                    await live.store(writes)
                    self._is_due = True

    async def _keep_recent(self) -> None:
        live = self._live
        if live.config.challenges or live.sensor.recent is self._recent:
            return
        submitted = live.sensor.latest
        await live.threads.follow(live.writer.submit([]))
        async with live.turn():
            if live.writer.failures != self._failures:
                self._failures, self._unstored = live.writer.failures, live.sensor.latest
            if live.sensor.recent.sample > submitted:
                return self.wake()
            live.sensor, writes = await live.compute(self._with_recent, live.sensor)
            live.note(writes)

    def _with_recent(self, sensor: SoftSensor) -> tuple[SoftSensor, list[Write]]:
        """A stored checkpoint must follow from the stored samples."""
        sensor, journal, old = self._shelved(sensor), self._live.journal, self._recent
        recent, settled, time = sensor.recent, sensor.settled.sample, sensor.grid.time
        is_far = recent.sample - settled > sensor.config.estimator.segment_samples
        if not is_far or settled <= self._unstored:
            return sensor, []
        self._recent, writes = recent, journal.keep_checkpoint(recent, time(recent.sample))
        if old is not None and settled < old.sample < recent.sample:
            writes.append(journal.drop_checkpoint(time(old.sample)))
        return sensor, writes

    def _shelved(self, sensor: SoftSensor) -> SoftSensor:
        """A challenger keeps its whole window, since its champion may trim the history."""
        if sensor.config.challenges:
            return sensor
        return sensor.shelved(self._history, self._unstored + 1, sensor.latest - _KEPT_SAMPLES)

    def _tidying(self, sensor: SoftSensor) -> list[Write]:
        live, grid = self._live, sensor.grid
        if (kept := live.retention) is not None:
            kept = max(kept, (sensor.config.window_samples - 1) * grid.step)
            before = min(grid.time(sensor.latest) - kept, grid.time(sensor.settled.sample))
            if writes := live.journal.trimming(before):
                return writes
        if not (writes := live.journal.published.table.packing()):
            live.journal.measure()
        return writes
