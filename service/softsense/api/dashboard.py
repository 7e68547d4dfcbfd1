"""The pages for people: the dashboard and the API's viewer. Neither loads from elsewhere."""

import mimetypes
from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from softsense.api.access import asker_of
from softsense.api.replies import reply
from softsense.api.routes.truth import Truth, truth_router
from softsense.common.times import format_time
from softsense.runtime.sensor.clock import now

_STATIC = Path(__file__).with_name("static")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
    ),
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "SAMEORIGIN",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",  # or an upgrade could leave a browser with modules of two versions
}

router = APIRouter(include_in_schema=False)


def install(app: FastAPI, truth: Truth | None) -> None:
    """Call it after adding other middleware, so that their refusals get the headers too."""
    # Windows takes these from its registry, where they may be text/plain, which browsers refuse.
    mimetypes.add_type("text/javascript", ".js")
    mimetypes.add_type("text/css", ".css")
    app.state.has_truth = truth is not None
    app.include_router(router)
    if truth is not None:
        app.include_router(truth_router(truth))
    app.mount("/static/swagger", StaticFiles(directory=str(files("fastapi_offline") / "static")))
    app.mount("/static", StaticFiles(directory=_STATIC))
    app.add_middleware(_BrowserHeaders)


@router.api_route("/", methods=["GET", "HEAD"])
async def dashboard_page() -> Response:
    return FileResponse(_STATIC / "index.html")


@router.api_route("/docs", methods=["GET", "HEAD"])
async def docs_page() -> Response:
    return FileResponse(_STATIC / "docs.html")


@router.get("/dashboard/viewer")
async def get_viewer(request: Request) -> Response:
    """What a page may do, so that it offers nothing that would be refused."""
    is_guarded = request.app.state.access.tokens is not None
    return reply(
        {
            "name": asker_of(request) if is_guarded else None,
            "writes": not is_guarded or request.scope["writes"],
            "has_truth": request.app.state.has_truth,
            "time": format_time(now()),
        }
    )


class _BrowserHeaders:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        await self._app(scope, receive, send_with_headers)
