"""A sensor that runs on another's samples and lab results, and never holds that one up.

It catches up from its champion's journal, and from then on repeats each of its changes in order.
"""

import asyncio
import logging
from collections import deque
from contextlib import suppress
from typing import Any

from softsense.common.log_fields import about
from softsense.runtime.sensor.errors import ConflictError
from softsense.runtime.sensor.events import Event, Revised, Sampled
from softsense.runtime.sensor.live import LiveSensor
from softsense.runtime.sensor.restore import Rerun
from softsense.sensor.lab import LabResult, is_usable
from softsense.sensor.quality import Reason
from softsense.store.journal import Journal

log = logging.getLogger(__name__)

_LIMIT_WAITING = 10_000  # changes; past that, the journal is the faster way
_STORE_PATIENCE_SECONDS, _READ_PATIENCE_SECONDS = 0.25, 5
_LOOK_SECONDS, _RETRY_SECONDS = 0.05, 10


class Challenger(LiveSensor):
    def __init__(self, champion: LiveSensor, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.champion = champion
        self._waiting: deque[Event] = deque()
        self._filled, self._drained = asyncio.Event(), asyncio.Event()
        self._is_lost = False  # it has passed over a change, and must go back to the journal
        self._following: asyncio.Task[None] | None = None
        self._drained.set()

    @property
    def is_up_to_date(self) -> bool:
        return self.is_loaded and self._drained.is_set()

    async def until_loaded(self) -> None:
        """And a little longer, for it to have taken all that its champion has."""
        await super().until_loaded()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._drained.wait(), _READ_PATIENCE_SECONDS)

    def refuse_if_challenger(self) -> None:
        raise ConflictError(
            f"{self.config.name} is a challenger, and gets all that {self.champion.config.name} "
            "gets. Send this there."
        )

    def close(self) -> None:
        super().close()
        self.champion.followers.pop(self, None)
        self._filled.set()

    async def until_idle(self) -> None:
        if self._following is not None:
            await self._following
        await super().until_idle()

    async def _catch_up(self) -> None:
        champion = self.champion
        while not (champion.is_loaded or self.is_closing):
            await asyncio.sleep(_LOOK_SECONDS)
        journal = await self.open_journal(self.config)
        async with champion.untrimmed():
            rerun = await self.compute(Rerun, self.config, journal, self.should_continue)
            await self.compute(rerun.catch_up)  # so that little is left for the champion's turn
            async with champion.turn():
                await champion.prove_store()
                await self.compute(rerun.catch_up)
                self._join(journal, rerun)

    def _join(self, journal: Journal, rerun: Rerun) -> None:
        if self.is_closing:
            return
        self._waiting.clear()
        self._is_lost = False
        self.adopt(self.config, journal, rerun)
        self.champion.followers[self] = self._hear
        self._following = self._following or asyncio.create_task(self._follow())

    def _hear(self, event: Event) -> None:
        if len(self._waiting) >= _LIMIT_WAITING:
            self._waiting.clear()
            self._is_lost = True
        self._waiting.append(event)
        self._filled.set()
        self._drained.clear()

    async def _follow(self) -> None:
        while await self._filled.wait() and not self.is_closing:
            if not self._waiting:
                self._filled.clear()
                self._drained.set()
                continue
            try:
                await self._repeat(self._waiting.popleft())
            except Exception as error:  # it says so, and its champion runs on
                await self._fail(error)
        self._drained.set()

    async def _fail(self, error: Exception) -> None:
        self._is_lost = True
        if not (self.is_closing or self.champion.is_closing):
            name, message = self.config.name, f"It has lost step with its champion: {error}."
            log.error("%s: %s", name, message, extra=about("sampling_failed", sensor=name))
            self.feed.degrade_quality(Reason("computation_failed", None, message))
            await self.feed.wait(lambda _: False, _RETRY_SECONDS)

    async def _repeat(self, event: Event) -> None:
        if isinstance(event, Sampled) and not event.suffices(self.config):
            self._is_lost = True
        elif self._is_lost:
            if isinstance(event, Sampled):
                await self._catch_up()
        elif isinstance(event, Sampled):
            readings = event.readings_for(self.config)
            await self.sampling.take(
                event.times,
                self.config.sampled,
                readings,
                event.arrived_at,
                _STORE_PATIENCE_SECONDS,
            )
        elif isinstance(event, Revised):
            await self._revise(*(self._if_taken(result) for result in (event.old, event.new)))
        elif self.sensor.has_samples:
            await self.store_and_publish(self.sensor.with_reset(), [], "status", 1, patience=0)

    def _if_taken(self, result: LabResult | None) -> LabResult | None:
        """One from before its own first sample is nothing to it."""
        if result is None or not is_usable(self.config, result):
            return None
        return None if self.sensor.status(result, "counts") == "too_old" else result

    async def _revise(self, old: LabResult | None, new: LabResult | None) -> None:
        changed = [result for result in (old, new) if result is not None]
        if any(map(self.sensor.is_too_old, changed)):  # its window is the shorter one
            drawn_at = min(result.sampled_at for result in changed) - self.config.sample_time
            await self.store([self.journal.drop_own_checkpoints(drawn_at)])
            return await self._catch_up()
        sensor, replayed = await self.compute(lambda: self.sensor.with_result(new, instead_of=old))
        await self.store_and_publish(sensor, [], "lab", min(replayed, 1), patience=0)
        self.counts.lab_changes += 1
