"""All the sensors of one process, from start to stop."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

from softsense.common.errors import quoted, suggestion
from softsense.config.schema import OpcUaConfig, SensorConfig
from softsense.config.session import SessionConfig
from softsense.runtime.lab.folder import FolderWatch
from softsense.runtime.plant.link import PlantLink
from softsense.runtime.plant.tag_claims import Claims
from softsense.runtime.precompile import compile_estimators
from softsense.runtime.reloading import Reloaded, reread
from softsense.runtime.sensor.errors import NotFoundError, UnavailableError
from softsense.runtime.sensor.live import LiveSensor
from softsense.runtime.sensor.threads import Threads
from softsense.sensor.quality import Quality, Reason
from softsense.store.database import Database, StoreError
from softsense.store.writer import PROBE, Writer

_QUERY_THREADS = 4
_MOST_PROBLEMS = 1000  # of a sensor
_LOADS_AT_ONCE, _LONG_LOAD_SECONDS = 2, 5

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
        self._threads = Threads()
        self._queries = ThreadPoolExecutor(_QUERY_THREADS, "query")
        self.configs = {config.name: config for config in configs}
        self.sensors: dict[str, LiveSensor] = {}  # those that run here
        self.owned: set[str] = set()  # on a shared journal, the names that may
        self.may_write: Callable[[], bool] = lambda: True  # to the plant
        self.reloads = 0
        self.unlike: set[str] = set()  # sensors whose file another instance has otherwise
        self._loads = asyncio.Semaphore(_LOADS_AT_ONCE)
        self.file_problems: dict[Path, str] = {}  # from the last reload
        self._paths, self._reloading, self.is_closing = paths, asyncio.Lock(), False
        self.claims, self._folders = Claims(), FolderWatch()
        self._links: dict[SessionConfig, PlantLink] = {}
        self._linked: dict[LiveSensor, tuple[OpcUaConfig, int]] = {}
        self._loading: dict[LiveSensor, asyncio.Task[None]] = {}
        self._stopping: set[asyncio.Task[None]] = set()
        self._leaving: set[str] = set()  # in a reload

    async def __aenter__(self) -> Self:
        self._start_wanted()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.release_clients()
        await self._stop(list(self.sensors.values()))
        async with self._reloading:
            await asyncio.gather(*(link.close() for link in self._links.values()))
            await self._folders.close()
        for stop in (self._threads.pool.shutdown, self._queries.shutdown, self.writer.close):
            await asyncio.to_thread(stop)

    def release_clients(self) -> None:
        """Turn quality bad and end every wait, as the first step of stopping."""
        self.is_closing = True
        for live in self.sensors.values():
            live.close()

    def take(self, names: Collection[str]) -> None:
        self.owned.update(names)
        self._start_wanted()

    async def release(self, names: Collection[str], last_word: Quality) -> None:
        """Until nothing more of them can reach the plant or the journal."""
        self.owned.difference_update(names)
        await self._stop([self.sensors.pop(n) for n in names if n in self.sensors], last_word)
        await asyncio.to_thread(self.writer.drain)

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
        if live.config.name in self.unlike:
            message = (
                "Another instance has another version of its file. Make them equal, and reload."
            )
            problems.append(Reason("files_differ", None, message))
        warnings = link.warnings if link else ()
        return problems + [Reason("certificate_expiring", None, warning) for warning in warnings]

    async def reload(self, *, is_echo: bool = False) -> Reloaded:
        """Read the sensor files again. One that is bad leaves its sensor as it is.

        Other instances follow, unless this is an echo of theirs.
        """
        self.reloads += not is_echo
        async with self._reloading:
            if not self.is_closing:  # with no journal, a new sensor could not replace an old one
                await asyncio.wrap_future(self.writer.submit([PROBE]))
            running = list(self.configs.values())
            configs, problems = await asyncio.to_thread(reread, self._paths, running)
            await asyncio.to_thread(compile_estimators, [c for c in configs if c not in running])
            if self.is_closing:
                raise UnavailableError("The service is stopping.")
            done, wanted = Reloaded(problems=problems), {config.name: config for config in configs}
            done.removed += [name for name in self.configs if name not in wanted]
            done.added += [name for name in wanted if name not in self.configs]
            self._leaving = set(done.removed)
            await self._stop([self.sensors.pop(n) for n in done.removed if n in self.sensors])
            await asyncio.gather(
                *(self._change(c, done) for c in configs if c.name in self.configs)
            )
            self.configs = {n: self.configs.get(n, config) for n, config in wanted.items()}
            self._leaving = set()
            self._start_wanted()
            self.file_problems = done.problems
            done.log()
            return done

    def _start_wanted(self) -> None:
        for name, config in self.configs.items():
            is_ours = name in self.owned or not self._database.is_shared
            if is_ours and not (name in self.sensors or name in self._leaving or self.is_closing):
                live = LiveSensor(
                    config, self._database, self.writer, self._threads, self._retention
                )
                self.sensors[name], self._loading[live] = (
                    live,
                    asyncio.create_task(self._load(live)),
                )
                self._link(live)

    async def _load(self, live: LiveSensor) -> None:
        """A few at a time, as more only fight for the processor. A long one holds up no other."""
        async with self._loads:
            loading = asyncio.create_task(live.load())
            await asyncio.wait([loading], timeout=_LONG_LOAD_SECONDS)
        await loading

    async def _stop(self, sensors: list[LiveSensor], last_word: Quality = Quality.BAD) -> None:
        """`last_word` is the best quality that the plant is left with."""

        async def stop() -> None:
            for live in sensors if last_word is Quality.BAD else ():
                live.close()
            await self._unlink(sensors, last_word=last_word)
            for live in sensors:
                live.close()
            for live in sensors:
                if loading := self._loading.pop(live, None):
                    await loading
                await live.until_idle()

        self._stopping.add(task := asyncio.create_task(stop()))
        task.add_done_callback(self._stopping.discard)
        await asyncio.wait(self._stopping)  # others too, whose callers may have given up

    async def _change(self, config: SensorConfig, done: Reloaded) -> None:
        name, live = config.name, self.sensors.get(config.name)
        if config is self.configs[name]:
            return
        if live is not None and live.is_loaded:
            try:
                await live.reload(config, partial(self._relink, live, config))
            except (StoreError, UnavailableError) as error:
                done.problems[config.path] = f"{config.path}: could not be taken up: {error}"
                return
        self.configs[name] = config
        if live is not None and not live.is_loaded:  # it has no estimate to keep up meanwhile
            self._leaving.add(name)
            await self._stop([self.sensors.pop(name)])
            self._leaving.discard(name)
            self._start_wanted()
        done.changed.append(name)

    async def _relink(
        self, live: LiveSensor, config: SensorConfig, adopt: Callable[[], None]
    ) -> None:
        """Sign off from the old tags before the sensor changes, if they do."""
        if self._linked.get(live) != (config.opcua and (config.opcua, config.sample_time)):
            await self._unlink([live], keep=config.opcua.session if config.opcua else None)
        adopt()
        self._link(live)

    def _link(self, live: LiveSensor) -> None:
        opcua = live.config.opcua
        self._folders.watch(live)
        if opcua is not None and live not in self._linked and not live.is_closing:
            if opcua.session not in self._links:
                self._links[opcua.session] = PlantLink(
                    opcua.session, self.claims, self.may_write, shadow=self.shadow
                )
            self._links[opcua.session].add(live)
            self._linked[live] = opcua, live.config.sample_time

    async def _unlink(
        self,
        sensors: list[LiveSensor],
        keep: SessionConfig | None = None,
        last_word: Quality = Quality.BAD,
    ) -> None:
        """A session that this leaves unused is closed, unless it is the one to `keep`."""

        async def leave(session: SessionConfig, group: list[LiveSensor]) -> None:
            await (link := self._links[session]).remove(group, last_word)
            if not (link.sensors or session == keep) and self._links.get(session) is link:
                await self._links.pop(session).close()

        groups: dict[SessionConfig, list[LiveSensor]] = {}
        for live in (live for live in sensors if live in self._linked):
            groups.setdefault(self._linked.pop(live)[0].session, []).append(live)
        await asyncio.gather(*(leave(*group) for group in groups.items()))

    def find(self, name: str) -> LiveSensor:
        if name in self.sensors:
            return self.sensors[name]
        if name in self.configs:
            raise UnavailableError(f"{name} is being started or stopped. Try again shortly.")
        raise NotFoundError(f"There is no sensor {quoted(name)}. {suggestion(name, self.configs)}")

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
