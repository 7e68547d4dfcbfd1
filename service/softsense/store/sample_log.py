"""One sensor's samples in the journal, each with the estimate that went out for it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import (
    BigInteger,
    Column,
    LargeBinary,
    Subquery,
    Text,
    case,
    cast,
    func,
    select,
    true,
)

from softsense.estimation.core.arrays import Integers, Matrix
from softsense.sensor.estimate import Rows
from softsense.store.database import Database
from softsense.store.packing import Layout, pack_rows, unpack_rows
from softsense.store.schema import samples
from softsense.store.writer import Write

_PAGE, _PAGE_NUMBERS = 10_000, 2_000_000  # rows; and numbers, for a large sensor
_NO_TIMES = np.empty(0, np.int64)
_Run = tuple[Layout, Integers, list[list[str]]]
_INSERT = samples.insert()  # one object, so that the writer joins all sensors' rows


@dataclass(frozen=True, slots=True)
class StoredSamples:
    """Samples that were taken with one sample time. Columns are the sensor's present signals."""

    sample_time: int
    times: Integers
    readings: Matrix


@dataclass(frozen=True, slots=True)
class Published:
    rows: Rows
    for_times: Integers  # that each describes
    readings: Matrix


@dataclass(frozen=True, slots=True)
class Extent:
    first: int
    last: int
    last_arrived_at: int
    first_sample_time: int


