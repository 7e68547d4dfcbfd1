"""The estimator of a fitted sensor. Between lab results, a sample is only a prediction.

Its states are one bias for each lab measurement: the part of the estimate that no input explains.
Each is given the whole uncertainty of its measurement. All else is in the checkpoint's memory,
whose large arrays change only at a result, and are shared by the checkpoints in between.

It checks its own inputs, since the lab has a say in that. So it is given NaN for a lost reading.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.core.interface import (
    GATE_MEMORY,
    Block,
    Caution,
    Checkpoint,
    FilterRun,
    Gating,
)
from softsense.estimation.core.model import Belief
from softsense.estimation.fitted.checked_inputs import Checked, CheckedInputs
from softsense.estimation.fitted.lab_model import LabModel, LabRules, Standing
from softsense.estimation.fitted.tracker import Tracker
from softsense.estimation.models.regression_terms import Term, Terms

_MOST_CHECKPOINTS = 32  # in a window, since each may hold what a result has taught


@dataclass(frozen=True)
class FittedModel:
    """The inputs are in the order of the sensor file."""

    labs: Sequence[LabModel]
    inputs: CheckedInputs
    grade: int | None  # which input that is


@dataclass(frozen=True, slots=True)
class _Stretch:
    """Rows over which nothing is learned. For each lab measurement: its points at each sample and
    at the next, and what it knows at the first."""

    start: int
    checked: Checked
    resting: Flags | None
    now: Sequence[Matrix]
    following: Sequence[Matrix]
    standings: Sequence[Standing]

    def part(self, rows: slice, trackers: Sequence[Tracker]) -> "_Stretch":
        now, following = ([X[rows] for X in each] for each in (self.now, self.following))
        checked = Checked(*(part[rows] for part in self.checked))
        resting = None if self.resting is None else self.resting[rows]
        standings = self.after(rows.start, trackers)
        return _Stretch(self.start + rows.start, checked, resting, now, following, standings)

    def after(self, samples: int, trackers: Sequence[Tracker]) -> list[Standing]:
        both = zip(trackers, self.standings, strict=True)
        return [tracker.after(standing, samples, self.resting) for tracker, standing in both]

    def __len__(self) -> int:
        return len(self.checked.u)


class FittedEstimator:
    def __init__(self, model: FittedModel, rules: Sequence[LabRules], initial: Belief, window: int):
        """`window` is how many samples the sensor keeps for lab replay."""
        self.model, self._inputs, self._initial = model, model.inputs, initial
        terms = [
            Term(source, row, (lag,) * bool(lag), dead_time)
            for row, lab in enumerate(model.labs)
            for source, dead_time, lag in lab.terms
        ]
        self._terms = Terms(terms, np.zeros(len(model.inputs.scales)))
        self._columns = [np.flatnonzero(self._terms.rows == at) for at in range(len(model.labs))]
        self.trackers = [
            Tracker(at, lab, own, model.inputs, model.grade)
            for at, (lab, own) in enumerate(zip(model.labs, rules, strict=True))
        ]
        self.warm_up = round(model.inputs.delays.max(initial=0))
        least = min(max(window // 4, 16), 128)
        self.segment_samples = min(max(window // _MOST_CHECKPOINTS, least), 8192)
        self._first = {GATE_MEMORY: np.zeros((3, len(rules))), **model.inputs.start()}
        for tracker in self.trackers:
            tracker.keep(self._first, tracker.first())

    def start(self, belief: Belief | None = None) -> Checkpoint:
        return Checkpoint(belief or self._initial, self._first)

    def advance(
        self, checkpoint: Checkpoint, block: Block, *, report_all: bool, ahead: bool = False
    ) -> FilterRun:
        (count, p), m, lab = block.y.shape, block.u.shape[1], block.lab
        memory, first = dict(checkpoint.memory), 0 if report_all else count - 1
        reported, last = np.empty((3, count - first, p)), np.empty((3, p))
        cautions = np.zeros((count - first, m + p), np.int64)
        innovations, of_lab = np.full((2, count, p), np.nan), np.full((2, len(lab.row)), np.nan)
        aside = np.zeros(len(lab.row), np.bool_)
        for stretch in self._stretches(memory, block, of_lab, aside, ahead):
            if (stop := stretch.start + len(stretch)) <= first:
                continue
            if stretch.start < first:
                stretch = stretch.part(slice(first - stretch.start, None), self.trackers)
            rows, checked = slice(stretch.start - first, stop - first), stretch.checked
            for at, tracker in enumerate(self.trackers):
                standing = stretch.standings[at]
                ages, is_open = tracker.course(standing, len(stretch), stretch.resting)
                X, bits = (stretch.following if ahead else stretch.now)[at], cautions[rows]
                found = tracker.estimates(standing, X, ages + ahead, is_open, checked, bits)
                bits[:, m + at] = is_open * int(Caution.UNCONFIRMED)
                reported[:, rows, at] = found
                if ahead and stop == count:
                    found = tracker.estimates(standing, stretch.now[at], ages, is_open, checked)
                last[:, at] = found[:, -1]
        likelihood = 0.0
        if len(lab.row):
            of_lab[:, aside] = np.nan
            innovations[:, lab.row[~aside], lab.measurement[~aside]] = of_lab[:, ~aside]
            likelihood = -float(np.nansum(of_lab[0] ** 2 + np.log(2 * np.pi * of_lab[1] ** 2))) / 2
        std, filtered = np.sqrt(reported[1]), Belief._computed(last[2], np.diag(last[1]))
        return FilterRun(
            values=np.concatenate([reported[2], reported[0]], axis=1),
            stds=np.concatenate([std, std], axis=1),
            normalized_innovations=innovations[0],
            innovation_stds=innovations[1],
            lab_innovations=of_lab,
            failed=np.zeros(count, np.bool_),
            log_likelihood=likelihood,
            filtered=filtered,
            w=np.zeros(p),
            checkpoint=Checkpoint(filtered, memory),
            gating=Gating(np.zeros((count, p), np.bool_), aside, np.zeros(count, np.bool_)),
            u=self._inputs.used(memory),
            cautions=cautions,
        )

    def coast(self, checkpoint: Checkpoint, u: Vector, samples: int) -> Checkpoint:
        """A trailing mean starts afresh, since a gap this long is longer than its window."""
        if not samples:
            return checkpoint
        memory = {k: v for k, v in checkpoint.memory.items() if not k.endswith(".trailing")}
        memory |= self._terms.coast(memory, self._inputs.after_gap(memory, u, samples), samples)
        for tracker in self.trackers:
            tracker.keep(memory, tracker.after(tracker.standing(memory), samples, None))
        return Checkpoint(checkpoint.belief, memory)

    def smooth(self, checkpoint: Checkpoint, blocks: Sequence[Block]) -> tuple[Matrix, Matrix]:
        """Between two results, it goes over from what was known at the first to that at the second.

        The standard deviations are mixed likewise, which cannot understate that of the mixture.
        """
        memory, count, first = dict(checkpoint.memory), sum(len(b.y) for b in blocks), 0
        found = np.empty((3, count, len(self.trackers)))
        waiting: list[list[tuple[slice, _Stretch]]] = [[] for _ in self.trackers]
        for block in blocks:
            spare = np.empty((2, len(block.lab.row))), np.empty(len(block.lab.row), np.bool_)
            for stretch in self._stretches(memory, block, *spare, False):
                rows = slice(first + stretch.start, first + stretch.start + len(stretch))
                for at, standing in enumerate(stretch.standings):
                    if not standing.age:
                        for earlier, other in waiting[at]:
                            since, ahead = other.standings[at].age, rows.start - earlier.start
                            steps = np.arange(len(other), dtype=np.float64)
                            later = self._with_stds(at, standing, other, ahead - steps)
                            share = (since + steps) / (since + ahead)
                            found[:, earlier, at] += share * (later - found[:, earlier, at])
                        waiting[at].clear()
                    ages = self.trackers[at].course(standing, len(stretch), None)[0]
                    found[:, rows, at] = self._with_stds(at, standing, stretch, ages)
                    waiting[at].append((rows, stretch))
            first += len(block.y)
        return np.hstack([found[2], found[0]]), np.hstack([found[1], found[1]])

    def _with_stds(self, at: int, standing: Standing, stretch: _Stretch, ages: Vector) -> Matrix:
        is_open = self.trackers[at].course(stretch.standings[at], len(stretch), stretch.resting)[1]
        found = self.trackers[at].estimates(
            standing, stretch.now[at], ages, is_open, stretch.checked
        )
        found[1] **= 0.5
        return found

    def _stretches(
        self, memory: dict[str, Matrix], block: Block, of_lab: Matrix, aside: Flags, ahead: bool
    ) -> Iterator[_Stretch]:
        """It fills in the results' innovations, and brings `memory` up to date."""
        count, lab, start = len(block.y), block.lab, 0
        if block.is_reset:
            memory |= self._inputs.accepting(memory)
        standings = [tracker.standing(memory) for tracker in self.trackers]
        read = count - block.planned
        for stop in sorted({*(lab.row + 1).tolist(), read, count}):
            u, resting = block.u[start:stop], block.resting
            resting = None if resting is None else resting[start:stop]
            if start < read:
                checked = self._inputs.run(memory, u, resting)
            else:
                checked = self._inputs.as_planned(u, checked)
            now, following, kept = self._terms.run(memory, checked.z, ahead=ahead)
            memory |= kept
            points = [self._points(now, checked.u), self._points(following, checked.u)]
            standings = [
                tracker.follow(memory, standing, X, checked)
                for tracker, standing, X in zip(self.trackers, standings, points[0], strict=True)
            ]
            stretch = _Stretch(start, checked, resting, points[0], points[1], standings)
            numbers = np.flatnonzero(lab.row == stop - 1).tolist() if len(lab.row) else []
            if numbers:
                if len(stretch) > 1:
                    yield stretch.part(slice(0, -1), self.trackers)
                stretch = stretch.part(slice(len(stretch) - 1, None), self.trackers)
                standings = list(stretch.standings)
                for number in numbers:
                    at = int(lab.measurement[number])
                    standings[at], verdict = self.trackers[at].take(
                        memory, standings[at], stretch.now[at][0], stretch.checked, lab, number
                    )
                    of_lab[:, number] = verdict.innovation / verdict.std, verdict.std
                    aside[number] = verdict.is_aside
                stretch = replace(stretch, standings=standings)
            yield stretch
            standings = stretch.after(len(stretch), self.trackers)
            start = stop
        for tracker, standing in zip(self.trackers, standings, strict=True):
            tracker.keep(memory, standing)

    def _points(self, terms: Matrix, u: Matrix) -> list[Matrix]:
        """For each lab measurement: its terms, and then the grade."""
        found = [np.zeros((len(terms), len(columns) + 1)) for columns in self._columns]
        for X, columns in zip(found, self._columns if len(terms) else (), strict=False):
            X[:, :-1] = terms[:, columns]
            if self.model.grade is not None:
                X[:, -1] = u[:, self.model.grade]
        return found
