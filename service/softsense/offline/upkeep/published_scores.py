"""What sensors really published, against the lab results that came afterwards."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.kernels.wrapping import unwrapped
from softsense.offline.baselines import hold_last, static_regression
from softsense.offline.recording import Report
from softsense.offline.scores import Comparison
from softsense.offline.upkeep.reporting_times import reporting_times
from softsense.sensor.grid import Grid
from softsense.sensor.quality import Grades
from softsense.store.lab_log import LabRecord
from softsense.store.sample_log import SampleLog
from softsense.store.version_log import LabSummary

_COMPOSITE_POINTS = 200


@dataclass(frozen=True)
class Publisher:
    log: SampleLog
    estimated: Sequence[str]  # the columns of what that reads
    labs: Mapping[str, LabSummary]


@dataclass(frozen=True)
class _Said:
    """For each lab result, the estimate that went out for its sample."""

    is_there: Flags
    times: Integers  # of that sample
    arrived_at: Integers
    values: Vector
    stds: Vector
    quality: Grades
    readings: Matrix


def compare_published(
    publishers: Sequence[Publisher],
    name: str,
    records: Sequence[LabRecord],
    grids: Sequence[Grid],
    start: int,
) -> list[Comparison]:
    """Each one's errors in a measurement, on the results drawn from `start` on for whose samples
    all of them published. One that was known before its sample is no test, and is left out.

    `records` come in the order of their drawing, and the last of `grids` is today's.
    """
    records = [r for r in records if r.result.measurement == name and r.standing != "withdrawn"]
    drawn = np.array([record.result.sampled_at for record in records], np.int64)
    known_at = np.array([record.changes[0].at for record in records], np.int64)
    said = [_said(publisher, name, drawn, grids) for publisher in publishers]
    is_due = np.logical_and.reduce([drawn >= start, *(s.is_there for s in said)])
    is_due &= known_at > said[0].arrived_at
    scored = np.flatnonzero(np.logical_and.reduce([is_due, *(~np.isnan(s.values) for s in said)]))

    arrivals = [(said[0].times[scored], said[0].arrived_at[scored])] * bool(len(scored))
    times = reporting_times([record.changes[-1] for record in records], arrivals)
    reports = [Report(record.result, time) for record, time in zip(records, times, strict=True)]
    grid, lab = grids[-1], np.array([record.result.value for record in records])
    held = hold_last(reports, grid, grid.nearest(drawn[scored]))
    own = [reports[at] for at in scored]
    every, period = np.arange(len(own)), publishers[0].labs[name].wraps_at
    static = static_regression(said[0].readings[scored], grid, own, every, None, period)
    return [
        Comparison(
            drawn[scored],
            lab[scored],
            each.values[scored],
            np.hypot(each.stds[scored], [r.result.std or publisher.labs[name].std for r in own]),
            held,
            static,
            int((is_due & np.isnan(each.values)).sum()),
            each.quality[scored],
            publisher.labs[name].wraps_at,
        )
        for publisher, each in zip(publishers, said, strict=True)
    ]


def _said(publisher: Publisher, name: str, drawn: Integers, grids: Collection[Grid]) -> _Said:
    count, column, log = len(drawn), publisher.estimated.index(name), publisher.log
    nearest = [grid.time(grid.nearest(drawn) - back) for grid in grids for back in (0, 1)]
    stretches = list(log.stretches_at(np.unique(np.concatenate(nearest))))
    width = stretches[0].readings.shape[1] if stretches else 0
    said = _Said(
        np.zeros(count, np.bool_),
        np.zeros(count, np.int64),
        np.zeros(count, np.int64),
        np.full(count, np.nan),
        np.full(count, np.nan),
        np.zeros(count, np.int8),
        np.full((count, width), np.nan),
    )
    for stretch in stretches:
        layout, rows = stretch.layout, stretch.rows
        if layout.imported or name not in layout.estimated:
            continue
        earliest = rows.times + layout.lead - layout.sample_time // 2  # that each row is for
        row = np.searchsorted(earliest, drawn, side="right") - 1
        own = np.flatnonzero((row >= 0) & (drawn - earliest[row] < layout.sample_time))
        row = row[own]
        said.is_there[own], said.quality[own] = True, rows.quality[row]
        said.times[own], said.arrived_at[own] = rows.times[row], stretch.arrived_at[row]
        said.values[own], said.stds[own] = rows.values[row, column], rows.stds[row, column]
        said.readings[own] = stretch.readings[row]
    if span := publisher.labs[name].averaged_over:
        for at in np.flatnonzero(said.is_there).tolist():
            end = int(said.times[at])
            rows = log.thinned(end - span + 1, end, _COMPOSITE_POINTS).rows
            said.values[at], said.stds[at] = (
                unwrapped(rows.values[:, column], publisher.labs[name].wraps_at).mean(),
                rows.stds[:, column].mean(),
            )
    return said
