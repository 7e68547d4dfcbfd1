"""The extended Kalman filter, with the exact Jacobians of the integrated step.

Ordinary samples run in a compiled loop. It hands back a sample that fails, is stiff or has
correlated noise, and which way a sample goes depends on that sample alone.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from softsense.estimation.arrays import Integers, Matrix, Vector
from softsense.estimation.contract import Block, Checkpoint
from softsense.estimation.dynamics import Recorded
from softsense.estimation.explicit import DONE, Scratch, integrate, scratch_for
from softsense.estimation.joseph import take_reading
from softsense.estimation.loop import multiply
from softsense.estimation.model import Belief
from softsense.estimation.nonlinear import Corrected, Image, NonlinearEstimator, Setting
from softsense.estimation.tape import Tape, play

_LOG_TWO_PI = math.log(2 * math.pi)


class _Rules(NamedTuple):
    added: Matrix
    variance: Vector
    low: Vector
    high: Vector
    looks_ahead: bool


class _Samples(NamedTuple):
    u: Matrix
    drive: Matrix
    y: Matrix
    lab_row: Integers
    lab_measurement: Integers
    lab_value: Vector
    lab_variance: Vector


class LinearisingEstimator(NonlinearEstimator):
    def _image(self, x: Vector, P: Matrix, u: Vector, *, stepping: bool) -> Image:
        mean, slope = (self._dynamics.step_slope if stepping else self._dynamics.read_slope)(x, u)
        return Image(mean, slope[:, : len(x)], self._identity, P, 0.0)


class ExtendedEstimator(LinearisingEstimator):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        R = self._noise.R
        is_plain = not (self._noise.S.any() or (R - np.diag(R.diagonal())).any())
        self._recorded = self._dynamics.recorded if is_plain else None
        arrays = (
            np.array(a, order="C") for a in (self._added, R.diagonal(), self._low, self._high)
        )
        added, variance, low, high = arrays
        self._rules = _Rules(added, variance, low, high, self._ahead)

    def _stretch(
        self,
        before: Checkpoint,
        block: Block,
        k: int,
        ahead: bool,
        signals: Matrix,
        innovations: Matrix,
        of_lab: Matrix,
    ) -> tuple[int, Checkpoint, Corrected] | None:
        if self._recorded is None:
            return None
        u, y, lab = np.ascontiguousarray(block.u), np.ascontiguousarray(block.y), block.lab
        drive = u if block.drive is None else np.ascontiguousarray(block.drive)
        samples = _Samples(u, drive, y, lab.row, lab.measurement, lab.value, lab.variance)
        x, P = np.array([before.belief.x] * 2), np.array([before.belief.P] * 2)
        stop, log_likelihood = _run(
            self._recorded, self._rules, samples, k, ahead, x, P, signals, innovations, of_lab
        )
        if stop == k:
            return None
        Q = self._noise.Q
        now = Corrected(x[1], P[1], np.zeros(len(Q)), Q, None, np.zeros((2, 0)), log_likelihood)
        return stop, Checkpoint(Belief._computed(x[0], P[0])), now


class _Work(NamedTuple):
    point: Vector
    registers: Vector
    out: Vector
    C: Matrix
    F: Matrix
    slope: Matrix
    product: Matrix
    scratch: Scratch


@njit(cache=True, nogil=True, error_model="numpy")
def _run(
    model: Recorded,
    rules: _Rules,
    data: _Samples,
    start: int,
    ahead: bool,
    xs: Matrix,
    Ps: Matrix,
    signals: Matrix,
    innovations: Matrix,
    of_lab: Matrix,
) -> tuple[int, float]:
    """`xs` and `Ps` hold the belief before the next sample, and that after the last readings."""
    (count, p), n, reads = data.y.shape, xs.shape[1], model.reads
    width, first = n + data.u.shape[1], count - signals.shape[1]
    work = _Work(
        np.empty(width),
        np.empty(reads.registers),
        np.empty(reads.values + len(reads.rows)),
        np.zeros((reads.values, n)),
        np.empty((n, n)),
        np.empty((len(model.moves.sizes), n)),
        np.empty((max(n, reads.values), n)),
        scratch_for(model.moves, width, n),
    )
    x, after, held = np.empty(n), np.empty(n), np.empty(n)
    P, P_after, P_held = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    shown, next_shown = np.empty((2, signals.shape[2])), np.empty((2, signals.shape[2]))
    seen, gains, total = np.empty((2, p)), np.empty((4, n)), 0.0
    result = int(np.searchsorted(data.lab_row, start))
    for k in range(start, count):
        u, drive, term, is_read = data.u[k], data.drive[k], 0.0, False
        _copy(xs[0], Ps[0], after, P)
        for i in range(n):
            x[i] = 0.0  # the correction, which has none of the rounding of the state's own size
        for i in range(p):
            seen[0, i] = seen[1, i] = math.nan
        lab_from = result
        while result < len(data.lab_row) and data.lab_row[result] == k:
            result += 1
        for i in range(p + result - lab_from):
            if i < p:
                row, y, r = i, data.y[k, i], rules.variance[i]
            else:
                at = lab_from + i - p
                row, y, r = data.lab_measurement[at], data.lab_value[at], data.lab_variance[at]
            if math.isnan(y):
                continue
            is_read = is_read or _read(reads, after, u, work)
            if not is_read:
                return k, total
            e, s = take_reading(x, P, work.C, row, y - work.out[row], r, r, gains)
            seen[0, row], seen[1, row] = e / math.sqrt(s), math.sqrt(s)
            if i >= p:
                of_lab[0, at], of_lab[1, at] = seen[0, row], seen[1, row]
            term -= (_LOG_TWO_PI + math.log(s) + e * e / s) / 2
        for i in range(n):
            x[i] = min(max(after[i] + x[i], rules.low[i]), rules.high[i])
        if not (
            math.isfinite(term)
            and _predict(model, rules, x, P, drive, after, P_after, work)
            and _show(reads, x, P, u, shown, work)
        ):
            return k, total
        if rules.looks_ahead:
            _copy(after, P_after, held, P_held)
            if (u != drive).any() and not _predict(model, rules, x, P, u, held, P_held, work):
                return k, total
            if not _show(reads, held, P_held, u, next_shown, work):
                return k, total
        _copy(after, P_after, xs[0], Ps[0])
        _copy(x, P, xs[1], Ps[1])
        total += term
        for part in range(2):
            for i in range(shown.shape[1] if k >= first else 0):
                signals[part, k - first, i] = next_shown[part, i] if ahead else shown[part, i]
            for i in range(p):
                innovations[part, k, i] = seen[part, i]
    return count, total


@njit(cache=True)
def _copy(x: Vector, P: Matrix, to_x: Vector, to_P: Matrix) -> None:
    for i in range(len(x)):
        to_x[i] = x[i]
        for j in range(len(x)):
            to_P[i, j] = P[i, j]


@njit(cache=True, inline="always")
def _set_point(x: Vector, u: Vector, point: Vector) -> None:
    for i in range(len(point)):
        point[i] = x[i] if i < len(x) else u[i - len(x)]


@njit(cache=True, error_model="numpy")
def _linearise(tape: Tape, point: Vector, registers: Vector, out: Vector, slope: Matrix) -> bool:
    """Fill in the entries of `slope` that are not always zero. False if any is not finite."""
    play(tape, point, registers, out)
    size = 0.0
    for at in range(tape.values + len(tape.rows)):
        size += abs(out[at])
    for at in range(len(tape.rows)):
        if tape.columns[at] < slope.shape[1]:
            slope[tape.rows[at], tape.columns[at]] = out[tape.values + at]
    return math.isfinite(size)


@njit(cache=True, inline="always")
def _read(reads: Tape, x: Vector, u: Vector, work: _Work) -> bool:
    _set_point(x, u, work.point)
    return _linearise(reads, work.point, work.registers, work.out, work.C)


@njit(cache=True, error_model="numpy")
def _show(reads: Tape, x: Vector, P: Matrix, u: Vector, shown: Matrix, work: _Work) -> bool:
    n, size = len(x), 0.0
    if not _read(reads, x, u, work):
        return False
    multiply(work.C, P, n, work.product)
    for i in range(shown.shape[1]):
        variance = P[i, i] if i < n else 0.0
        for j in range(0 if i < n else n):
            variance += work.product[i - n, j] * work.C[i - n, j]
        shown[0, i], shown[1, i] = x[i] if i < n else work.out[i - n], math.sqrt(max(variance, 0.0))
        size += abs(shown[0, i]) + abs(variance)
    return math.isfinite(size)


@njit(cache=True, error_model="numpy")
def _predict(
    model: Recorded,
    rules: _Rules,
    x: Vector,
    P: Matrix,
    u: Vector,
    after: Vector,
    P_after: Matrix,
    work: _Work,
) -> bool:
    point, slope, F, scratch = work.point, work.slope, work.F, work.scratch
    n, moved, size = len(x), len(slope), 0.0
    _set_point(x, u, point)
    if model.moves.span:
        if integrate(model.moves, point, slope, scratch) != DONE:
            return False
    else:
        slope.fill(0.0)
        if not _linearise(model.moves.sloped, point, scratch.registers, scratch.out, slope):
            return False
        point = scratch.out
    for i in range(n):
        value = point[i] if i < moved else 0.0
        for j in range(n):
            value += model.drift[i, j] * x[j]
            F[i, j] = model.drift[i, j] + (slope[i, j] if i < moved else 0.0)
        after[i] = min(max(value, rules.low[i]), rules.high[i])
        size += abs(value)
    multiply(F, P, n, work.product)
    for i in range(n):
        for j in range(i + 1):
            value = rules.added[i, j]
            for m in range(n):
                value += work.product[i, m] * F[j, m]
            P_after[i, j] = P_after[j, i] = value
        size += abs(P_after[i, i])
    return math.isfinite(size)
