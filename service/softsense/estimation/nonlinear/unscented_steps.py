"""The unscented filter's updates, for the compiled loop. `unscented` has their equations.

Each returns False where the sample needs more care: a point fails, or there is no room for one.
"""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import EPS, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.nonlinear.extended_steps import Rules, Taken, Work, read
from softsense.estimation.nonlinear.innovations import cholesky, remove_jumps, substitute, whiten
from softsense.estimation.symbolic.dynamics import TapedModel
from softsense.estimation.symbolic.lanes import evaluate_lanes, step_lanes

LEAST_SCALE = 0.01  # of the full one


class Sigma(NamedTuple):
    scale: float  # c
    shift_weight: float  # beta - alpha^2


@jit(error_model="numpy")
def _transform(
    model: TapedModel,
    rules: Rules,
    sigma: Sigma,
    x: Vector,
    P: Matrix,
    u: Vector,
    work: Work,
    is_step: bool,
) -> Matrix:
    """For each result: M, b, the shift and the mean. It has no columns if that fails.

    The root of P is left in `work.F`.
    """
    n, root, failed = len(x), work.F, np.empty((0, 0))
    if not cholesky(P, root):
        return failed
    X, scales = np.empty((n, 2 * n + 1)), np.full(n, sigma.scale)
    for j in range(n):
        for i in range(j, n):
            if root[i, j]:
                room = min(x[i] - rules.low[i], rules.high[i] - x[i])
                scales[j] = min(scales[j], 0.99 * room / abs(root[i, j]))
        if scales[j] < LEAST_SCALE * sigma.scale:
            return failed
        for i in range(n):
            X[i, j], X[i, n + j] = x[i] + scales[j] * root[i, j], x[i] - scales[j] * root[i, j]
        X[j, 2 * n] = x[j]
    if is_step:
        Y = step_lanes(model.moves, model.drift, X, u)
    else:
        Y = evaluate_lanes(model.plain_reads, X, u)
        if rules.periods.any():
            if not read(model.reads, x, u, work):
                return failed
            remove_jumps(Y, X, x, work.out, work.C, rules.periods)
    found, size = np.empty((len(Y), 2 * n + 2)), 0.0
    for row in range(len(Y)):
        shift, centre = 0.0, Y[row, 2 * n]
        for j in range(n):
            above, below = Y[row, j], Y[row, n + j]
            found[row, j] = (above - below) / 2 / scales[j]
            found[row, n + j] = ((above + below) / 2 - centre) / scales[j]
            shift += found[row, n + j] / scales[j]
        found[row, 2 * n], found[row, 2 * n + 1] = shift, centre + shift
        size += abs(centre + shift)
    return found if math.isfinite(size) else failed


@jit()
def _covariance(found: Matrix, sigma: Sigma, a: int, b: int, first: int) -> float:
    """Of two results. From column n on, it is the part that the straight line leaves out."""
    shift = found.shape[1] - 2
    total: float = sigma.shift_weight * found[a, shift] * found[b, shift]
    for j in range(first, shift):
        total += found[a, j] * found[b, j]
    return total


@jit(error_model="numpy")
def correct(
    model: TapedModel,
    rules: Rules,
    sigma: Sigma,
    x: Vector,
    P: Matrix,
    u: Vector,
    taken: Taken,
    m: int,
    work: Work,
) -> float:
    """In place, by the first m of `taken`. Returns their log-likelihood, or NaN."""
    found = _transform(model, rules, sigma, x, P, u, work, False)
    if not found.shape[1]:
        return math.nan
    n, rows, root = len(x), taken.rows, work.F
    S, R, L, whitener = np.empty((m, m)), np.empty((m, m)), np.empty((m, m)), np.eye(m)
    e, periods = np.empty(m), np.empty(m)
    for a in range(m):
        e[a], periods[a] = taken.values[a] - found[rows[a], -1], rules.periods[rows[a]]
        for b in range(m):
            noise = taken.variances[a] * (a == b)
            R[a, b] = noise + _covariance(found, sigma, rows[a], rows[b], n)
            S[a, b] = noise + _covariance(found, sigma, rows[a], rows[b], 0)
        if (EPS * e[a]) ** 2 > R[a, a]:
            return math.nan
    if not cholesky(S, L):
        return math.nan
    term = whiten(L, e, periods, taken.seen)
    substitute(L, whitener)
    K, kept, KR = np.zeros((n, m)), root.copy(), np.zeros((n, m))
    for i in range(n):
        for a in range(m):
            cross = 0.0  # of the state with the whitened reading
            for b in range(a + 1):
                for j in range(i + 1):
                    cross += whitener[a, b] * root[i, j] * found[rows[b], j]
            for b in range(a + 1):
                K[i, b] += cross * whitener[a, b]
        move = 0.0
        for a in range(m):
            move += K[i, a] * e[a]
            for j in range(n):
                kept[i, j] -= K[i, a] * found[rows[a], j]
            for b in range(m):
                KR[i, b] += K[i, a] * R[a, b]
        x[i] = min(max(x[i] + move, rules.low[i]), rules.high[i])
        for j in range(i + 1):
            total = 0.0
            for a in range(n):
                total += kept[i, a] * kept[j, a]
            for a in range(m):
                total += KR[i, a] * K[j, a]
            P[i, j] = P[j, i] = total
    return term


@jit(error_model="numpy")
def predict(
    model: TapedModel,
    rules: Rules,
    sigma: Sigma,
    x: Vector,
    P: Matrix,
    u: Vector,
    after: Vector,
    P_after: Matrix,
    work: Work,
) -> bool:
    found, size = _transform(model, rules, sigma, x, P, u, work, True), 0.0
    for i in range(len(found)):
        after[i] = min(max(found[i, -1], rules.low[i]), rules.high[i])
        for j in range(i + 1):
            P_after[i, j] = P_after[j, i] = rules.GQGt[i, j] + _covariance(found, sigma, i, j, 0)
        size += abs(P_after[i, i])
    return found.shape[1] > 0 and math.isfinite(size)


@jit(error_model="numpy")
def report_signals(
    model: TapedModel,
    rules: Rules,
    sigma: Sigma,
    x: Vector,
    P: Matrix,
    u: Vector,
    reported: Matrix,
    work: Work,
) -> bool:
    found, n, size = _transform(model, rules, sigma, x, P, u, work, False), len(x), 0.0
    for i in range(n + len(found)):
        variance = P[i, i] if i < n else _covariance(found, sigma, i - n, i - n, 0)
        reported[0, i] = x[i] if i < n else found[i - n, -1]
        reported[1, i] = math.sqrt(max(variance, 0.0))
        size += abs(variance)
    return found.shape[1] > 0 and math.isfinite(size)
