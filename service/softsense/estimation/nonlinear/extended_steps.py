"""The extended filter's updates on a recorded model, for compiled loops."""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.filter_steps import LOG_TWO_PI, multiply
from softsense.estimation.kernels.joseph import joseph_update
from softsense.estimation.kernels.wrapping import turns
from softsense.estimation.symbolic.casadi_tape import Tape, play
from softsense.estimation.symbolic.dormand_prince import DONE, Scratch, integrate, scratch_for
from softsense.estimation.symbolic.dynamics import TapedModel

ROUNDING = 1e-12  # of a reading, against its size
BAND = 5.0  # standard deviations


class Rules(NamedTuple):
    GQGt: Matrix
    variance: Vector
    low: Vector
    high: Vector
    periods: Vector
    is_curved: Flags  # for each reading
    looks_ahead: bool


class Taken(NamedTuple):
    """One sample's readings, with room to spare."""

    rows: Integers
    values: Vector
    variances: Vector
    seen: Matrix  # each innovation over its deviation; that deviation; the reading that is promised


class Work(NamedTuple):
    point: Vector
    registers: Vector
    out: Vector
    C: Matrix
    F: Matrix
    jacobian: Matrix
    product: Matrix
    scratch: Scratch
    move: Vector
    gains: Matrix


@jit()
def work_for(model: TapedModel, n: int, inputs: int) -> Work:
    width, reads = n + inputs, model.reads
    return Work(
        np.empty(width),
        np.empty(reads.registers),
        np.empty(reads.values + len(reads.rows)),
        np.zeros((reads.values, n)),
        np.empty((n, n)),
        np.empty((len(model.moves.sizes), n)),
        np.empty((max(n, reads.values), n)),
        scratch_for(model.moves, width, n),
        np.empty(n),
        np.empty((4, n)),
    )


@jit()
def copy_belief(x: Vector, P: Matrix, to_x: Vector, to_P: Matrix) -> None:
    for i in range(len(x)):
        to_x[i] = x[i]
        for j in range(len(x)):
            to_P[i, j] = P[i, j]


@jit(inline="always")
def _set_point(x: Vector, u: Vector, point: Vector) -> None:
    for i in range(len(point)):
        point[i] = x[i] if i < len(x) else u[i - len(x)]


@jit(error_model="numpy")
def _linearise(tape: Tape, point: Vector, registers: Vector, out: Vector, jacobian: Matrix) -> bool:
    """Fill in the entries of `jacobian` that are not always zero. False if any is not finite."""
    play(tape, point, registers, out)
    size = 0.0
    for at in range(tape.values + len(tape.rows)):
        size += abs(out[at])
    for at in range(len(tape.rows)):
        if tape.columns[at] < jacobian.shape[1]:
            jacobian[tape.rows[at], tape.columns[at]] = out[tape.values + at]
    return math.isfinite(size)


@jit(inline="always")
def read(reads: Tape, x: Vector, u: Vector, work: Work) -> bool:
    _set_point(x, u, work.point)
    return _linearise(reads, work.point, work.registers, work.out, work.C)


@jit(inline="always")
def innovation(rules: Rules, row: int, y: float, move: Vector, work: Work) -> float:
    """A reading less the one that was `read`. If it wraps, it is nearest to that after a move."""
    e = rest = float(y - work.out[row])
    for i in range(len(move) if rules.periods[row] else 0):
        rest -= work.C[row, i] * move[i]
    return e - turns(rest, rules.periods[row])


