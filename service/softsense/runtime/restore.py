"""Rebuilding a sensor from the journal: the one operation behind restart and retuning."""

from collections.abc import Callable

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation.arrays import Integers, Matrix
from softsense.sensor.engine import SoftSensor
from softsense.sensor.grid import Grid
from softsense.store.journal import Journal
from softsense.store.sample_log import Extent, StoredSamples


def restore(
    config: SensorConfig, journal: Journal, extent: Extent | None, go_on: Callable[[], bool]
) -> SoftSensor:
    """Rerun from the newest checkpoint behind the window, or else from the first sample.

    Stops early, with an unfinished sensor, once `go_on` is false.
    """
    if extent is None:
        return SoftSensor(config, journal.lab.counting(None))
    grid = Grid.starting(extent.first, config.sample_time, polled=config.opcua is not None)
    window_start = grid.at_or_before(extent.last) - config.window_samples + 1
    mark, since = journal.checkpoint(grid.time(window_start)) or (None, extent.first)
    since -= config.sample_time
    sensor = SoftSensor(config, journal.lab.counting(since), grid, mark)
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
