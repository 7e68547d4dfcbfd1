"""The route that says what a lab result should be, before it is entered."""

import math
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from softsense.api.replies import Number, reply
from softsense.api.requests import ExpectationQuery, TheSensor, TheService, time_in_query
from softsense.common.times import format_time
from softsense.offline.scores import Z_95
from softsense.runtime.lab.results import find_result
from softsense.runtime.sensor.clock import refuse_future
from softsense.sensor.lab import LabResult, Status, check_measurement
from softsense.sensor.views import expect

router = APIRouter(prefix="/v1/sensors/{name}", tags=["lab results"])
_USUAL_GATE = 4


class ExpectationReply(BaseModel):
    """The numbers are null where nothing can be expected."""

    measurement: str
    sampled_at: str
    status: Status = Field(description="That a result within the gate would get.")
    value: Number
    std: Number = Field(description="With the lab's own noise.")
    low: Number = Field(description="With `high`, the 95 % range.")
    high: Number
    outlier_low: Number = Field(description="With `outlier_high`, the gate; or else 4 std.")
    outlier_high: Number
    wraps_at: float | None = Field(description="A result is then known only modulo this.")


@router.get("/lab-expectation", response_model=ExpectationReply)
async def get_lab_expectation(
    service: TheService, live: TheSensor, query: Annotated[ExpectationQuery, Query()]
) -> Response:
    """The range in which a result that was drawn at this time is expected."""
    await live.until_whole()
    sensor, config, name = live.sensor, live.config, query.measurement
    check_measurement(config, name)
    time = time_in_query(query.sampled_at, "sampled_at", config)
    refuse_future(time, "sampled_at")

    def work() -> Response:
        without = None if query.id is None else find_result(live, query.id).result
        status, value, std = expect(sensor, LabResult("", name, math.nan, time), without)
        signal = config.measurements[config.labs[name]]
        gate = signal.gate
        near, far = Z_95 * std, (gate if gate < math.inf else _USUAL_GATE) * std
        ranges = {"low": -near, "high": near, "outlier_low": -far, "outlier_high": far}
        heading = {"measurement": name, "sampled_at": format_time(time), "status": status}
        numbers = {"value": value, "std": std} | {key: value + off for key, off in ranges.items()}
        return reply(heading | numbers | {"wraps_at": signal.wraps_at or None})

    return await service.query(work)
