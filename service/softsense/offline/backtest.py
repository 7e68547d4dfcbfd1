"""The service's engine over a recording, told only what was known at each moment."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from softsense.config.errors import counted
from softsense.config.schema import SensorConfig
from softsense.estimation.arrays import Integers, Matrix
from softsense.offline.recording import Recording, Report
from softsense.sensor.engine import SoftSensor
from softsense.sensor.estimate import Rows
from softsense.sensor.quality import Quality, quality_of


@dataclass(frozen=True)
class Backtest:
    rows: Rows  # one for each grid point, with the results reported by then
    values: Matrix  # the estimates for each grid point that were made without its own results
    stds: Matrix
    notes: list[str]


def run_backtest(config: SensorConfig, recording: Recording) -> Backtest:
    grid, count = recording.grid, len(recording.readings)
    arrivals: dict[int, list[Report]] = defaultdict(list)  # by the sample that is latest then
    for report in recording.reports:
        drawn = grid.nearest(report.result.sampled_at)
        if 0 <= drawn < count:
            arrivals[max(grid.at_or_before(report.reported_at), drawn)].append(report)

    run = _Run(config, recording)
    for sample in sorted(sample for sample in arrivals if sample < count):
        run.advance_to(sample)
        in_time = [r for r in arrivals[sample] if r.reported_at <= grid.time(sample)]
        own = [r for r in in_time if grid.nearest(r.result.sampled_at) == sample]
        run.take([report for report in in_time if report not in own], revise_row=True)
        run.without_own[sample] = run.rows.values[sample].copy(), run.rows.stds[sample].copy()
        run.take(own, revise_row=True)
        run.take([report for report in arrivals[sample] if report not in in_time], revise_row=False)
    run.advance_to(count - 1)

    rows = run.rows
    rows.quality[_stale(config, recording)] = Quality.BAD
    values, stds = run.unaided()
    notes = []
    if outside := len(recording.reports) - sum(map(len, arrivals.values())):
        notes.append(f"{counted(outside, 'lab result')} drawn outside the data's time span.")
    if run.too_old:
        notes.append(
            f"{counted(run.too_old, 'lab result')} came too late to count. "
            "Make estimator.window longer than the lab's delay."
        )
    return Backtest(rows, values, stds, notes)


class _Run:
    def __init__(self, config: SensorConfig, recording: Recording) -> None:
        self._recording = recording
        self._sensor = SoftSensor(config, grid=recording.grid)
        count = len(recording.readings)
        shape = count, len(config.estimated)
        times = recording.grid.time(np.arange(count))
        self.rows = Rows(times, np.empty(shape), np.empty(shape), np.empty(count, dtype=np.int64))
        self.without_own: dict[int, tuple[Matrix, Matrix]] = {}
        self.too_old = 0

    def advance_to(self, sample: int) -> None:
        span = slice(self._sensor.latest + 1, sample + 1)
        if span.start < span.stop:
            rows, readings = self.rows, self._recording.readings[span]
            self._sensor, new = self._sensor.with_samples(rows.times[span], readings)
            rows.values[span], rows.stds[span], rows.quality[span] = (
                new.values,
                new.stds,
                new.quality,
            )

    def take(self, reports: list[Report], *, revise_row: bool) -> None:
        for report in reports:
            if self._sensor.is_too_old(report.result):
                self.too_old += 1
            else:
                self._sensor, _ = self._sensor.with_result(report.result)
        if reports and revise_row:
            estimate, rows = self._sensor.estimate(), self.rows
            rows.values[estimate.sample], rows.stds[estimate.sample] = (
                estimate.values,
                estimate.stds,
            )
            rows.quality[estimate.sample] = quality_of(estimate.reasons)

    def unaided(self) -> tuple[Matrix, Matrix]:
        config, rows = self._sensor.config, self.rows
        if config.form == "predictive":  # the row before; and for the first, the initial belief
            inputs_only = self._recording.readings[:1].copy()
            inputs_only[:, len(config.inputs) :] = np.nan
            blind = SoftSensor(replace(config, form="measurement_update"))
            _, first = blind.with_samples(rows.times[:1], inputs_only)
            return np.vstack([first.values, rows.values[:-1]]), np.vstack(
                [first.stds, rows.stds[:-1]]
            )
        values, stds = rows.values.copy(), rows.stds.copy()
        for sample, (value, std) in self.without_own.items():
            values[sample], stds[sample] = value, std
        return values, stds


def _stale(config: SensorConfig, recording: Recording) -> Integers:
    samples = np.arange(len(recording.present))
    age = samples - np.maximum.accumulate(np.where(recording.present, samples, 0))
    return np.flatnonzero(age * recording.grid.step > config.stale_after)
