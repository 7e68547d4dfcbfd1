"""The route that sends estimates as they are published."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from softsense.api.replies import estimate_json
from softsense.api.requests import Plain, TheSensor
from softsense.config.schema import SensorConfig
from softsense.runtime.sensor.feed import Publication
from softsense.runtime.sensor.live import LiveSensor

router = APIRouter(prefix="/v1/sensors/{name}", tags=["estimates"])

_ALIVE_SECONDS = 2
_LIMIT_BEHIND = 100  # estimates; a client that is slower loses the oldest


class _Stream(StreamingResponse):
    media_type = "text/event-stream"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with scope["app"].state.waiting.place():
            await super().__call__(scope, receive, send)


@router.get("/stream", response_class=_Stream, status_code=200)
async def get_stream(live: TheSensor, request: Request, _: Plain) -> Response:
    """Server-sent events: the latest estimate, and then each new one, with `sequence` as its id."""
    await live.until_loaded()
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return _Stream(_events(live, request), headers=headers)


async def _events(live: LiveSensor, request: Request) -> AsyncIterator[bytes]:
    waiting: deque[tuple[SensorConfig, Publication]] = deque(maxlen=_LIMIT_BEHIND)
    news = asyncio.Event()

    def note() -> None:
        if live.feed.latest is not None:
            waiting.append((live.config, live.feed.latest))
        news.set()

    if not live.feed.latest or request.headers.get("last-event-id") != str(live.feed.sequence):
        note()
    live.feed.listeners.append(note)
    try:
        while request.app.state.access.refusal(request.scope) is None:  # it may be revoked
            events = [
                b"id: %d\ndata: %b\n\n" % (p.sequence, estimate_json(c, p)) for c, p in waiting
            ]
            waiting.clear()
            news.clear()
            yield b"".join(events) or b": alive\n\n"
            if live.is_closing and not waiting:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(news.wait(), _ALIVE_SECONDS)
    finally:
        live.feed.listeners.remove(note)
