"""Sampling the plant on the clock, and handing each sensor its samples."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np

from softsense.common.log_fields import about
from softsense.common.times import SECOND, format_time
from softsense.config.tags import Tag
from softsense.estimation.core.arrays import Integers
from softsense.opcua.connection import Connection, UnreachableError
from softsense.opcua.slow_tags import TagReader
from softsense.opcua.values import Readings, number_of
from softsense.runtime.plant.history_backfill import missed_samples
from softsense.runtime.sensor.clock import now, sleep_past
from softsense.runtime.sensor.errors import UnavailableError
from softsense.runtime.sensor.live import LiveSensor
from softsense.sensor.quality import Reason

log = logging.getLogger(__name__)

_LIMIT_WAITING = 100_000  # samples; older ones become a gap
_STORE_PATIENCE_SECONDS = 0.25
_AT_ONCE = 250  # sensors, after which requests have their turn


class _Polled(NamedTuple):
    time: int
    sample_time: int
    arrived_at: int
    tags: tuple[Tag, ...]
    numbers: list[float]

    def reordered(self, tags: tuple[Tag, ...]) -> list[float]:
        found = dict(zip(self.tags, self.numbers, strict=True))
        return [found.get(tag, math.nan) for tag in tags]


class Intake:
    """One sensor's polled samples. They wait here while it replays, so polling never does."""

    def __init__(self, live: LiveSensor, connection: Connection) -> None:
        self.live, self._connection = live, connection
        self._waiting: deque[_Polled] = deque(maxlen=_LIMIT_WAITING)
        self._filled = asyncio.Event()
        self._trouble: str | None = None
        self._tags: Sequence[Tag] = ()  # its own, and where they were last found among all
        self._among: Sequence[Tag] | None = None
        self._places: Integers | None = None
        self._is_own = False  # it reads nothing for others
        self._is_idle = False  # it runs, and waits for a sample

    def offer(self, step: int, arrived_at: int, readings: Readings) -> None:
        live, tags, time = self.live, self.live.recorded.tags, arrived_at - arrived_at % step
        if self._among is not readings.tags or self._tags is not tags:
            self._among, self._tags, places = readings.tags, tags, readings.places
            is_complete = all(tag in places for tag in tags)
            self._places = np.array([[places[tag] for tag in tags]], int) if is_complete else None
            self._is_own = live.config.is_polled and len(tags) == len(live.config.sampled)
        row = None if self._places is None or live.problems else readings.numbers[self._places]
        if row is None or (readings.unusual and math.isnan(row.sum())):
            tags, numbers = self._judged(readings)
        elif (
            self._is_idle
            and self._is_own
            and not self._waiting
            and live.sampling.take_ordinary(time, row, arrived_at, _patience(step))
        ):
            self._trouble = None
            return
        else:
            numbers = row[0].tolist()
        self._waiting.append(_Polled(time, step, arrived_at, tags, numbers))
        self._filled.set()

    def _judged(self, readings: Readings) -> tuple[tuple[Tag, ...], list[float]]:
        live, numbers = self.live, []
        signals, tags = live.recorded.signals, live.recorded.tags
        if self._places is None:  # a file was reloaded during the read, or a tag is in question
            signals = tuple(signal for signal in signals if signal.tag in readings.places)
            tags = tuple(tag for tag in tags if tag in readings.places)
        for signal, tag in zip(signals, tags, strict=False):
            numbers.append(number_of(reading := readings[tag], live.config, signal))
            problem = reading.problem if math.isnan(numbers[-1]) else None
            live.problems.note_tag("read_failed", str(tag), signal.name, problem)
        return tags, numbers

    async def run(self) -> None:
        live = self.live
        while True:
            try:
                self._is_idle = True
                await self._filled.wait()
            finally:
                self._is_idle = False
            try:
                async with live.turn():
                    self._filled.clear()
                    await self._take_waiting()
            except UnavailableError:
                self._filled.clear()
            except Exception as error:  # a fault of ours: this sensor says so, the others run on
                self.complain("computation_failed", f"The sample was not taken: {error!r}.")

    async def _take_waiting(self) -> None:
        live, sensor, config = self.live, self.live.sensor, self.live.config
        signals, tags = live.recorded.signals, live.recorded.tags
        waiting = [
            polled
            for polled in self._waiting  # some may have been polled for the file before a reload
            if polled.sample_time == config.sample_time
            and (polled.tags is tags or {*tags[: len(config.sampled)]} <= {*polled.tags})
        ]
        self._waiting.clear()
        if not waiting or not config.is_polled:
            return
        before = newest = sensor.grid_for(waiting[0].time).time(sensor.latest)
        times, rows = [], []
        for polled in waiting:
            if polled.time > newest:
                newest = polled.time
                times.append(polled.time)
                rows.append(polled.numbers if polled.tags is tags else polled.reordered(tags))
        if not times:
            if waiting[-1].time < newest:
                behind = f"The clock is behind the latest sample, {format_time(newest)}."
                self.complain("stale", f"{behind} Sampling goes on when it has caught up.")
            return
        if config.fills_gaps and sensor.has_samples and times[0] > before + config.sample_time:
            missed = await missed_samples(self._connection, sensor, signals, times[0])
            times, rows = [*missed, *times], [*missed.values(), *rows]
        patience = _patience(config.sample_time)
        readings = np.array(rows).reshape(len(times), len(tags))
        await live.sampling.take(
            np.array(times), signals, readings, waiting[-1].arrived_at, patience
        )
        self._trouble = None

    def complain(self, code: str, message: str) -> None:
        name = self.live.config.name
        if self._trouble != code:
            log.error("%s: %s", name, message, extra=about("sampling_failed", sensor=name))
        self._trouble = code
        self.live.feed.degrade_quality(Reason(code, None, message))


def _patience(step: int) -> float:
    return min(_STORE_PATIENCE_SECONDS, step / SECOND / 2)


async def poll(connection: Connection, intakes: Collection[Intake], sample_time: int) -> None:
    """Read, in one request, for all of an endpoint's sensors that have this sample time."""
    asked, tags = list[tuple[Tag, ...]](), tuple[Tag, ...]()
    served: int | None = None  # the last tick
    with closing(TagReader(connection)) as reader:
        while True:
            if served is None or now() // sample_time != served + 1:  # or serving took that long
                await sleep_past(sample_time)
            served = None
            group = [intake for intake in intakes if intake.live.config.sample_time == sample_time]
            if (wanted := [intake.live.recorded.tags for intake in group]) != asked:
                asked, tags = wanted, tuple(dict.fromkeys(tag for own in wanted for tag in own))
            fresh_for = min((intake.live.config.stale_after for intake in group), default=0)
            asked_at = now()
            try:
                readings = await reader.read(tags, sample_time, fresh_for)
            except UnreachableError:
                continue
            arrived_at = now()
            served = arrived_at // sample_time
            for count, intake in enumerate(group, 1):
                if not count % _AT_ONCE:
                    await asyncio.sleep(0)
                # Nobody knows when the values of a very late answer were read.
                if arrived_at - asked_at <= intake.live.config.stale_after:
                    intake.offer(sample_time, arrived_at, readings)
                else:
                    late = f"{connection.endpoint} answers later than stale_after."
                    intake.complain("stale", late)
