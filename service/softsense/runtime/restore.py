"""Rebuilding a sensor from the journal: the one operation behind restart and retuning."""

import logging
from collections.abc import Callable

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.config.times import format_time
from softsense.estimation.arrays import Integers, Matrix
from softsense.sensor.engine import SoftSensor
from softsense.sensor.grid import Grid
from softsense.sensor.window import Mark
from softsense.store.journal import Journal
from softsense.store.sample_log import Extent, StoredSamples

log = logging.getLogger(__name__)


def restore(
    config: SensorConfig, journal: Journal, extent: Extent | None, go_on: Callable[[], bool]
) -> SoftSensor:
    """Rerun from the newest checkpoint behind the window, or else from the first usable sample.

    Stops early, with an unfinished sensor, once `go_on` is false.
    """
    if extent is None:
        return SoftSensor(config, journal.lab.counting(None))
    step = config.sample_time
    grid = Grid.starting(extent.first, step, polled=config.opcua is not None)
    window_start = grid.at_or_before(extent.last) - config.window_samples + 1
    start: Mark | int = 0
    since = extent.first
    if found := journal.checkpoint(grid.time(window_start)):
        start, time = found
        # The checkpoint has the true count, even if the very first samples were never stored.
        grid, since = Grid(time - start.sample * step, step), time - step
    elif (lacking := journal.samples.last_without([s.name for s in config.inputs])) is not None:
        # Rerun with an input at its nominal value, lab results would teach a false bias.
        log.warning(
            "%s: the history up to %s lacks one of the inputs, so the estimate starts after it.",
            config.name,
            format_time(lacking),
        )
        start, since = grid.at_or_before(lacking) + 1, lacking + 1
    sensor = SoftSensor(config, journal.lab.counting(since - step), grid, start)
    for stored in journal.samples.since(since):
        if not go_on():
            break
        times, readings = _on_grid(stored, grid, after=sensor.latest)
        if len(times):
            sensor, _ = sensor.with_samples(times, readings)
    return sensor


def _on_grid(stored: StoredSamples, grid: Grid, after: int) -> tuple[Integers, Matrix]:
    """The samples that give grid points past `after` their values.

    Of samples that were taken faster than the grid, a point gets the one that was current then.
    """
    if stored.sample_time < grid.step:
        samples = grid.at_or_after(stored.times)
        rows = np.flatnonzero(grid.time(samples) - stored.times < stored.sample_time)
    else:
        samples, rows = grid.nearest(stored.times), np.arange(len(stored.times))
    rows = rows[samples[rows] > after]
    rows = rows[np.diff(samples[rows], prepend=after) > 0]
    return grid.time(samples[rows]), stored.readings[rows]
