"""Routes for those who keep the service running."""

import asyncio

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from softsense.api.access import asker_of
from softsense.api.requests import Plain, TheService
from softsense.runtime.sensor.errors import UnavailableError

router = APIRouter(tags=["service"])


class ReloadReply(BaseModel):
    added: list[str]
    changed: list[str]
    removed: list[str]
    problems: list[str] = Field(description="Of files whose sensors were left as they were.")


@router.get("/healthz")
async def healthz() -> dict[str, str]:
    """The process is alive."""
    return {"status": "alive"}


@router.get("/readyz")
async def readyz(service: TheService, request: Request) -> dict[str, str]:
    """Every sensor is loaded, and the journal can be written."""
    if found := await service.problems():
        raise UnavailableError(" ".join(found) if asker_of(request) else "A token shows why.")
    return {"status": "ready"}


@router.post("/v1/reload")
async def reload(service: TheService, request: Request, _: Plain) -> ReloadReply:
    """Read the sensor files and token files again. Answers once the changes have taken effect."""
    problems = request.app.state.access.renew()
    done = await asyncio.shield(service.reload())
    problems += dict.fromkeys(done.problems.values())
    return ReloadReply(
        added=done.added, changed=done.changed, removed=done.removed, problems=problems
    )
