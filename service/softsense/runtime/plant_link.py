"""One OPC UA endpoint, with the polling and the writing of all its sensors."""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import suppress

from softsense.opcua.connection import Connection
from softsense.runtime.live import LiveSensor
from softsense.runtime.polling import Intake, poll
from softsense.runtime.write_back import WriteBack
from softsense.sensor.quality import Reason

_SIGN_OFF_SECONDS = 2


class PlantLink:
    def __init__(self, endpoint: str, sensors: Sequence[LiveSensor]) -> None:
        self.connection = Connection(endpoint, self._on_change)
        self._sensors = sensors
        self._write_back = WriteBack(self.connection, sensors)
        intakes = [Intake(live) for live in sensors]
        work = [self._write_back.run(), *(intake.run() for intake in intakes)]
        for sample_time in {live.config.sample_time for live in sensors}:
            group = [intake for intake in intakes if intake.live.config.sample_time == sample_time]
            work.append(poll(self.connection, group, sample_time))
        self._tasks = [asyncio.create_task(coroutine) for coroutine in work]
        self._connecting = asyncio.create_task(self.connection.run())

    async def close(self) -> None:
        await _cancel(self._tasks)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._write_back.sign_off(), _SIGN_OFF_SECONDS)
        await _cancel([self._connecting])

    def _on_change(self) -> None:
        connection = self.connection
        if connection.problem is None:
            self._write_back.start_over()
            return
        message = f"{connection.endpoint} cannot be reached: {connection.problem}."
        for live in self._sensors:
            live.feed.doubt(Reason("plant_unreachable", None, message))


async def _cancel(tasks: Iterable[asyncio.Task[None]]) -> None:
    # Asked until it works, since a library's timeout can swallow a cancellation.
    while tasks := [task for task in tasks if task.cancel()]:
        await asyncio.wait(tasks, timeout=_SIGN_OFF_SECONDS)
