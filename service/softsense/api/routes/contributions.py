"""The route for why an estimate has moved."""

import time
from copy import copy
from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from softsense.api.replies import Number, no_estimate, reply
from softsense.api.requests import ContributionsQuery, TheSensor, TheService, time_in_query
from softsense.common.errors import InputError, quoted, suggestion
from softsense.common.times import HOUR, format_time
from softsense.runtime.sensor.live import LiveSensor
from softsense.runtime.sensor.restore import Rerun
from softsense.sensor.contributions import LIMIT_SECONDS, TOO_LONG, contributions, look_back
from softsense.sensor.engine import SoftSensor
from softsense.store.version_log import last_change

router = APIRouter(prefix="/v1/sensors/{name}", tags=["history"])

_LIMIT_NUMBERS = 20_000_000  # samples times signals, of a stretch that is rerun


class ContributionsReply(BaseModel):
    signal: str
    unit: str
    start: str = Field(serialization_alias="from", description="The sample that it starts from.")
    to: str = Field(description="The latest sample.")
    value_from: Number = Field(description="As it was published.")
    value: Number
    change: Number = Field(description="The sum of `inputs`, `lab` and `other`.")
    inputs: dict[str, float]
    lab: float = Field(description="By the results that have come since, whenever they were drawn.")
    other: Number = Field(
        description="Online measurements, the model's own course, and a change of model."
    )
    model_changed: bool


@router.get("/contributions", response_model=ContributionsReply)
async def get_contributions(
    service: TheService, live: TheSensor, query: Annotated[ContributionsQuery, Query()]
) -> Response:
    """Why an estimate has moved since a time, by input and by lab correction."""
    await live.until_whole()
    then = copy(live)  # a reload may change it meanwhile
    if not then.sensor.has_samples:
        raise no_estimate(live)
    return await service.query(lambda: _explained(then, query))


def _explained(live: LiveSensor, query: ContributionsQuery) -> Response:
    config, sensor, grid = live.config, live.sensor, live.sensor.grid
    columns = {signal.name: at for at, signal in enumerate(config.estimated)}
    name = query.signal or config.estimated[config.main].name
    if name not in columns:
        raise InputError(f"signal: {quoted(name)} is not estimated. {suggestion(name, columns)}")
    latest = grid.time(sensor.latest)
    start = latest - HOUR if query.start is None else time_in_query(query.start, "from", config)
    if start >= latest + grid.step:
        raise InputError(
            f"from: is after the latest sample, {format_time(latest)}. Give an earlier time."
        )
    rows = live.journal.published.nearest(start, grid.time(sensor.settled.first), latest)
    if not len(rows.times):
        raise no_estimate(live)
    start, change = int(rows.times[0]), last_change(live.versions)
    is_same = (
        change is None or change.after is None or change.after < start or change is live.versions[0]
    )
    if grid.nearest(start) < sensor.settled.sample:
        sensor = _reaching_back(live, latest - start)
    first = min(max(sensor.grid.nearest(start), sensor.settled.sample), sensor.latest)
    published = float(rows.values[0, columns[name]])
    found = contributions(sensor, columns[name], first, published, is_same_model=is_same)
    return reply(
        ContributionsReply(
            signal=name,
            unit=config.estimated[columns[name]].unit,
            start=format_time(start),
            to=format_time(sensor.grid.time(sensor.latest)),
            value_from=found.start,
            value=found.end,
            change=found.change,
            inputs=found.inputs,
            lab=found.lab,
            other=found.other,
            model_changed=not is_same,
        )
    )


def _reaching_back(live: LiveSensor, span: int) -> SoftSensor:
    """The sensor with a longer window, from the journal."""
    config, end = live.config, time.monotonic() + LIMIT_SECONDS
    window = span + config.window + look_back(config) * config.sample_time
    if span // config.sample_time * (len(config.screened) + 2) > _LIMIT_NUMBERS:
        raise InputError(TOO_LONG)
    rerun = Rerun(replace(config, window=window), live.journal, lambda: time.monotonic() < end)
    if time.monotonic() >= end:
        raise InputError(TOO_LONG)
    return rerun.sensor
