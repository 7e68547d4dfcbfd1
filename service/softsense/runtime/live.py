"""One running sensor. Each change is computed off the event loop, stored, and then published."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor, Future
from contextlib import asynccontextmanager, suppress
from typing import TypeVar, TypeVarTuple

from softsense.config.schema import SensorConfig
from softsense.estimation.arrays import Integers, Matrix
from softsense.runtime.feed import Feed, Publication
from softsense.runtime.refusals import UnavailableError
from softsense.runtime.restore import restore
from softsense.sensor.engine import SoftSensor
from softsense.sensor.quality import Reason
from softsense.store.database import Database
from softsense.store.journal import SEQUENCE_RESERVE, Journal
from softsense.store.writer import Write, Writer

log = logging.getLogger(__name__)

_LOADING_PATIENCE_SECONDS = 10
_CHECKPOINT_SAMPLES = 1000  # at least; else one for each window

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class LiveSensor:
    sensor: SoftSensor  # these two are there once it is loaded
    journal: Journal

    def __init__(self, config: SensorConfig, writer: Writer, threads: Executor) -> None:
        self.config = config
        self.feed = Feed(config)
        self.tag_problems: dict[tuple[str, str], Reason] = {}  # by code and tag
        self.is_loaded = False
        self.load_problem: str | None = None
        self._writer = writer
        self._threads = threads
        self._turn = asyncio.Lock()
        self._load_ended = asyncio.Event()
        self._is_closing = False
        self._checkpointed = 0  # the sample of the newest stored checkpoint
        self._reserved_after = 0  # the sequence at which numbers were last reserved

    async def load(self, database: Database) -> None:
        """Catch up with the journal. If that fails, this sensor alone stays out of service."""
        try:
            self.journal = await self.compute(Journal, database, self.config)
            extent = await self.compute(self.journal.samples.extent)
            self.sensor = await self.compute(
                restore, self.config, self.journal, extent, lambda: not self._is_closing
            )
        except Exception as error:
            self.load_problem = f"Its history cannot be read from {database.path.name}: {error}."
            log.error("%s is out of service. %s", self.config.name, self.load_problem)
            self.feed.doubt(Reason("computation_failed", None, self.load_problem))
        else:
            if not self._is_closing:
                self.feed.sequence = self._reserved_after = self.journal.last_sequence
                if extent and self.sensor.has_samples:
                    self.feed.publish(self.sensor.estimate(), "reload", extent.last_arrived_at)
                self.is_loaded = True
        self._load_ended.set()

    async def until_loaded(self) -> None:
        """Wait a little for the history to be rerun, or raise `UnavailableError`."""
        if not self._load_ended.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._load_ended.wait(), _LOADING_PATIENCE_SECONDS)
        if not self.is_loaded:
            problem = self.load_problem or "It is still rerunning its history. Try again shortly."
            raise UnavailableError(f"{self.config.name} is not running. {problem}")

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Changes to one sensor take turns, in the order of their arrival."""
        await self.until_loaded()
        async with self._turn:
            yield

    async def compute(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Run in a thread. There is one for each sensor, so use this during a turn only."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)

    async def take_samples(
        self, times: Integers, readings: Matrix, arrived_at: int, patience: float | None = None
    ) -> Publication:
        """Take new samples, during a turn.

        With `patience`, they are published after that many seconds even if the journal has not
        stored them: nobody can send a polled sample again, and the plant needs its estimate.
        """

        def advance() -> tuple[SoftSensor, list[Write]]:
            sensor, rows = self.sensor.with_samples(times, readings)
            writes = [self.journal.samples.write(readings, rows, arrived_at)]
            mark = sensor.settled
            spacing = max(self.config.window_samples, _CHECKPOINT_SAMPLES)
            if mark.sample >= self._checkpointed + spacing:
                writes += self.journal.keep_checkpoint(mark, sensor.grid.time(mark.sample))
                self._checkpointed = mark.sample
            return sensor, writes

        sensor, writes = await self.compute(advance)
        await self.commit(sensor, writes, patience)
        self.feed.sequence += len(times) - 1
        self.feed.publish(sensor.estimate(), "sample", arrived_at)
        assert self.feed.latest is not None
        return self.feed.latest

    async def commit(
        self, sensor: SoftSensor, writes: list[Write], patience: float | None = None
    ) -> None:
        """Make `sensor` the running one, once the journal holds what led to it."""
        sequence = self.feed.sequence
        reserving = sequence > self._reserved_after + SEQUENCE_RESERVE // 10
        if reserving:
            writes = [*writes, self.journal.reserve_sequences(sequence)]

        def note_reserve(stored: Future[None]) -> None:
            if reserving and stored.exception() is None:
                self._reserved_after = sequence

        future = self._writer.submit(writes)
        future.add_done_callback(note_reserve)
        stored = asyncio.wrap_future(future)
        if patience is None:
            await stored
        else:
            stored.add_done_callback(asyncio.Future.exception)  # the writer has logged it
            await asyncio.wait([stored], timeout=patience)
        self.sensor = sensor

    def close(self) -> None:
        self._is_closing = True
        self.feed.close()

    def note_tag(self, code: str, tag: str, signal: str | None, problem: str | None) -> None:
        """Keep a tag's problem for the sensor's status, and log it when it starts and ends."""
        if problem is None:
            if self.tag_problems.pop((code, tag), None) is not None:
                log.info("%s: %s works again.", self.config.name, tag)
            return
        message = f"{tag} cannot be {'read' if code == 'read_failed' else 'written'}: {problem}."
        if (code, tag) not in self.tag_problems:
            log.warning("%s: %s", self.config.name, message)
        self.tag_problems[code, tag] = Reason(code, signal, message)
