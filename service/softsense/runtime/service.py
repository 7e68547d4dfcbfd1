"""All the sensors of one process, from start to stop."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

from softsense.common.errors import quoted, suggestion
from softsense.config.schema import SensorConfig
from softsense.runtime.lab.folder import FolderWatch
from softsense.runtime.plant.links import PlantLinks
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
        self.config_mismatches: set[str] = (
            set()
        )  # sensors whose file another instance has otherwise
        self._loads = asyncio.Semaphore(_LOADS_AT_ONCE)
        self.file_problems: dict[Path, str] = {}  # from the last reload
        self._paths, self._reloading, self.is_closing = paths, asyncio.Lock(), False
        self.links = PlantLinks(lambda: self.may_write(), shadow=shadow)
        self._folders = FolderWatch()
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
            await self.links.close()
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

    async def release(self, names: Collection[str], final_quality: Quality) -> None:
        """Until nothing more of them can reach the plant or the journal."""
        self.owned.difference_update(names)
        await self._stop([self.sensors.pop(n) for n in names if n in self.sensors], final_quality)
        await asyncio.to_thread(self.writer.drain)

    def problems_of(self, live: LiveSensor) -> list[Reason]:
        """With its tags, its files and the journal."""
        problems = list(live.problems.values())[-_MOST_PROBLEMS:]
        if self.writer.problem:
            message = f"The journal cannot be written: {self.writer.problem}."
            problems.append(Reason("store_failed", None, message))
        if live.config.path in self.file_problems:
            problems.append(Reason("reload_failed", None, self.file_problems[live.config.path]))
        if live.config.name in self.config_mismatches:
            message = (
                "Another instance has another version of its file. Make them equal, and reload."
            )
            problems.append(Reason("files_differ", None, message))
        return problems + self.links.problems_of(live)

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

    async def _stop(self, sensors: list[LiveSensor], final_quality: Quality = Quality.BAD) -> None:
        """`final_quality` is the best quality that the plant is left with."""

        async def stop() -> None:
            for live in sensors if final_quality is Quality.BAD else ():
                live.close()
            await self.links.remove(sensors, final_quality)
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
        await self.links.remove_if_changed(live, config)
        adopt()
        self._link(live)

    def _link(self, live: LiveSensor) -> None:
        self._folders.watch(live)
        self.links.add(live)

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
