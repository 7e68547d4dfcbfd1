"""The HTTP application."""

from fastapi import APIRouter, FastAPI

from softsense import __version__
from softsense.api import control, estimates, history, lab_results, problems, sensors
from softsense.api.guards import BodyGuard
from softsense.api.requests import TheService
from softsense.runtime.refusals import UnavailableError
from softsense.runtime.service import Service

_probes = APIRouter(tags=["service"])


@_probes.get("/healthz")
async def healthz() -> dict[str, str]:
    """The process is alive."""
    return {"status": "alive"}


@_probes.get("/readyz")
async def readyz(service: TheService) -> dict[str, str]:
    """Every sensor is loaded, and the journal can be written."""
    if found := await service.problems():
        raise UnavailableError(" ".join(found))
    return {"status": "ready"}


def create_app(service: Service) -> FastAPI:
    app = FastAPI(
        title="softsense",
        summary="Soft sensors: estimates with their uncertainty, corrected by late lab results.",
        version=__version__,
        redoc_url=None,
        responses=problems.RESPONSES,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    app.add_middleware(BodyGuard)
    problems.install(app)
    for router in (
        sensors.router,
        estimates.router,
        lab_results.router,
        history.router,
        control.router,
        _probes,
    ):
        app.include_router(router)
    return app
