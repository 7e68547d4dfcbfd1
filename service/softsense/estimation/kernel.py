"""The Kalman filter's compiled loop.

Readings are taken one at a time, so any pattern of missing ones needs no rearranging and nothing
is inverted. Correlated noise is made exact by carrying it: during a sample the state is extended
with w and with the correlated part of v, and the readings then condition all of them together.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from softsense.estimation.arrays import Flags, Integers, Matrix, Vector

_EPS = float(np.finfo(np.float64).eps)
_LOG_TWO_PI = math.log(2 * math.pi)
_BLAS_FROM = 24  # states
_CANCELS_FROM = 1e10  # innovation variance over reading variance


class Layout(NamedTuple):
    """A model as the loop wants it. The extended state is x, then carried w, then carried v."""

    F: Matrix  # (n, n + carried w): A and G side by side
    B: Matrix
    d: Vector
    added: Matrix  # (n, n): G Q G', or zero where w is carried
    carried: Matrix  # covariance of the carried noise
    rows: Matrix  # (measurements + outputs, extended): C, then H
    D: Matrix  # (measurements + outputs, m)
    f: Vector  # f, then h
    own: Vector  # each reading's variance, or zero where it is carried
    total: Vector  # each reading's variance
    x0: Vector  # where to start again after a failure
    P0: Matrix


@njit(cache=True, nogil=True, error_model="numpy")
def run(
    model: Layout,
    x: Vector,
    P: Matrix,
    u: Matrix,
    y: Matrix,
    lab: tuple[Integers, Integers, Vector, Vector],
    ahead: bool,
    z: Vector,
    Z: Matrix,
    values: Matrix,
    stds: Matrix,
    failed: Flags,
) -> float:
    """Advance `x` and `P` in place over the block, and return its log-likelihood.

    `z` and `Z` receive the extended belief after the last sample's readings. `values` and `stds`
    receive the signals of the last samples, as many as they have rows: at (k+1|k) if `ahead`.
    """
    n, size = len(x), len(z)
    lab_row, lab_measurement, lab_value, lab_variance = lab
    work = np.empty((4, size))
    product = np.empty((n, model.F.shape[1]))
    unreported = len(y) - len(values)
    log_likelihood = 0.0
    result = 0
    for k in range(len(y)):
        _extend(x, P, model.carried, z, Z)
        term = 0.0
        for i in range(y.shape[1]):
            if not math.isnan(y[k, i]):
                reading = y[k, i] - _offset(model.D, model.f, i, u, k)
                term += _update(z, Z, model.rows, i, reading, model.own[i], model.total[i], work)
        while result < len(lab_row) and lab_row[result] == k:
            i, variance = lab_measurement[result], lab_variance[result]
            reading = lab_value[result] - _offset(model.D, model.f, i, u, k)
            term += _update(z, Z, model.rows, i, reading, variance, variance, work)
            result += 1
        _predict(model.F, model.B, model.d, model.added, z, Z, u, k, x, P, product)

        failed[k] = not (math.isfinite(term) and _is_finite(x, P))
        if failed[k]:
            _extend(model.x0, model.P0, model.carried[:0], x, P)
        else:
            log_likelihood += term
        if k >= unreported and not failed[k]:
            mean, spread = (x, P) if ahead else (z, Z)
            _report(model.rows, model.D, model.f, n, mean, spread, u, k, values, stds, unreported)
    return log_likelihood


@njit(cache=True, inline="always")
def _extend(x: Vector, P: Matrix, carried: Matrix, z: Vector, Z: Matrix) -> None:
    n = len(x)
    for i in range(n):
        z[i] = x[i]
        for j in range(n):
            Z[i, j] = P[i, j]
    for i in range(len(carried)):
        z[n + i] = 0.0
        for j in range(n):
            Z[n + i, j] = Z[j, n + i] = 0.0
        for j in range(len(carried)):
            Z[n + i, n + j] = carried[i, j]


@njit(cache=True, inline="always")
def _offset(D: Matrix, f: Vector, i: int, u: Matrix, k: int) -> float:
    """Row i of D u(k) + f."""
    total: float = f[i]
    for j in range(D.shape[1]):
        total += D[i, j] * u[k, j]
    return total


@njit(cache=True, error_model="numpy")
def _update(
    z: Vector, Z: Matrix, C: Matrix, row: int, y: float, r: float, total: float, work: Matrix
) -> float:
    """Condition on one reading. Returns its log-likelihood, or NaN if precision ran out."""
    size = len(z)
    # The rows of `work`: Z c', the gain K, (I - K c) Z c', and the rounding that K leaves.
    e, s = y, r
    for i in range(size):
        work[0, i] = 0.0
    for j in range(size):
        c = C[row, j]
        if c != 0.0:
            e -= c * z[j]
            for i in range(size):
                work[0, i] += c * Z[j, i]
    for i in range(size):
        s += C[row, i] * work[0, i]
    if not s > 0.5 * r or (_EPS * e) ** 2 > total:
        return math.nan
    for i in range(size):
        work[1, i] = work[0, i] / s
        work[2, i] = 0.0
        z[i] += work[1, i] * e
    cancels = s > _CANCELS_FROM * total
    if cancels:
        _bound_rounding(Z, C, row, work)

    # Joseph's form, (I - K c) Z (I - K c)' + K r K', as two rank-one steps. The second takes out
    # the rounding of the first, which is what lets a sharp reading meet a vague belief.
    for i in range(size):
        for j in range(size):
            Z[i, j] -= work[0, i] * work[1, j]
    for j in range(size):
        c = C[row, j]
        if c != 0.0:
            for i in range(size):
                work[2, i] += c * Z[j, i]
    for i in range(size):
        work[2, i] -= r * work[1, i]
    for i in range(size):
        for j in range(i + 1):
            lower = Z[i, j] - work[1, i] * work[2, j]
            upper = Z[j, i] - work[1, j] * work[2, i]
            # The second step cleans the rows that were read, so those are the ones to mirror.
            Z[i, j] = Z[j, i] = (
                lower if abs(work[1, i] * C[row, i]) >= abs(work[1, j] * C[row, j]) else upper
            )
    if cancels:
        for i in range(size):
            if Z[i, i] < work[3, i]:
                return math.nan
    return -0.5 * (_LOG_TWO_PI + math.log(s) + e * e / s)


@njit(cache=True)
def _bound_rounding(Z: Matrix, C: Matrix, row: int, work: Matrix) -> None:
    """How much of each variance after the update may be the rounding of `Z` before it."""
    for i in range(len(Z)):
        reach = 0.0
        for j in range(len(Z)):
            reach += abs((i == j) - work[1, i] * C[row, j]) * math.sqrt(abs(Z[j, j]))
        work[3, i] = 16 * _EPS * reach * reach


@njit(cache=True)
def _predict(
    F: Matrix,
    B: Matrix,
    d: Vector,
    added: Matrix,
    z: Vector,
    Z: Matrix,
    u: Matrix,
    k: int,
    x: Vector,
    P: Matrix,
    product: Matrix,
) -> None:
    """x = F z + B u + d, and P = F Z F' + added."""
    n, width = F.shape
    for i in range(n):
        total = _offset(B, d, i, u, k)
        for j in range(width):
            total += F[i, j] * z[j]
        x[i] = total
    if n >= _BLAS_FROM:
        np.dot(F, np.ascontiguousarray(Z[:width, :width]), product)
        np.dot(product, F.T, P)
    else:
        for i in range(n):
            for j in range(width):
                product[i, j] = 0.0
            for m in range(width):
                a = F[i, m]
                if a != 0.0:
                    for j in range(width):
                        product[i, j] += a * Z[m, j]
            for j in range(i + 1):
                total = 0.0
                for m in range(width):
                    total += product[i, m] * F[j, m]
                P[i, j] = total
    for i in range(n):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] + added[i, j]


@njit(cache=True, inline="always")
def _is_finite(x: Vector, P: Matrix) -> bool:
    """A covariance is bounded by its diagonal, so that is enough to look at."""
    total = 0.0
    for i in range(len(x)):
        total += abs(x[i]) + abs(P[i, i])
    return math.isfinite(total)


@njit(cache=True)
def _report(
    rows: Matrix,
    D: Matrix,
    f: Vector,
    n: int,
    x: Vector,
    P: Matrix,
    u: Matrix,
    k: int,
    values: Matrix,
    stds: Matrix,
    unreported: int,
) -> None:
    """The states, measurements and outputs of sample k, with their standard deviations."""
    out = k - unreported
    for i in range(n):
        values[out, i] = x[i]
        stds[out, i] = math.sqrt(max(P[i, i], 0.0))
    for row in range(len(rows)):
        mean, variance = _offset(D, f, row, u, k), 0.0
        for i in range(n):
            c = rows[row, i]
            if c != 0.0:
                mean += c * x[i]
                for j in range(n):
                    variance += c * P[i, j] * rows[row, j]
        values[out, n + row] = mean
        stds[out, n + row] = math.sqrt(max(variance, 0.0))
