"""The estimator of a fitted sensor. Between lab results, a sample is only a prediction.

Its states are one bias for each lab measurement: the part of the estimate that no input explains.
Each is given the whole uncertainty of its measurement. All else is in the checkpoint's memory,
whose large arrays change only at a result, and are shared by the checkpoints in between.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from softsense.estimation.core.arrays import Flags, Matrix, Vector
from softsense.estimation.core.interface import (
    GATE_MEMORY,
    INNOVATION,
    SET_ASIDE,
    STREAK,
    Block,
    Checkpoint,
    FilterRun,
    Gating,
    LabValues,
)
from softsense.estimation.core.model import Belief
from softsense.estimation.fitted.ensemble import Learned
from softsense.estimation.fitted.gaussian_process import Posterior
from softsense.estimation.fitted.lab_model import (
    LabModel,
    LabRules,
    Standing,
    estimates,
    with_result,
)
from softsense.estimation.fitted.trailing_mean import TrailingMean
from softsense.estimation.models.regression_terms import Term, Terms

_FURTHEST = 1e9  # of an input, in its scale; so that nothing overflows
_MOST_CHECKPOINTS = 32  # in a window, since each may hold what a result has taught


@dataclass(frozen=True)
class FittedModel:
    """The inputs are in the order of the sensor file."""

    labs: Sequence[LabModel]
    centres: Vector
    scales: Vector
    grade: int | None  # which input that is


class FittedEstimator:
    def __init__(self, model: FittedModel, rules: Sequence[LabRules], initial: Belief, window: int):
        """`window` is how many samples the sensor keeps for lab replay."""
        self.model, self.rules, self._initial = model, rules, initial
        terms = [
            Term(source, row, (lag,) * bool(lag), dead_time)
            for row, lab in enumerate(model.labs)
            for source, dead_time, lag in lab.terms
        ]
        self._terms = Terms(terms, np.zeros(len(model.centres)))
        self._columns = [np.flatnonzero(self._terms.rows == at) for at in range(len(model.labs))]
        self._means = [TrailingMean(each.window) if each.window > 1 else None for each in rules]
        self._keys = [
            [
                tuple(f"{at}.{i}.{part}" for part in Posterior._fields)
                for i in range(len(lab.ensemble.members))
            ]
            for at, lab in enumerate(model.labs)
        ]
        self.warm_up = self._terms.response
        self.segment_samples = min(max(window // _MOST_CHECKPOINTS, 16), 8192)
        self._first: dict[str, Matrix] = {GATE_MEMORY: np.zeros((3, len(rules)))}
        for at, lab in enumerate(model.labs):
            self._keep(self._first, at, Standing(lab.ensemble.resumed(lab.learned)))

    def start(self, belief: Belief | None = None) -> Checkpoint:
        return Checkpoint(belief or self._initial, self._first)

    def advance(
        self, checkpoint: Checkpoint, block: Block, *, report_all: bool, ahead: bool = False
    ) -> FilterRun:
        (count, p), lab = block.y.shape, block.lab
        now, following, memory = self._run_terms(checkpoint.memory, block.u, ahead)
        first = 0 if report_all else count - 1
        reported, last = np.empty((3, count - first, p)), np.empty((3, 1, p))
        innovations, of_lab = np.full((2, count, p), np.nan), np.full((2, len(lab.row)), np.nan)
        aside = np.zeros(len(lab.row), np.bool_)
        for at, (model, rules) in enumerate(zip(self.model.labs, self.rules, strict=True)):
            X = self._points(at, now, block.u)
            shown = self._points(at, following, block.u) if ahead else X
            for start, stop, standing in self._stretches(memory, at, X, lab, of_lab, aside):
                if stop > (begin := max(start, first)):
                    ages = standing.age + ahead + np.arange(begin - start, stop - start, 1.0)
                    found = estimates(model.ensemble, rules, standing, shown[begin:stop], ages)
                    reported[:, begin - first : stop - first, at] = found
            last[:, :, at] = reported[:, -1:, at]
            if ahead:
                age = np.array([standing.age + count - 1 - start])
                last[:, :, at] = estimates(model.ensemble, rules, standing, X[-1:], age)
        if len(lab.row):
            of_lab[:, aside] = np.nan
            innovations[:, lab.row[~aside], lab.measurement[~aside]] = of_lab[:, ~aside]
        std, filtered = np.sqrt(reported[1]), Belief._computed(last[2, 0], np.diag(last[1, 0]))
        return FilterRun(
            values=np.concatenate([reported[2], reported[0]], axis=1),
            stds=np.concatenate([std, std], axis=1),
            normalized_innovations=innovations[0],
            innovation_stds=innovations[1],
            lab_innovations=of_lab,
            failed=np.zeros(count, np.bool_),
            log_likelihood=-float(np.nansum(of_lab[0] ** 2 + np.log(2 * np.pi * of_lab[1] ** 2)))
            / 2
            if len(lab.row)
            else 0.0,
            filtered=filtered,
            w=np.zeros(p),
            checkpoint=Checkpoint(filtered, memory),
            gating=Gating(np.zeros((count, p), np.bool_), aside, np.zeros(count, np.bool_)),
        )

    def coast(self, checkpoint: Checkpoint, u: Vector, samples: int) -> Checkpoint:
        """A trailing mean starts afresh, since a gap this long is longer than its window."""
        memory = {k: v for k, v in checkpoint.memory.items() if not k.endswith(".trailing")}
        memory |= self._terms.coast(memory, self._standardised(u), samples)
        for at in range(len(self.rules)):
            standing = self.standing(memory, at)
            self._keep(memory, at, standing._replace(age=standing.age + samples))
        return Checkpoint(checkpoint.belief, memory) if samples else checkpoint

    def smooth(self, checkpoint: Checkpoint, blocks: Sequence[Block]) -> tuple[Matrix, Matrix]:
        """Between two results, it goes over from what was known at the first to that at the second.

        The standard deviations are mixed likewise, which cannot understate that of the mixture.
        """
        memory, whole = checkpoint.memory, _joined(blocks)
        now, _, memory = self._run_terms(memory, whole.u, False)
        found, results = np.empty((3, *whole.y.shape)), len(whole.lab.row)
        for at, (model, rules) in enumerate(zip(self.model.labs, self.rules, strict=True)):
            X, spare = (
                self._points(at, now, whole.u),
                (np.empty((2, results)), np.empty(results, np.bool_)),
            )
            waiting, since = 0, np.zeros(len(X))
            for start, stop, standing in self._stretches(memory, at, X, whole.lab, *spare):
                if not standing.age and start > waiting:
                    rows, ahead = slice(waiting, start), np.arange(start - waiting, 0, -1.0)
                    later = np.array(estimates(model.ensemble, rules, standing, X[rows], ahead))
                    later[1] **= 0.5
                    found[:, rows, at] += (
                        (later - found[:, rows, at]) * since[rows] / (since[rows] + ahead)
                    )
                    waiting = start
                rows = slice(start, stop)
                since[rows] = standing.age + np.arange(stop - start)
                found[:, rows, at] = estimates(
                    model.ensemble, rules, standing, X[rows], since[rows]
                )
                found[1, rows, at] **= 0.5
        return np.hstack([found[2], found[0]]), np.hstack([found[1], found[1]])

    def standing(self, memory: Mapping[str, Matrix], at: int) -> Standing:
        posteriors = tuple(Posterior(memory[z], memory[a], memory[c]) for z, a, c in self._keys[at])
        age, count, calibration = memory[f"{at}.status"].tolist()
        streak, innovation = memory[GATE_MEMORY][[STREAK, INNOVATION], at].tolist()
        learned = Learned(posteriors, memory[f"{at}.scores"], count, calibration)
        return Standing(learned, age, streak, innovation)

    def steady_points(self, at: int, u: Matrix) -> Matrix:
        """For each row of inputs that have stood still."""
        sources = [term.input for term in self._terms.each]
        return self._points(at, self._standardised(u)[:, sources], u)

    def _keep(self, memory: dict[str, Matrix], at: int, standing: Standing) -> None:
        learned = standing.learned
        for keys, posterior in zip(self._keys[at], learned.posteriors, strict=True):
            memory.update(zip(keys, posterior, strict=True))
        memory[f"{at}.scores"] = learned.scores
        memory[f"{at}.status"] = np.array([standing.age, learned.scored, learned.calibration])

    def _standardised(self, u: Matrix) -> Matrix:
        centres, scales = self.model.centres, self.model.scales
        inside = np.minimum(
            np.maximum(u, centres - _FURTHEST * scales), centres + _FURTHEST * scales
        )
        return (inside - centres) / scales

    def _run_terms(
        self, memory: Mapping[str, Matrix], u: Matrix, ahead: bool
    ) -> tuple[Matrix, Matrix, dict[str, Matrix]]:
        now, following, new = self._terms.run(memory, self._standardised(u), ahead=ahead)
        return now, following, {**memory, **new}

    def _points(self, at: int, terms: Matrix, u: Matrix) -> Matrix:
        """One measurement's terms, and then the grade."""
        X = np.zeros((len(terms), len(self._columns[at]) + 1))
        X[:, :-1] = terms[:, self._columns[at]]
        if self.model.grade is not None:
            X[:, -1] = u[:, self.model.grade]
        return X

    def _stretches(
        self,
        memory: dict[str, Matrix],
        at: int,
        X: Matrix,
        lab: LabValues,
        of_lab: Matrix,
        aside: Flags,
    ) -> Iterator[tuple[int, int, Standing]]:
        """The rows from each of a measurement's results to the next, with what is known at the
        first. It fills in the results' innovations, and at its end brings `memory` up to date."""
        model, rules, mean, key = (
            self.model.labs[at],
            self.rules[at],
            self._means[at],
            f"{at}.trailing",
        )
        standing, start, summed = self.standing(memory, at), 0, 0
        if mean and key not in memory:
            memory[key] = mean.start(X[0])
        for number in np.flatnonzero(lab.measurement == at).tolist() if len(lab.row) else ():
            row, value = int(lab.row[number]), float(lab.value[number])
            yield start, row, standing
            standing, start, trailing = (
                standing._replace(age=standing.age + row - start),
                row,
                X[row],
            )
            if mean:
                memory[key], summed = mean.extended(memory[key], X[summed : row + 1]), row + 1
                trailing = np.append(mean.mean(memory[key])[:-1], X[row, -1])
            is_trusted = lab.trusted is not None and bool(lab.trusted[number])
            standing, verdict = with_result(
                model.ensemble,
                rules,
                standing,
                X[row],
                trailing,
                value,
                float(lab.variance[number]),
                is_trusted=is_trusted,
            )
            if lab.time is not None and (int(lab.time[number]), value) == model.last_result:
                # It is being shown the history that it was fitted to, which must not count twice.
                standing, verdict = Standing(model.learned), verdict._replace(is_aside=False)
            of_lab[:, number], aside[number] = (
                (verdict.innovation / verdict.std, verdict.std),
                verdict.is_aside,
            )
            memory[GATE_MEMORY] = gate = memory[GATE_MEMORY].copy()
            gate[:, at] = (
                standing.streak,
                standing.innovation,
                gate[SET_ASIDE, at] + verdict.is_aside,
            )
        yield start, len(X), standing
        if mean:
            memory[key] = mean.extended(memory[key], X[summed:])
        self._keep(memory, at, standing._replace(age=standing.age + len(X) - start))


def _joined(blocks: Sequence[Block]) -> Block:
    starts = np.cumsum([0, *(len(block.y) for block in blocks)])
    labs = [
        block.lab.take(slice(None), -start) for block, start in zip(blocks, starts, strict=False)
    ]
    labs = [lab for lab in labs if len(lab.row)] or labs[:1]
    columns: Any = zip(*(astuple(lab) for lab in labs), strict=True)
    joined: Any = (None if parts[0] is None else np.concatenate(parts) for parts in columns)
    lab = LabValues(*joined)
    return Block(np.vstack([b.u for b in blocks]), np.vstack([b.y for b in blocks]), lab)
