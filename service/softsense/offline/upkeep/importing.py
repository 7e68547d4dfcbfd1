"""Recorded history into the journal, as if the sensor had run through it."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from tempfile import TemporaryFile
from typing import IO

import numpy as np
from sqlalchemy import Connection

from softsense.common.errors import InputError, counted
from softsense.common.progress import report_progress
from softsense.common.times import LAST_TIME, MINUTE, SECOND, format_duration, format_time
from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Flags
from softsense.offline.backtest import run_backtest
from softsense.offline.recording import Recording, Report
from softsense.sensor.engine import SoftSensor
from softsense.sensor.estimate import Rows
from softsense.sensor.grid import Grid
from softsense.sensor.lab import Standing, Verdict
from softsense.sensor.window import SensorCheckpoint
from softsense.store.database import Database
from softsense.store.journal import Journal
from softsense.store.lab_log import IMPORT, LabChange, LabRecord
from softsense.store.opening import exclusive
from softsense.store.packing import Layout
from softsense.store.sample_table import BLOCK_SAMPLES
from softsense.store.version_log import Version
from softsense.store.writer import Write

_EARLIEST = 10**9 * SECOND  # a smaller number is no count of seconds since 1970
_LIMIT_AHEAD = 5 * MINUTE
_AT_ONCE, _MOST_CHECKPOINTS = 16 * BLOCK_SAMPLES, 50


@dataclass(frozen=True)
class Imported:
    samples: int
    lab_results: int
    samples_passed_over: int
    lab_results_passed_over: int
    filled: dict[str, int]  # how many stored samples gained each signal
    notes: list[str]


def check_importable(recording: Recording, name: str) -> None:
    """`name` is the data file's."""
    if recording.in_seconds and recording.grid.origin < _EARLIEST:
        raise InputError(
            f"{name}: its times are plain numbers, or it has none, but the journal needs to know "
            "when each sample was. Write them as dates with a time."
        )
    ends = recording.grid.time(len(recording.readings) - 1)
    last = max([ends, *(report.result.sampled_at for report in recording.reports)])
    if last > _now() + _LIMIT_AHEAD:
        raise InputError(
            f"{name}: {'goes' if last == ends else 'its lab results go'} on to "
            f"{format_time(last)}, which is in the future. Check the dates and --timezone."
        )


def import_history(config: SensorConfig, recording: Recording, database: Database) -> Imported:
    """In one transaction. What the journal has stays as it is, but may gain a signal.

    A challenger's history is its champion's, so its import adds only signals.
    """
    notes, owner = list[str](), config.challenges or config.name
    with exclusive(database, owner) as held:
        journal = Journal(held, config)
        recording = _on_its_grid(config, recording, journal, notes)
        is_new, reports = _unknown(recording, journal, notes)
        if config.challenges and not journal.samples.extent():
            raise InputError(
                f"{config.path}: is a challenger, and runs on the history of {owner}, which has "
                "none. Import with that sensor's file first."
            )
    if config.challenges:
        is_new, reports = is_new & False, []
    with TemporaryFile() as spool:
        run = _Run(config, recording, spool) if is_new.any() or reports else None
        with exclusive(database, owner) as held, held.transaction() as connection:
            journal = Journal(held, config)
            filled = _fill(config, recording, journal, connection, notes)
            for write in run.writes(journal, is_new, reports) if run else ():
                write.run(connection)
    count, notes = int(is_new.sum()), notes + (run.notes if run else [])
    known = int(recording.present.sum()) - count, len(recording.reports) - len(reports)
    return Imported(count, len(reports), *known, filled, notes)


def _fill(
    config: SensorConfig,
    recording: Recording,
    journal: Journal,
    connection: Connection,
    notes: list[str],
) -> dict[str, int]:
    """How many stored samples gained each signal."""
    filled = Counter[str]()
    for names, times, writes in journal.samples.widening(recording.grid, recording.readings):
        if not filled and (extent := journal.samples.extent()):
            journal.drop_checkpoints(max(int(times[0]), extent.first)).run(connection)
        for write in writes:
            write.run(connection)
        filled.update(dict.fromkeys(names, len(times)))
    if (last := journal.samples.last_without(config.needed_inputs, -LAST_TIME)) is not None:
        notes.append(
            f"Stored samples up to {format_time(last)} still lack an input, and the sensor starts "
            "after them. Import data that reach so far."
        )
    return dict(filled)


def _now() -> int:
    return time.time_ns() // 1000


def _on_its_grid(
    config: SensorConfig, recording: Recording, journal: Journal, notes: list[str]
) -> Recording:
    origin, extent = recording.grid.origin, journal.samples.extent()
    grid = Grid.starting(extent.first if extent else origin, config)
    if shift := grid.time(grid.nearest(origin)) - origin:
        notes.append(
            f"The samples were moved {format_duration(abs(shift))} "
            f"{'later' if shift > 0 else 'earlier'}, onto the times at which the sensor samples."
        )
    return replace(recording, grid=Grid(origin + shift, grid.step))


