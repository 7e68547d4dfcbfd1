"""One segment's run: the estimator, and all that is judged from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Flags, Integers
from softsense.estimation.core.interface import Block, Pass
from softsense.sensor.estimate import Rows
from softsense.sensor.grid import Grid
from softsense.sensor.health import Monitor
from softsense.sensor.lab import CountingResults, LabResult, Verdict, lab_values
from softsense.sensor.restarts import quality_after_run
from softsense.sensor.screening import Held
from softsense.sensor.window import Mark, Segment


@dataclass(frozen=True, slots=True)
class Run:
    segment: Segment
    done: Pass
    end: Mark
    alarms: Integers  # at the last sample
    doubted: Flags  # for each reported sample: by an alarm or the gate
    verdicts: Mapping[str, Verdict | None]  # on each lab result, by id

    def rows(self, config: SensorConfig, grid: Grid) -> Rows:
        """If every sample was reported."""
        segment, done = self.segment, self.done
        times = np.arange(grid.time(segment.start.sample), grid.time(segment.stop), grid.step)
        quality = np.maximum(quality_after_run(config, segment, done.failed), self.doubted)
        return Rows(times, done.values, done.stds, quality)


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
    return Block(segment.u, y, lab, segment.drive), used, idle


def run_segment(
    config: SensorConfig,
    monitor: Monitor,
    grid: Grid,
    results: CountingResults,
    segment: Segment,
    held: Held,
    *,
    report_all: bool,
    ahead: bool,
) -> Run:
    block, used, idle = block_of(config, grid, results, segment)
    start = segment.start
    done = config.estimator.advance(start.checkpoint, block, report_all=report_all, ahead=ahead)
    health, alarms, doubted = monitor.follow(segment, block, done)
    verdicts: dict[str, Verdict | None] = {result.id: "unused" for result in idle}
    if done.gating is not None:
        for result, is_aside in zip(used, done.gating.lab_aside.tolist(), strict=True):
            verdicts[result.id] = "set_aside" if is_aside else None
    end = start.after(done.failed, done.checkpoint, held, health)
    return Run(segment, done, end, alarms, doubted, verdicts)
