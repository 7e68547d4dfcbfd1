"""What the service answers. A number that is missing is null."""

from collections.abc import Iterable
from typing import Any, Literal, Self, cast
from urllib.parse import quote

from fastapi import Response
from pydantic import BaseModel, Field
from pydantic_core import to_json

from softsense.common.times import format_time
from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Matrix
from softsense.runtime.sensor.errors import UnavailableError
from softsense.runtime.sensor.feed import Cause, Publication
from softsense.runtime.sensor.live import LiveSensor
from softsense.sensor.quality import Quality, Reason

Number = float | None
QualityWord = Literal["good", "uncertain", "bad"]


def reply(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(to_json(content, inf_nan_mode="null"), status, headers, "application/json")


def csv_reply(text: str, name: str) -> Response:
    """`name` is the file's, without its ending."""
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}.csv"}
    return Response(text, 200, headers, "text/csv")


def word_of(quality: Quality) -> QualityWord:
    return cast(QualityWord, quality.word)


def no_estimate(live: LiveSensor) -> UnavailableError:
    why = " ".join(reason.message for reason in live.feed.reasons)
    return UnavailableError(f"{live.config.name} has no estimate. {why}")


class Column(BaseModel):
    value: list[Number]
    std: list[Number]


def columns_of(config: SensorConfig, values: Matrix, stds: Matrix) -> dict[str, Any]:
    """A `Column` for each signal."""
    return {
        signal.name: {"value": values[:, at].tolist(), "std": stds[:, at].tolist()}
        for at, signal in enumerate(config.estimated)
    }


class ReasonReply(BaseModel):
    code: str
    signal: str | None
    message: str

    @classmethod
    def all_of(cls, reasons: Iterable[Reason]) -> list[Self]:
        return [cls(code=r.code, signal=r.signal, message=r.message) for r in reasons]


class PublicationReply(BaseModel):
    sensor: str
    sequence: int = Field(description="Grows with each publication; may skip, never repeats.")
    sample: int = Field(description="Grid points since the first sample, which is 0.")
    cause: Cause
    quality: QualityWord
    reasons: list[ReasonReply]


def heading_of(config: SensorConfig, publication: Publication) -> dict[str, Any]:
    return {
        "sensor": config.name,
        "sequence": publication.sequence,
        "sample": publication.estimate.sample,
        "cause": publication.cause,
        "quality": publication.quality.word,
        "reasons": ReasonReply.all_of(publication.reasons),
        "time": format_time(publication.estimate.time),
    }


class SignalEstimate(BaseModel):
    value: Number
    std: Number
    unit: str


class MeasurementEstimate(SignalEstimate):
    measured: Number = Field(description="The reading or lab result that this sample used.")


class EstimateReply(PublicationReply):
    time: str = Field(description="Of the latest sample.")
    for_time: str = Field(description="The instant described: a sample later in predictive form.")
    signals: dict[str, MeasurementEstimate | SignalEstimate]


def estimate_of(config: SensorConfig, publication: Publication) -> dict[str, Any]:
    """An `EstimateReply`, without the cost of a model for each signal."""
    estimate = publication.estimate
    numbers = zip(config.estimated, estimate.values.tolist(), estimate.stds.tolist(), strict=True)
    signals = {s.name: {"value": value, "std": std, "unit": s.unit} for s, value, std in numbers}
    for signal, measured in zip(config.measurements, estimate.measured.tolist(), strict=True):
        signals[signal.name]["measured"] = measured
    for_time = format_time(estimate.time + config.lead)
    return heading_of(config, publication) | {"for_time": for_time, "signals": signals}


def estimate_json(config: SensorConfig, publication: Publication) -> bytes:
    """Made once, for all who ask."""
    if publication.json is None:
        publication.json = to_json(estimate_of(config, publication), inf_nan_mode="null")
    return publication.json


class StateReply(PublicationReply):
    time: str = Field(description="Of the latest sample.")
    model_id: str
    names: list[str] = Field(description="Of the states.")
    x: list[Number] = Field(description="At (k|k), like P and w.")
    P: list[list[Number]]
    w: list[Number]
    x_next: list[Number] = Field(description="At (k+1|k), like P_next.")
    P_next: list[list[Number]]
    u: list[float] = Field(description="The inputs that were used, held ones included.")

    @classmethod
    def of(cls, config: SensorConfig, publication: Publication) -> Self:
        estimate = publication.estimate
        return cls(
            **heading_of(config, publication),
            model_id=config.model_id,
            names=[signal.name for signal in config.states],
            x=estimate.filtered.x.tolist(),
            P=estimate.filtered.P.tolist(),
            w=estimate.w.tolist(),
            x_next=estimate.predicted.x.tolist(),
            P_next=estimate.predicted.P.tolist(),
            u=estimate.u.tolist(),
        )