def _unknown(
    recording: Recording, journal: Journal, notes: list[str]
) -> tuple[Flags, list[Report]]:
    """The samples and the lab results of which the journal knows nothing."""
    grid, is_new, reports = recording.grid, recording.present.copy(), recording.reports
    times = grid.time(np.arange(len(is_new)))
    if (extent := journal.samples.extent()) is not None:
        for stored, _ in journal.samples.arrivals(
            grid.first_time(0), grid.first_time(len(times)) - 1
        ):
            is_new[grid.nearest(stored)] = False
        if any(each.sample_time != grid.step for each in journal.samples.layouts.values()):
            is_new &= (times < extent.first) | (times > extent.last)
        if journal.anchor(extent) is not None and times[0] < extent.first:
            is_new &= times >= extent.first
            reports = [r for r in reports if r.result.sampled_at >= extent.first]
            notes.append(
                f"Retention has removed the history before {format_time(extent.first)}, and kept "
                "what the sensor learned from it. Older data were passed over."
            )
    # A result may since have been corrected or withdrawn, which the file must not undo.
    known = [c.result for r in journal.lab.drawn_between(-LAST_TIME, LAST_TIME) for c in r.changes]
    ids, places = (
        {r.id for r in known},
        {(r.measurement, grid.nearest(r.sampled_at)) for r in known},
    )
    return is_new, [
        report
        for report in reports
        if report.result.id not in ids
        and (report.result.measurement, grid.nearest(report.result.sampled_at)) not in places
    ]


class _Run:
    """A backtest, with all of it that the journal keeps. A large sensor's estimates fill a disk."""

    def __init__(self, config: SensorConfig, recording: Recording, spool: IO[bytes]) -> None:
        self._config, self._recording, count = config, recording, len(recording.readings)
        self._numbers = np.memmap(spool, np.float64, "w+", shape=(count, 2, len(config.estimated)))
        self._reasons, self._texts = np.empty(count, np.object_), dict[str, str]()
        self._checkpoints: list[SensorCheckpoint] = []
        self._verdicts: dict[str, Verdict] = {}
        self._spacing = max(config.window_samples, 1000, count // _MOST_CHECKPOINTS)
        self._backtest = run_backtest(config, recording, self._keep, self._watch)
        self._verdicts |= self._sensor.verdicts
        self._too_old, self.notes = {*self._backtest.too_old}, self._backtest.notes
        self._end = recording.grid.time(count)
        if late := sum(r.result.sampled_at < self._end <= r.reported_at for r in recording.reports):
            self.notes.append(
                f"{counted(late, 'lab result')} reported after the data end: the sensor starts "
                "with that much more than a backtest ends with."
            )

    def _keep(self, rows: Rows) -> None:
        assert rows.reasons is not None
        samples = self._recording.grid.nearest(rows.times)
        self._numbers[samples] = np.stack([rows.values, rows.stds], axis=1)
        self._reasons[samples] = [self._texts.setdefault(text, text) for text in rows.reasons]

    def _watch(self, sensor: SoftSensor) -> None:
        self._sensor = sensor
        self._verdicts |= sensor.final_verdicts()
        last = self._checkpoints[-1].sample if self._checkpoints else 0
        is_end = sensor.latest == len(self._reasons) - 1
        if sensor.settled.sample >= last + (1 if is_end else self._spacing):
            self._checkpoints.append(sensor.settled)

    def writes(self, journal: Journal, is_new: Flags, reports: list[Report]) -> Iterator[Write]:
        config, grid, samples = self._config, self._recording.grid, np.flatnonzero(is_new)
        extent = journal.samples.extent()
        if extent is None and not journal.lab.page(0, 1, None, None):
            for checkpoint in self._checkpoints:
                yield from journal.keep_checkpoint(checkpoint, grid.time(checkpoint.sample))
        elif extent is not None:  # the next start reruns the history from its first change
            drawn = (report.result.sampled_at - grid.step for report in reports)
            first = min([*drawn, *grid.time(samples[:1]).tolist()])
            yield journal.drop_checkpoints(max(first, extent.first))
        if not journal.versions_at_entry:
            yield from journal.versions.adding(Version.of(config, _now(), None, False), config.text)
        yield from journal.lab.adding([self._record(report) for report in reports])
        layout = journal.samples.enter(replace(Layout.of(config), imported=True))
        for at in range(0, len(samples), _AT_ONCE):
            own = samples[at : at + _AT_ONCE]
            values, stds = self._numbers[own].swapaxes(0, 1)
            rows = Rows(
                grid.time(own), values, stds, self._backtest.quality[own], self._reasons[own]
            )
            yield from journal.samples.importing(layout, self._recording.readings[own], rows)
            report_progress("storing", at / len(samples))

    def _record(self, report: Report) -> LabRecord:
        result, is_unseen = report.result, report.reported_at >= self._end
        is_late = result.id in self._too_old or (is_unseen and self._sensor.is_too_old(result))
        standing: Standing = "too_old" if is_late else "counts"
        change = LabChange("added", report.reported_at, IMPORT, result)
        return LabRecord(result, standing, (change,), self._verdicts.get(result.id))
