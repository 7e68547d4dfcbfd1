"""Writing estimates, quality and heartbeats to the plant."""

import asyncio
import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from softsense.config.tags import Tag
from softsense.estimation.core.arrays import Vector
from softsense.opcua.connection import Connection, LateError, UnreachableError, abandon
from softsense.opcua.server import LATE
from softsense.opcua.session import Setting
from softsense.opcua.slow_tags import patience_for
from softsense.runtime.plant.tag_claims import Claims
from softsense.runtime.sensor.feed import Publication
from softsense.runtime.sensor.live import LiveSensor
from softsense.runtime.sensor.write_limits import Limited, WriteLimiter
from softsense.sensor.estimate import Estimate
from softsense.sensor.quality import Quality, quality_of

_SIGN_OFF_SECONDS = 2
_APART_AT_ONCE, _MOST_SLACK = 64, 16
_CODES = {Quality.GOOD: 192, Quality.UNCERTAIN: 64, Quality.BAD: 0}


@dataclass(eq=False, slots=True)
class _Target:
    """One sensor's tags, and what the plant was last told."""

    live: LiveSensor
    limiter: WriteLimiter
    quality_tag: Tag | None
    heartbeat_tag: Tag | None
    listener: Callable[[], None] = lambda: None
    shown: Quality = Quality.GOOD  # on a new session, assume the most dangerous
    beat_sample: int | None = None
    beats: int = 0
    is_apart: bool = False  # its writes may be slow, and have requests of their own


_Item = tuple[_Target, str | None, Setting]  # with the signal's name


