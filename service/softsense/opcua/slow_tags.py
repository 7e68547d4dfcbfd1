"""Reading many tags in one request, so that a slow or dead one holds up no other.

A gateway answers only when each device has, or has timed out. So when a read is late, and the
server itself is not, parts of it are read side by side until the tags at fault are found. Those
then have a request of their own, for which nobody waits.
"""

import asyncio
import math
import time
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from softsense.common.times import SECOND
from softsense.config.tags import Tag
from softsense.opcua.connection import Connection, LateError, UnreachableError, abandon
from softsense.opcua.values import Reading, Readings

LEAST_PATIENCE_SECONDS = 0.5
_PARTS, _AT_ONCE = 16, 64
_SEARCH_AGAIN_SECONDS = 10  # among the slow ones, or after a search that found none
_SILENT = Reading(math.nan, "it answers too slowly, so its device may be down")


def patience_for(connection: Connection, step: int) -> float:
    """The seconds after which a request is late, for sensors with this sample time."""
    usual = max(step / SECOND, LEAST_PATIENCE_SECONDS, 3 * connection.round_trip)
    return min(usual, connection.config.request_timeout / SECOND)


class TagReader:
    """For one loop that polls."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._step = connection, SECOND
        self._slow, self._in_question = set[Tag](), set[Tag]()
        self._answers: dict[Tag, tuple[float, Reading]] = {}  # of slow tags, and when asked
        self._split: tuple[object, tuple[tuple[Tag, ...], tuple[Tag, ...]]] | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._searched_at = dict.fromkeys(("shared", "slow"), -math.inf)
        self._narrowed, self._turns = asyncio.Event(), asyncio.Semaphore(_AT_ONCE)

    def close(self) -> None:
        for task in self._tasks.values():
            abandon(task)

    async def read(self, tags: Sequence[Tag], step: int, fresh_for: int) -> Readings:
        """Tags that are still in question are left out.

        A slow tag's answer is given once, with a later read, unless it is older than `fresh_for`.
        """
        self._step, shared, found = step, tags, dict[Tag, Reading]()
        if self._slow or self._in_question:
            self._slow.intersection_update(tags)
            shared, every = self._apart(tags)
            self._start("lane", self._read_slow())
            oldest, answers, self._answers = (
                time.monotonic() - fresh_for / SECOND,
                self._answers,
                {},
            )
            for tag in self._slow:
                asked_at, reading = answers.get(tag, (-math.inf, _SILENT))
                found[tag] = reading if asked_at > oldest else _SILENT
        self._narrowed.clear()
        request = asyncio.create_task(self._connection.read(shared))
        try:
            if not await self._is_prompt(request):
                self._start_search("shared", shared)
                narrowed = asyncio.create_task(self._narrowed.wait())
                try:
                    await asyncio.wait([request, narrowed], return_when=asyncio.FIRST_COMPLETED)
                finally:
                    narrowed.cancel()
            if not request.done():
                raise LateError
            prompt = request.result()
            if shared is tags:
                return prompt
            return Readings(
                every, np.append(prompt.numbers, [math.nan] * len(found)), prompt.unusual | found
            )
        finally:
            abandon(request)

    def _apart(self, tags: Sequence[Tag]) -> tuple[tuple[Tag, ...], tuple[Tag, ...]]:
        """The prompt tags; and those with the slow ones. The same tuples while nothing changes."""
        if self._split is None or self._split[0] != (tags, self._slow, self._in_question):
            aside = self._slow | self._in_question
            shared = tuple(tag for tag in tags if tag not in aside)
            key = tags, {*self._slow}, {*self._in_question}
            self._split = key, (shared, (*shared, *self._slow))
        return self._split[1]

    async def _is_prompt(self, request: "asyncio.Task[Any]") -> bool:
        await asyncio.wait([request], timeout=patience_for(self._connection, self._step))
        return request.done() and not isinstance(request.exception(), LateError)

    def _start(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        if name in self._tasks and not self._tasks[name].done():
            return work.close()
        self._tasks[name] = asyncio.create_task(work)
        return None

    def _start_search(self, name: str, tags: Sequence[Tag]) -> None:
        async def search() -> None:
            before = len(self._slow)
            try:
                await self._search(sorted(tags, key=str))  # a device's tags are spelt alike
            except* UnreachableError:
                before = -1
            finally:
                self._in_question.difference_update(tags)
            if name == "slow" or len(self._slow) == before:
                self._searched_at[name] = time.monotonic()

        if tags and time.monotonic() - self._searched_at[name] > _SEARCH_AGAIN_SECONDS:
            self._start(name, search())

    async def _search(self, tags: list[Tag]) -> None:
        async def try_part(part: list[Tag]) -> None:
            async with self._turns:
                is_prompt = await self._probe(part)
            if is_prompt:
                self._slow.difference_update(part)
                return self._in_question.difference_update(part)
            if {*part} - self._slow - self._in_question:
                self._in_question.update({*part} - self._slow)
                self._narrowed.set()
            if len(part) > 1:
                return await self._search(part)
            self._slow.update(part)
            return self._in_question.difference_update(part)

        size = -(-len(tags) // _PARTS)
        async with asyncio.TaskGroup() as tasks:
            for start in range(0, len(tags), size):
                tasks.create_task(try_part(tags[start : start + size]))

    async def _probe(self, tags: list[Tag]) -> bool:
        """Whether they answer in time. It raises if the server is slow with no tag at all."""
        request = asyncio.create_task(self._connection.read(tags))
        try:
            if not await self._is_prompt(request):
                began = time.monotonic()
                await self._connection.read([])
                if time.monotonic() - began > patience_for(self._connection, self._step) / 2:
                    raise UnreachableError
            return (
                request.done()
                and not isinstance(request.exception(), LateError)
                and bool(request.result())
            )
        finally:
            abandon(request)

    async def _read_slow(self) -> None:
        if not (tags := list(self._slow)):
            return
        asked_at, request = time.monotonic(), asyncio.create_task(self._connection.read(tags))
        try:
            is_prompt = await self._is_prompt(request)
            if not is_prompt and len(tags) > 1:
                self._start_search("slow", tags)
            with suppress(UnreachableError):
                readings = (await request).items()
                self._answers = {tag: (asked_at, reading) for tag, reading in readings}
                self._slow.difference_update(tags if is_prompt else ())
        finally:
            abandon(request)
