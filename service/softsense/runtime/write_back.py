"""Writing estimates, quality and heartbeats to the plant."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from softsense.config.tags import Tag
from softsense.opcua.connection import Connection, UnreachableError
from softsense.opcua.session import Setting
from softsense.runtime.feed import Publication
from softsense.runtime.live import LiveSensor
from softsense.sensor.quality import Quality

_CODES = {Quality.GOOD: 192, Quality.UNCERTAIN: 64, Quality.BAD: 0}


@dataclass(eq=False)
class _Target:
    """One sensor's tags, and what the plant was last told."""

    live: LiveSensor
    quality_tag: Tag | None
    heartbeat_tag: Tag | None
    shown: Quality = Quality.GOOD  # on a new session, assume the most dangerous
    beat_sample: int | None = None
    beats: int = 0


_Item = tuple[_Target, str | None, Setting]  # with the signal's name


class WriteBack:
    """For all the sensors of one endpoint. A slow server gets the newest estimate, not a queue."""

    def __init__(self, connection: Connection, sensors: Sequence[LiveSensor]) -> None:
        self._connection = connection
        self._targets = []
        self._due: dict[_Target, None] = {}
        self._wake = asyncio.Event()
        for live in sensors:
            assert live.config.opcua is not None
            target = _Target(live, live.config.opcua.quality_tag, live.config.opcua.heartbeat_tag)
            self._targets.append(target)
            live.feed.listeners.append(lambda _, target=target: self._mark(target))  # type: ignore[misc]

    def start_over(self) -> None:
        """After a new connect, when nothing is known of what the tags hold."""
        for target in self._targets:
            target.shown = Quality.GOOD
            self._mark(target)

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            due, self._due = self._due, {}
            with suppress(UnreachableError):
                await self._write({target: target.live.feed.latest for target in due})

    async def sign_off(self) -> None:
        """Tell the plant that the values will no longer be kept up."""
        with suppress(UnreachableError):
            await self._write(dict.fromkeys(self._targets))

    def _mark(self, target: _Target) -> None:
        self._due[target] = None
        self._wake.set()

    async def _write(self, latest: dict[_Target, Publication | None]) -> None:
        """In this order, the quality tag is never better than the values beside it."""
        quality = {target: p.quality if p else Quality.BAD for target, p in latest.items()}
        await self._send(
            [item for t in latest if quality[t] > t.shown for item in _quality(t, quality[t])]
        )
        usable = {t: p for t, p in latest.items() if p and quality[t] is not Quality.BAD}
        for target in await self._send([item for t, p in usable.items() for item in _values(t, p)]):
            quality[target] = Quality.BAD  # a refused write has left an old value there
        await self._send(
            [item for t, p in latest.items() for item in (*_quality(t, quality[t]), *_beat(t, p))]
        )
        for target in latest:
            target.shown = quality[target]

    async def _send(self, items: list[_Item]) -> set[_Target]:
        """Returns the sensors that had a write refused."""
        refused = await self._connection.write([setting for _, _, setting in items])
        for target, signal, setting in items:
            problem = refused.get(setting.tag)
            target.live.note_tag("write_refused", setting.tag.text, signal, problem)
        return {target for target, _, setting in items if setting.tag in refused}


def _quality(target: _Target, quality: Quality) -> Iterator[_Item]:
    if target.quality_tag:
        yield target, None, Setting(target.quality_tag, _CODES[quality])


def _values(target: _Target, publication: Publication) -> Iterator[_Item]:
    estimate = publication.estimate
    for at, signal in enumerate(target.live.config.estimated):
        for tag, numbers in ((signal.write, estimate.values), (signal.write_std, estimate.stds)):
            if tag:
                yield target, signal.name, Setting(tag, float(numbers[at]))


def _beat(target: _Target, publication: Publication | None) -> Iterator[_Item]:
    """One beat for a new sample, so that the heartbeat stops when sampling does."""
    if not (target.heartbeat_tag and publication):
        return
    sample = publication.estimate.sample
    if target.beat_sample is None:  # count on from before a restart, whose last sample had its beat
        target.beats, target.beat_sample = sample, sample - (publication.cause == "sample")
    if target.beat_sample != sample:
        target.beat_sample = sample
        target.beats += 1
        yield target, None, Setting(target.heartbeat_tag, target.beats, wraps=True)
