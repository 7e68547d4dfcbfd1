"""One running sensor. Each change is computed off the event loop, stored, and then published."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar, TypeVarTuple

from softsense.common.log_fields import about
from softsense.config.schema import SensorConfig
from softsense.runtime.sensor.clock import now
from softsense.runtime.sensor.commits import Commits
from softsense.runtime.sensor.errors import UnavailableError
from softsense.runtime.sensor.events import Event, HealthReset
from softsense.runtime.sensor.feed import Cause, Feed
from softsense.runtime.sensor.housekeeping import Housekeeping
from softsense.runtime.sensor.problems import Problems
from softsense.runtime.sensor.recorded import Recorded
from softsense.runtime.sensor.restore import Rerun
from softsense.runtime.sensor.sampling import Sampling
from softsense.runtime.sensor.threads import Threads
from softsense.runtime.sensor.window_load import WindowLoad
from softsense.sensor.engine import SoftSensor
from softsense.sensor.quality import Reason
from softsense.store.database import Database, StoreError
from softsense.store.journal import SEQUENCE_RESERVE, Journal
from softsense.store.reset_log import Reset
from softsense.store.version_log import Version
from softsense.store.writer import PROBE, Write, Writer

log = logging.getLogger(__name__)

_LOADING_PATIENCE_SECONDS = 10
_RETRY_SECONDS = 1

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


@dataclass
class Counts:
    """Since the service started."""

    samples: int = 0
    missed_samples: int = 0
    lab_changes: int = 0
    replay_seconds: float = 0.0


class LiveSensor:
    sensor: SoftSensor  # these two are there once it is loaded
    journal: Journal

    def __init__(
        self,
        config: SensorConfig,
        database: Database,
        writer: Writer,
        threads: Threads,
        commits: Commits,
        retention: int | None,
    ) -> None:
        """`retention` serves unless the sensor file has its own."""
        self.config = config
        self.feed = Feed(config)
        self.problems = Problems(config.name)
        self.counts = Counts()
        self.recorded = Recorded(config)
        self.followers: dict[object, Callable[[Event], None]] = {}
        self.successor: asyncio.Task[None] | None = None  # a changed file that is catching up
        self.versions: list[Version] = []
        self.resumed_from: int | None = None  # when the last sample before this run arrived
        self.is_loaded = False
        self.load_problem: str | None = None
        self._database, self.writer, self._retention = database, writer, retention
        self._upkeep = asyncio.Lock()  # history must not be trimmed while it is rerun
        self.threads, self._commits = threads, commits
        self.housekeeping, self.window = Housekeeping(self), WindowLoad(self)
        self.sampling, self._turn = Sampling(self), asyncio.Lock()
        self._ticking: asyncio.Event | None = None  # an ordinary sample is being stored
        self._load_ended = asyncio.Event()
        self.is_closing = False
        self._reserved_after = 0  # the sequence at which numbers were last reserved

    @property
    def is_up_to_date(self) -> bool:
        return self.is_loaded

    @property
    def retention(self) -> int | None:
        return self._retention if self.config.retention is None else self.config.retention

    async def load(self) -> None:
        """Catch up with the journal. If that fails, this sensor alone stays out of service."""
        while not (self.is_loaded or self.is_closing):
            try:
                await self._catch_up()
            except Exception as error:
                if self.is_closing:
                    break
                self._fail_to_load(error)
                if not (isinstance(error, StoreError) and error.is_general):
                    break
                await asyncio.sleep(_RETRY_SECONDS)  # a full or locked store may recover
        self._load_ended.set()

    async def _catch_up(self) -> None:
        def start() -> tuple[Journal, Rerun]:
            journal = Journal(self._database, self.config)
            return journal, Rerun(self.config, journal, self.should_continue, may_be_partial=True)

        self.adopt(self.config, *await self.compute(start))

    async def open_journal(self, config: SensorConfig) -> Journal:
        return await self.compute(Journal, self._database, config)

    def untrimmed(self) -> asyncio.Lock:
        """To hold while the history is rerun. It is taken before any turn."""
        return self._upkeep

    def adopt(self, config: SensorConfig, journal: Journal, rerun: Rerun | None) -> None:
        """All at once, since requests read the file and the estimate together."""
        if self.is_closing:
            return
        extent, is_first = rerun.extent if rerun else None, not self.is_loaded
        if is_first:
            self.feed.sequence = self._reserved_after = journal.last_sequence
            self.resumed_from = extent.last_arrived_at if extent else None
            self.versions = journal.versions_at_entry
        self.config, self.journal, self.problems = config, journal, Problems(config.name)
        self.is_loaded, self.load_problem = True, None
        self.recorded.describe(config, extent.last_sampled if extent else ())
        self.sampling.layout = [signal.name for signal in config.sampled], journal.layout
        self.feed.describe(config)
        self.feed.quality_reasons.pop("computation_failed", None)
        if rerun is None:
            self.sensor = self.sensor.with_config(config)
        else:
            self.complete(rerun)
        self._note_version(extent.last if extent else None, is_first)
        if self.sensor.has_samples:
            arrived_at = extent.last_arrived_at if extent else None
            self.feed.publish(self.sensor.estimate(), "reload", arrived_at)
        else:
            self.feed.withdraw()

    def complete(self, rerun: Rerun, *, is_wanted: bool = False) -> None:
        """Go on from a rerun. That of its own file changes no estimate, but brings the window."""
        if self.is_closing:
            raise UnavailableError(f"{self.config.name} has been stopped.")
        self.sensor = self.housekeeping.adopt(rerun, is_wanted=is_wanted)
        self.sampling.checkpointed = rerun.checkpointed
        self.window.begins_at = rerun.sensor.settled.sample if rerun.is_partial else None
        self.writer.submit(rerun.writes())

    def _note_version(self, latest: int | None, is_first: bool) -> None:
        """After a change of model, the written values ramp; and again, if a stop cut that short."""
        config, sensor, limiter = self.config, self.sensor, self.feed.limiter
        latest = sensor.grid.time(sensor.latest) if sensor.has_samples else latest
        last = self.versions[-1] if self.versions else None
        is_changed = last and (last.estimate_id != config.estimate_id or last.summary.challenges)
        if latest is not None and last and (is_changed or (is_first and last.is_ramping)):
            limiter.begin_ramps(latest)
        was_ramping = last is not None and last.is_ramping and is_first
        self.sampling.is_ramping = limiter.is_ramping or was_ramping
        if last is None or not last.is_of(config):
            self.versions = [*self.versions, Version.of(config, now(), latest, limiter.is_ramping)]
            self.note(self.journal.versions.adding(self.versions[-1], config.text))

    def should_continue(self) -> bool:
        return not self.is_closing

    def refuse_if_challenger(self) -> None:
        """Before a change that a client asks for."""

    def tell(self, event: Event) -> None:
        for hear in self.followers.values():
            hear(event)

    def _fail_to_load(self, error: Exception) -> None:
        problem = f"Its history cannot be read from {self._database.short_name}: {error}."
        if problem != self.load_problem:
            fields = about("load_failed", sensor=self.config.name)
            log.error("%s is out of service. %s", self.config.name, problem, extra=fields)
        self.load_problem = problem
        self.feed.degrade_quality(Reason("computation_failed", None, problem))
        self._load_ended.set()

    async def prove_store(self) -> None:
        """Raise `StoreError` unless the journal can be written now."""
        await self.store([PROBE])

    async def store(self, writes: list[Write]) -> None:
        """Writes that change no estimate."""
        if writes:
            await asyncio.wrap_future(self.writer.submit(writes))

    def note(self, writes: list[Write]) -> None:
        """Writes that nothing waits for."""
        self.writer.submit(writes)

    async def until_loaded(self) -> None:
        """Wait a little for the history to be rerun, or raise `UnavailableError`."""
        if not self._load_ended.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._load_ended.wait(), _LOADING_PATIENCE_SECONDS)
        if not self.is_loaded:
            problem = self.load_problem or "It is still rerunning its history. Try again shortly."
            raise UnavailableError(f"{self.config.name} is not running. {problem}")

    async def until_whole(self) -> None:
        """Likewise for its window, which a quick start leaves for later. Not during a turn."""
        await self.until_loaded()
        await self.window.wait()

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Changes to one sensor take turns, in the order of their arrival."""
        if not self.is_loaded:
            await self.until_loaded()
        async with self._turn:
            if self._ticking:
                await self._ticking.wait()
            if self.is_closing:
                raise UnavailableError(f"{self.config.name} has been stopped.")
            yield

    async def compute(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Run in a thread. There are as many as are needed, so that no sensor waits for another."""
        return await asyncio.get_running_loop().run_in_executor(self.threads.pool, work, *arguments)

    @property
    def is_free(self) -> bool:
        """A change could have its turn at once."""
        return self.is_loaded and not (self._ticking or self._turn.locked() or self.is_closing)

    def publish_when_stored(
        self, sensor: SoftSensor, writes: list[Write], arrived_at: int, patience: float
    ) -> None:
        """One sample, while it `is_free`. This holds the turn, with no task of its own."""

        def publish() -> None:
            self._ticking, self.sensor = None, sensor
            self.counts.samples += 1
            self.feed.publish(sensor.estimate(), "sample", arrived_at)

        self._ticking = self._commits.attempt(writes, patience, publish)

    async def reset_health(self, by: str) -> None:
        """Alarms start afresh, and suspect inputs are accepted as they now read."""
        self.refuse_if_challenger()
        await self.until_loaded()
        await self.prove_store()  # before the turn, in which polled samples wait
        async with self.turn():
            if not (sensor := self.sensor).has_samples:
                return
            reset = Reset(sensor.grid.time(sensor.latest), now(), by)
            await self.store_and_publish(
                sensor.with_reset(), [self.journal.resets.write(reset)], "status", 1
            )
            self.tell(HealthReset())
        name = self.config.name
        log.info("%s: %s reset its health.", name, by, extra=about("health_reset", sensor=name))

    async def store_and_publish(
        self,
        sensor: SoftSensor,
        writes: list[Write],
        cause: Cause,
        estimates: int,
        arrived_at: int | None = None,
        patience: float | None = None,
    ) -> None:
        """Make `sensor` the running one, once the journal holds what led to it.

        It stands for so many new `estimates`, of which the last is published.
        """
        if (old := self.sensor.verdicts) is not sensor.verdicts:
            ids = {result.id for result in sensor.results} & old.keys() | sensor.verdicts.keys()
            new = {
                id: sensor.verdicts.get(id) for id in ids if sensor.verdicts.get(id) != old.get(id)
            }
            writes = [*writes, *self.journal.judging(new)]
        sequence = self.feed.sequence
        if sequence > self._reserved_after + SEQUENCE_RESERVE // 10:

            def note_reserve(stored: Future[None]) -> None:
                if stored.exception() is None:
                    self._reserved_after = sequence

            self.writer.submit([self.journal.reserve_sequences(sequence)]).add_done_callback(
                note_reserve
            )
        if patience is None:
            await self.threads.follow(self.writer.submit(writes))
        else:
            await self._commits.attempt(writes, patience).wait()
        self.sensor = sensor
        if estimates:
            self.feed.sequence += estimates - 1
            self.feed.publish(sensor.estimate(), cause, arrived_at)

    def close(self) -> None:
        self.is_closing = True
        if self.successor is not None:
            self.successor.cancel()
        self.feed.close()

    async def until_idle(self) -> None:
        """After `close`, until nothing more of it can reach the journal."""
        await self.housekeeping.end()
        await self.window.end()
        async with self._upkeep, self._turn:
            if self._ticking:
                await self._ticking.wait()
