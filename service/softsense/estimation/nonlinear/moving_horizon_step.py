"""A Gauss-Newton step over a horizon, compiled: a filter and a smoother on the model as
linearised along a path, and then the bounds."""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.filter_steps import multiply
from softsense.estimation.kernels.joseph import joseph_update
from softsense.estimation.nonlinear.active_set import Filtered, keep_within, smooth_means
from softsense.estimation.nonlinear.extended_steps import (
    Rules,
    copy_belief,
    innovation,
    predict,
    read,
    work_for,
)
from softsense.estimation.symbolic.dynamics import TapedModel

_SHARP_FROM = 1e6  # innovation variance over reading variance; the backward pass loses so much


class Horizon(NamedTuple):
    x: Vector  # these two are the arrival cost
    P: Matrix
    u: Matrix
    drive: Matrix
    ends: Integers  # of each sample's readings, in the next three
    rows: Integers
    values: Vector
    variances: Vector


@jit(nogil=True, error_model="numpy")
def improve(
    model: TapedModel,
    rules: Rules,
    low: Vector,
    high: Vector,
    data: Horizon,
    path: Matrix,
    better: Matrix,
    std: Matrix,
    P: Matrix,
) -> bool:
    """Fill in `better`, its deviations, and the last covariance. False if that needs more care.

    `rules` have no bounds.
    """
    (count, n), readings = path.shape, len(data.rows)
    work, gains = work_for(model, n, data.u.shape[1]), np.empty((4, n))
    Ps, Fs = np.empty((count, n, n)), np.empty((count, n, n))
    K, C, e, s = (
        np.empty((readings, n)),
        np.empty((readings, n)),
        np.empty(readings),
        np.empty(readings),
    )
    off, after = np.empty(n), np.empty(n)  # `off` is the mean less the path
    copy_belief(data.x, data.P, after, P)
    work.move.fill(0.0)
    for j in range(count):
        first = data.ends[j - 1] if j else 0
        if first < data.ends[j] and not read(model.reads, path[j], data.u[j], work):
            return False
        for i in range(n):
            off[i] = after[i] - path[j, i]
        for at in range(first, data.ends[j]):
            row, r = data.rows[at], data.variances[at]
            y = innovation(rules, row, data.values[at], work.move, work)
            e[at], s[at] = joseph_update(off, P, work.C, row, y, r, r, gains)
            if not s[at] < _SHARP_FROM * r:
                return False
            for i in range(n):
                K[at, i], C[at, i] = gains[1, i], work.C[row, i]
        copy_belief(off, P, better[j], Ps[j])
        if j < count - 1:
            if not predict(model, rules, path[j], Ps[j], data.drive[j], after, P, work):
                return False
            copy_belief(off, work.F, off, Fs[j])
            for i in range(n):
                for m in range(n):
                    after[i] += work.F[i, m] * off[m]

    run, size = Filtered(Ps, Fs, data.ends, K, C, s), 0.0
    smooth_means(run, e, better, -1, 0)
    _smooth_deviations(run, std, work.F, work.product)
    for j in range(count):
        for i in range(n):
            better[j, i] += path[j, i]
            size += abs(better[j, i]) + std[j, i]
    return math.isfinite(size) and keep_within(run, low, high, better, std)


@jit(error_model="numpy")
def _smooth_deviations(run: Filtered, std: Matrix, kept: Matrix, product: Matrix) -> None:
    """Bryson and Frazier's pass for the covariance. The last two are room to work in."""
    (count, n), Ps, K, C = std.shape, run.Ps, run.K, run.C
    N_adjoint = np.zeros((n, n))
    for j in range(count - 1, -1, -1):
        multiply(Ps[j], N_adjoint, n, product)
        for i in range(n):
            variance = Ps[j, i, i]
            for m in range(n):
                variance -= product[i, m] * Ps[j, i, m]
            std[j, i] = math.sqrt(max(variance, 0.0))
        for at in range(run.ends[j] - 1, (run.ends[j - 1] if j else 0) - 1, -1):
            for i in range(n):
                for m in range(n):
                    kept[i, m] = (i == m) - K[at, i] * C[at, m]
            _propagate_adjoint(kept, N_adjoint, product)
            for i in range(n):
                for m in range(n):
                    N_adjoint[i, m] += C[at, i] * C[at, m] / run.s[at]
        if j:
            _propagate_adjoint(run.Fs[j - 1], N_adjoint, product)


@jit()
def _propagate_adjoint(F: Matrix, N_adjoint: Matrix, product: Matrix) -> None:
    """N = F' N F."""
    n = len(F)
    multiply(N_adjoint, F, n, product)
    N_adjoint.fill(0.0)
    for m in range(n):
        for i in range(n):
            for j in range(n if F[m, i] != 0.0 else 0):
                N_adjoint[i, j] += F[m, i] * product[m, j]
