"""Recorded data, put on a sensor's grid."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from softsense.config.errors import InputError, counted
from softsense.config.schema import SensorConfig
from softsense.config.times import format_duration
from softsense.estimation.arrays import Flags, Matrix
from softsense.sensor.grid import Grid
from softsense.sensor.lab import LabResult, check_result, derived_id
from softsense.tables.files import Data, LabRow, Spelling, read_data, read_lab

_LIMIT_NUMBERS = 100_000_000  # grid points times signals
_FASTER = 0.75  # rows closer than this share of the sample time, typically, are not jitter


@dataclass(frozen=True, slots=True)
class Report:
    """A lab result, and when it became known."""

    result: LabResult
    reported_at: int


@dataclass(frozen=True)
class Recording:
    grid: Grid
    in_seconds: bool
    readings: Matrix  # a row for every grid point
    present: Flags  # whether the file had a row for it
    reports: list[Report]
    notes: list[str]


def read_recording(
    config: SensorConfig, data: Path, lab: Path | None, lab_delay: int, spelling: Spelling
) -> Recording:
    return place(config, read_data(data, config, spelling), lab, lab_delay, spelling)


def row_spacing(data: Data) -> float | None:
    """The usual time between rows."""
    steps = np.diff(np.unique(data.times)).astype(np.float64)
    return float(np.median(steps)) if len(steps) else None


def place(
    config: SensorConfig,
    data: Data,
    lab: Path | None,
    lab_delay: int,
    spelling: Spelling,
    step: int | None = None,
) -> Recording:
    """On a grid of `step`, by default the sample time, that starts at the first row."""
    grid = Grid(int(data.times[0]), step or config.sample_time)
    notes = list(data.notes)
    is_faster = (row_spacing(data) or grid.step) < _FASTER * grid.step
    samples = grid.at_or_after(data.times) if is_faster else grid.nearest(data.times)
    count = int(grid.at_or_before(data.times[-1]) if is_faster else samples[-1]) + 1
    _check_size(config, data, count)
    _check_repeats(data)

    readings = np.full((count, data.readings.shape[1]), np.nan)
    if is_faster:
        notes.append(
            f"{data.path}: is logged faster than {format_duration(grid.step)}; "
            "each sample takes the last value since the one before."
        )
    elif spare := int((np.diff(samples) == 0).sum()):
        notes.append(
            f"{data.path}: {counted(spare, 'row')} on the grid point of another; "
            "the nearer one's values are used."
        )
    distance = np.abs(data.times - grid.time(samples))
    order = np.lexsort((distance, samples))
    for column, values in enumerate(data.readings.T):
        rows = order[~np.isnan(values[order]) & (samples[order] < count)]
        rows = rows[np.diff(samples[rows], prepend=-1) > 0]
        readings[samples[rows], column] = values[rows]
    present = np.isin(np.arange(count), samples)
    if not present.all():
        notes.append(f"{data.path}: {counted(int((~present).sum()), 'grid point')} with no row.")

    # A value in a row is drawn when that row's readings are, whatever the jitter in its time.
    drawn = [
        (row, row.sampled_at if is_faster else grid.time(grid.nearest(row.sampled_at)))
        for row in data.lab
    ]
    if lab is not None:
        lab_rows, lab_notes = read_lab(lab, config, spelling)
        drawn = [(row, row.sampled_at) for row in lab_rows] + drawn
        notes += lab_notes
    reports = _reports(config, drawn, lab_delay, notes)
    for name in sorted({*config.labs} - {row.measurement for row, _ in drawn}):
        notes.append(f"No results of {name} were found. Name its column so, or give --lab.")
    return Recording(grid, data.in_seconds, readings, present, reports, notes)


def _check_size(config: SensorConfig, data: Data, count: int) -> None:
    most = _LIMIT_NUMBERS // (len(config.inputs) + len(config.estimated) + 2)
    if count > most:
        row = int(np.diff(data.times).argmax())
        raise InputError(
            f"{data.path}:{data.lines[row + 1]}: the data span {count:,} samples, but the limit "
            f"for this sensor is {most:,}. The widest gap is between this line and line "
            f"{data.lines[row]}: check their times and sample_time, or split the file."
        )


def _check_repeats(data: Data) -> None:
    repeats = np.flatnonzero(np.diff(data.times) == 0)
    these, those = data.readings[repeats], data.readings[repeats + 1]
    clashes = repeats[((these < those) | (these > those)).any(axis=1)]
    if len(clashes):
        first, second = data.lines[clashes[0] : clashes[0] + 2]
        raise InputError(
            f"{data.path}:{second}: has the time of line {first}, but other values. "
            "Remove one, or export the times with seconds and an offset."
        )


def _reports(
    config: SensorConfig, drawn: list[tuple[LabRow, int]], delay: int, notes: list[str]
) -> list[Report]:
    """As the service takes them: a repeat counts once, and a value outside the range not at all."""
    reports: dict[str, Report] = {}
    refusals = []
    for row, drawn_at in drawn:
        id = derived_id(row.measurement, row.value, row.sampled_at)
        result = LabResult(id, row.measurement, row.value, drawn_at)
        try:
            check_result(config, result)
        except InputError as error:
            refusals.append(error)
            continue
        reported_at = drawn_at + delay if row.reported_at is None else row.reported_at
        reports.setdefault(id, Report(result, reported_at))
    if refusals:
        notes.append(f"{counted(len(refusals), 'lab result')} refused. The first: {refusals[0]}")
    return sorted(reports.values(), key=lambda r: (r.reported_at, r.result.sampled_at, r.result.id))
