"""A recorded model at many points at once: sigma points, an ensemble's members, or particles.

Each point is a column, or lane. An instruction is decoded once for all the lanes of a batch, and
they share the integrator's steps, so that a point costs a fraction of what it would alone.
"""

import math

import numpy as np

from softsense.estimation.core.arrays import Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.simd import USUAL, broadcast, fma, load, store, times
from softsense.estimation.symbolic.casadi_tape import Tape, apply
from softsense.estimation.symbolic.dormand_prince import (
    MOST_TRIES,
    WEIGHTS,
    System,
    is_stiff,
    next_step,
)

_WIDTH = (0,) * USUAL
_BATCH = 8 * USUAL


@jit(nogil=True)
def evaluate_lanes(tape: Tape, X: Matrix, u: Vector) -> Matrix:
    """The tape's values, with a column for each of X."""
    found = np.empty((tape.values, X.shape[1]))
    for first in range(0, X.shape[1], _BATCH):
        batch = _batch(X, first)
        out = np.empty((tape.values, batch.shape[1]))
        _play(tape, batch, u, np.empty((tape.registers, batch.shape[1])), out)
        _unbatch(out, found, first)
    return found


@jit(nogil=True)
def step_lanes(system: System, drift: Matrix, X: Matrix, u: Vector) -> Matrix:
    """Each column, a sample later. A batch in which any fails, or is stiff, is all NaN."""
    (n, count), moved = X.shape, len(system.sizes)
    after = np.zeros((n, count))
    if not system.span:
        _unbatch(evaluate_lanes(system.plain, X, u), after, 0)
    for first in range(0, count if system.span else 0, _BATCH):
        batch = _batch(X, first)
        if not _integrate(system, batch, u):
            batch.fill(math.nan)
        _unbatch(batch[:moved], after, first)
    for i in range(n):
        for j in range(moved, n):
            for lane in range(count if drift[i, j] else 0):
                after[i, lane] += drift[i, j] * X[j, lane]
    return after


@jit()
def _batch(X: Matrix, first: int) -> Matrix:
    """Filled up to whole vectors with copies of the last."""
    count = min(X.shape[1] - first, _BATCH)
    batch = np.empty((len(X), count + -count % USUAL))
    for i in range(len(X)):
        for lane in range(batch.shape[1]):
            batch[i, lane] = X[i, first + min(lane, count - 1)]
    return batch


@jit()
def _unbatch(batch: Matrix, to: Matrix, first: int) -> None:
    for i in range(len(batch)):
        for lane in range(min(batch.shape[1], to.shape[1] - first)):
            to[i, first + lane] = batch[i, lane]


@jit(error_model="numpy")
def _play(tape: Tape, X: Matrix, u: Vector, w: Matrix, out: Matrix) -> None:
    program, lanes, n = tape.program, X.shape[1], len(X)
    is_shared = np.zeros(tape.registers + 1, np.bool_)  # it is the same in all lanes
    for at in range(len(program)):
        code, to, i, j = program[at, 0], program[at, 1], program[at, 2], program[at, 3]
        if code == 5:
            for lane in range(0, lanes, USUAL):
                store(out, to, lane, load(w, i, lane, _WIDTH))
        elif code == 3 and j < n:
            is_shared[to] = False
            for lane in range(0, lanes, USUAL):
                store(w, to, lane, load(X, j, lane, _WIDTH))
        elif code in (3, 4):
            value = broadcast(u[j - n] if code == 3 else tape.constants[i], _WIDTH)
            is_shared[to] = True
            for lane in range(0, lanes, USUAL):
                store(w, to, lane, value)
        else:
            is_shared[to] = is_shared[i] and is_shared[j]
            if code == 0:
                for lane in range(0, lanes, USUAL):
                    store(w, to, lane, times(load(w, i, lane, _WIDTH), load(w, j, lane, _WIDTH)))
            elif code <= 2:
                sign = broadcast(1.0 if code == 1 else -1.0, _WIDTH)
                for lane in range(0, lanes, USUAL):
                    a, b = load(w, i, lane, _WIDTH), load(w, j, lane, _WIDTH)
                    store(w, to, lane, fma(a, sign, b))
            else:
                for lane in range(1 if is_shared[to] else lanes):
                    w[to, lane] = apply(code, w[i, lane], w[j, lane])
                for lane in range(1, lanes if is_shared[to] else 0):
                    w[to, lane] = w[to, 0]


@jit(error_model="numpy")
def _integrate(system: System, X: Matrix, u: Vector) -> bool:
    """In place, by Dormand and Prince's pair, at the steps that the worst lane needs."""
    n, lanes, tape = len(system.sizes), X.shape[1], system.plain
    point, w = X.copy(), np.empty((tape.registers, lanes))
    stages, errors, squares = np.empty((7, n, lanes)), np.empty((n, lanes)), np.empty(lanes)
    left = h = system.span
    _play(tape, X, u, w, stages[0])
    for tries in range(MOST_TRIES):
        for stage in range(1, 7):
            _combine(stages, stage, h, 1.0, X, point)
            _play(tape, point, u, w, stages[stage])
        _combine(stages, 7, h, 0.0, X, errors)
        squares.fill(0.0)
        for i in range(n):
            for lane in range(lanes):
                squares[lane] += (errors[i, lane] / (abs(X[i, lane]) + system.sizes[i])) ** 2
        error = math.sqrt(squares.max()) / system.tolerance if squares.sum() >= 0 else math.nan
        if error <= 1:
            for i in range(n):
                for lane in range(lanes):
                    X[i, lane], stages[0, i, lane] = point[i, lane], stages[6, i, lane]
            left -= h
            if left <= 1e-12 * system.span:
                return True
        elif h < 1e-9 * system.span or (not tries and _is_stiff(system, X, u)):
            return False
        h = next_step(h, error, left)
    return False


@jit()
def _combine(stages: Matrix, stage: int, h: float, kept: float, X: Matrix, to: Matrix) -> None:
    """`kept` X, and a step by the stages before this one."""
    for i in range(stages.shape[1]):
        for lane in range(0, X.shape[1], USUAL):
            total = broadcast(0.0, _WIDTH)
            for earlier in range(stage):
                weight = broadcast(h * WEIGHTS[stage, earlier], _WIDTH)
                total = fma(total, weight, load(stages[earlier], i, lane, _WIDTH))
            store(to, i, lane, fma(total, broadcast(kept, _WIDTH), load(X, i, lane, _WIDTH)))


@jit()
def _is_stiff(system: System, X: Matrix, u: Vector) -> bool:
    tape, point = system.with_jacobian, np.empty(len(X) + len(u))
    for i in range(len(point)):
        point[i] = X[i, 0] if i < len(X) else u[i - len(X)]
    return is_stiff(system, point, np.empty(tape.registers), np.empty(tape.values + len(tape.rows)))
