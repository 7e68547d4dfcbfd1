"""What every request must meet before a route looks at it."""

from fastapi import HTTPException, Request
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from softsense.api.problems import problem

LIMIT_BODY_MB = 32
_TOO_LARGE = f"The body is over the limit of {LIMIT_BODY_MB} MB. Send it in several requests."


class BodyGuard:
    """Refuses a body that is too large or is not declared as JSON, without reading it all."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] not in ("POST", "PUT"):
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        if int(headers.get("content-length", 0)) > LIMIT_BODY_MB << 20:
            return await problem(413, _TOO_LARGE)(scope, receive, send)
        if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            refusal = problem(415, "Send JSON, with the header Content-Type: application/json.")
            return await refusal(scope, receive, send)
        size = 0

        async def receive_within_limit() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > LIMIT_BODY_MB << 20:
                raise HTTPException(413, _TOO_LARGE)
            return message

        return await self._app(scope, receive_within_limit, send)


def client_of(request: Request) -> str:
    """Who made a change, as far as an open service can tell."""
    return request.client.host if request.client else "unknown"
