"""A Gauss-Newton step over a horizon with no bounds, compiled: a filter and a smoother on the
model as linearised along a path."""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import Integers, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.filter_steps import multiply
from softsense.estimation.kernels.joseph import joseph_update
from softsense.estimation.nonlinear.extended_steps import (
    Rules,
    copy_belief,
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
    data: Horizon,
    path: Matrix,
    better: Matrix,
    std: Matrix,
    P: Matrix,
) -> bool:
    """Fill in `better`, its deviations, and the last covariance. False if that needs more care."""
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
    for j in range(count):
        first = data.ends[j - 1] if j else 0
        if first < data.ends[j] and not read(model.reads, path[j], data.u[j], work):
            return False
        for i in range(n):
            off[i] = after[i] - path[j, i]
        for at in range(first, data.ends[j]):
            row, r = data.rows[at], data.variances[at]
            y = data.values[at] - work.out[row]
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

    # Bryson and Frazier: what later readings say of a state, and how firmly.
    r_adjoint, N_adjoint, product, size = np.zeros(n), np.zeros((n, n)), work.product, 0.0
    for j in range(count - 1, -1, -1):
        multiply(Ps[j], N_adjoint, n, product)
        for i in range(n):
            variance = Ps[j, i, i]
            better[j, i] += path[j, i]
            for m in range(n):
                better[j, i] += Ps[j, i, m] * r_adjoint[m]
                variance -= product[i, m] * Ps[j, i, m]
            std[j, i] = math.sqrt(max(variance, 0.0))
            size += abs(better[j, i]) + std[j, i]
        for at in range(data.ends[j] - 1, (data.ends[j - 1] if j else 0) - 1, -1):
            for i in range(n):
                for m in range(n):
                    work.F[i, m] = (i == m) - K[at, i] * C[at, m]
            _propagate_adjoint(work.F, r_adjoint, N_adjoint, off, product)
            for i in range(n):
                r_adjoint[i] += C[at, i] * e[at] / s[at]
                for m in range(n):
                    N_adjoint[i, m] += C[at, i] * C[at, m] / s[at]
        if j:
            _propagate_adjoint(Fs[j - 1], r_adjoint, N_adjoint, off, product)
    return math.isfinite(size)


@jit()
def _propagate_adjoint(
    F: Matrix, r_adjoint: Vector, N_adjoint: Matrix, spare: Vector, product: Matrix
) -> None:
    """pull = F' pull, and firmness = F' firmness F."""
    n = len(r_adjoint)
    multiply(N_adjoint, F, n, product)
    for i in range(n):
        spare[i], r_adjoint[i] = r_adjoint[i], 0.0
    N_adjoint.fill(0.0)
    for m in range(n):
        for i in range(n):
            r_adjoint[i] += F[m, i] * spare[m]
            for j in range(n if F[m, i] != 0.0 else 0):
                N_adjoint[i, j] += F[m, i] * product[m, j]
