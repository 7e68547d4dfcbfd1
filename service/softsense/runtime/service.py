"""All the sensors of one process, from start to stop."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

from softsense.common.errors import quoted, suggestion
from softsense.config.schema import SensorConfig
from softsense.runtime.disk_space import DiskWatch
from softsense.runtime.lab.folder import FolderWatch
from softsense.runtime.plant.links import PlantLinks
from softsense.runtime.precompile import compile_estimators
from softsense.runtime.reloading import Reloaded, reread
from softsense.runtime.sensor.challenger import Challenger
from softsense.runtime.sensor.commits import Commits
from softsense.runtime.sensor.errors import NotFoundError, UnavailableError
from softsense.runtime.sensor.live import LiveSensor
from softsense.runtime.sensor.succession import change_over
from softsense.runtime.sensor.threads import Threads
from softsense.sensor.quality import Quality, Reason
from softsense.store.database import Database, StoreError
from softsense.store.writer import PROBE, Writer

_QUERY_THREADS, _FLUSH_SECONDS = 4, 1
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
        self._threads = Threads()
        self._commits = Commits(self.writer, self._threads)
        self._queries = ThreadPoolExecutor(_QUERY_THREADS, "query")
        self.configs = {config.name: config for config in configs}
        self.sensors: dict[str, LiveSensor] = {}  # those that run here
        self.owned: set[str] = set()  # on a shared journal, the names that may
        self.may_write: Callable[[], bool] = lambda: True  # to the plant
        self.reloads = 0
        self.config_mismatches: set[str] = (
            set()
        )  # sensors whose file another instance has otherwise
        self.file_problems: dict[Path, str] = {}  # from the last reload
        self._paths, self._reloading, self.is_closing = paths, asyncio.Lock(), False
        self.links = PlantLinks(lambda: self.may_write(), shadow=shadow)
        self._folders = FolderWatch()
        self.disk = DiskWatch(database, self.sensors.values())
        self._loading: dict[LiveSensor, asyncio.Task[None]] = {}
        self._stopping: set[asyncio.Task[None]] = set()
        self._leaving: set[str] = set()  # in a reload
        self._coming: list[SensorConfig] = []  # likewise, so that a promotion leaves no tag unread

    async def __aenter__(self) -> Self:
        self._start_wanted()
        self._watching = asyncio.create_task(self.disk.run())
        return self

    async def __aexit__(self, *_: object) -> None:
        self.release_clients()
        self._watching.cancel()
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

    def owner_name(self, name: str) -> str:
        """On a shared journal, the sensor whose owner runs this one."""
        return (self.configs[name].challenges if name in self.configs else None) or name

    def take(self, names: Collection[str]) -> None:
        self.owned.update(names)
        self._start_wanted()

    async def release(self, names: Collection[str], final_quality: Quality) -> None:
        """Until nothing more of them can reach the plant or the journal."""
        self.owned.difference_update(names)
        await self._stop(
            [self.sensors.pop(n) for n in names if n in self.sensors and n == self.owner_name(n)],
            final_quality,
        )
        await asyncio.to_thread(self.writer.drain)

    def problems_of(self, live: LiveSensor) -> list[Reason]:
        """With its tags, its files and the journal."""
        problems = list(live.problems.values())[-_MOST_PROBLEMS:]
        if self.writer.problem:
            message = f"The journal cannot be written: {self.writer.problem}."
            problems.append(Reason("store_failed", None, message))
        if self.disk.warning:
            problems.append(self.disk.warning)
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
            self._coming = [*running, *configs]
            self._record_for_challengers()
            await self._stop([self.sensors.pop(n) for n in done.removed if n in self.sensors])
            kept = [config for config in configs if config.name in self.configs]
            await asyncio.gather(*(self._change(c, done) for c in kept if not c.challenges))
            await asyncio.gather(*(self._change(c, done) for c in kept if c.challenges))
            self.configs = {n: self.configs.get(n, config) for n, config in wanted.items()}
            self._leaving, self._coming = set(), []
            self._start_wanted()
            self.file_problems = done.problems
            done.log()
            return done

    def _start_wanted(self) -> None:
        """A challenger runs wherever its champion does."""
        for config in sorted(self.configs.values(), key=lambda config: bool(config.challenges)):
            name, champion = config.name, self.sensors.get(config.challenges or "")
            is_ours = name in self.owned or not self._database.is_shared
            if config.challenges:
                is_ours = champion is not None and not champion.config.challenges
            if is_ours and not (name in self.sensors or name in self._leaving or self.is_closing):
                shared = self._database, self.writer, self._threads, self._commits
                parts = config, *shared, self._retention
                self.sensors[name] = live = (
                    Challenger(champion, *parts) if champion else LiveSensor(*parts)
                )
                self._loading[live] = asyncio.create_task(self._threads.in_order(live.load))
                self._link(live)
        self._record_for_challengers()

    def _record_for_challengers(self) -> None:
        challengers = defaultdict(list)
        for config in (*self.configs.values(), *self._coming):
            challengers[config.challenges].append(config)
        for name, live in self.sensors.items():
            live.recorded.serve("challengers", challengers[name])

    async def _stop(self, sensors: list[LiveSensor], final_quality: Quality = Quality.BAD) -> None:
        """With their challengers. `final_quality` is the best that the plant is left with."""
        for each in list(self.sensors.values()):
            if isinstance(each, Challenger) and each.champion in sensors:
                sensors.append(self.sensors.pop(each.config.name))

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
        # Otherwise it has no estimate that the plant needs meanwhile.
        runs_on = live and live.is_loaded and not (config.challenges or live.config.challenges)
        if live is not None and runs_on:
            try:
                await change_over(live, config, partial(self._relink, live, config))
            except (StoreError, UnavailableError) as error:
                done.problems[config.path] = f"{config.path}: could not be taken up: {error}"
                return
        self.configs[name] = config
        if name in self.sensors and not runs_on:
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
            if (champion := self.configs[name].challenges) and champion not in self.configs:
                raise UnavailableError(f"{name} challenges {quoted(champion)}, which is gone.")
            raise UnavailableError(f"{name} is being started or stopped. Try again shortly.")
        raise NotFoundError(f"There is no sensor {quoted(name)}. {suggestion(name, self.configs)}")

    def challengers_of(self, live: LiveSensor) -> list[Challenger]:
        return [
            c for c in self.sensors.values() if isinstance(c, Challenger) and c.champion is live
        ]

    async def flush(self) -> None:
        """Wait a little for the writes that nothing else waits for, before reading them."""
        stored = asyncio.wrap_future(self.writer.submit([]))
        stored.add_done_callback(asyncio.Future.exception)
        await asyncio.wait([stored], timeout=_FLUSH_SECONDS)

    async def query(self, read: Callable[[], T]) -> T:
        """Run a client's read of the journal where it cannot hold up any sensor."""
        return await asyncio.get_running_loop().run_in_executor(self._queries, read)

    async def problems(self) -> list[str]:
        """What keeps the service from being ready. Proves the journal by writing to it."""
        problems = [
            f"{name}: {live.load_problem or 'It is rerunning its history.'}"
            for name, live in self.sensors.items()
            if not (live.is_loaded or live.config.challenges)
        ]
        try:
            await asyncio.wrap_future(self.writer.submit([PROBE]))
        except StoreError as error:
            problems.append(f"The journal cannot be written: {error}.")
        return problems
