"""Routes that describe the sensors."""

from typing import Literal

from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from softsense.api.replies import QualityWord, ReasonReply, reply, word_of
from softsense.api.requests import Plain, TheSensor, TheService
from softsense.config.schema import Role
from softsense.config.times import SECOND, format_time
from softsense.estimation.contract import Form
from softsense.runtime.live import LiveSensor
from softsense.runtime.service import Service
from softsense.sensor.quality import Quality, Reason

router = APIRouter(tags=["sensors"])


class SignalReply(BaseModel):
    role: Role
    unit: str
    description: str
    lab: bool


class StatusReply(BaseModel):
    loaded: bool = Field(description="Whether it has caught up with its journal.")
    connected: bool | None = Field(description="To the plant; null if samples are pushed.")
    shadow: bool = Field(description="Whether the service writes no tag.")
    quality: QualityWord = Field(description="Bad before the first estimate.")
    reasons: list[ReasonReply]
    problems: list[ReasonReply] = Field(description="With tags, files and the journal.")
    sequence: int | None
    sample: int | None
    time: str | None


class SensorSummary(BaseModel):
    name: str
    description: str
    source: Literal["opcua", "push"]
    sample_time: float = Field(description="Seconds.")
    status: StatusReply


class SensorReply(SensorSummary):
    form: Form
    window: float = Field(description="Seconds.")
    timezone: str | None
    model_id: str
    signals: dict[str, SignalReply]


@router.get("/v1/sensors", response_model=list[SensorSummary])
async def list_sensors(service: TheService, _: Plain) -> Response:
    """Every sensor, with its status."""
    return reply([_summary(service, live) for live in service.sensors.values()])


@router.get("/v1/sensors/{name}", response_model=SensorReply)
async def get_sensor(service: TheService, live: TheSensor, _: Plain) -> Response:
    """One sensor's signals, units and status."""
    config = live.config
    signals = {
        s.name: SignalReply(role=s.role, unit=s.unit, description=s.description, lab=s.lab)
        for s in config.inputs + config.estimated
    }
    return reply(
        SensorReply(
            **dict(_summary(service, live)),
            form=config.form,
            window=config.window / SECOND,
            timezone=config.timezone.key if config.timezone else None,
            model_id=config.model_id,
            signals=signals,
        )
    )


def _summary(service: Service, live: LiveSensor) -> SensorSummary:
    config, latest = live.config, live.feed.latest
    problems = list(live.tag_problems.values())
    if service.writer.problem:
        message = f"The journal cannot be written: {service.writer.problem}."
        problems.append(Reason("store_failed", None, message))
    if config.path in service.file_problems:
        problems.append(Reason("reload_failed", None, service.file_problems[config.path]))
    link = service.link_of(live)
    problems += [Reason("certificate_expiring", None, w) for w in (link.warnings if link else ())]
    status = StatusReply(
        loaded=live.is_loaded,
        connected=link.connection.problem is None if link else None,
        shadow=service.shadow,
        quality=word_of(latest.quality if latest else Quality.BAD),
        reasons=ReasonReply.all_of(live.feed.reasons),
        problems=ReasonReply.all_of(problems),
        sequence=latest.sequence if latest else None,
        sample=latest.estimate.sample if latest else None,
        time=format_time(latest.estimate.time) if latest else None,
    )
    return SensorSummary(
        name=config.name,
        description=config.description,
        source="opcua" if config.opcua else "push",
        sample_time=config.sample_time / SECOND,
        status=status,
    )