@jit(error_model="numpy")
def correct(
    model: TapedModel,
    rules: Rules,
    x: Vector,
    P: Matrix,
    u: Vector,
    taken: Taken,
    m: int,
    work: Work,
) -> float:
    """In place, by the first m of `taken`. Returns their log-likelihood, or NaN."""
    if m and not read(model.reads, x, u, work):
        return math.nan
    move, term = work.move, 0.0  # which has none of the rounding of the state's own size
    move.fill(0.0)
    for at in range(m):
        row, r = taken.rows[at], taken.variances[at]
        y = innovation(rules, row, taken.values[at], move, work)
        e, s = joseph_update(move, P, work.C, row, y, r, r, work.gains)
        taken.seen[0, at], taken.seen[1, at] = e / math.sqrt(s), math.sqrt(s)
        taken.seen[2, at] = work.out[row]
        term -= (LOG_TWO_PI + math.log(s) + e * e / s) / 2
    for i in range(len(x)):
        before, x[i] = x[i], min(max(x[i] + move[i], rules.low[i]), rules.high[i])
        for at in range(m):
            taken.seen[2, at] += work.C[taken.rows[at], i] * (x[i] - before)
    return term


@jit(error_model="numpy")
def is_linear_enough(
    model: TapedModel, rules: Rules, x: Vector, taken: Taken, m: int, reported: Matrix, work: Work
) -> bool:
    """After `correct` and `report_signals`: whether each reading's equation is within its noise of
    the tangent, both from the prior to the posterior, and across the posterior's band."""
    n = len(x)
    for at in range(m):
        row, noise = taken.rows[at], math.sqrt(taken.variances[at])
        if not rules.is_curved[row]:
            continue
        value, std = reported[0, n + row], reported[1, n + row]
        for side in range(-1, 2):
            off = value - taken.seen[2, at]
            if side:
                off = -value
                for i in range(n):
                    moved = x[i] + side * BAND * work.product[row, i] / std
                    work.point[i] = min(max(moved, rules.low[i]), rules.high[i])
                    off -= work.C[row, i] * (work.point[i] - x[i])
                play(model.reads, work.point, work.registers, work.out)
                off += work.out[row]
            if abs(off - turns(off, rules.periods[row])) > noise + ROUNDING * abs(value):
                return False
    return True


@jit(error_model="numpy")
def report_signals(
    reads: Tape, x: Vector, P: Matrix, u: Vector, reported: Matrix, work: Work
) -> bool:
    n, size = len(x), 0.0
    if not read(reads, x, u, work):
        return False
    multiply(work.C, P, n, work.product)
    for i in range(reported.shape[1]):
        variance = P[i, i] if i < n else 0.0
        for j in range(0 if i < n else n):
            variance += work.product[i - n, j] * work.C[i - n, j]
        reported[0, i], reported[1, i] = (
            x[i] if i < n else work.out[i - n],
            math.sqrt(max(variance, 0.0)),
        )
        size += abs(reported[0, i]) + abs(variance)
    return math.isfinite(size)


@jit(error_model="numpy")
def predict(
    model: TapedModel,
    rules: Rules,
    x: Vector,
    P: Matrix,
    u: Vector,
    after: Vector,
    P_after: Matrix,
    work: Work,
) -> bool:
    point, jacobian, F, scratch = work.point, work.jacobian, work.F, work.scratch
    n, moved, size = len(x), len(jacobian), 0.0
    _set_point(x, u, point)
    if model.moves.span:
        if integrate(model.moves, point, jacobian, scratch) != DONE:
            return False
    else:
        jacobian.fill(0.0)
        if not _linearise(
            model.moves.with_jacobian, point, scratch.registers, scratch.out, jacobian
        ):
            return False
        point = scratch.out
    for i in range(n):
        value = point[i] if i < moved else 0.0
        for j in range(n):
            value += model.drift[i, j] * x[j]
            F[i, j] = model.drift[i, j] + (jacobian[i, j] if i < moved else 0.0)
        after[i] = min(max(value, rules.low[i]), rules.high[i])
        size += abs(value)
    multiply(F, P, n, work.product)
    for i in range(n):
        for j in range(i + 1):
            value = rules.GQGt[i, j]
            for m in range(n):
                value += work.product[i, m] * F[j, m]
            P_after[i, j] = P_after[j, i] = value
        size += abs(P_after[i, i])
    return math.isfinite(size)