class WriteBack:
    """For all the sensors of one endpoint. A slow server gets the newest estimate, not a queue.

    In `shadow`, it does everything but write.
    """

    def __init__(self, connection: Connection, claims: Claims, *, shadow: bool) -> None:
        self._connection, self._claims, self._shadow = connection, claims, shadow
        self._targets: dict[LiveSensor, _Target] = {}
        self._due: dict[_Target, None] = {}
        self._wake, self._writing = asyncio.Event(), asyncio.Lock()
        self._busy: dict[_Target, asyncio.Task[None]] = {}  # of those that are apart
        self._turns, self._slack = asyncio.Semaphore(_APART_AT_ONCE), 1

    def add(self, live: LiveSensor) -> None:
        target = _Target(live, live.feed.limiter, *live.config.status_tags)
        target.listener = partial(self._mark, target)
        live.feed.listeners.append(target.listener)
        target.limiter.forget_last_written()
        self._targets[live] = target
        self._mark(target)

    async def remove(self, sensors: Sequence[LiveSensor], final_quality: Quality) -> None:
        """Tell the plant that their values will no longer be kept up."""
        targets = [self._targets.pop(live) for live in sensors]
        for target in targets:
            target.live.feed.listeners.remove(target.listener)
            self._due.pop(target, None)
            if target in self._busy:
                abandon(self._busy.pop(target))
        with suppress(UnreachableError, TimeoutError):
            async with asyncio.timeout(_SIGN_OFF_SECONDS), self._writing:
                own = filter(self._claims.holds, targets)
                await self._send(
                    [item for t in own for item in _quality(t, max(t.shown, final_quality))], None
                )
        for target in targets:
            self._claims.release(target)

    def start_over(self) -> None:
        """After a new connect, when nothing is known of what the tags hold."""
        for target in self._targets.values():
            self._doubt(target)

    async def run(self) -> None:
        try:
            while True:
                await self._wake.wait()
                self._wake.clear()
                async with self._writing:
                    due = [target for target in self._due if target not in self._busy]
                    self._due = {target: None for target in self._due if target in self._busy}
                    for target in (target for target in due if target.is_apart):
                        self._busy[target] = asyncio.create_task(self._write_apart(target))
                    await self._write_together([target for target in due if not target.is_apart])
        finally:
            for task in self._busy.values():
                abandon(task)

    async def _write_together(self, targets: list[_Target]) -> None:
        """If that is late, each goes by itself, until it is seen to be prompt."""
        if not targets:
            return
        try:
            await self._write_all(targets, self._patience(targets) * self._slack)
        except TimeoutError:
            self._slack = min(2 * self._slack, _MOST_SLACK)  # unless one turns out to be at fault
            for target in targets:
                target.is_apart = True
                self._doubt(target)

    async def _write_apart(self, target: _Target) -> None:
        task = None
        try:
            async with self._turns:
                task = asyncio.create_task(self._write_all([target], None))
                await asyncio.wait([task], timeout=self._patience([target]))
            target.is_apart = not task.done()
            self._slack = 1 if target.is_apart else self._slack
            await task
        finally:
            if task is not None:
                abandon(task)
            self._busy.pop(target, None)
            self._wake.set()

    def _patience(self, targets: list[_Target]) -> float:
        step = min(target.live.config.sample_time for target in targets)
        return patience_for(self._connection, step)

    async def _write_all(self, targets: list[_Target], patience: float | None) -> None:
        """Raises `TimeoutError` if a request takes longer than `patience`."""
        with suppress(UnreachableError):
            await self._learn_starts(targets, patience)
            await self._write([target for target in targets if self._may_write(target)], patience)

    def _may_write(self, target: _Target) -> bool:
        live = target.live
        if self._targets.get(live) is not target:
            return False
        if taken := self._claims.take(target, live.config, self._connection.namespaces):
            target.limiter.forget_last_written()
            live.problems.note_tag("write_refused", taken[0].text, None, taken[1])
        elif target.limiter.is_guarding and target.limiter.unknown():
            self._mark(target)  # a reload has guarded another tag since they were read
            return False
        return taken is None

    def _doubt(self, target: _Target) -> None:
        target.shown = Quality.GOOD
        target.limiter.forget_last_written()
        self._mark(target)

    def _mark(self, target: _Target) -> None:
        self._due[target] = None
        self._wake.set()

    async def _learn_starts(self, targets: list[_Target], patience: float | None) -> None:
        """A step is limited from what the tag holds, which after a pause only the plant knows."""
        unknown = [
            (t.limiter, tag)
            for t in targets
            if t.limiter.is_guarding
            for tag in t.limiter.unknown()
        ]
        values = [math.nan] * len(unknown)
        try:
            if unknown and not self._connection.problem:  # an unfit server is still told so
                async with asyncio.timeout(patience):
                    readings = await self._connection.read([*{tag for _, tag in unknown}])
                values = [readings[tag].value for _, tag in unknown]
        except LateError:
            if patience is not None:
                raise TimeoutError from None
        for (limiter, tag), value in zip(unknown, values, strict=True):
            limiter.found(tag, value)

    async def _write(self, targets: list[_Target], patience: float | None) -> None:
        """In this order, the quality tag is never better than the values beside it."""
        latest, bad = {t: t.live.feed.latest for t in targets}, Quality.BAD
        quality = {target: p.quality if p else bad for target, p in latest.items()}
        if self._connection.problem:
            quality = dict.fromkeys(quality, bad)
        values: list[_Item] = []
        limited: dict[_Target, Limited] = {}
        for target, publication in latest.items():
            if publication and quality[target] is not bad:
                allowed: Estimate | Limited = publication.estimate
                if target.limiter.is_guarding:
                    limited[target] = allowed = target.limiter.limit(publication.estimate)
                    quality[target] = max(quality[target], quality_of(allowed.reasons))
                values += _values(target, allowed.values, allowed.stds)
        await self._send(
            [item for t, own in quality.items() if own > t.shown for item in _quality(t, own)],
            patience,
        )
        refused = await self._send(values, patience)
        for target, _, (tag, value, _) in values if refused or limited else ():
            if tag in refused:
                quality[target] = bad  # an old value is left there
            elif (publication := latest[target]) and target in limited:
                target.limiter.wrote(tag, value, publication.estimate.time, limited[target])
        await self._send(
            [item for t, p in latest.items() for item in _quality(t, quality[t]) + _beat(t, p)],
            patience,
        )
        for target, shown in quality.items():
            target.shown = shown
            if shown is bad:  # so an operator may take the tags over
                target.limiter.forget_last_written()

    async def _send(self, items: list[_Item], patience: float | None) -> Collection[Tag]:
        """Returns the tags whose writes were refused."""
        if self._shadow or not items:
            return ()
        async with asyncio.timeout(patience):
            refused = await self._connection.write([setting for _, _, setting in items])
        if patience is not None and LATE in refused.values():
            raise TimeoutError
        for target, signal, (tag, _, _) in items:
            if refused or target.live.problems:
                target.live.problems.note_tag("write_refused", tag.text, signal, refused.get(tag))
        return refused


def _quality(target: _Target, quality: Quality) -> list[_Item]:
    tag = target.quality_tag
    return [(target, None, (tag, _CODES[quality], False))] if tag else []


def _values(target: _Target, values: Vector, stds: Vector) -> list[_Item]:
    items: list[_Item] = []
    for at, signal in target.live.config.written:
        if signal.write:
            items.append((target, signal.name, (signal.write, values.item(at), False)))
        if signal.write_std:
            items.append((target, signal.name, (signal.write_std, stds.item(at), False)))
    return items


def _beat(target: _Target, publication: Publication | None) -> list[_Item]:
    """One beat for a new sample, so that the heartbeat stops when sampling does."""
    if not (target.heartbeat_tag and publication):
        return []
    sample = publication.estimate.sample
    if target.beat_sample is None:  # count on from before a restart, whose last sample had its beat
        target.beats, target.beat_sample = sample, sample - (publication.cause == "sample")
    if target.beat_sample == sample:
        return []
    target.beat_sample = sample
    target.beats += 1
    return [(target, None, (target.heartbeat_tag, target.beats, True))]
