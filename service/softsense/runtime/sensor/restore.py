"""Rebuilding a sensor from the journal: the one operation behind restart and reload."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np

from softsense.common.times import LAST_TIME, format_time
from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Integers, Matrix
from softsense.runtime.sensor.errors import UnavailableError
from softsense.sensor.engine import SoftSensor
from softsense.sensor.grid import Grid
from softsense.sensor.lab import LabResult, Verdict, is_usable
from softsense.sensor.shelf import History
from softsense.sensor.state_transfer import transfer_state
from softsense.sensor.window import SensorCheckpoint
from softsense.store.journal import Journal
from softsense.store.packing import Saved
from softsense.store.sample_log import Extent, StoredSamples
from softsense.store.writer import Write

log = logging.getLogger(__name__)


class Rerun:
    """From the newest checkpoint behind the window, or else from where the history starts.

    It reads the journal, and changes nothing there.
    """

    sensor: SoftSensor
    extent: Extent | None
    lacks_history: bool  # it starts late, since the samples before lack one of its inputs
    is_partial: bool  # it starts inside the window, so it can take samples but no lab result
    history: History
    _results: set[LabResult]
    _resets: set[int]
    _since: int

    def __init__(
        self,
        config: SensorConfig,
        journal: Journal,
        should_continue: Callable[[], bool],
        may_be_partial: bool = False,
        coming: LabResult | None = None,
    ) -> None:
        """It stops early, with an unfinished sensor, once `should_continue` is false.

        Only a start `may_be_partial`. A `coming` result counts as if the journal had it.
        """
        self._may_be_partial, self._coming = may_be_partial, [coming] if coming else []
        self._config, self._journal, self._should_continue = config, journal, should_continue
        self._writes: list[Write] = []
        self._begin()

    def writes(self) -> list[Write]:
        """The checkpoints that it passed on its way, and its verdicts on lab results."""
        verdicts = self._verdicts | {**self.sensor.verdicts}
        return self._writes + self._journal.judging(verdicts, self._judged_from)

    def catch_up(self) -> None:
        """With what the journal has gained since. For that to be all, it must stand still."""
        if self.extent is None:
            return self._begin()
        sensor = self.sensor
        now = self._counting()
        added, removed = now - self._results, self._results - now
        inputs = self._config.needed_inputs
        lacks_input = self._journal.samples.last_without(inputs, self._next) is not None
        is_reset = self._journal.resets.since(self._since) != self._resets
        if lacks_input or is_reset or any(map(sensor.is_too_old, added | removed)):
            return self._begin()
        for result in removed:
            self.sensor, _ = self.sensor.with_result(None, instead_of=result)
        for result in added:
            self.sensor, _ = self.sensor.with_result(result)
        self._results, self.extent = now, self._journal.samples.extent()
        self._run()

    def _begin(self) -> None:
        config, journal = self._config, self._journal
        self.extent, self._writes, self.checkpointed = journal.samples.extent(), [], 0
        self._verdicts: dict[str, Verdict] = {}  # those that are final
        self._judged_from: int | None = None
        self.lacks_history = self.is_partial = False
        if self.extent is None:
            self.history = partial(_readings, config, journal, -LAST_TIME)
            self.sensor = SoftSensor(config, journal.lab.counting(None))
            return
        recent = _recent(config, journal, self.extent) if self._may_be_partial else None
        grid, start, self._next = recent or _start(config, journal, self.extent)
        self.is_partial = recent is not None
        self.history = partial(_readings, config, journal, self._next)
        self.lacks_history = isinstance(start, int) and self._next > self.extent.first
        self._since = self._next - config.sample_time
        self._results = self._counting()
        self._resets = journal.resets.since(self._since)
        resets = (grid.at_or_before(time) + 1 for time in self._resets)
        self.sensor = SoftSensor(config, self._results, grid, start, resets)
        self.checkpointed = self.sensor.settled.sample
        self._judged_from = grid.first_time(self.checkpointed)
        if self.is_partial:  # the run that kept its checkpoint has seen to these
            self._judged_from = None
        else:
            self._writes.append(journal.drop_outdated(self.extent))
        self._run()

    def _counting(self) -> set[LabResult]:
        results = *self._journal.lab.counting(self._since), *self._coming
        return {result for result in results if is_usable(self._config, result)}

    def _run(self) -> None:
        last = self.extent.last if self.extent else LAST_TIME
        for stored in self._journal.samples.since(self._next, last):
            if not self._should_continue():
                break
            self._next = int(stored.times[-1]) + 1
            times, readings = _on_grid(stored, self.sensor.grid, after=self.sensor.latest)
            if len(times):
                self._verdicts |= self.sensor.final_verdicts()
                self.sensor = self.sensor.with_replayed_samples(times, readings)
            if writes := checkpoint_due(self.sensor, self._journal, self.checkpointed):
                self._writes += writes
                self.checkpointed = self.sensor.settled.sample


def checkpoint_due(sensor: SoftSensor, journal: Journal, last: int) -> list[Write]:
    """`last` is the sample of the newest stored one."""
    checkpoint = sensor.settled
    if checkpoint.sample < last + journal.checkpoint_spacing:
        return []
    return journal.keep_checkpoint(checkpoint, sensor.grid.time(checkpoint.sample))


def _recent(
    config: SensorConfig, journal: Journal, extent: Extent
) -> tuple[Grid, SensorCheckpoint, int] | None:
    found = journal.recent_checkpoint(max(extent.last - config.window, extent.first), extent.last)
    if found is None:
        return None
    lacking = journal.samples.last_without(config.needed_inputs, found.time, is_alone=True)
    return _at(found, config.sample_time) if lacking is None else None


def _at(found: Saved, step: int) -> tuple[Grid, SensorCheckpoint, int]:
    """The checkpoint has the true count, even if the very first samples are not stored."""
    grid = Grid(found.time - found.checkpoint.sample * step, step)
    return grid, found.checkpoint, found.time - step


def _start(
    config: SensorConfig, journal: Journal, extent: Extent
) -> tuple[Grid, SensorCheckpoint | int, int]:
    """The grid, where on it the sensor starts, and the time of the first sample to read."""
    grid = Grid.starting(extent.first, config)
    window_start = grid.at_or_before(extent.last) - config.window_samples + 1
    anchor = journal.anchor(extent)
    found = journal.checkpoint(grid.time(window_start))
    found = found or (anchor if anchor and anchor.is_current else None)
    lacking = journal.samples.last_without(
        config.needed_inputs, found.time if found else extent.first
    )
    if found and lacking is None:
        return _at(found, config.sample_time)
    if anchor is not None:
        # The first sample stays number 0, and a new grid passes through it.
        origin = anchor.time - anchor.checkpoint.sample * (
            anchor.sample_time or extent.first_sample_time
        )
        grid = Grid.starting(origin, config)
    if lacking is not None:
        # Rerun with an input at its nominal value, lab results would teach a false bias.
        log.warning(
            "%s: the history up to %s lacks one of the inputs, so the estimate starts after it.",
            config.name,
            format_time(lacking),
        )
        return grid, grid.at_or_before(lacking) + 1, lacking + 1
    if anchor is None:
        return grid, 0, extent.first
    states, sample = (
        anchor.states if anchor.basis == config.basis_id else [],
        grid.at_or_after(anchor.time),
    )
    return (
        grid,
        transfer_state(config, anchor.checkpoint, states, anchor.inputs, sample),
        anchor.time,
    )


def _readings(
    config: SensorConfig, journal: Journal, since: int, grid: Grid, first: int, stop: int
) -> Matrix:
    """What a rerun that read from the time `since` was given."""
    readings, latest = np.full((stop - first, len(config.sampled)), np.nan), first - 1
    for stored in journal.samples.since(max(grid.time(first - 1), since), grid.time(stop)):
        times, own = _on_grid(stored, grid, after=latest)
        samples = grid.nearest(times)
        count = np.searchsorted(samples, stop)
        readings[_run_of(samples[:count] - first)] = own[:count]
        latest = int(samples.max(initial=latest))
    if grid.time(first) < journal.kept_from:
        raise UnavailableError("Retention has just removed that part of the window. Try again.")
    return readings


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
    return grid.time(samples[rows]), stored.readings[_run_of(rows)]


def _run_of(rows: Integers) -> Integers | slice:
    """Rising row numbers. If none is skipped, as a slice, which spares a slow copy."""
    is_run = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if is_run else rows
