"""The route for past estimates."""

from copy import copy
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel

from softsense.api.replies import Column, Number, QualityWord, columns_of, csv_reply, reply
from softsense.api.requests import HistoryQuery, TheSensor, TheService, span_of
from softsense.common.errors import InputError
from softsense.common.times import format_times
from softsense.runtime.sensor.live import LiveSensor
from softsense.sensor.quality import Quality
from softsense.sensor.screening import Screen
from softsense.sensor.views import revised_history
from softsense.tables.writing import estimates_header, estimates_rows, number_rows

router = APIRouter(prefix="/v1/sensors/{name}", tags=["history"])


class HistoryReply(BaseModel):
    time: list[str]
    for_time: list[str]
    quality: list[QualityWord]
    signals: dict[str, Column]
    readings: dict[str, list[Number]] | None = None


@router.get("/history", response_model=HistoryReply, responses={200: {"content": {"text/csv": {}}}})
async def get_history(
    service: TheService, live: TheSensor, query: Annotated[HistoryQuery, Query()]
) -> Response:
    """Past estimates: as they went out, with today's lab results, or given all that is known."""
    await (live.until_loaded() if query.view == "published" else live.until_whole())
    then = copy(live)  # a reload may change it meanwhile
    return await service.query(lambda: _history(then, query))


def _history(live: LiveSensor, query: HistoryQuery) -> Response:
    config, (start, end) = live.config, _range(live, query)
    read = [signal.name for signal in config.screened] if query.readings else []
    if query.view == "published":
        found = live.journal.published.thinned(start, end, query.max_points)
        rows, for_times = found.rows, found.for_times
        readings = Screen(config).with_calculated(found.readings)
    elif query.readings:
        raise InputError("readings: come with view=published. Ask for that.")
    else:
        rows = revised_history(
            live.sensor, start, end, query.max_points, smoothed=query.view == "smoothed"
        )
        for_times = rows.times
    times = format_times(rows.times)
    words = [grade.word for grade in Quality]
    quality = [words[code] for code in rows.quality.tolist()]
    if query.format == "csv":
        if read:
            quality = [f"{a},{b}" for a, b in zip(quality, number_rows(readings), strict=True)]
        header = estimates_header([signal.name for signal in config.estimated], read)
        text = header + estimates_rows(times, rows.values, rows.stds, quality)
        return csv_reply(text, f"{config.name}-{query.view}")
    columns = {"time": times, "for_time": format_times(for_times), "quality": quality}
    more = {"readings": {name: readings[:, at].tolist() for at, name in enumerate(read)}}
    signals = {"signals": columns_of(config, rows.values, rows.stds)}
    return reply(columns | signals | (more if query.readings else {}))


def _range(live: LiveSensor, query: HistoryQuery) -> tuple[int, int]:
    start, end = span_of(query, live.config)
    sensor = live.sensor
    latest = sensor.grid.time(sensor.latest) if sensor.has_samples else 0
    end = latest if end is None else end
    return min(end, latest) - live.config.window + 1 if start is None else start, end