class SampleLog:
    def __init__(
        self, database: Database, sensor: int, layouts: dict[int, Layout], layout: int
    ) -> None:
        self._database = database
        self._sensor = sensor
        self._mine = samples.c.sensor == sensor
        self._layouts = layouts
        self._layout = layout
        self._present = layouts[layout]
        widest = max(len(each.sampled) + 2 * len(each.estimated) for each in layouts.values())
        self._page = min(_PAGE, _PAGE_NUMBERS // max(widest, 1))

    def write(self, readings: Matrix, rows: Rows, arrived_at: int) -> Write:
        shared = {"sensor": self._sensor, "layout": self._layout, "arrived_at": arrived_at}
        published = pack_rows(np.hstack([rows.values, rows.stds]))
        columns = rows.times.tolist(), pack_rows(readings), published, rows.quality.tolist()
        names = "time", "readings", "published", "quality"
        return Write(
            _INSERT,
            [dict(zip(names, row, strict=True), **shared) for row in zip(*columns, strict=True)],
        )

    def extent(self) -> Extent | None:
        query = (
            select(samples.c.time, samples.c.arrived_at, samples.c.layout)
            .where(self._mine)
            .limit(1)
        )
        with self._database.read() as connection:
            first = connection.execute(query.order_by(samples.c.time)).first()
            last = connection.execute(query.order_by(samples.c.time.desc())).first()
        if not (first and last):
            return None
        step = self._layouts[first.layout].sample_time
        return Extent(first.time, last.time, last.arrived_at, step)

    def last_without(self, names: Sequence[str], since: int) -> int | None:
        """The time of the last sample that was taken when one of these signals did not exist."""
        lacking = [id for id, layout in self._layouts.items() if not {*names} <= {*layout.sampled}]
        query = select(samples.c.time).where(
            self._mine, samples.c.layout.in_(lacking), samples.c.time >= since
        )
        with self._database.read() as connection:
            return (
                connection.scalar(query.order_by(samples.c.time.desc()).limit(1))
                if lacking
                else None
            )

    def since(self, time: int) -> Iterator[StoredSamples]:
        """All samples from `time` on, a page at a time."""
        return self._readings(self._pages(time, true(), samples.c.readings))

    def at(self, times: Integers) -> Matrix:
        """The readings at up to 10,000 distinct, rising times; NaN where there is no sample."""
        readings = np.full((len(times), len(self._present.sampled)), np.nan)
        for stored in self._readings(self._at(times, samples.c.readings)):
            readings[np.searchsorted(times, stored.times)] = stored.readings
        return readings

    def published(self, start: int, end: int, max_points: int) -> Published:
        """Past `max_points` they are thinned, evenly in time, and the first and the last stay."""
        time = samples.c.time
        inside = select(time).where(self._mine, time.between(start, end))
        columns = samples.c.readings, samples.c.published, samples.c.quality
        runs = self._pages(start, time <= end, *columns)
        with self._database.read() as connection:
            if connection.scalar(inside.order_by(time).offset(max_points).limit(1)) is not None:
                first, last = (
                    connection.execute(inside.order_by(order).limit(1)).scalar_one()
                    for order in (time, time.desc())
                )
                joined = func.aggregate_strings(
                    cast(self._thinned(first, last, max_points).c.time, Text), ","
                )
                times = np.fromstring(connection.scalar(select(joined)) or "", np.int64, sep=",")
                runs = self._at(np.unique(times), *columns)
        estimated, sampled = self._present.estimated, self._present.sampled
        none = np.empty((0, len(estimated))), np.empty((0, len(sampled)))
        parts = [
            Published(Rows(_NO_TIMES, none[0], none[0], np.empty(0, np.int8)), _NO_TIMES, none[1])
        ]
        for layout, times, (readings, numbers, quality) in runs:
            values, stds = unpack_rows(numbers, layout.estimated, estimated, parts=2).swapaxes(0, 1)
            rows = Rows(times, values, stds, np.array(quality, np.int8))
            parts.append(
                Published(
                    rows, times + layout.lead, unpack_rows(readings, layout.sampled, sampled)[:, 0]
                )
            )
        return Published(
            Rows.joined([part.rows for part in parts]),
            np.concatenate([part.for_times for part in parts]),
            np.concatenate([part.readings for part in parts]),
        )

    def _thinned(self, first: int, last: int, points: int) -> Subquery:
        """The last time of each stretch: a seek for each, however many samples lie between."""
        width = -((first - last) // max(points - 1, 1))
        ends = select(cast(first if points > 1 else last, BigInteger).label("at")).cte(
            recursive=True
        )
        ends = ends.union_all(select(ends.c.at + cast(width, BigInteger)).where(ends.c.at < last))
        other = samples.alias()
        end = case((ends.c.at < last, ends.c.at), else_=cast(last, BigInteger))
        newest = select(other.c.time).where(other.c.sensor == self._sensor, other.c.time <= end)
        time = newest.order_by(other.c.time.desc()).limit(1).scalar_subquery()
        return select(time.label("time")).select_from(ends).subquery()

    def _readings(self, runs: Iterator[_Run]) -> Iterator[StoredSamples]:
        for layout, times, (packed,) in runs:
            readings = unpack_rows(packed, layout.sampled, self._present.sampled)
            yield StoredSamples(layout.sample_time, times, readings[:, 0])

    def _at(self, times: Integers, *columns: Column[Any]) -> Iterator[_Run]:
        for first in range(0, len(times), self._page):
            chosen = samples.c.time.in_(times[first : first + self._page].tolist())
            yield from self._runs(chosen, *columns)

    def _pages(self, start: int, chosen: Any, *columns: Column[Any]) -> Iterator[_Run]:
        count = self._page
        while count == self._page:
            count = 0
            for run in self._runs(chosen & (samples.c.time >= start), *columns):
                count, start = count + len(run[1]), int(run[1][-1]) + 1
                yield run

    def _runs(self, chosen: Any, *columns: Column[Any]) -> Iterator[_Run]:
        """Stretches of one layout, with each of `columns` as text, and bytes in hexadecimal.

        The database joins the rows into one, since a driver lets go of the GIL for each row, and
        would then wait for it behind every busy thread.
        """
        query = select(samples.c.time, samples.c.layout, *columns).where(self._mine, chosen)
        page = query.order_by(samples.c.time).limit(self._page).subquery()
        with self._database.read() as connection:
            texts = [_as_text(column, connection.dialect.name) for column in page.c]
            joined = connection.execute(
                select(*(func.aggregate_strings(t, ",") for t in texts))
            ).one()
        if joined[0] is None:
            return
        times, layouts = (np.fromstring(text, np.int64, sep=",") for text in joined[:2])
        order, cells = np.argsort(times), [text.split(",") for text in joined[2:]]
        for run in np.split(order, np.flatnonzero(np.diff(layouts[order])) + 1):
            rows = run.tolist()
            yield (
                self._layouts[layouts[run[0]]],
                times[run],
                [[*map(c.__getitem__, rows)] for c in cells],
            )


def _as_text(column: Any, dialect: str) -> Any:
    if not isinstance(column.type, LargeBinary):
        return column if dialect == "sqlite" else cast(column, Text)
    return func.hex(column) if dialect == "sqlite" else func.encode(column, "hex")
