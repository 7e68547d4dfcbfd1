"""One segment's run: the estimator, and all that is judged from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Flags, Integers
from softsense.estimation.core.interface import Block, FilterRun
from softsense.sensor import cautions
from softsense.sensor.estimate import Rows
from softsense.sensor.grid import Grid
from softsense.sensor.health import Monitor
from softsense.sensor.lab import CountingResults, LabResult, Verdict, lab_values
from softsense.sensor.restarts import quality_after_run
from softsense.sensor.screening import ScreeningState
from softsense.sensor.window import Segment, SensorCheckpoint


@dataclass(frozen=True, slots=True)
class SegmentRun:
    segment: Segment
    block: Block
    filter_run: FilterRun
    end: SensorCheckpoint
    alarms: Integers  # these three are for each reported sample; this, for each measurement
    alarmed: Flags  # by an alarm or the gate
    cautions: Integers | None
    verdicts: Mapping[str, Verdict | None]  # on each lab result, by id

    def rows(self, config: SensorConfig, grid: Grid) -> Rows:
        """If every sample was reported."""
        segment, filter_run = self.segment, self.filter_run
        times = np.arange(grid.time(segment.start.sample), grid.time(segment.stop), grid.step)
        quality = np.maximum(quality_after_run(config, segment, filter_run), self.alarmed)
        if self.cautions is not None:
            quality = np.maximum(quality, cautions.grades(self.cautions))
        return Rows(times, filter_run.values, filter_run.stds, quality)


def block_of(
    config: SensorConfig, grid: Grid, results: CountingResults, segment: Segment
) -> tuple[Block, Sequence[LabResult], Sequence[LabResult]]:
    """As the estimator takes it; then the lab results in it, and those of a unit that was down."""
    first, idle = segment.start.sample, list[LabResult]()
    used = results.between(grid, first, segment.stop)
    if segment.resting is not None:
        idle = [r for r in used if segment.resting[grid.nearest(r.sampled_at) - first]]
        used = [r for r in used if not segment.resting[grid.nearest(r.sampled_at) - first]]
    lab = lab_values(config, grid, used, first)
    y = segment.y
    if config.labs:
        y = np.full((len(y), len(config.measurements)), np.nan)
        y[:, config.online] = segment.y
    block = Block(segment.u, y, lab, segment.drive, segment.resting, 0, segment.is_reset, first)
    return block, used, idle


def run_segment(
    config: SensorConfig,
    monitor: Monitor,
    grid: Grid,
    results: CountingResults,
    segment: Segment,
    screening: ScreeningState,
    *,
    report_all: bool,
    ahead: bool,
) -> SegmentRun:
    block, used, idle = block_of(config, grid, results, segment)
    start = segment.start
    filter_run = config.estimator.advance(
        start.estimator, block, report_all=report_all, ahead=ahead
    )
    if config.dials:
        filter_run = replace(filter_run, values=config.dials.folded(filter_run.values))
    health, alarms, alarmed = monitor.follow(segment, block, filter_run)
    verdicts: dict[str, Verdict | None] = {result.id: "unused" for result in idle}
    if filter_run.gating is not None:
        for result, is_aside in zip(used, filter_run.gating.lab_aside.tolist(), strict=True):
            verdicts[result.id] = "set_aside" if is_aside else None
    end = start.after(filter_run.failed, filter_run.checkpoint, screening, health)
    spoken = cautions.spoken(config, filter_run, segment.resting)
    return SegmentRun(segment, block, filter_run, end, alarms, alarmed, spoken, verdicts)
