"""Sampling the plant on the clock, and handing each sensor its samples."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from softsense.config.tags import Tag
from softsense.config.times import SECOND, format_time
from softsense.opcua.connection import Connection, UnreachableError
from softsense.opcua.values import Reading
from softsense.runtime.clock import now, sleep_past
from softsense.runtime.live import LiveSensor
from softsense.runtime.refusals import UnavailableError
from softsense.sensor.quality import Reason

log = logging.getLogger(__name__)

_LIMIT_WAITING = 100_000  # samples; older ones become a gap
_STORE_PATIENCE_SECONDS = 0.25


class Intake:
    """One sensor's polled samples. They wait here while it replays, so polling never does."""

    def __init__(self, live: LiveSensor) -> None:
        self.live = live
        self.tags = [signal.tag for signal in live.config.sampled if signal.tag]
        self._waiting: deque[tuple[int, int, list[float]]] = deque(maxlen=_LIMIT_WAITING)
        self._filled = asyncio.Event()
        self._trouble: str | None = None

    def offer(self, time: int, arrived_at: int, readings: dict[Tag, Reading]) -> None:
        config, values = self.live.config, []
        assert config.opcua is not None
        for signal, tag in zip(config.sampled, self.tags, strict=True):
            reading = readings[tag]
            value = reading.value
            if reading.problem and not config.opcua.accept_uncertain:
                value = math.nan
            problem = reading.problem if math.isnan(value) else None
            self.live.note_tag("read_failed", tag.text, signal.name, problem)
            values.append(value)
        self._waiting.append((time, arrived_at, values))
        self._filled.set()

    async def run(self) -> None:
        live = self.live
        while live.load_problem is None:
            await self._filled.wait()
            try:
                async with live.turn():
                    self._filled.clear()
                    await self._take_waiting()
            except UnavailableError:
                continue
            except Exception as error:  # a fault of ours: this sensor says so, the others run on
                self.complain("computation_failed", f"The sample was not taken: {error!r}.")

    async def _take_waiting(self) -> None:
        live, sensor = self.live, self.live.sensor
        times, rows, arrived_at = [], [], 0
        newest = sensor.grid_for(self._waiting[0][0]).time(sensor.latest)
        while self._waiting:
            time, arrived_at, values = self._waiting.popleft()
            if time > newest:
                newest = time
                times.append(time)
                rows.append(values)
        if not times:
            if time < newest:
                behind = f"The clock is behind the latest sample, {format_time(newest)}."
                self.complain("stale", f"{behind} Sampling goes on when it has caught up.")
            return
        patience = min(_STORE_PATIENCE_SECONDS, live.config.sample_time / SECOND / 2)
        await live.take_samples(np.array(times), np.array(rows), arrived_at, patience)
        self._trouble = None

    def complain(self, code: str, message: str) -> None:
        if self._trouble != code:
            log.error("%s: %s", self.live.config.name, message)
        self._trouble = code
        self.live.feed.doubt(Reason(code, None, message))


async def poll(connection: Connection, intakes: Sequence[Intake], sample_time: int) -> None:
    """Read, in one request, for all the sensors that share an endpoint and a sample time."""
    tags = list(dict.fromkeys(tag for intake in intakes for tag in intake.tags))
    while True:
        await sleep_past(sample_time)
        asked_at = now()
        try:
            readings = dict(zip(tags, await connection.read(tags), strict=True))
        except UnreachableError:
            continue
        arrived_at = now()
        for intake in intakes:
            # Nobody knows when the values of a very late answer were read.
            if arrived_at - asked_at <= intake.live.config.stale_after:
                intake.offer(arrived_at - arrived_at % sample_time, arrived_at, readings)
            else:
                intake.complain("stale", f"{connection.endpoint} answers later than stale_after.")
