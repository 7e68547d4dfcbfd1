"""Work in threads for the event loop, at a small cost for each of hundreds of sensors.

Waking a thread costs more than a sample's computation, and threads that run Python together spend
most of their time passing the GIL. So a tick's samples share a thread, and one wake-up brings
all their results back.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

_LIMIT_THREADS = 10_000
_HELD_UP_SECONDS = 0.02
_LOADS_AT_ONCE, _LONG_LOAD_SECONDS, _LONGEST_PAUSE_SECONDS = 2, 5, 0.1

T = TypeVar("T")


class Threads:
    """Lives on the event loop. Threads are made as needed, so that no sensor waits for another."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(_LIMIT_THREADS, "sensor")
        self._loop = asyncio.get_running_loop()
        self._queued: deque[tuple[Callable[[], Any], asyncio.Future[Any]]] = deque()
        self._ended: deque[tuple[asyncio.Future[Any], Any, BaseException | None]] = deque()
        self._is_watching = self._is_called = False
        self._begun = 0  # jobs
        self._loads, self._spare = asyncio.Semaphore(_LOADS_AT_ONCE), asyncio.Lock()

    async def in_order(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """A few at a time, as more only fight for the processor. A long one holds up no other."""
        await self._begin(work, None)

    async def in_spare_time(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Likewise, but one at a time, and for no more than half of the time."""
        await self._spare.acquire()
        await self._begin(work, self._spare)

    async def _begin(
        self, work: Callable[[], Coroutine[Any, Any, None]], held: asyncio.Lock | None
    ) -> None:
        task, pause = None, 0.0
        try:
            try:
                async with self._loads:
                    began, task = self._loop.time(), asyncio.create_task(work())
                    await asyncio.wait([task], timeout=_LONG_LOAD_SECONDS)
                    pause = min(self._loop.time() - began, _LONGEST_PAUSE_SECONDS)
            finally:
                if held is not None:
                    self._loop.call_later(pause, held.release)
            await task
        finally:
            if task is not None and not task.done():
                task.cancel()
                await asyncio.wait([task])

    def queue(self, work: Callable[[], T]) -> "asyncio.Future[T]":
        """For short work. If some turns out long, another thread takes over what is behind it."""
        future: asyncio.Future[T] = self._loop.create_future()
        if not self._queued:
            self._loop.call_soon(self._start)
        self._queued.append((work, future))
        return future

    def follow(self, other: "Future[T]") -> "asyncio.Future[T]":
        """Like `asyncio.wrap_future`, for one that cannot be cancelled."""
        future: asyncio.Future[T] = self._loop.create_future()

        def end(_: object) -> None:
            error = other.exception()
            self._ended.append((future, None if error else other.result(), error))
            self._call_loop()

        other.add_done_callback(end)
        return future

    def _start(self) -> None:
        with suppress(RuntimeError):  # the pool has been shut down
            self.pool.submit(self._work)
            if not self._is_watching:
                self._is_watching = True
                self._loop.call_later(_HELD_UP_SECONDS, self._watch, self._begun)

    def _watch(self, begun_before: int) -> None:
        self._is_watching = False
        if self._begun == begun_before:
            self._deliver()
            if self._queued:
                return self._start()
        if self._queued or self._ended:
            self._is_watching = True
            self._loop.call_later(_HELD_UP_SECONDS, self._watch, self._begun)

    def _work(self) -> None:
        with suppress(IndexError):
            while True:
                work, future = self._queued.popleft()
                self._begun += 1
                try:
                    self._ended.append((future, work(), None))
                except Exception as error:
                    self._ended.append((future, None, error))
        self._call_loop()

    def _call_loop(self) -> None:
        if not self._is_called:
            self._is_called = True
            with suppress(RuntimeError):  # it has been closed
                self._loop.call_soon_threadsafe(self._deliver)

    def _deliver(self) -> None:
        self._is_called = False
        while self._ended:
            future, result, error = self._ended.popleft()
            if not future.done():
                future.set_exception(error) if error else future.set_result(result)
