"""The engine: samples and lab results in, estimates out. The service and backtests both run it."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation import Belief
from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.interface import Block
from softsense.sensor.estimate import Estimate, Rows
from softsense.sensor.explaining import Explainer
from softsense.sensor.grid import Grid
from softsense.sensor.health import InnovationStats, Monitor
from softsense.sensor.lab import CountingResults, LabResult, Standing, Status, Verdict, is_usable
from softsense.sensor.lab_replay import replayed
from softsense.sensor.screening import NEVER, Screen, Screened, ScreeningState
from softsense.sensor.segment_run import SegmentRun, block_of, run_segment
from softsense.sensor.shelf import History, Shelved, screened_segment, unshelved
from softsense.sensor.window import Segment, SensorCheckpoint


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
        start: SensorCheckpoint | int = 0,
        resets: Iterable[int] = (),
    ) -> None:
        """At a stored checkpoint; or waiting for its first sample, number `start` or later.

        `resets` are the samples before which its health is reset.
        """
        self._configure(config)
        self._grid, self._resets, self._explains = grid, frozenset(resets), False
        self.verdicts: Mapping[str, Verdict] = {}  # by id; replaced when it changes
        self._results = CountingResults.of(r for r in results if is_usable(config, r))
        self._segments: tuple[Segment | Shelved, ...] = ()  # the last is never shelved
        self._history: History | None = None
        self._has_begun = isinstance(start, SensorCheckpoint)
        if not isinstance(start, SensorCheckpoint):
            start = SensorCheckpoint(
                start, config.estimator.start(), self._screen.start(), start, NEVER
            )
        self._head = start
        self._tail: Segment | None = None  # the latest sample alone
        self._bookmark: SensorCheckpoint | None = None  # see `replayed`
        self._screened: Screened | None = None  # these two end with the latest sample
        self._last: SegmentRun | None = None
        self._estimate: Estimate | None = None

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
    def oldest(self) -> int:
        """The number of the window's first sample."""
        return max(self.latest - self.config.window_samples + 1, self.settled.sample)

    @property
    def failed_at(self) -> int:
        """The last sample whose computation failed."""
        return self._head.failed_at

    @property
    def settled(self) -> SensorCheckpoint:
        """The newest checkpoint that no lab result can change any more."""
        return self._segments[0].start if self._segments else self._head

    @property
    def recent(self) -> SensorCheckpoint:
        """The newest checkpoint that only a lab result can change."""
        return self._segments[-1].start if self._segments else self._head

    @property
    def tail(self) -> Segment:
        assert self._tail is not None, "there is no sample yet"
        return self._tail

    @property
    def queued(self) -> Vector:
        """The readings that are in a dead time."""
        return self._head.screening.queued

    def segments_from(self, sample: int, last: int | None = None) -> Sequence[Segment]:
        """Those that hold a sample and the later ones, up to `last`. May wait for the disk."""
        stop = None if last is None else self._holding(last) + 1
        chosen = self._segments[self._holding(sample) : stop]
        return unshelved(self.config, self._screen, self.grid, self._history, chosen)

    def shelved(self, history: History, first: int, stop: int) -> "SoftSensor":
        """The same sensor, which leaves its readings between two samples to `history`."""
        sensor = self._copy()
        *older, last = sensor._segments
        older = [Shelved.of(s) if first <= s.start.sample and s.stop <= stop else s for s in older]
        sensor._segments, sensor._history = (*older, last), history
        return sensor

    def block(self, segment: Segment) -> Block:
        """A segment with its lab results, as the estimator takes it."""
        return block_of(self.config, self.grid, self._results, segment)[0]

    def run(
        self, segment: Segment, screening: ScreeningState, *, report_all: bool, ahead: bool
    ) -> SegmentRun:
        """`screening` goes into the checkpoint at its end."""
        setting = self.config, self._monitor, self.grid, self._results
        return run_segment(*setting, segment, screening, report_all=report_all, ahead=ahead)

    def health(self) -> list[InnovationStats]:
        return self._monitor.stats(self._head, is_reset=self._is_reset)

    def grid_for(self, first_time: int) -> Grid:
        """The grid; or, before the first sample, the one that a sample at this time would start."""
        return self._grid or Grid.starting(first_time, self.config)

    def with_config(self, config: SensorConfig) -> "SoftSensor":
        """The same sensor, under a file whose changes touch no computed result."""
        sensor = self._copy()
        sensor._configure(config)
        return sensor

    def with_reset(self) -> "SoftSensor":
        """Its alarms start afresh. From the next sample, suspect inputs are taken as they read."""
        sensor = self._copy()
        sensor._resets = frozenset([self._head.sample])
        return sensor

    @property
    def _is_reset(self) -> bool:
        return self._head.sample in self._resets

    @property
    def results(self) -> Sequence[LabResult]:
        """Those that count, back to at least `settled`."""
        return self._results.results

    def final_verdicts(self) -> dict[str, Verdict]:
        """On the results that have just left `results`."""
        kept = {result.id for result in self.results} if self.verdicts else set()
        return {id: verdict for id, verdict in self.verdicts.items() if id not in kept}

    def with_samples(
        self, times: Integers, readings: Matrix, *, explain: bool = False
    ) -> tuple["SoftSensor", Rows]:
        """Take samples for rising grid points after the latest. NaN marks a missing reading.

        To `explain` is to give the rows their reasons.
        """
        sensor, parts = self._with_samples(times, readings, report=True, explain=explain)
        return sensor, Rows.joined(parts)

    def with_replayed_samples(self, times: Integers, readings: Matrix) -> "SoftSensor":
        """Likewise, for samples whose estimates have been published already."""
        return self._with_samples(times, readings, report=False)[0]

    def _with_samples(
        self, times: Integers, readings: Matrix, *, report: bool, explain: bool = False
    ) -> tuple["SoftSensor", list[Rows]]:
        sensor = self._copy()
        sensor._grid, sensor._explains = self.grid_for(int(times[0])), explain
        if self.verdicts:  # dropped only now, so that the caller has seen each
            sensor._note_verdicts(dict.fromkeys(self.final_verdicts()))
        beginnings = self._beginnings(readings)
        is_next = sensor.grid.nearest(int(times[0])) == self._head.sample
        if len(times) == 1 and is_next and not beginnings:  # the usual case, in half the time
            return sensor, sensor._append(readings.astype(np.float64), report)
        samples = sensor.grid.nearest(times)
        steps = np.diff(samples, prepend=self.latest)
        if (steps < 1).any():
            raise ValueError("samples must come in order, after the latest one")
        outages = (np.flatnonzero(steps[1:] > self.config.window_samples) + 1).tolist()
        starts = sorted({0, *beginnings, *outages})
        parts = []
        for start, stop in zip(starts, [*starts[1:], len(samples)], strict=True):
            if start in beginnings:
                sensor._begin(int(samples[start]), readings[start : start + 1])
            sensor._cross_outage(int(samples[start]) - self.config.window_samples)
            parts += sensor._step_through(samples[start:stop], readings[start:stop], report)
        return sensor, parts

    def with_result(
        self, add: LabResult | None, *, instead_of: LabResult | None = None
    ) -> tuple["SoftSensor", int]:
        """Count `add` and no longer `instead_of`. Also returns how many samples that revises."""
        changed = [result for result in (add, instead_of) if result is not None]
        if any(self.is_too_old(result) for result in changed):
            raise ValueError("a result outside the window cannot change the estimate")
        sensor = self._copy()
        sensor._results = self._results.changed(instead_of, add)
        sensor._note_verdicts({result.id: None for result in changed})
        if not (changed and self.has_samples):
            return sensor, 0
        first = min(self.grid.nearest(result.sampled_at) for result in changed)
        if first <= self.latest:
            sensor._replay(first)
        return sensor, max(self.latest - first + 1, 0)

    def is_too_old(self, result: LabResult) -> bool:
        """Whether the result's sample lies behind the window, or before the first sample."""
        return self._grid is not None and self._grid.nearest(result.sampled_at) < self.oldest

    def status(
        self, result: LabResult, standing: Standing, stored: Verdict | None = None
    ) -> Status:
        """`stored` is the verdict on record, which serves once the result has left the window."""
        if standing != "counts":
            return standing
        if not is_usable(self.config, result):
            return "unused"
        if self._grid is None or (sample := self._grid.nearest(result.sampled_at)) > self.latest:
            return "pending"
        if sample < self._head.first:
            return "too_old"
        verdict = self.verdicts.get(result.id, stored if sample < self.settled.sample else None)
        return verdict or "applied"

    def estimate(self) -> Estimate:
        self._estimate = self._estimate or self._latest_estimate()
        return self._estimate

    def _holding(self, sample: int) -> int:
        return bisect_right(self._segments, sample, key=lambda segment: segment.stop)

    @property
    def _open(self) -> Segment:
        last = self._segments[-1]
        assert isinstance(last, Segment)
        return last

    def _copy(self) -> "SoftSensor":
        sensor = object.__new__(SoftSensor)
        vars(sensor).update(vars(self), _estimate=None)
        return sensor

    def _latest_estimate(self) -> Estimate:
        screened, last = self._screened, self._last
        assert screened is not None, "there is no estimate before the first sample"
        assert last is not None
        filter_run, measured = last.filter_run, screened.y[-1].copy()
        if filter_run.gating is not None:
            measured[filter_run.gating.aside[-1]] = np.nan
        for result in self._results.between(self.grid, self.latest, self.latest + 1):
            if result.id not in self.verdicts:
                measured[self.config.labs[result.measurement]] = result.value
        filtered, w, predicted = filter_run.filtered, filter_run.w, filter_run.checkpoint.belief
        if filter_run.failed[-1]:
            filtered = predicted = Belief._computed(predicted.x * np.nan, predicted.P * np.nan)
            w = np.full_like(w, np.nan)
        return Estimate(
            sample=self.latest,
            time=self.grid.time(self.latest),
            values=filter_run.values[-1],
            stds=filter_run.stds[-1],
            measured=measured,
            reasons=tuple(self._explainer.latest(screened, last, is_reset=self._is_reset)),
            u=screened.u[-1] if filter_run.u is None else filter_run.u,
            filtered=filtered,
            w=w,
            predicted=predicted,
            memory=filter_run.checkpoint.memory,
        )

    def _beginnings(self, readings: Matrix) -> list[int]:
        """The rows at which the estimator begins. A start that is taken from the data is taken
        again once every input has been read, since a nominal value may be far from the truth."""
        rows = [] if self._has_begun else [0]
        screening = self._head.screening
        if self.config.choice.start != "initial" and (unread := screening.read_at == NEVER).any():
            read = self._screen.usable(screening, readings)[:, : len(unread)] | ~unread
            rows += np.flatnonzero(np.logical_or.accumulate(read).all(axis=1))[:1].tolist()
        return rows

    # The methods below change `self`, and run only on a copy that nobody else has seen yet.

    def _configure(self, config: SensorConfig) -> None:
        self.config, self._screen, self._monitor = config, Screen(config), Monitor(config)
        self._explainer = Explainer(config, self._screen, self._monitor)

    def _begin(self, first: int, readings: Matrix) -> None:
        screened = self._screen.apply(self._head.screening, first, readings, first)
        belief = self.config.first_belief(screened.y[0], screened.u[0])
        self._head = SensorCheckpoint(
            first, self.config.estimator.start(belief), self._head.screening, first, NEVER
        )
        self._has_begun, self._segments, self._tail = True, (), None

    def _cross_outage(self, stop: int) -> None:
        """Jump to sample `stop`, pausing only for resets, and for results that were waiting."""
        if self._head.sample >= stop:
            return
        waiting = self._results.between(self.grid, self._head.sample, stop)
        for sample in sorted({*self._resets, *(self.grid.nearest(r.sampled_at) for r in waiting)}):
            if self._head.sample <= sample < stop:
                self._coast(sample)
                self._append(np.full((1, len(self.config.sampled)), np.nan), False)
        self._coast(stop)

    def _coast(self, stop: int) -> None:
        head, estimator = self._head, self.config.estimator
        checkpoint = estimator.coast(head.estimator, head.screening.value, stop - head.sample)
        failed_at = head.failed_at if checkpoint else stop - 1
        checkpoint = checkpoint or estimator.start()
        self._head = replace(head, sample=stop, estimator=checkpoint, failed_at=failed_at)
        self._segments, self._tail = (), None

    def _step_through(self, samples: Integers, readings: Matrix, report: bool) -> list[Rows]:
        """Advance over every grid point up to the last of `samples`."""
        parts, length = [], self.config.estimator.segment_samples
        while (first := self._head.sample) <= samples[-1]:
            stop = min(first - first % length + length, int(samples[-1]) + 1)
            stop = min([stop, *(sample for sample in self._resets if sample > first)])
            inside = slice(*samples.searchsorted((first, stop)))
            own, dense = samples[inside] - first, np.full((stop - first, readings.shape[1]), np.nan)
            dense[own if len(own) < len(dense) else ...] = readings[inside]
            found = self._append(dense, report, is_last=stop > samples[-1])
            parts += [rows.take(own) for rows in found]
        return parts

    def _append(self, readings: Matrix, report: bool, *, is_last: bool = True) -> list[Rows]:
        head = self._head
        segment, screened = screened_segment(
            self.config, self._screen, head, readings, self._is_reset
        )
        if segment.drive is not None:
            self._redrive(segment.u[0])
            segment = segment.starting(self._head)
        if is_last or segment.drive is not None:
            runs = self._run_to_head(segment, screened.screening, report_all=report)
        else:
            runs = [self._run(segment, screened.screening, report)]
            self._head = runs[0].end
        self._screened = screened

        is_due = segment.is_reset or not head.sample % self.config.estimator.segment_samples
        if self._segments and not is_due:
            self._segments = (*self._segments[:-1], self._open.followed_by(segment))
        else:
            self._segments = (*self._segments, segment)
        if self._segments[0].stop <= self.oldest:
            self._segments = self._segments[self._holding(self.oldest) :]
            kept = self._results.between(self.grid, self.settled.sample, None)
            self._results = CountingResults(kept)
        return [Rows.joined([self._rows(run, head.sample) for run in runs])] if report else []

    def _rows(self, run: SegmentRun, first: int) -> Rows:
        """`first` is the sample with which the last screened ones begin."""
        rows = run.rows(self.config, self.grid)
        if not self._explains:
            return rows
        assert self._screened is not None
        return self._explainer.explained(
            rows, self._screened, run.segment.start.sample - first, run
        )

    def _redrive(self, u: Vector) -> None:
        """Redo the latest sample's step, now that the next tells what has acted since."""
        if self._tail is None:
            return
        last = self._open
        assert last.drive is not None
        drive = np.vstack([last.drive[:-1], np.where(self.config.holds_previous, u, last.u[-1])])
        if (drive[-1] != last.drive[-1]).any():
            self._segments = (*self._segments[:-1], replace(last, drive=drive))
            self._run_to_head(replace(self._tail, drive=drive[-1:]), self._head.screening)

    def _replay(self, first: int) -> None:
        old = self.segments_from(first)
        new, rest, self._bookmark = replayed(old, first, self._bookmark, self._run)
        self._run_to_head(rest, self._head.screening)
        pairs = zip(self._segments[-len(old) :], new, strict=True)
        kept = (Shelved.of(now) if isinstance(was, Shelved) else now for was, now in pairs)
        self._segments = (*self._segments[: -len(old)], *kept)

    def _run_to_head(
        self, segment: Segment, screening: ScreeningState, *, report_all: bool = False
    ) -> list[SegmentRun]:
        """Run the newest samples. The last runs alone, so that its step can be redone."""
        runs = []
        if len(segment.y) > 1:
            runs = [self._run(segment.part(segment.start, segment.stop - 1), screening, report_all)]
            segment = segment.part(runs[0].end, segment.stop)
        self._tail, self._last = segment, self._run(segment, screening)
        self._head = self._last.end
        return [*runs, self._last]

    def _run(
        self, segment: Segment, screening: ScreeningState, report_all: bool = False
    ) -> SegmentRun:
        run = self.run(segment, screening, report_all=report_all, ahead=self.config.lead > 0)
        self._note_verdicts(run.verdicts)
        return run

    def _note_verdicts(self, new: Mapping[str, Verdict | None]) -> None:
        if new and any(self.verdicts.get(id) != verdict for id, verdict in new.items()):
            self.verdicts = {id: v for id, v in {**self.verdicts, **new}.items() if v}
