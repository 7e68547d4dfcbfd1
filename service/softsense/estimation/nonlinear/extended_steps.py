"""A recorded model's readings and its step, each with its Jacobian, for compiled loops."""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.filter_steps import multiply
from softsense.estimation.symbolic.casadi_tape import Tape, play
from softsense.estimation.symbolic.dormand_prince import DONE, Scratch, integrate, scratch_for
from softsense.estimation.symbolic.dynamics import TapedModel


class Rules(NamedTuple):
    GQGt: Matrix
    variance: Vector
    low: Vector
    high: Vector
    looks_ahead: bool


class Work(NamedTuple):
    point: Vector
    registers: Vector
    out: Vector
    C: Matrix
    F: Matrix
    jacobian: Matrix
    product: Matrix
    scratch: Scratch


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
