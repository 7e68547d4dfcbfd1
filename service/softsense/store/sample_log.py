"""One sensor's samples in the journal, each with the estimate that went out for it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from sqlalchemy import BigInteger, Select, case, cast, select

from softsense.estimation.arrays import Integers, Matrix
from softsense.sensor.estimate import Rows
from softsense.store.database import Database
from softsense.store.packing import Layout, pack_rows, unpack_rows
from softsense.store.schema import samples
from softsense.store.writer import Write

_PAGE = 10_000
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
        while page := self._readings(samples.c.time >= time):
            yield from page
            time = int(page[-1].times[-1]) + 1

    def at(self, times: Integers) -> Matrix:
        """The readings at up to 10,000 distinct, rising times; NaN where there is no sample."""
        readings = np.full((len(times), len(self._present.sampled)), np.nan)
        for stored in self._readings(samples.c.time.in_(times.tolist())):
            readings[np.searchsorted(times, stored.times)] = stored.readings
        return readings

    def published(self, start: int, end: int, max_points: int) -> Published:
        """Past `max_points` they are thinned, evenly in time, and the first and the last stay."""
        time = samples.c.time
        query = select(
            time, samples.c.layout, samples.c.readings, samples.c.published, samples.c.quality
        )
        inside = select(time).where(self._mine, chosen := time.between(start, end))
        with self._database.read() as connection:
            if connection.scalar(inside.order_by(time).offset(max_points).limit(1)) is not None:
                first, last = (
                    connection.execute(inside.order_by(order).limit(1)).scalar_one()
                    for order in (time, time.desc())
                )
                chosen = time.in_(self._thinned(first, last, max_points))
            rows = connection.execute(query.where(self._mine, chosen).order_by(time)).all()

        estimated, sampled = self._present.estimated, self._present.sampled
        numbers, readings = [np.empty((0, 2, len(estimated)))], [np.empty((0, 1, len(sampled)))]
        for layout, run in self._by_layout(rows):
            packed = [row.published for row in run]
            numbers.append(unpack_rows(packed, layout.estimated, estimated, parts=2))
            readings.append(unpack_rows([row.readings for row in run], layout.sampled, sampled))
        times = np.array([row.time for row in rows], dtype=np.int64)
        quality = np.array([row.quality for row in rows], dtype=np.int8)
        leads = np.array([self._layouts[row.layout].lead for row in rows], dtype=np.int64)
        values, stds = np.concatenate(numbers).swapaxes(0, 1)
        found = Rows(times, values, stds, quality)
        return Published(found, times + leads, np.concatenate(readings)[:, 0])

    def _thinned(self, first: int, last: int, points: int) -> Select[Any]:
        """The last time of each stretch: a seek for each, however many samples lie between."""
        width = -((first - last) // max(points - 1, 1))
        ends = select(cast(first if points > 1 else last, BigInteger).label("at")).cte(
            recursive=True
        )
        ends = ends.union_all(select(ends.c.at + cast(width, BigInteger)).where(ends.c.at < last))
        other = samples.alias()
        end = case((ends.c.at < last, ends.c.at), else_=cast(last, BigInteger))
        newest = select(other.c.time).where(other.c.sensor == self._sensor, other.c.time <= end)
        return select(newest.order_by(other.c.time.desc()).limit(1).scalar_subquery()).select_from(
            ends
        )

    def _readings(self, chosen: Any) -> list[StoredSamples]:
        query = select(samples.c.time, samples.c.layout, samples.c.readings)
        query = query.where(self._mine, chosen).order_by(samples.c.time).limit(_PAGE)
        with self._database.read() as connection:
            rows = connection.execute(query).all()
        wanted = self._present.sampled
        return [
            StoredSamples(
                layout.sample_time,
                np.array([row.time for row in run], dtype=np.int64),
                unpack_rows([row.readings for row in run], layout.sampled, wanted)[:, 0],
            )
            for layout, run in self._by_layout(rows)
        ]

    def _by_layout(self, rows: Sequence[Any]) -> Iterator[tuple[Layout, list[Any]]]:
        for layout, run in groupby(rows, key=lambda row: row.layout):
            yield self._layouts[layout], list(run)
