"""A gate around any estimator: a reading too far from what was expected is set aside.

    |e| > gate sqrt(s),    for its innovation e of variance s

A spike stands alone, while a real step repeats itself. So readings beyond the gate are counted as
long as each is like the one before, and past a measurement's patience they are taken. That count
is part of the checkpoint, and so a rerun decides as the first run did.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.core.interface import (
    GATE_MEMORY,
    INNOVATION,
    NO_LAB,
    SET_ASIDE,
    STREAK,
    Block,
    Checkpoint,
    Estimator,
    FilterRun,
    Gating,
)
from softsense.estimation.core.model import Belief
from softsense.estimation.kernels.wrapping import shortest

_ALIKE = 2.0  # the most that an innovation may be of the one before, as a factor
_CAUTIOUS = 4  # samples to try at once after a hit, and the factor by which that then grows


class GatedEstimator:
    def __init__(
        self, inner: Estimator, gates: Vector, patience: Integers, R: Matrix, periods: Vector
    ) -> None:
        """`gates` are in standard deviations, and infinite for a measurement that has none."""
        self.inner, self._gates, self._patience = inner, gates, patience
        self._variances, self._periods = R.diagonal(), periods
        self.segment_samples, self.warm_up = inner.segment_samples, inner.warm_up

    def start(self, belief: Belief | None = None) -> Checkpoint:
        return self.inner.start(belief)

    def coast(self, checkpoint: Checkpoint, u: Vector, samples: int) -> Checkpoint | None:
        inner, memory = self._split(checkpoint)
        after = self.inner.coast(inner, u, samples)
        return after and _with_memory(after, memory)

    def smooth(self, checkpoint: Checkpoint, blocks: Sequence[Block]) -> tuple[Matrix, Matrix]:
        start, used = self._split(checkpoint)[0], []
        for block in blocks:
            run = self.advance(checkpoint, block, report_all=False)
            assert run.gating is not None
            used.append(_without(block, run.gating.aside, run.gating.lab_aside))
            checkpoint = run.checkpoint
        return self.inner.smooth(start, used)

    def advance(
        self, checkpoint: Checkpoint, block: Block, *, report_all: bool, ahead: bool = False
    ) -> FilterRun:
        """Stretches with nothing beyond the gate run whole. Any other sample runs alone."""
        checkpoint, memory = self._split(checkpoint)
        count, lab = len(block.y), block.lab
        gating = Gating(
            np.zeros(block.y.shape, np.bool_),
            np.zeros(len(lab.row), np.bool_),
            np.zeros(count, np.bool_),
        )
        runs, start, span = list[FilterRun](), 0, count
        while start < count:
            part = block.part(start, min(start + span, count))
            run = self.inner.advance(checkpoint, part, report_all=report_all, ahead=ahead)
            hits = np.flatnonzero(self._outside_gate(part, run))
            if len(hits) and hits[0]:
                span = int(hits[0])
                continue
            if len(hits):
                part, span = block.part(start, start + 1), 1
                run, aside, lab_aside = self._judge(checkpoint, part, memory, ahead)
                first = int(np.searchsorted(lab.row, start))
                gating.aside[start], gating.lab_aside[first : first + len(lab_aside)] = (
                    aside[0],
                    lab_aside,
                )
                gating.beyond[start] = memory[STREAK, ~np.isnan(part.y[0])].any()
            else:
                memory[STREAK, ~np.isnan(part.y).all(axis=0)] = 0
                memory[STREAK, part.lab.measurement] = 0
            runs.append(run)
            checkpoint, start, span = run.checkpoint, start + len(part.y), span * _CAUTIOUS
        return replace(
            _joined(runs, report_all), checkpoint=_with_memory(checkpoint, memory), gating=gating
        )

    def _split(self, checkpoint: Checkpoint) -> tuple[Checkpoint, Matrix]:
        rest = dict(checkpoint.memory)
        memory = (
            rest.pop(GATE_MEMORY).copy() if GATE_MEMORY in rest else np.zeros((3, len(self._gates)))
        )
        return Checkpoint(checkpoint.belief, rest), memory

    def _outside_gate(self, block: Block, run: FilterRun) -> Flags:
        found = run.failed | (np.abs(run.normalized_innovations) > self._gates).any(axis=1)
        far = np.abs(run.lab_innovations[0]) > self._gates[block.lab.measurement]
        found[block.lab.row[far]] = True
        return np.asarray(found)

    def _judge(
        self, checkpoint: Checkpoint, sample: Block, memory: Matrix, ahead: bool
    ) -> tuple[FilterRun, Flags, Flags]:
        """One sample's readings in turn, each against those before it that were taken."""
        lab, p = sample.lab, len(self._gates)
        which = np.concatenate([np.arange(p), lab.measurement])
        values = np.concatenate([sample.y[0], lab.value])
        aside = np.zeros(len(which), np.bool_)

        def attempt() -> tuple[FilterRun, Matrix]:
            used = _without(sample, aside[None, :p], aside[p:])
            run = self.inner.advance(checkpoint, used, report_all=False, ahead=ahead)
            of_lab = np.full((2, len(lab.row)), np.nan)
            of_lab[:, ~aside[p:]] = run.lab_innovations
            run = replace(run, lab_innovations=of_lab)
            if run.failed[0]:  # a wild reading leaves no innovation, so ask what was expected
                blind = replace(sample, y=np.full((1, p), np.nan), lab=NO_LAB)
                prior = self.inner.advance(checkpoint, blind, report_all=False)
                at = len(checkpoint.belief.x) + which
                noise = np.concatenate([self._variances, lab.variance])
                std = np.sqrt(prior.stds[0, at] ** 2 + noise)
                with np.errstate(all="ignore"):
                    e = shortest(values - prior.values[0, at], self._periods[which])
                    return run, np.array([e / std, std])
            return run, np.hstack(
                [np.vstack([run.normalized_innovations, run.innovation_stds]), of_lab]
            )

        run, seen = attempt()
        for at in np.flatnonzero(~np.isnan(values)).tolist():
            is_trusted = at >= p and lab.trusted is not None and bool(lab.trusted[at - p])
            z, std = seen[:, at].tolist()
            if self._sets_aside(memory, int(which[at]), z, z * std, is_trusted=is_trusted):
                aside[at] = True
                run, seen = attempt()
        return run, aside[None, :p], aside[p:]

    def _sets_aside(self, memory: Matrix, i: int, z: float, e: float, *, is_trusted: bool) -> bool:
        if math.isnan(z):
            return False
        streak, last, patience = memory[STREAK, i], memory[INNOVATION, i], self._patience[i]
        if not abs(z) > self._gates[i]:
            streak = 0
        elif is_trusted:
            streak = patience + 1
        else:  # once readings are taken, their innovations may shrink at any pace
            least = 0 if streak > patience else 1 / _ALIKE
            streak = streak + 1 if streak and last and least < e / last < _ALIKE else 1
        is_aside = bool(0 < streak <= patience)
        memory[:, i] = streak, e, memory[SET_ASIDE, i] + is_aside
        return is_aside


def _with_memory(checkpoint: Checkpoint, memory: Matrix) -> Checkpoint:
    memory[INNOVATION, memory[STREAK] == 0] = 0  # so that it is the same wherever blocks are cut
    return Checkpoint(checkpoint.belief, {**checkpoint.memory, GATE_MEMORY: memory})


def _without(block: Block, aside: Flags, lab_aside: Flags) -> Block:
    return replace(block, y=np.where(aside, np.nan, block.y), lab=block.lab.take(~lab_aside))


def _joined(runs: list[FilterRun], report_all: bool) -> FilterRun:
    if len(runs) == 1:
        return runs[0]
    names = ["normalized_innovations", "innovation_stds", "failed"]
    if report_all:
        names += ["values", "stds"] + ["cautions"] * (runs[0].cautions is not None)
    rows: dict[str, Any] = {
        name: np.concatenate([getattr(run, name) for run in runs]) for name in names
    }
    return replace(
        runs[-1],
        **rows,
        lab_innovations=np.hstack([run.lab_innovations for run in runs]),
        log_likelihood=sum(run.log_likelihood for run in runs),
    )
