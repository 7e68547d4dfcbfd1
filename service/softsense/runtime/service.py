"""All the sensors of one process, from start to stop."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from softsense.config.errors import quoted, suggestion
from softsense.config.schema import OpcUaConfig, SensorConfig
from softsense.config.session import SessionConfig
from softsense.runtime.claims import Claims
from softsense.runtime.lab_folder import FolderWatch
from softsense.runtime.live import LiveSensor
from softsense.runtime.plant_link import PlantLink
from softsense.runtime.refusals import NotFoundError, UnavailableError
from softsense.runtime.reloading import Reloaded, reread
from softsense.sensor.engine import SoftSensor
from softsense.sensor.quality import Reason
from softsense.store.database import Database, StoreError
from softsense.store.writer import PROBE, Writer

_QUERY_THREADS, _LIMIT_THREADS = 4, 10_000
_MOST_PROBLEMS = 1000  # of a sensor

T = TypeVar("T")


class Service:
    """Runs inside `async with`."""

    def __init__(
        self,
        configs: Sequence[SensorConfig],
        database: Database,
        *,
        paths: Sequence[Path] = (),
        shadow: bool = False,
        retention: int | None = None,
    ) -> None:
        """`paths` are the files and folders that a reload reads."""
        self._database, self._retention, self.shadow = database, retention, shadow
        self.writer = Writer(database)
        # Threads are made only as needed, so that no sensor waits for another.
        self._threads = ThreadPoolExecutor(_LIMIT_THREADS, "sensor")
        self._queries = ThreadPoolExecutor(_QUERY_THREADS, "query")
        self.sensors = {config.name: self._live(config) for config in configs}
        self.file_problems: dict[Path, str] = {}  # from the last reload
        self._paths, self._reloading, self._is_closing = paths, asyncio.Lock(), False
        self._claims, self._folders = Claims(), FolderWatch()
        self._links: dict[SessionConfig, PlantLink] = {}
        self._linked: dict[LiveSensor, tuple[OpcUaConfig, int]] = {}
        self._loading: dict[LiveSensor, asyncio.Task[None]] = {}

    async def __aenter__(self) -> Self:
        for live in self.sensors.values():
            self._start(live)
        return self

    async def __aexit__(self, *_: object) -> None:
        self.release_clients()
        await asyncio.gather(*(link.close() for link in self._links.values()))
        async with self._reloading:
            await asyncio.gather(*self._loading.values())
            await asyncio.gather(*(live.until_idle() for live in self.sensors.values()))
            await self._folders.close()
        for stop in (self._threads.shutdown, self._queries.shutdown, self.writer.close):
            await asyncio.to_thread(stop)

    def release_clients(self) -> None:
        """Turn quality bad and end every wait, as the first step of stopping."""
        self._is_closing = True
        for live in self.sensors.values():
            live.close()

    def link_of(self, live: LiveSensor) -> PlantLink | None:
        return self._links.get(self._linked[live][0].session) if live in self._linked else None

    def is_connected(self, live: LiveSensor) -> bool | None:
        """To the plant; None if its samples are pushed."""
        return link.connection.problem is None if (link := self.link_of(live)) else None

    def problems_of(self, live: LiveSensor) -> list[Reason]:
        """With its tags, its files and the journal."""
        problems, link = list(live.problems.values())[-_MOST_PROBLEMS:], self.link_of(live)
        if self.writer.problem:
            message = f"The journal cannot be written: {self.writer.problem}."
            problems.append(Reason("store_failed", None, message))
        if live.config.path in self.file_problems:
            problems.append(Reason("reload_failed", None, self.file_problems[live.config.path]))
        warnings = link.warnings if link else ()
        return problems + [Reason("certificate_expiring", None, warning) for warning in warnings]

    async def reload(self) -> Reloaded:
        """Read the sensor files again. One that is bad leaves its sensor as it is."""
        async with self._reloading:
            if not self._is_closing:  # with no journal, a new sensor could not replace an old one
                await asyncio.wrap_future(self.writer.submit([PROBE]))
            running = [live.config for live in self.sensors.values()]
            configs, problems = await asyncio.to_thread(reread, self._paths, running)
            await asyncio.to_thread(compile_estimators, [c for c in configs if c not in running])
            if self._is_closing:
                raise UnavailableError("The service is stopping.")
            done, wanted = Reloaded(problems=problems), {config.name: config for config in configs}
            for name in [name for name in self.sensors if name not in wanted]:
                await self._stop(self.sensors.pop(name))
                done.removed.append(name)
            await asyncio.gather(
                *(self._change(c, done) for c in configs if c.name in self.sensors)
            )
            for config in configs:
                if config.name not in self.sensors and not self._is_closing:
                    self.sensors[config.name] = self._live(config)
                    self._start(self.sensors[config.name])
                    done.added.append(config.name)
            self.file_problems = done.problems
            done.log()
            return done

    def _live(self, config: SensorConfig) -> LiveSensor:
        return LiveSensor(config, self._database, self.writer, self._threads, self._retention)

    def _start(self, live: LiveSensor) -> None:
        self._loading[live] = asyncio.create_task(live.load())
        self._link(live)

    async def _stop(self, live: LiveSensor) -> None:
        live.close()
        await self._unlink(live)
        await self._loading.pop(live)
        await live.until_idle()

    async def _change(self, config: SensorConfig, done: Reloaded) -> None:
        live = self.sensors[config.name]
        if config is live.config:
            return
        if not live.is_loaded:  # it has no estimate to keep up meanwhile
            await self._stop(live)
            if not self._is_closing:
                self.sensors[config.name] = self._live(config)
                self._start(self.sensors[config.name])
        else:
            try:
                await live.reload(config, partial(self._relink, live, config))
            except (StoreError, UnavailableError) as error:
                done.problems[config.path] = f"{config.path}: could not be taken up: {error}"
                return
        done.changed.append(config.name)

    async def _relink(
        self, live: LiveSensor, config: SensorConfig, adopt: Callable[[], None]
    ) -> None:
        """Sign off from the old tags before the sensor changes, if they do."""
        if self._linked.get(live) != (config.opcua and (config.opcua, config.sample_time)):
            await self._unlink(live, keep=config.opcua.session if config.opcua else None)
        adopt()
        self._link(live)

    def _link(self, live: LiveSensor) -> None:
        opcua = live.config.opcua
        self._folders.watch(live)
        if opcua is not None and live not in self._linked and not self._is_closing:
            if opcua.session not in self._links:
                self._links[opcua.session] = PlantLink(
                    opcua.session, self._claims, shadow=self.shadow
                )
            self._links[opcua.session].add(live)
            self._linked[live] = opcua, live.config.sample_time

    async def _unlink(self, live: LiveSensor, keep: SessionConfig | None = None) -> None:
        """A session that this leaves unused is closed, unless it is the one to `keep`."""
        if (link := self.link_of(live)) is None or self._is_closing:
            return
        session = self._linked.pop(live)[0].session
        await link.remove([live])
        is_unused = not (link.sensors or session == keep or self._is_closing)
        if is_unused and session in self._links:
            await self._links.pop(session).close()

    def find(self, name: str) -> LiveSensor:
        if name not in self.sensors:
            raise NotFoundError(
                f"There is no sensor {quoted(name)}. {suggestion(name, self.sensors)}"
            )
        return self.sensors[name]

    async def query(self, read: Callable[[], T]) -> T:
        """Run a client's read of the journal where it cannot hold up any sensor."""
        return await asyncio.get_running_loop().run_in_executor(self._queries, read)

    async def problems(self) -> list[str]:
        """What keeps the service from being ready. Proves the journal by writing to it."""
        problems = [
            f"{name}: {live.load_problem or 'It is rerunning its history.'}"
            for name, live in self.sensors.items()
            if not live.is_loaded
        ]
        try:
            await asyncio.wrap_future(self.writer.submit([PROBE]))
        except StoreError as error:
            problems.append(f"The journal cannot be written: {error}.")
        return problems


def compile_estimators(configs: Sequence[SensorConfig]) -> None:
    """Compile or load the estimators' loops now, so that no sample has to wait for that."""
    for config in configs:
        nothing = np.full((1, len(config.sampled)), np.nan)
        SoftSensor(config).with_samples(np.zeros(1, np.int64), nothing)[0].health()
