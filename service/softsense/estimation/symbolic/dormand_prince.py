"""Dormand and Prince's explicit pair over one sample, with the exact Jacobian of its result."""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.symbolic.casadi_tape import Tape, play

DONE, TOO_STIFF = 0.0, -1.0
_STIFF_FROM = 40  # a state's own rate, times the sample time
MOST_TRIES = 300
WEIGHTS = np.array(  # of the earlier stages: for each stage, and last for the error
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    ]
)


class System(NamedTuple):
    plain: Tape  # the rates
    with_jacobian: Tape  # and with their Jacobian
    span: float
    sizes: Vector  # for each state, a size below which its error need not be relative
    tolerance: float
    jacobian_tolerance: float


class Scratch(NamedTuple):
    """Each of `stages` and `sums` holds n values, and then their Jacobian row by row."""

    registers: Vector
    out: Vector
    point: Vector
    stages: Matrix  # (7, n + n * columns)
    sums: Matrix  # (3, the same): a stage's state, the error, and room for a product


@jit()
def scratch_for(system: System, width: int, columns: int) -> Scratch:
    n, tape = len(system.sizes), system.with_jacobian
    return Scratch(
        np.empty(max(tape.registers, system.plain.registers)),
        np.empty(n + len(tape.rows)),
        np.empty(width),
        np.empty((7, n + n * columns)),
        np.empty((3, n + n * columns)),
    )


@jit(nogil=True)
def integrate_once(system: System, point: Vector, jacobian: Matrix) -> float:
    return integrate(system, point, jacobian, scratch_for(system, len(point), jacobian.shape[1]))


@jit(error_model="numpy")
def integrate(system: System, point: Vector, jacobian: Matrix, work: Scratch) -> float:
    """Advance the states, which lead `point`. `jacobian` gets as many columns as it has room for.

    Returns DONE or TOO_STIFF; or the step that had no value, with `point` just before it.
    """
    (n, columns), span = jacobian.shape, system.span
    left = h = span
    for i in range(n):
        for j in range(columns):
            jacobian[i, j] = i == j
    for tries in range(MOST_TRIES):
        error = _attempt(system, point, h, columns, work)
        if error <= 1:
            _accept(point, jacobian, work.sums)
            left -= h
            if left <= 1e-12 * span:
                return DONE
        elif not tries or h < 1e-9 * span:
            is_too_stiff = is_stiff(system, point, work.registers, work.out)
            if not np.isfinite(work.out[:n]).all() or (tries and math.isnan(error)):
                return h
            if is_too_stiff or tries:
                return TOO_STIFF
        h = next_step(h, error, left)
    return TOO_STIFF


@jit()
def is_stiff(system: System, point: Vector, registers: Vector, out: Vector) -> bool:
    """It leaves the rates in `out`."""
    tape, fastest = system.with_jacobian, 0.0
    play(tape, point, registers, out)
    for at in range(len(tape.rows)):
        if tape.rows[at] == tape.columns[at] and abs(out[tape.values + at]) > fastest:
            fastest = abs(out[tape.values + at])
    return fastest * system.span > _STIFF_FROM


@jit(error_model="numpy")
def next_step(h: float, error: float, left: float) -> float:
    """After one whose error was so many tolerances. It divides what is left evenly."""
    h *= min(5.0, max(0.1, 0.85 * (error + 1e-10) ** -0.2)) if error < math.inf else 0.1
    return float(left / np.ceil(left / h - 1e-9))


@jit(error_model="numpy")
def _attempt(system: System, start: Vector, h: float, columns: int, work: Scratch) -> float:
    """Leave the step's result in `work.sums[0]`, and return its error against the tolerances."""
    n, stages, sums, point, out = len(system.sizes), work.stages, work.sums, work.point, work.out
    tape, size = system.with_jacobian if columns else system.plain, stages.shape[1]
    for i in range(len(point)):
        point[i] = start[i]
    for stage in range(8):
        to = stage // 7
        for i in range(size):
            sums[to, i] = 0.0
        for earlier in range(stage):
            weight = h * WEIGHTS[stage, earlier]
            for i in range(size):
                sums[to, i] += weight * stages[earlier, i]
        if to:
            break
        for i in range(n):
            sums[0, i] += start[i]
            point[i] = sums[0, i]
            if columns:
                sums[0, n + i * columns + i] += 1.0
        play(tape, point, work.registers, out)
        for i in range(size):
            stages[stage, i] = out[i] if i < n else 0.0
        for at in range(len(tape.rows)):
            row, column, value = n + tape.rows[at] * columns, tape.columns[at], out[n + at]
            if column < n:
                for j in range(columns):
                    stages[stage, row + j] += value * sums[0, n + column * columns + j]
            elif column < columns:
                stages[stage, row + column] += value

    error = jacobian_error = 0.0
    for i in range(n):
        scale = abs(start[i]) + system.sizes[i]
        error += (sums[1, i] / scale) ** 2
        # At rest the state has no error at any step, but its Jacobian still has.
        reach = 0.0
        for j in range(n if columns else 0):
            reach += abs(sums[1, n + i * columns + j]) * (abs(start[j]) + system.sizes[j])
        jacobian_error += (reach / scale) ** 2
    return (
        math.sqrt(error) / system.tolerance + math.sqrt(jacobian_error) / system.jacobian_tolerance
    )


@jit()
def _accept(point: Vector, jacobian: Matrix, sums: Matrix) -> None:
    n, columns = jacobian.shape
    for i in range(n):
        point[i] = sums[0, i]
        row = n + i * columns
        for j in range(columns):
            sums[2, row + j] = sums[0, row + j] if j >= n else 0.0
        for m in range(n if columns else 0):
            a = sums[0, row + m]
            if a != 0.0:
                for j in range(columns):
                    sums[2, row + j] += a * jacobian[m, j]
    for i in range(n):
        for j in range(columns):
            jacobian[i, j] = sums[2, n + i * columns + j]
