"""One sensor's samples in the journal, each with the estimate that went out for it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from sqlalchemy import (
    BigInteger,
    Connection,
    Select,
    Text,
    bindparam,
    case,
    cast,
    func,
    select,
    union_all,
)

from softsense.common.times import LAST_TIME
from softsense.estimation.core.arrays import Integers, Matrix
from softsense.sensor.estimate import Estimate, Rows
from softsense.sensor.grid import Grid
from softsense.store.database import Database
from softsense.store.packing import Layout
from softsense.store.sample_table import BLOCK_SAMPLES, COLUMNS, ROW_EVERY, Batch, SampleTable
from softsense.store.schema import layouts, samples
from softsense.store.writer import Write

_PAGE, _PAGE_NUMBERS = 32_000, 2_000_000  # samples; and numbers, for a large sensor
_FEW_SAMPLES = 32_000
_NO_TIMES = np.empty(0, np.int64)
_SHOWN = "readings", "published", "quality"
_ROWS = select(samples.c.time, samples.c.arrived_at, samples.c.layout)
_ROWS = _ROWS.where(samples.c.sensor == bindparam("id")).limit(1)
_ENDS = union_all(
    *(
        _ROWS.order_by(order).subquery().select()
        for order in (samples.c.time, samples.c.time.desc())
    )
).order_by("time")
_LAYOUTS = select(layouts).where(layouts.c.sensor == bindparam("of")).order_by("id")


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
class Stretch:
    """All that is stored of samples with one layout."""

    layout: Layout
    rows: Rows
    readings: Matrix
    arrived_at: Integers


@dataclass(frozen=True, slots=True)
class Extent:
    first: int
    last: int
    last_arrived_at: int
    first_sample_time: int
    last_sampled: list[str]  # the signals that the last holds


class SampleLog:
    """What it reads has the columns of the `present` layout, whatever it was stored with."""

    def __init__(
        self, database: Database, sensor: int, known: dict[int, Layout], present: Layout
    ) -> None:
        self._database = database
        self._sensor = sensor
        self._mine = samples.c.sensor == sensor
        self.layouts = known
        self._present = present
        every = (present, *known.values())
        widest = max(len(each.sampled) + 2 * len(each.estimated) for each in every)
        page = min(_PAGE, _PAGE_NUMBERS // max(widest, 1))
        self.table = SampleTable(database, sensor, self._layout_of, page)

    def enter(self, layout: Layout) -> int:
        """The id with which to write samples of a layout. Waits for the disk."""
        with self._database.transaction() as connection:
            known = layouts_of(connection, self._sensor)
            id = enter_layout(connection, self._sensor, layout, known)
        self.layouts = known
        return id

    def write(self, layout: int, readings: Matrix, rows: Rows, arrived_at: int) -> Write:
        """New samples, after the latest."""
        return self.table.inserting(_batch(layout, readings, rows, arrived_at))

    def write_good(self, layout: int, readings: Matrix, own: Estimate, arrived_at: int) -> Write:
        """Likewise, and much sooner, for one whose quality is good."""
        head, numbers = (self._sensor, own.time, layout, arrived_at), own.values.tobytes()
        return Write(samples, [(*head, readings.tobytes(), numbers + own.stds.tobytes(), 0, None)])

    def importing(self, layout: int, readings: Matrix, rows: Rows) -> Iterator[Write]:
        """Samples of any time, which each arrived then. Each write must run before the next."""
        return self.table.overwriting(_batch(layout, readings, rows, rows.times))

    def widening(
        self, grid: Grid, readings: Matrix
    ) -> Iterator[tuple[list[str], Integers, Iterator[Write]]]:
        """Adds readings to stored samples that were taken when their signals were not yet read.

        `readings` has a row for each grid point. Yields the signals, and the samples' times.
        """
        names, span = (
            self._present.sampled,
            (grid.first_time(0), grid.first_time(len(readings)) - 1),
        )
        given = [
            name for name, own in zip(names, readings.T, strict=True) if np.isfinite(own).any()
        ]
        if all({*given} <= {*layout.sampled} for layout in self._reread().values()):
            return
        for batch in self.table.pages(*span, COLUMNS):
            layout = self._layout_of(batch.layout)
            new = [name for name in given if name not in layout.sampled]
            if new and layout.sample_time == grid.step:
                id = self.enter(replace(layout, sampled=[*layout.sampled, *new]))
                more = readings[grid.nearest(batch.times)][:, [*map(names.index, new)]]
                wider = {**batch.columns, "readings": np.hstack([batch.columns["readings"], more])}
                yield new, batch.times, self.table.overwriting(Batch(id, batch.times, wider))

    def extent(self) -> Extent | None:
        if not (ends := self._database.rows(_ENDS, id=self._sensor)):
            return None
        first, last = ends[0], ends[-1]
        step = self._layout_of(first.layout).sample_time
        return Extent(
            first.time, last.time, last.arrived_at, step, self._layout_of(last.layout).sampled
        )

    def last_without(
        self, names: Sequence[str], since: int, *, is_alone: bool = False
    ) -> int | None:
        """The time of the last sample that was taken when one of these signals did not exist.

        If it `is_alone`, no other version of the sensor has run since it was opened.
        """
        known = self.layouts if is_alone else self._reread()
        lacking = [id for id, layout in known.items() if not {*names} <= {*layout.sampled}]
        if not lacking:
            return None
        query = select(samples.c.time).where(
            self._mine, samples.c.layout.in_(lacking), samples.c.time >= since
        )
        found = self._database.rows(query.order_by(samples.c.time.desc()).limit(1))
        return found[0].time if found else None

    def first_published(self, start: int, end: int) -> int | None:
        own = [id for id, layout in self._reread().items() if not layout.imported]
        query = select(samples.c.time).where(
            self._mine, samples.c.layout.in_(own), samples.c.time.between(start, end)
        )
        with self._database.read() as connection:
            found: list[int] = [*connection.scalars(query.order_by(samples.c.time).limit(1))]
        if (block := self.table.block_from(start, min([end, *found]))) and block.layout in own:
            found += block.between(start, end).times[:1].tolist()
        return min(found, default=None)

    def since(self, time: int, end: int = LAST_TIME) -> Iterator[StoredSamples]:
        """All samples from `time` on, a page at a time."""
        least = min((layout.sample_time for layout in self.layouts.values()), default=1)
        for batch in self.table.pages(time, end, ["readings"], least):
            step = self._layout_of(batch.layout).sample_time
            yield StoredSamples(step, batch.times, self._readings(batch))

    def arrivals(self, start: int, end: int) -> Iterator[tuple[Integers, Integers]]:
        """The samples' times, and when each arrived."""
        for batch in self.table.pages(start, end, ["arrived_at"]):
            yield batch.times, batch.columns["arrived_at"]

    def stretches(self, start: int, end: int) -> Iterator[Stretch]:
        return map(self._stretch, self.table.pages(start, end, COLUMNS))

    def stretches_at(self, times: Integers) -> Iterator[Stretch]:
        """Of those that there are, at distinct, rising times."""
        return map(self._stretch, self.table.at(times, COLUMNS))

    def at(self, times: Integers) -> Matrix:
        """The readings at distinct, rising times; NaN where there is no sample."""
        readings = np.full((len(times), len(self._present.sampled)), np.nan)
        for batch in self.table.at(times, ["readings"]):
            readings[np.searchsorted(times, batch.times)] = self._readings(batch)
        return readings

    def nearest(self, time: int, start: int, end: int) -> Rows:
        """From `start` to `end`: the last row up to a time; or else the first after it, or none."""
        before = self._ends(start, min(time, end))[-1:]
        return self._published(before if len(before) else self._ends(start, end)[:1]).rows

    def thinned(self, start: int, end: int, max_points: int) -> Published:
        """Past `max_points` they are thinned, evenly in time, and the first and the last stay.

        Where that leaves fewer than one in `ROW_EVERY`, a point may be so many samples early.
        """
        if not len(ends := self._ends(start, end)):
            return self._published(ends)
        first, last, time = int(ends[0]), int(ends[-1]), samples.c.time
        width = max(-((first - last) // max(max_points - 1, 1)), 1)
        marks = np.minimum(np.arange(first if max_points > 1 else last, last + width, width), last)
        inside = select(time).where(self._mine, time.between(first, last))
        found = self._times(inside.order_by(time).limit(max_points + 1))
        if len(found) > max_points:
            found = np.append(found, self._times(self._last_rows(int(marks[0]), last, width)))
        most = max(max_points * ROW_EVERY + 2 * BLOCK_SAMPLES, _FEW_SAMPLES)
        packed = self.table.packed_times(first, last, most)
        times = np.unique(np.concatenate([ends, found, *packed]))
        times = times[(times >= first) & (times <= last)]
        if len(times) > max_points:
            times = np.unique(times[np.searchsorted(times, marks, "right") - 1])
        return self._published(times)

    def _ends(self, start: int, end: int) -> Integers:
        """The times of the first and the last sample in a span, and of some between."""
        time = samples.c.time
        inside = select(time).where(self._mine, time.between(start, end)).limit(1)
        found = [self._times(inside.order_by(order)) for order in (time, time.desc())]
        edges = (self.table.block_from(at, at) for at in (start, end))
        found += [block.between(start, end).times for block in edges if block]
        return np.unique(np.concatenate(found))

    def _times(self, query: Select[tuple[int]]) -> Integers:
        joined = func.aggregate_strings(cast(query.subquery().c.time, Text), ",")
        with self._database.read() as connection:
            return np.fromstring(connection.scalar(select(joined)) or "", np.int64, sep=",")

    def _published(self, times: Integers) -> Published:
        estimated, sampled = self._present.estimated, self._present.sampled
        none = np.empty((0, len(estimated))), np.empty((0, len(sampled)))
        parts = [
            Published(Rows(_NO_TIMES, none[0], none[0], np.empty(0, np.int8)), _NO_TIMES, none[1])
        ]
        for batch in self.table.at(times, _SHOWN):
            for_times = batch.times + self._layout_of(batch.layout).lead
            parts.append(Published(self._rows(batch), for_times, self._readings(batch)))
        return Published(
            Rows.joined([part.rows for part in parts]),
            np.concatenate([part.for_times for part in parts]),
            np.concatenate([part.readings for part in parts]),
        )

    def _stretch(self, batch: Batch) -> Stretch:
        layout, arrived_at = self._layout_of(batch.layout), batch.columns["arrived_at"]
        return Stretch(layout, self._rows(batch), self._readings(batch), arrived_at)

    def _rows(self, batch: Batch) -> Rows:
        stored, own = self._layout_of(batch.layout).estimated, batch.columns
        values, stds = (
            by_name(half, stored, self._present.estimated)
            for half in np.hsplit(own["published"], 2)
        )
        return Rows(batch.times, values, stds, own["quality"], own.get("reasons"))

    def _readings(self, batch: Batch) -> Matrix:
        stored = self._layout_of(batch.layout).sampled
        return by_name(batch.columns["readings"], stored, self._present.sampled)

    def _layout_of(self, id: int) -> Layout:
        return self.layouts.get(id) or self._reread()[id]

    def _reread(self) -> dict[int, Layout]:
        """Another version of the sensor may be the one that writes."""
        with self._database.read() as connection:
            self.layouts = layouts_of(connection, self._sensor)
        return self.layouts

    def _last_rows(self, first: int, last: int, width: int) -> Select[tuple[int]]:
        """The last time of each stretch: a seek for each, however many rows lie between."""
        ends = select(cast(first, BigInteger).label("at")).cte(recursive=True)
        ends = ends.union_all(select(ends.c.at + cast(width, BigInteger)).where(ends.c.at < last))
        other = samples.alias()
        end = case((ends.c.at < last, ends.c.at), else_=cast(last, BigInteger))
        newest = select(other.c.time).where(other.c.sensor == self._sensor, other.c.time <= end)
        time = newest.order_by(other.c.time.desc()).limit(1).scalar_subquery()
        return select(time.label("time")).select_from(ends)


def layouts_of(connection: Connection, sensor: int) -> dict[int, Layout]:
    rows = connection.execute(_LAYOUTS, {"of": sensor})
    return {row.id: Layout.from_json(row.definition) for row in rows}


def enter_layout(
    connection: Connection, sensor: int, layout: Layout, known: dict[int, Layout]
) -> int:
    """Its id. A new one is added to those that are `known`."""
    id = next((id for id, other in known.items() if other == layout), None)
    if id is None:
        new = layouts.insert().values(sensor=sensor, definition=layout.to_json())
        id = connection.execute(new.returning(layouts.c.id)).scalar_one()
        known[id] = layout
    return id


def _batch(layout: int, readings: Matrix, rows: Rows, arrived_at: int | Integers) -> Batch:
    count, numbers = len(rows.times), np.hstack([rows.values, rows.stds])
    reasons = np.full(count, "", np.object_) if rows.reasons is None else rows.reasons
    columns = np.broadcast_to(arrived_at, count), readings, numbers, rows.quality, reasons
    return Batch(layout, rows.times, dict(zip(COLUMNS, columns, strict=True)))


def by_name(table: Matrix, stored: Sequence[str], wanted: Sequence[str]) -> Matrix:
    """NaN for a column that was not stored."""
    if stored == wanted:
        return np.array(table, order="C")
    place = {name: at for at, name in enumerate(stored)}
    padded = np.column_stack([table, np.full(len(table), np.nan)])
    return padded.take([place.get(name, -1) for name in wanted], axis=1)
