"""The extended Kalman filter, with the exact Jacobians of the integrated step.

For x+ = f(x, u) + G w and y = h(x, u) + v, with C = dh/dx at the prior and A = df/dx at the
posterior:

    K = P C' (C P C' + R)^-1,   x <- x + K (y - h(x, u)),   P <- (I - K C) P (I - K C)' + K R K'
    x <- f(x, u),               P <- A P A' + G Q G'

After each update, x is clipped to its bounds. Ordinary samples run in a compiled loop. It hands
back a sample that fails, is stiff or has correlated noise. Which way a sample goes depends on that
sample alone.
"""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.interface import Block, Checkpoint
from softsense.estimation.core.jit import jit
from softsense.estimation.core.model import Belief
from softsense.estimation.kernels.filter_steps import LOG_TWO_PI
from softsense.estimation.kernels.joseph import joseph_update
from softsense.estimation.nonlinear.base import (
    Linearization,
    NonlinearEstimator,
    NonlinearProblem,
    Posterior,
)
from softsense.estimation.nonlinear.extended_steps import (
    Rules,
    copy_belief,
    predict,
    read,
    report_signals,
    work_for,
)
from softsense.estimation.symbolic.dynamics import TapedModel


class _Samples(NamedTuple):
    u: Matrix
    drive: Matrix
    y: Matrix
    lab_row: Integers
    lab_measurement: Integers
    lab_value: Vector
    lab_variance: Vector


class LinearisingEstimator(NonlinearEstimator):
    def _propagate(self, x: Vector, P: Matrix, u: Vector, *, stepping: bool) -> Linearization:
        mean, jacobian = (
            self._dynamics.transition_jacobian if stepping else self._dynamics.measurement_jacobian
        )(x, u)
        return Linearization(mean, jacobian[:, : len(x)], self._identity, P, 0.0)

    def __init__(self, problem: NonlinearProblem) -> None:
        super().__init__(problem)
        R = self._noise.R
        is_plain = not (self._noise.S.any() or (R - np.diag(R.diagonal())).any())
        self._recorded = self._dynamics.recorded if is_plain else None
        arrays = (np.array(a, order="C") for a in (self._GQGt, R.diagonal(), self._low, self._high))
        GQGt, variance, low, high = arrays
        self._rules = Rules(GQGt, variance, low, high, self._ahead)


class ExtendedEstimator(LinearisingEstimator):
    def _run_compiled(
        self,
        before: Checkpoint,
        block: Block,
        k: int,
        ahead: bool,
        signals: Matrix,
        innovations: Matrix,
        of_lab: Matrix,
    ) -> tuple[int, Checkpoint, Posterior] | None:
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
        posterior = Posterior(
            x[1], P[1], np.zeros(len(Q)), Q, None, np.zeros((2, 0)), log_likelihood
        )
        return stop, Checkpoint(Belief._computed(x[0], P[0])), posterior


@jit(nogil=True, error_model="numpy")
def _run(
    model: TapedModel,
    rules: Rules,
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
    first = count - signals.shape[1]
    work = work_for(model, n, data.u.shape[1])
    x, after, held = np.empty(n), np.empty(n), np.empty(n)
    P, P_after, P_held = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    reported, next_reported = np.empty((2, signals.shape[2])), np.empty((2, signals.shape[2]))
    seen, gains, total = np.empty((2, p)), np.empty((4, n)), 0.0
    result = int(np.searchsorted(data.lab_row, start))
    for k in range(start, count):
        u, drive, term, is_read = data.u[k], data.drive[k], 0.0, False
        copy_belief(xs[0], Ps[0], after, P)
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
            is_read = is_read or read(reads, after, u, work)
            if not is_read:
                return k, total
            e, s = joseph_update(x, P, work.C, row, y - work.out[row], r, r, gains)
            seen[0, row], seen[1, row] = e / math.sqrt(s), math.sqrt(s)
            if i >= p:
                of_lab[0, at], of_lab[1, at] = seen[0, row], seen[1, row]
            term -= (LOG_TWO_PI + math.log(s) + e * e / s) / 2
        for i in range(n):
            x[i] = min(max(after[i] + x[i], rules.low[i]), rules.high[i])
        if not (
            math.isfinite(term)
            and predict(model, rules, x, P, drive, after, P_after, work)
            and report_signals(reads, x, P, u, reported, work)
        ):
            return k, total
        if rules.looks_ahead:
            copy_belief(after, P_after, held, P_held)
            if (u != drive).any() and not predict(model, rules, x, P, u, held, P_held, work):
                return k, total
            if not report_signals(reads, held, P_held, u, next_reported, work):
                return k, total
        copy_belief(after, P_after, xs[0], Ps[0])
        copy_belief(x, P, xs[1], Ps[1])
        total += term
        for part in range(2):
            for i in range(reported.shape[1] if k >= first else 0):
                signals[part, k - first, i] = next_reported[part, i] if ahead else reported[part, i]
            for i in range(p):
                innovations[part, k, i] = seen[part, i]
    return count, total
