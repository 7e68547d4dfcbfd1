"""The engine: samples and lab results in, estimates out. The service and backtests both run it."""

from bisect import bisect_right
from collections.abc import Iterable
from copy import copy
from dataclasses import replace

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation import Belief
from softsense.estimation.arrays import Integers, Matrix
from softsense.estimation.contract import Block, Pass
from softsense.sensor.estimate import Estimate, Rows
from softsense.sensor.grid import Grid
from softsense.sensor.lab import CountingResults, LabResult, Standing, Status
from softsense.sensor.quality import Quality, Reason
from softsense.sensor.screening import NEVER, Screen, Screened
from softsense.sensor.window import SEGMENT_SAMPLES, Mark, Segment

_FAILED = Reason(
    "computation_failed",
    None,
    "The estimator overflowed or lost its precision, and starts again from the initial state. "
    "Look for a wild reading, or an unstable state that no reading sees.",
)
_RESTARTED = Reason("settling", None, "The estimator started again after a failed computation.")


class SoftSensor:
    """One sensor at one moment.

    A change returns a new sensor, which shares most of its window with this one. So a change
    that cannot be stored is simply dropped, and a reader needs no lock.
    """

    def __init__(
        self,
        config: SensorConfig,
        results: Iterable[LabResult] = (),
        grid: Grid | None = None,
        start: Mark | None = None,
    ) -> None:
        """A sensor before its first sample; or, with `grid` and `start`, at a stored mark."""
        self.config = config
        self._grid = grid
        self._screen = Screen(config)
        self._results = CountingResults.of(r for r in results if r.measurement in config.labs)
        self._segments: tuple[Segment, ...] = ()
        self._head = start or Mark(0, config.estimator.start(), self._screen.start(), NEVER)
        self._last: tuple[Screened, Pass] | None = None

    @property
    def has_samples(self) -> bool:
        return self._last is not None

    @property
    def grid(self) -> Grid:
        assert self._grid is not None, "the first sample sets the grid"
        return self._grid

    @property
    def latest(self) -> int:
        """The number of the latest sample."""
        return self._head.sample - 1

    @property
    def settled(self) -> Mark:
        """The newest mark that no lab result can change any more."""
        return self._segments[0].start if self._segments else self._head

    def grid_for(self, first_time: int) -> Grid:
        """The grid; or, before the first sample, the one that a sample at this time would start."""
        polled = self.config.opcua is not None
        return self._grid or Grid.starting(first_time, self.config.sample_time, polled=polled)

    def with_samples(self, times: Integers, readings: Matrix) -> tuple["SoftSensor", Rows]:
        """Take samples for rising grid points after the latest. NaN marks a missing reading."""
        sensor = copy(self)
        sensor._grid = self.grid_for(int(times[0]))
        samples = sensor.grid.nearest(times)
        steps = np.diff(samples, prepend=self.latest)
        if (steps < 1).any():
            raise ValueError("samples must come in order, after the latest one")
        starts = [0, *(np.flatnonzero(steps[1:] > self.config.window_samples) + 1).tolist()]
        parts = []
        for start, stop in zip(starts, [*starts[1:], len(samples)], strict=True):
            sensor._cross_outage(int(samples[start]) - self.config.window_samples + 1)
            parts += sensor._step_through(samples[start:stop], readings[start:stop])
        return sensor, Rows.joined(parts)

    def with_result(
        self, add: LabResult | None, *, instead_of: LabResult | None = None
    ) -> tuple["SoftSensor", int]:
        """Count `add` and no longer `instead_of`. Also returns how many samples that revises."""
        changed = [result for result in (add, instead_of) if result is not None]
        if any(self.is_too_old(result) for result in changed):
            raise ValueError("a result outside the window cannot change the estimate")
        sensor = copy(self)
        sensor._results = self._results.changed(instead_of, add)
        if not (changed and self.has_samples):
            return sensor, 0
        first = min(self.grid.nearest(result.sampled_at) for result in changed)
        if first <= self.latest:
            sensor._replay(first)
        return sensor, max(self.latest - first + 1, 0)

    def is_too_old(self, result: LabResult) -> bool:
        """Whether the result's sample lies behind the window, or before the first sample."""
        oldest = max(self.latest - self.config.window_samples + 1, self.settled.sample)
        return self.has_samples and self.grid.nearest(result.sampled_at) < oldest

    def status(self, result: LabResult, standing: Standing) -> Status:
        if standing != "counts":
            return standing
        if result.measurement not in self.config.labs:
            return "unused"
        if not self.has_samples or (sample := self.grid.nearest(result.sampled_at)) > self.latest:
            return "pending"
        return "applied" if sample >= 0 else "too_old"

    def estimate(self) -> Estimate:
        assert self._last is not None, "there is no estimate before the first sample"
        screened, done = self._last
        measured = screened.y[-1].copy()
        for result in self._results.between(self.grid, self.latest, self.latest + 1):
            measured[self.config.labs[result.measurement]] = result.value
        reasons = self._screen.reasons(screened)
        filtered, w, predicted = done.filtered, done.w, done.checkpoint.belief
        if done.failed[-1]:
            reasons = (_FAILED, *reasons)
            filtered = predicted = Belief._computed(predicted.x * np.nan, predicted.P * np.nan)
            w = np.full_like(w, np.nan)
        elif self.latest - self._head.failed_at <= self._restart_samples:
            reasons = (*reasons, _RESTARTED)
        return Estimate(
            sample=self.latest,
            time=self.grid.time(self.latest),
            values=done.values[-1],
            stds=done.stds[-1],
            measured=measured,
            reasons=reasons,
            u=screened.u[-1],
            filtered=filtered,
            w=w,
            predicted=predicted,
        )

    # The methods below change `self`, and run only on a copy that nobody else has seen yet.

    @property
    def _restart_samples(self) -> int:
        return self.config.settle_time // self.config.sample_time

    def _cross_outage(self, stop: int) -> None:
        """Jump to sample `stop`, pausing only for results that were waiting for their samples."""
        if self._head.sample >= stop:
            return
        for result in self._results.between(self.grid, self._head.sample, stop):
            sample = self.grid.nearest(result.sampled_at)
            if sample >= self._head.sample:
                self._coast(sample)
                self._append(np.full((1, len(self.config.sampled)), np.nan))
        self._coast(stop)
        self._segments = ()

    def _coast(self, stop: int) -> None:
        head, estimator = self._head, self.config.estimator
        checkpoint = estimator.coast(head.checkpoint, head.held.value, stop - head.sample)
        failed_at = head.failed_at if checkpoint else stop - 1
        self._head = Mark(stop, checkpoint or estimator.start(), head.held, failed_at)

    def _step_through(self, samples: Integers, readings: Matrix) -> list[Rows]:
        """Advance over every grid point up to the last of `samples`."""
        parts = []
        while (first := self._head.sample) <= samples[-1]:
            stop = min(first - first % SEGMENT_SAMPLES + SEGMENT_SAMPLES, int(samples[-1]) + 1)
            inside = slice(*np.searchsorted(samples, [first, stop]))
            dense = np.full((stop - first, readings.shape[1]), np.nan)
            dense[samples[inside] - first] = readings[inside]
            parts.append(self._append(dense).take(samples[inside] - first))
            self._forget_old()
        return parts

    def _append(self, readings: Matrix) -> Rows:
        start = self._head
        screened = self._screen.apply(start.held, start.sample, readings)
        segment = Segment(start, screened.u, screened.y)
        done, failed_at = self._run(segment, report_all=True)
        self._head = Mark(segment.stop, done.checkpoint, screened.held, failed_at)
        self._last = screened, done

        earlier = self._segments
        if earlier and earlier[-1].stop == start.sample and start.sample % SEGMENT_SAMPLES:
            last, earlier = earlier[-1], earlier[:-1]
            u, y = np.concatenate([last.u, segment.u]), np.concatenate([last.y, segment.y])
            segment = Segment(last.start, u, y)
        self._segments = (*earlier, segment)

        samples = np.arange(start.sample, segment.stop)
        last_failure = np.maximum.accumulate(np.where(done.failed, samples, start.failed_at))
        quality = self._screen.quality(screened)
        restarted = samples - last_failure <= self._restart_samples
        quality = np.maximum(quality, restarted * int(Quality.UNCERTAIN))
        quality[done.failed] = Quality.BAD
        return Rows(self.grid.time(samples), done.values, done.stds, quality)

    def _forget_old(self) -> None:
        oldest = self.latest - self.config.window_samples + 1
        if self._segments[0].stop <= oldest:
            self._segments = self._segments[self._segment_of(oldest) :]
            self._results = CountingResults(
                self._results.between(self.grid, self.settled.sample, None)
            )

    def _replay(self, first: int) -> None:
        assert self._last is not None
        segments = list(self._segments)
        start = self._segment_of(first)
        checkpoint, failed_at = segments[start].start.checkpoint, segments[start].start.failed_at
        for at, old in enumerate(segments[start:], start):
            mark = Mark(old.start.sample, checkpoint, old.start.held, failed_at)
            segments[at] = Segment(mark, old.u, old.y)
            done, failed_at = self._run(segments[at], report_all=False)
            checkpoint = done.checkpoint
        self._segments = tuple(segments)
        self._head = replace(self._head, checkpoint=checkpoint, failed_at=failed_at)
        self._last = self._last[0], done

    def _segment_of(self, sample: int) -> int:
        return bisect_right(self._segments, sample, key=lambda segment: segment.stop)

    def _run(self, segment: Segment, *, report_all: bool) -> tuple[Pass, int]:
        """The estimator's pass over a segment, and the last sample that has failed by its end."""
        start = segment.start
        lab = self._results.values(self.config, self.grid, start.sample, segment.stop)
        block = Block(segment.u, segment.y, lab)
        done = self.config.estimator.advance(start.checkpoint, block, report_all=report_all)
        failures = done.failed.nonzero()[0]
        return done, start.sample + int(failures[-1]) if len(failures) else start.failed_at
