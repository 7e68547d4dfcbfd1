"""The route for past estimates."""

import re
from copy import copy
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel

from softsense.api.replies import Column, QualityWord, columns_of, reply
from softsense.api.requests import HistoryQuery, TheSensor, TheService, time_of
from softsense.config.errors import InputError
from softsense.config.times import format_times
from softsense.runtime.live import LiveSensor
from softsense.sensor.quality import Quality
from softsense.sensor.views import look_back
from softsense.tables.writing import estimates_header, estimates_rows

router = APIRouter(prefix="/v1/sensors/{name}", tags=["history"])
_LOST_PLUS = re.compile(r"(?<=T)([\d:.]+) (\d\d:?\d\d)$")  # a + in a query is read as a space


class HistoryReply(BaseModel):
    time: list[str]
    for_time: list[str]
    quality: list[QualityWord]
    signals: dict[str, Column]


@router.get("/history", response_model=HistoryReply, responses={200: {"content": {"text/csv": {}}}})
async def get_history(
    service: TheService, live: TheSensor, query: Annotated[HistoryQuery, Query()]
) -> Response:
    """Past estimates: as they went out, with today's lab results, or given all that is known."""
    await live.until_loaded()
    then = copy(live)  # a reload may change it meanwhile
    return await service.query(lambda: _history(then, query))


def _history(live: LiveSensor, query: HistoryQuery) -> Response:
    start, end = _range(live, query)
    if query.view == "published":
        rows, for_times = live.journal.samples.published(start, end, query.max_points)
    else:
        rows = look_back(
            live.sensor, start, end, query.max_points, smoothed=query.view == "smoothed"
        )
        for_times = rows.times
    names = [signal.name for signal in live.config.estimated]
    times = format_times(rows.times)
    quality = [Quality(code).word for code in rows.quality.tolist()]
    if query.format == "csv":
        text = estimates_header(names) + estimates_rows(times, rows.values, rows.stds, quality)
        return Response(text, media_type="text/csv")
    return reply(
        {
            "time": times,
            "for_time": format_times(for_times),
            "quality": quality,
            "signals": columns_of(live.config, rows.values, rows.stds),
        }
    )


def _range(live: LiveSensor, query: HistoryQuery) -> tuple[int, int]:
    start, end = (
        None if text is None else time_of(_LOST_PLUS.sub(r"\1+\2", text), key, live.config)
        for key, text in (("from", query.start), ("to", query.to))
    )
    if start is not None and end is not None and start > end:
        raise InputError("from: is after to. Swap them.")
    sensor = live.sensor
    latest = sensor.grid.time(sensor.latest) if sensor.has_samples else 0
    end = latest if end is None else end
    return min(end, latest) - live.config.window + 1 if start is None else start, end
