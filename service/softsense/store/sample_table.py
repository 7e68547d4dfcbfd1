"""One sensor's samples as they are stored: the newest as rows, and the others packed in blocks.

A few of a block's samples stay as rows too: its first, its last, and evenly spaced ones. So the
rows alone give the ends of the history and of each layout, and an overview of a long span.

Packing may go on during a read. Rows are always read before blocks, so no sample is missed.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import BigInteger, Integer, LargeBinary, Select, Text, bindparam, cast, func, select

from softsense.common.times import LAST_TIME
from softsense.estimation.core.arrays import Integers
from softsense.store.compression import deflate, deflate_whole, inflate, inflate_whole
from softsense.store.database import DamagedError, Database
from softsense.store.packing import Layout
from softsense.store.schema import sample_blocks as blocks
from softsense.store.schema import samples
from softsense.store.writer import Write

BLOCK_SAMPLES, ROW_EVERY = 1024, 128
_NO_LIMIT = 2**31 - 1
COLUMNS = ("arrived_at", "readings", "published", "quality", "reasons")

_ID, _MOST, _SKIP = (bindparam(name, type_=Integer) for name in ("id", "most", "skip"))
_START, _END = (bindparam(name, type_=BigInteger) for name in ("start", "end"))
_BLOCKS = select(blocks.c.first, blocks.c.last).where(blocks.c.sensor == _ID)
_NEWEST_BLOCK = _BLOCKS.order_by(blocks.c.first.desc()).limit(1)
_SIZES = _NEWEST_BLOCK.limit(4).with_only_columns(
    blocks.c.count, *(func.length(blocks.c[name]) for name in ("times", *COLUMNS))
)
_LATER_BLOCK = _BLOCKS.where(blocks.c.first > _START, blocks.c.first <= _END)
_LATER_BLOCK = _LATER_BLOCK.order_by(blocks.c.first).offset(_SKIP).limit(1)
_LATER_ROW = select(samples.c.time).where(samples.c.sensor == _ID, samples.c.time >= _START)
_LATER_ROW = _LATER_ROW.order_by(samples.c.time).offset(_SKIP).limit(1)


@dataclass(frozen=True, slots=True)
class Batch:
    """Samples of one layout, in order, with some of `COLUMNS`."""

    layout: int
    times: Integers
    columns: Mapping[str, NDArray[Any]]

    def take(self, which: Any) -> "Batch":
        taken = {name: column[which] for name, column in self.columns.items()}
        return Batch(self.layout, self.times[which], taken)

    def between(self, start: int, end: int) -> "Batch":
        return self.take(slice(*np.searchsorted(self.times, [start, end + 1])))


class SampleTable:
    """Methods that return writes also wait for the disk. One task at a time may use them."""

    def __init__(
        self, database: Database, sensor: int, layout_of: Callable[[int], Layout], page: int
    ) -> None:
        """No more than about `page` samples are read at once."""
        self._database, self._sensor, self._layout_of = database, sensor, layout_of
        self._page = page

    def pages(self, start: int, end: int, names: Sequence[str], step: int = 1) -> Iterator[Batch]:
        """Knowing the least `step` between samples spares a query for a short span."""
        while start <= end:
            stop, skip = end, self._page // BLOCK_SAMPLES
            if end - start >= self._page * step:
                later = self._ask(_LATER_BLOCK, start=start, end=end, skip=skip)
                stop = later[0].first - 1 if later else end
            rows = self._rows(names, self._page, start=start, end=stop)
            if sum(len(batch.times) for batch in rows) == self._page:
                stop = int(rows[-1].times[-1])
            packed = self._blocks(names, start, stop, _NO_LIMIT)
            yield from _merged([*(batch.between(start, stop) for batch in packed), *rows])
            start = stop + 1

    def at(self, times: Integers, names: Sequence[str]) -> Iterator[Batch]:
        """Of those that there are, at distinct, rising times."""
        for first in range(0, len(times), self._page):
            wanted = times[first : first + self._page]
            found = self._rows(names, self._page, times=wanted.tolist())
            left = np.setdiff1d(wanted, np.concatenate([wanted[:0], *(b.times for b in found)]))
            while len(left) and (batch := self.block_from(int(left[0]), int(left[-1]), names)):
                found.append(batch.take(np.isin(batch.times, left)))
                left = left[left > batch.times[-1]]
            yield from _merged(found)

    def block_from(self, start: int, end: int, names: Sequence[str] = ()) -> Batch | None:
        """The first that reaches into a span, whole."""
        return next(iter(self._blocks(names, start, end, 1)), None)

    def packed_times(self, start: int, end: int, most: int) -> list[Integers]:
        """Of the blocks that reach into a span; or none, if they have more than `most` samples."""
        counts = self._ask(_overlapping("count"), start=start, end=end, most=most // ROW_EVERY)
        if len(counts) == most // ROW_EVERY or sum(count for (count,) in counts) > most:
            return []
        return [batch.times for batch in self._blocks((), start, end, _NO_LIMIT)]

    def bytes_per_sample(self) -> float | None:
        """Of the newest blocks, without the rows that stay beside them."""
        found = self._ask(_SIZES)
        count = sum(row[0] for row in found)
        return sum(sum(row[1:]) for row in found) / count if count >= BLOCK_SAMPLES else None

    def inserting(self, batch: Batch) -> Write:
        """As rows."""
        own, count = batch.columns, len(batch.times)
        rows = zip(
            [self._sensor] * count,
            batch.times.tolist(),
            [batch.layout] * count,
            own["arrived_at"].tolist(),
            *([row.tobytes() for row in own[name].astype("<f8")] for name in COLUMNS[1:3]),
            own["quality"].tolist(),
            [text or None for text in own["reasons"]],
            strict=True,
        )
        return Write(samples, list(rows))

    def packing(self, *, least: int = BLOCK_SAMPLES) -> list[Write]:
        """The next block, if there are so many samples for it."""
        start = 1 + next((row.last for row in self._ask(_NEWEST_BLOCK)), -LAST_TIME)
        if not self._ask(_LATER_ROW, start=start, skip=least - 1):
            return []
        return self._replacing(self._rows(COLUMNS, BLOCK_SAMPLES, start=start, end=LAST_TIME)[:1])

    def overwriting(self, new: Batch) -> Iterator[Write]:
        """Store samples anywhere in the history, in place of any at their times.

        Each write must have run before the next is asked for.
        """
        while writes := self.packing(least=1):  # which would not go back to rows before a block
            yield from writes
        start, end = self._whole_blocks(int(new.times[0]), int(new.times[-1]))
        for old in self.pages(start, end, ()):  # a page at a time, however much lies between
            stop = self._whole_blocks(int(old.times[-1]), int(old.times[-1]))[1]
            if len((part := new.between(start, stop)).times):
                yield from self._replacing(_merged([part, *self.pages(start, stop, COLUMNS)]))
            start = max(start, stop + 1)
        yield from self._replacing(_merged([new.between(start, end)]))

    def trimming(self, before: int) -> list[Write]:
        cut = self.block_from(before, before - 1, COLUMNS)
        return [
            *self._deleting(-LAST_TIME, before - 1),
            *(self._replacing(_merged([cut.between(before, LAST_TIME)])) if cut else ()),
        ]

    def _whole_blocks(self, start: int, end: int) -> tuple[int, int]:
        first, last = self.block_from(start, start), self.block_from(end, end)
        return int(first.times[0]) if first else start, int(last.times[-1]) if last else end

    def _replacing(self, batches: Sequence[Batch]) -> list[Write]:
        """All that is stored from their first sample to their last."""
        if not batches:
            return []
        writes = self._deleting(int(batches[0].times[0]), int(batches[-1].times[-1]))
        for batch in batches:
            for at in range(0, len(batch.times), BLOCK_SAMPLES):
                part = batch.take(slice(at, at + BLOCK_SAMPLES))
                kept = np.unique([*range(0, len(part.times), ROW_EVERY), len(part.times) - 1])
                writes += [Write(blocks, [self._packed(part)]), self.inserting(part.take(kept))]
        return writes

    def _deleting(self, start: int, end: int) -> list[Write]:
        return [
            Write(table.delete().where(table.c.sensor == self._sensor, time.between(start, end)))
            for table, time in ((samples, samples.c.time), (blocks, blocks.c.first))
        ]

    def _packed(self, batch: Batch) -> tuple[Any, ...]:
        own, times = batch.columns, batch.times
        return (
            *(self._sensor, int(times[0]), int(times[-1]), len(times), batch.layout),
            deflate_whole(times[None]),
            deflate_whole((own["arrived_at"] - times)[None]),
            deflate_whole(own["quality"].astype(np.int64)[None]),
            zlib.compress(",".join(own["reasons"]).encode(), 1),
            deflate(own["readings"]),
            deflate(own["published"]),
        )

    def _ask(self, query: Select[Any], **values: Any) -> Sequence[Any]:
        return self._database.rows(query, id=self._sensor, **values)

    def _blocks(self, names: Sequence[str], start: int, end: int, most: int) -> list[Batch]:
        """Those that reach into a span."""
        found = self._ask(
            _overlapping("layout", "count", "times", *names), start=start, end=end, most=most
        )
        batches = []
        for id, count, packed_times, *packed in found:
            try:
                times = inflate_whole(packed_times, count)[0]
                own = zip(names, packed, strict=True)
                columns = {name: _inflated(name, data, times) for name, data in own}
            except (zlib.error, ValueError, IndexError) as error:
                raise DamagedError(
                    f"stored samples are damaged ({error}); restore a backup"
                ) from None
            batches.append(Batch(id, times, columns))
        return batches

    def _rows(self, names: Sequence[str], most: int, **chosen: Any) -> list[Batch]:
        """Those at some `times`, or from `start` to `end`."""
        with self._database.read() as connection:
            query = _joined_rows(connection.dialect.name, "times" in chosen, *names)
            joined = connection.execute(query, {"id": self._sensor, "most": most} | chosen).one()
        if joined[0] is None:
            return []
        times, ids = (np.fromstring(text, np.int64, sep=",") for text in joined[:2])
        order, batches = np.argsort(times), []
        cells = {name: text.split(",") for name, text in zip(names, joined[2:], strict=True)}
        for run in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
            id, rows = int(ids[run[0]]), run.tolist()
            columns = {
                name: _parsed(name, [*map(own.__getitem__, rows)], self._layout_of(id))
                for name, own in cells.items()
            }
            batches.append(Batch(id, times[run], columns))
        return batches


@cache
def _overlapping(*names: str) -> Select[Any]:
    """Blocks never overlap each other, so it takes one seek to find the first."""
    other = blocks.alias()
    earlier = select(other.c.first).where(other.c.sensor == _ID, other.c.first <= _START)
    earlier = earlier.order_by(other.c.first.desc()).limit(1)
    lowest = func.coalesce(earlier.scalar_subquery(), _START)
    query = _BLOCKS.where(blocks.c.first.between(lowest, _END), blocks.c.last >= _START)
    wanted = (blocks.c[name] for name in names)
    return query.with_only_columns(*wanted).order_by(blocks.c.first).limit(_MOST)


@cache
def _joined_rows(dialect: str, is_listed: bool, *names: str) -> Any:
    """The database joins the rows into one, since a driver lets go of the GIL for each row, and
    would then wait for it behind every busy thread."""
    time = samples.c.time
    chosen = (
        time.in_(bindparam("times", expanding=True)) if is_listed else time.between(_START, _END)
    )
    query = select(*(samples.c[name] for name in ("time", "layout", *names)))
    page = query.where(samples.c.sensor == _ID, chosen).order_by(time).limit(_MOST).subquery()
    return select(*(func.aggregate_strings(_as_text(column, dialect), ",") for column in page.c))


def row_bytes(layout: Layout) -> int:
    """About, on SQLite."""
    return 45 + 8 * sum(_width(name, layout) for name in ("readings", "published"))


def _merged(batches: Sequence[Batch]) -> list[Batch]:
    """In order, and one for each run of a layout. Of two samples at one time, the first stays."""
    if len(batches := [batch for batch in batches if len(batch.times)]) < 2:
        return batches
    counts = [len(batch.times) for batch in batches]
    chosen = np.unique(np.concatenate([batch.times for batch in batches]), return_index=True)[1]
    source, offsets = np.repeat(np.arange(len(counts)), counts)[chosen], np.cumsum([0, *counts])
    cuts = np.flatnonzero(np.diff(source) | (np.diff(chosen) != 1)) + 1
    parts = [
        batches[at].take(slice(rows[0] - offsets[at], rows[-1] - offsets[at] + 1))
        for at, rows in zip(source[[0, *cuts]], np.split(chosen, cuts), strict=True)
    ]
    return [
        Batch(
            id,
            np.concatenate([part.times for part in run]),
            {n: np.concatenate([part.columns[n] for part in run]) for n in run[0].columns},
        )
        for id, run in ((id, [*run]) for id, run in groupby(parts, lambda part: part.layout))
    ]


def _width(name: str, layout: Layout) -> int:
    return len(layout.sampled) if name == "readings" else 2 * len(layout.estimated)


def _inflated(name: str, packed: bytes, times: Integers) -> NDArray[Any]:
    if name == "arrived_at":
        return np.asarray(inflate_whole(packed, len(times))[0] + times)
    if name == "quality":
        return np.asarray(inflate_whole(packed, len(times))[0], np.int8)
    if name == "reasons":
        return np.array(zlib.decompress(packed).decode().split(","), np.object_)
    return inflate(packed, len(times))


def _parsed(name: str, cells: list[str], layout: Layout) -> NDArray[Any]:
    if name in ("readings", "published"):
        numbers = np.frombuffer(bytes.fromhex("".join(cells)), "<f8")
        return numbers.reshape(len(cells), _width(name, layout))
    return np.array(cells, {"arrived_at": np.int64, "quality": np.int8}.get(name, np.object_))


def _as_text(column: Any, dialect: str) -> Any:
    if isinstance(column.type, Text):
        return func.coalesce(column, "")
    if not isinstance(column.type, LargeBinary):
        return column if dialect == "sqlite" else cast(column, Text)
    return func.hex(column) if dialect == "sqlite" else func.encode(column, "hex")
