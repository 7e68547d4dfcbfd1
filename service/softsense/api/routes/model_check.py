"""The route for what a sensor's model can and cannot do."""

from fastapi import APIRouter, Response
from pydantic import BaseModel, ConfigDict, Field

from softsense.api.replies import reply
from softsense.api.requests import Plain, TheSensor, TheService
from softsense.config.schema import SensorConfig
from softsense.offline import check_report

router = APIRouter(prefix="/v1/sensors/{name}", tags=["sensors"])


class CheckLine(BaseModel):
    label: str
    text: str


class CheckReply(BaseModel):
    """Has every key that `softsense check --json` gives for a sensor, beside those named here."""

    model_config = ConfigDict(extra="allow")

    name: str
    states: list[str]
    stable: bool
    observable: bool
    detectable: bool
    warnings: list[str]
    conclusions: list[str] = Field(description="What it all means, in plain sentences.")
    lines: list[CheckLine] = Field(description="The rows that `softsense check` prints.")


@router.get("/check", response_model=CheckReply)
async def get_check(service: TheService, live: TheSensor, _: Plain) -> Response:
    """Whether the measurements reveal the model's states, and how quickly errors die away."""
    config = live.config
    return await service.query(lambda: _check(config))


def _check(config: SensorConfig) -> Response:
    config, diagnosis = check_report.checked(config)
    rows = (*check_report.description_of(config), *check_report.analysis_of(config, diagnosis))
    words = {
        "conclusions": list(check_report.conclusions_of(config, diagnosis)),
        "lines": [CheckLine(label=label, text=text) for label, text in rows if text],
    }
    return reply(check_report.summary_of(config, diagnosis) | words)
