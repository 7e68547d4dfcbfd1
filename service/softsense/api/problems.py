"""Every refusal as RFC 9457 problem details."""

import json
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from softsense.common.errors import InputError, quoted
from softsense.runtime.sensor.errors import ConflictError, NotFoundError, UnavailableError
from softsense.store.database import StoreError, UnconfirmedError

_MEDIA_TYPE = "application/problem+json"
_STATUSES = {NotFoundError: 404, ConflictError: 409, InputError: 422, UnavailableError: 503}
_MOST_ERRORS = 5


class Problem(BaseModel):
    """Why a request was refused. It changed nothing."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str


RESPONSES: dict[int | str, dict[str, Any]] = {
    status: {
        "description": meaning,
        "content": {_MEDIA_TYPE: {"schema": Problem.model_json_schema()}},
    }
    for status, meaning in (("4XX", "Refused"), ("5XX", "Not available now"))
}


def problem(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    title = HTTPStatus(status).phrase
    body = {"type": "about:blank", "title": title, "status": status, "detail": detail}
    headers = {"Retry-After": "1"} if status == 503 else headers
    return Response(json.dumps(body), status, headers, _MEDIA_TYPE)


def install(app: FastAPI) -> None:
    for kind in (*_STATUSES, StoreError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, _explain)


async def _explain(request: Request, error: Exception) -> Response:
    if type(error) in _STATUSES:
        return problem(_STATUSES[type(error)], str(error))
    if isinstance(error, UnconfirmedError):
        return problem(503, f"The journal did not confirm: {error}. Try again; it counts once.")
    if isinstance(error, StoreError):
        return problem(503, f"The journal failed: {error}. Nothing was changed; try again.")
    if isinstance(error, RequestValidationError):
        return problem(422, " ".join(map(_describe, error.errors()[:_MOST_ERRORS])))
    if isinstance(error, HTTPException):
        detail = error.detail
        if error.status_code in (404, 405):
            detail = f"There is no route {request.method} {quoted(request.url.path)}. See /docs."
        return problem(error.status_code, detail, dict(error.headers or {}))
    return problem(500, "The service failed on this request. Its log has the details.")


def _describe(error: Any) -> str:
    if error["type"] == "json_invalid":
        return (
            f"The body is not valid JSON: {error['ctx']['error']} at character {error['loc'][-1]}."
        )
    steps = [
        step for step in error["loc"][1:] if step not in ("<one>", "<many>", "<number>", "<text>")
    ]
    place = "".join(f"[{s}]" if isinstance(s, int) else f".{s[:80]}" for s in steps).lstrip(".")
    message = error["msg"]
    if error["type"] == "extra_forbidden":
        message = "is not a known key; /docs lists those that are"
    return f"{place or error['loc'][0]}: {message}."
