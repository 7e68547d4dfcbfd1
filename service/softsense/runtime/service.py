"""All the sensors of one process, from start to stop."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

import numpy as np

from softsense.config.errors import quoted, suggestion
from softsense.config.schema import SensorConfig
from softsense.estimation.contract import Block
from softsense.runtime.live import LiveSensor
from softsense.runtime.plant_link import PlantLink
from softsense.runtime.refusals import NotFoundError
from softsense.store.database import Database, StoreError
from softsense.store.writer import PROBE, Writer

_QUERY_THREADS = 4

T = TypeVar("T")


class Service:
    """Runs inside `async with`."""

    def __init__(self, configs: Sequence[SensorConfig], database: Database) -> None:
        self._database = database
        self.writer = Writer(database)
        # Threads are made only as needed. With one for each sensor, none waits for another.
        self._threads = ThreadPoolExecutor(len(configs), "sensor")
        self._queries = ThreadPoolExecutor(_QUERY_THREADS, "query")
        self.sensors = {c.name: LiveSensor(c, self.writer, self._threads) for c in configs}
        self.links: dict[str, PlantLink] = {}

    async def __aenter__(self) -> Self:
        by_endpoint: dict[str, list[LiveSensor]] = {}
        for live in self.sensors.values():
            if live.config.opcua is not None:
                by_endpoint.setdefault(live.config.opcua.endpoint, []).append(live)
        self._loading = asyncio.gather(*(s.load(self._database) for s in self.sensors.values()))
        self.links = {address: PlantLink(address, group) for address, group in by_endpoint.items()}
        return self

    async def __aexit__(self, *_: object) -> None:
        self.release_clients()
        await asyncio.gather(*(link.close() for link in self.links.values()))
        await self._loading
        for stop in (self._threads.shutdown, self._queries.shutdown, self.writer.close):
            await asyncio.to_thread(stop)

    def release_clients(self) -> None:
        """End every wait, as the first step of stopping."""
        for live in self.sensors.values():
            live.close()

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
        u, y = np.zeros((1, len(config.inputs))), np.full((1, len(config.measurements)), np.nan)
        config.estimator.advance(config.estimator.start(), Block(u, y), report_all=False)
