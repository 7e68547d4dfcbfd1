"""The polled samples of one tick go to the journal together, and share one wait for the disk."""

import asyncio
from collections.abc import Callable, Sequence

from softsense.runtime.sensor.threads import Threads
from softsense.store.writer import Write, Writer

_Waiting = list[tuple[Sequence[Write], Callable[[], None] | None]]


class Commits:
    """Lives on the event loop."""

    def __init__(self, writer: Writer, threads: Threads) -> None:
        self._writer, self._threads, self._loop = writer, threads, asyncio.get_running_loop()
        self._groups: dict[float, tuple[_Waiting, asyncio.Event]] = {}  # by patience

    def attempt(
        self, writes: Sequence[Write], patience: float, then: Callable[[], None] | None = None
    ) -> asyncio.Event:
        """It is set when they are stored or have failed, or after `patience` seconds.

        `then` is called just before.
        """
        if patience not in self._groups:
            self._groups[patience] = [], asyncio.Event()
            self._loop.call_soon(self._submit, patience)
        waiting, ended = self._groups[patience]
        waiting.append((writes, then))
        return ended

    def _submit(self, patience: float) -> None:
        waiting, ended = self._groups.pop(patience)

        def end(stored: "asyncio.Future[None] | None" = None) -> None:
            if stored is not None:
                stored.exception()  # the writer has logged it
            timer.cancel()
            for _, then in () if ended.is_set() else waiting:
                try:
                    if then is not None:
                        then()
                except Exception as error:  # one sensor's fault must not hold up the others
                    self._loop.call_exception_handler(
                        {"message": "Unpublished.", "exception": error}
                    )
            ended.set()

        stored = self._threads.follow(self._writer.submit(*(writes for writes, _ in waiting)))
        timer = self._loop.call_later(0 if self._writer.problem else patience, end)
        stored.add_done_callback(end)
