"""The limits that every request must keep to, so that no client can wear the service down."""

import asyncio
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from fastapi import HTTPException, Request
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from softsense.api.problems import problem
from softsense.runtime.sensor.errors import UnavailableError

LIMIT_BODY_MB, LIMIT_LAB_BODY_MB = 32, 1
LIMIT_WAITING = 1000  # clients
PATIENCE_SECONDS = 30  # for a request's head; and for each piece of its body
_LIMIT_ALL_BODIES = 128 << 20
_BODILESS = ("/v1/reload", "/health/reset")

T = TypeVar("T")


class BodyGuard:
    """Refuses a body that is too large, too slow or not declared as JSON, as soon as that shows."""

    def __init__(self, app: ASGIApp) -> None:
        self._app, self._held = app, 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_body = scope["type"] == "http" and scope["method"] in ("POST", "PUT")
        if not has_body or scope["path"].endswith(_BODILESS):
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        limit = LIMIT_LAB_BODY_MB if "/lab-results" in scope["path"] else LIMIT_BODY_MB
        too_large = f"The body is over the limit of {limit} MB. Send it in several requests."
        if int(headers.get("content-length", 0)) > limit << 20:
            return await problem(413, too_large)(scope, receive, send)
        if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            refusal = problem(415, "Send JSON, with the header Content-Type: application/json.")
            return await refusal(scope, receive, send)
        size, is_whole = 0, False

        async def receive_within_limits() -> Message:
            nonlocal size, is_whole
            try:
                async with asyncio.timeout(None if is_whole else PATIENCE_SECONDS):
                    message = await receive()
            except TimeoutError:
                raise HTTPException(408, "The body stopped coming. Send it again.") from None
            is_whole = not message.get("more_body")
            size += len(message.get("body", b""))
            self._held += len(message.get("body", b""))
            if size > limit << 20:
                raise HTTPException(413, too_large)
            if self._held > _LIMIT_ALL_BODIES and size > LIMIT_LAB_BODY_MB << 20:
                raise HTTPException(503, "Too many large requests are under way. Try again.")
            return message

        try:
            return await self._app(scope, receive_within_limits, send)
        finally:
            self._held -= size


class WaitingRoom:
    """Counts the clients that wait for news, and lets go of one that has hung up."""

    def __init__(self) -> None:
        self._count = 0

    @contextmanager
    def place(self) -> Iterator[None]:
        if self._count >= LIMIT_WAITING:
            raise UnavailableError(
                f"{LIMIT_WAITING:,} clients are waiting already. Try again, or ask with no wait."
            )
        self._count += 1
        try:
            yield
        finally:
            self._count -= 1

    async def wait(self, request: Request, news: Awaitable[T]) -> T | None:
        tasks = asyncio.ensure_future(news), asyncio.ensure_future(hang_up(request.receive))
        try:
            with self.place():
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            return tasks[0].result() if tasks[0].done() else None
        finally:
            for task in tasks:
                task.cancel()


async def hang_up(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
