"""The route for a sensor's alarms, and the statistics behind them."""

from dataclasses import asdict

from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from softsense.api.replies import Number, QualityWord, ReasonReply, reply
from softsense.api.requests import Plain, TheSensor
from softsense.common.times import format_time
from softsense.sensor.health import ALARMS
from softsense.sensor.quality import quality_of

router = APIRouter(prefix="/v1/sensors/{name}", tags=["health"])


class MeasurementHealth(BaseModel):
    """Of its recent innovations, each over its standard deviation. A null limit is no alarm."""

    lab: bool
    count: int = Field(description="Readings or results that were used.")
    armed: bool = Field(description="Whether those are enough for statistical alarms.")
    mean: Number
    nis: Number = Field(description="Their mean square; 1 is as the model claims.")
    nis_limit: Number
    autocorrelation: list[float] | None = Field(description="At lags 1 to 5.")
    whiteness: Number
    whiteness_limit: Number
    cusum: float = Field(description="Below 0 if readings are lower than expected.")
    cusum_limit: Number
    set_aside: int = Field(description="By the gate.")
    last_used_at: str | None
    rmse: Number = Field(description="Of the estimate that was made without each lab result.")
    rmse_hold_last: Number = Field(description="Of holding the result before.")


class HealthReply(BaseModel):
    sensor: str
    sequence: int | None
    time: str | None
    quality: QualityWord
    alarms: list[ReasonReply]
    measurements: dict[str, MeasurementHealth]


@router.get("/health", response_model=HealthReply)
async def get_health(live: TheSensor, _: Plain) -> Response:
    """Whether the readings still agree with the model."""
    await live.until_loaded()
    sensor, latest, measurements = live.sensor, live.feed.latest, {}
    for signal, stats in zip(live.config.measurements, sensor.health(), strict=True):
        measurements[signal.name] = fields = asdict(stats)
        last = fields.pop("last_used")
        fields["last_used_at"] = None if last is None else format_time(sensor.grid.time(last))
    return reply(
        {
            "sensor": live.config.name,
            "sequence": latest and latest.sequence,
            "time": latest and format_time(latest.estimate.time),
            "quality": quality_of(live.feed.reasons).word,
            "alarms": ReasonReply.all_of(r for r in live.feed.reasons if r.code in ALARMS),
            "measurements": measurements,
        }
    )
