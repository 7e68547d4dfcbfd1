"""Packed samples read as they were written."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from kit.engine import S
from kit.sensors import driven, load
from kit.services import on_both_stores
from softsense.common.times import LAST_TIME
from softsense.sensor.engine import SoftSensor
from softsense.sensor.estimate import Rows
from softsense.store.compression import deflate, inflate
from softsense.store.database import DamagedError, Held
from softsense.store.inheritance import inherit
from softsense.store.journal import Journal
from softsense.store.opening import open_database
from softsense.store.packing import Layout


@pytest.mark.parametrize("rows", [1, 2, 1024])
def test_any_numbers_come_back_to_the_bit(rows):
    rng = np.random.default_rng(rows)
    noise = rng.normal(size=rows)
    odd = np.array(
        [np.nan, -np.nan, np.inf, -np.inf, -0.0, 0.0, 5e-324, 1e308, 2.0**53, -(2.0**53)]
    )
    columns = [
        rng.integers(-(2**63), 2**63, rows).view(np.float64),
        *(np.round(1e3 * noise, places) for places in (0, 2, 9, 12)),
        *(np.where(rng.random(rows) < 0.01, each, np.round(noise, 2) + 9) for each in odd),
        noise.astype(np.float32),
        rng.choice(odd, rows),
    ]
    for table in (np.column_stack(columns), np.empty((rows, 0))):
        assert inflate(deflate(table), rows).tobytes() == table.tobytes()


def test_readings_with_few_digits_take_few_bytes():
    table = np.round(80 + np.random.default_rng(0).normal(size=(1024, 20)), 2)
    assert len(deflate(table)) < 1.5 * table.size


class History:
    """A journal, and what it should hold by time: imported, arrival, quality, reasons, numbers."""

    def __init__(self, folder, connection, **changes):
        self.connection, self.rng, self.truth = connection, np.random.default_rng(1), {}
        self.journal = Journal(Held(connection, ""), config := load(folder, driven(**changes)))
        self.log = self.journal.published
        self.ids = self.journal.layout, self.log.enter(replace(Layout.of(config), imported=True))

    def run(self, writes):
        for write in writes:
            write.run(self.connection)

    def add(self, seconds, *, is_imported=False, is_anywhere=False):
        times, numbers = np.array(seconds) * S, self.rng.normal(size=(len(seconds), 8))
        quality = self.rng.integers(3, size=len(times)).astype(np.int8)
        reasons = np.array(["", "input_held:u stale", "frozen:ÿ"], np.object_)[quality]
        rows, id = (
            Rows(times, numbers[:, 2:5], numbers[:, 5:], quality, reasons),
            self.ids[is_imported],
        )
        arrived = times if is_anywhere else np.full(len(times), times[-1] + 7)
        if is_anywhere:
            self.run(self.log.importing(id, numbers[:, :2], rows))
        else:
            self.run([self.log.write(id, numbers[:, :2], rows, int(arrived[0]))])
        for time, *rest, own in zip(
            times.tolist(), arrived, quality, reasons, numbers, strict=True
        ):
            self.truth[time] = is_imported, *rest, *own

    def pack(self):
        while writes := self.log.table.packing():
            self.run(writes)

    def check(self):
        times = np.array(sorted(self.truth))
        assert cells(self.log.stretches(-LAST_TIME, LAST_TIME)) == sorted(self.truth.items())
        assert (self.log.extent().first, self.log.extent().last) == (times[0], times[-1])
        for _ in range(8):
            start, middle, end = np.sort(
                self.rng.integers(times[0] - 99 * S, times[-1] + 99 * S, 3)
            ).tolist()
            inside = times[(times >= start) & (times <= end)]
            expected = [(time, self.truth[time]) for time in inside.tolist()]
            assert cells(self.log.stretches(start, end)) == expected
            asked = np.unique([*inside[::37], start + 1, end])
            assert cells(self.log.stretches_at(asked)) == [c for c in expected if c[0] in asked]
            own = [time for time, (is_imported, *_) in expected if not is_imported]
            assert self.log.first_published(start, end) == min(own, default=None)
            nearest = [*inside[inside <= middle][-1:], *inside][:1]
            assert self.log.nearest(middle, start, end).times.tolist() == nearest
            for points in (1, 7, 9999):
                found = self.log.thinned(start, end, points).rows
                assert found.times.tolist() == thinned(inside.tolist(), points)
                assert found.values[:, 0].tolist() == [self.truth[t][6] for t in found.times]


def cells(stretches):
    return [
        (time, (own.layout.imported, *rest, *numbers))
        for own in stretches
        for time, *rest, numbers in zip(
            own.rows.times.tolist(),
            own.arrived_at,
            own.rows.quality,
            own.rows.reasons,
            np.hstack([own.readings, own.rows.values, own.rows.stds]),
            strict=True,
        )
    ]


def thinned(times, points):
    if len(times) <= points or points == 1:
        return times[-points:]
    width = -((times[0] - times[-1]) // (points - 1))
    return sorted({max(t for t in times if t <= times[0] + k * width) for k in range(points)})


@pytest.fixture
def connection(store):
    with closing(open_database(str(store))) as database, database.alone() as connection:
        yield connection


@pytest.mark.parametrize("count", [100, 31_999, 32_001, 70_000])
def test_span_of_any_length_is_read_whole_and_a_page_at_a_time(tmp_path, connection, count):
    history = History(tmp_path, connection)
    history.add(range(count + 20))
    history.pack()
    pages = [stored.times for stored in history.log.since(10 * S, (count + 9) * S)]
    assert np.array_equal(np.concatenate(pages), np.arange(10, count + 10) * S)
    assert max(map(len, pages)) <= 33_024


@on_both_stores
def test_history_reads_the_same_through_packing_imports_and_trimming(tmp_path, connection):
    history = History(tmp_path, connection)
    history.add([*range(5000, 6500), *range(7000, 9000, 2)])
    history.add(range(9000, 9003), is_imported=True)
    history.add(range(9003, 11_500))
    history.check()
    history.pack()
    assert connection.exec_driver_sql("select count(*) from samples").scalar() < 600
    history.check()
    seconds = [
        *range(3000, 4500),
        *range(6600, 6700),
        *range(7001, 7040, 2),
        *range(12_000, 12_100),
    ]
    history.add(seconds, is_imported=True, is_anywhere=True)
    history.add(range(12_100, 12_200))
    history.check()
    for second in (3500, 4024, 8000):
        history.run(history.log.table.trimming(second * S))
        history.truth = {time: own for time, own in history.truth.items() if time >= second * S}
        history.check()


@on_both_stores
def test_heir_gets_the_samples_that_it_lacks_and_keeps_its_own(tmp_path, connection):
    source, heir = History(tmp_path, connection), History(tmp_path, connection, name="heir")
    source.add(range(6000))
    heir.add([*range(2500, 4000), *range(4100, 5000)])
    source.pack(), heir.pack()
    heir.truth = {time: (True, *own[1:]) for time, own in source.truth.items()} | heir.truth
    for _ in range(2):
        inherit(connection, 2, 1)
        heir.check()


def test_long_span_is_thinned_evenly_from_the_rows_that_stay(tmp_path, connection):
    history = History(tmp_path, connection)
    history.add(range(40_000))
    history.pack()
    connection.exec_driver_sql(
        "update sample_blocks set times = x'' where first between 2e9 and 38e9"
    )
    seconds = history.log.thinned(300 * S, 39_800 * S, 11).rows.times // S
    early = np.linspace(300, 39_800, 11) - seconds
    assert (early[0], early[-1], early.min()) == (0, 0, 0)
    assert early.max() < 128


def test_packed_sample_takes_under_half_the_bytes_of_a_row(tmp_path, connection):
    history, rng = History(tmp_path, connection), np.random.default_rng(0)
    config, count = load(tmp_path, driven()), 20 * 1024
    readings = rng.normal(size=(count, 2))  # which have no digit to spare
    rows = SoftSensor(config).with_samples(np.arange(count) * S, readings, explain=True)[1]
    used = "select page_count - freelist_count from pragma_page_count, pragma_freelist_count"
    empty = connection.exec_driver_sql(used).scalar()
    history.run([history.log.write(history.ids[0], readings, rows, 0)])
    as_rows = connection.exec_driver_sql(used).scalar() - empty
    history.pack()
    packed = connection.exec_driver_sql(used).scalar() - empty
    assert packed < as_rows / 2
    history.journal.measure()
    assert history.journal.bytes_per_sample == pytest.approx(4096 * packed / count, rel=0.15)


def test_damaged_block_is_an_error_and_never_other_numbers(tmp_path, connection):
    history = History(tmp_path, connection)
    history.add(range(1024))
    history.pack()
    whole = connection.exec_driver_sql("select readings from sample_blocks").scalar()
    for at in (0, 1, 2, 9, 5000, len(whole) - 1):
        damaged = whole[:at] + bytes([whole[at] ^ 0xFC]) + whole[at + 1 :]
        connection.exec_driver_sql(
            "update sample_blocks set readings = ?", (sqlite3.Binary(damaged),)
        )
        with pytest.raises(DamagedError, match="restore a backup"):
            list(history.log.since(0))
