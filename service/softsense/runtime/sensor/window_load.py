"""The window of a sensor that began at a recent checkpoint, loaded once something needs it."""

import asyncio
from typing import TYPE_CHECKING

from softsense.runtime.sensor.errors import UnavailableError
from softsense.runtime.sensor.restore import Rerun
from softsense.store.database import StoreError

if TYPE_CHECKING:
    from softsense.runtime.sensor.live import LiveSensor


class WindowLoad:
    def __init__(self, live: "LiveSensor") -> None:
        self._live = live
        self.begins_at: int | None = None  # the sample, if the sensor began inside its window
        self._task: asyncio.Task[None] | None = None

    @property
    def is_due(self) -> bool:
        """A window after its start, it is whole by itself."""
        live, first = self._live, self.begins_at
        return first is not None and live.sensor.latest - live.config.window_samples + 1 < first

    async def wait(self) -> None:
        """Not during a turn. All who wait share one load, which none of them can cancel."""
        if self.is_due:
            if self._task is None or self._task.done():
                self._task = asyncio.create_task(self._load())
                self._task.add_done_callback(lambda task: task.cancelled() or task.exception())
            await asyncio.shield(self._task)

    async def end(self) -> None:
        if self._task is not None:
            await asyncio.wait([self._task])

    async def _load(self) -> None:
        """The sensor goes on taking samples, and is then replaced by a whole rerun."""
        live = self._live
        while self.is_due:
            config, journal, kept_from = live.config, live.journal, live.journal.kept_from
            try:
                rerun = await live.compute(Rerun, config, journal, live.should_continue)
            except StoreError:
                raise
            except Exception as error:
                raise UnavailableError(
                    f"The window of {config.name} cannot be read from the journal: {error}."
                ) from error
            await live.prove_store()  # before the turn, in which polled samples wait
            async with live.turn():
                if self.is_due and live.config is config and journal.kept_from == kept_from:
                    await live.prove_store()  # after which it holds every polled sample
                    await live.compute(rerun.catch_up)
                    live.complete(rerun, is_wanted=True)
