"""The window of a sensor that began at a recent checkpoint, loaded once something needs it."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, NamedTuple

from softsense.runtime.sensor.errors import UnavailableError
from softsense.runtime.sensor.restore import Rerun
from softsense.sensor.lab import LabResult
from softsense.store.database import StoreError

if TYPE_CHECKING:
    from softsense.runtime.sensor.live import LiveSensor


class Coming(NamedTuple):
    """A new result that the load counts on its way, which spares a replay right after it."""

    result: LabResult
    store: Callable[[Rerun], Awaitable[bool]]  # in the load's turn; False if it is not to count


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

    async def wait(self, coming: Coming | None = None) -> None:
        """Not during a turn. All who wait share one load, which none of them can cancel.

        A load that is already under way leaves `coming` out.
        """
        if self.is_due:
            if self._task is None or self._task.done():
                self._task = asyncio.create_task(self._load(coming))
                self._task.add_done_callback(lambda task: task.cancelled() or task.exception())
            await asyncio.shield(self._task)

    async def end(self) -> None:
        if self._task is not None:
            await asyncio.wait([self._task])

    async def _load(self, coming: Coming | None) -> None:
        """The sensor goes on taking samples, and is then replaced by a whole rerun."""
        live = self._live
        while self.is_due:
            config, journal, kept_from = live.config, live.journal, live.journal.kept_from
            try:
                result = coming.result if coming else None
                rerun = await live.compute(
                    Rerun, config, journal, live.should_continue, False, result
                )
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
                    if coming is None or (not live.is_closing and await coming.store(rerun)):
                        live.complete(rerun, is_wanted=True)
            coming = None
