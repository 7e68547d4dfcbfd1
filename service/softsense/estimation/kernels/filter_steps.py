"""The compiled pieces that every linear filter's loop is made of.

Readings are taken one at a time, so any pattern of missing ones needs no rearranging and nothing
is inverted. Correlated noise is made exact by carrying it: during a sample the state is extended
with w and with the correlated part of v, and the readings then condition all of them together.
"""

import math
from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import EPS, Integers, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.reporting import KernelOutput, record_outcome
from softsense.estimation.kernels.wrapping import turns

LOG_TWO_PI = math.log(2 * math.pi)
_DIAGONAL, _SPARSE, _BLAS = range(3)
_BLAS_FROM = 24  # states
_BLAS_DENSITY = 0.1  # below this, as with dead time, skipping the zeros is faster


class KernelModel(NamedTuple):
    """A model as the loops want it. The extended state z is x, then carried w, then carried v.

    For the square-root filter, the three covariances are roots.
    """

    F: Matrix  # (n, n + carried w): A and G side by side
    B: Matrix
    d: Vector
    GQGt: Matrix  # (n, n): G Q G', or zero where w is carried
    carried: Matrix  # covariance of the carried noise
    rows: Matrix  # (measurements + outputs, extended): C, then H
    D: Matrix  # (measurements + outputs, m)
    f: Vector  # f, then h
    r_uncorrelated: Vector  # each reading's variance, or zero where it is carried
    r: Vector  # each reading's variance
    periods: Vector  # at which each reading wraps
    x0: Vector  # where to start again after a failure
    P0: Matrix


class KernelInput(NamedTuple):
    """A `Block`, flat."""

    u: Matrix
    drive: Matrix
    y: Matrix
    lab_row: Integers
    lab_measurement: Integers
    lab_value: Vector
    lab_variance: Vector
    term_rows: Integers  # for a regression: the row in which each leading state has its term
    terms: Matrix  # (samples, terms)
    next_terms: Matrix  # for a report of (k+1|k); else it has no rows


@jit(inline="always")
def extend(x: Vector, P: Matrix, carried: Matrix, z: Vector, Z: Matrix) -> None:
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


@jit(inline="always")
def set_terms(rows: Matrix, term_rows: Integers, terms: Matrix, k: int) -> None:
    for j in range(len(term_rows) if len(terms) else 0):
        rows[term_rows[j], j] = terms[k, j]


@jit(inline="always")
def offset(D: Matrix, f: Vector, i: int, u: Matrix, k: int) -> float:
    """Row i of D u(k) + f."""
    total: float = f[i]
    for j in range(D.shape[1]):
        total += D[i, j] * u[k, j]
    return total


@jit(inline="always")
def gather(
    model: KernelModel, data: KernelInput, k: int, result: int, readings: Matrix
) -> tuple[int, int]:
    """List sample k's readings: measurement, value less offset, the uncorrelated and the total
    variance, and the lab result's number or else -1.

    `result` is the next lab result. Returns how many readings there are, and the next again.
    """
    count = 0
    for i in range(data.y.shape[1]):
        if not math.isnan(data.y[k, i]):
            readings[count, 0] = i
            readings[count, 1] = data.y[k, i] - offset(model.D, model.f, i, data.u, k)
            readings[count, 2], readings[count, 3] = model.r_uncorrelated[i], model.r[i]
            readings[count, 4] = -1
            count += 1
    while result < len(data.lab_row) and data.lab_row[result] == k:
        i = data.lab_measurement[result]
        readings[count, 0] = i
        readings[count, 1] = data.lab_value[result] - offset(model.D, model.f, i, data.u, k)
        readings[count, 2] = readings[count, 3] = data.lab_variance[result]
        readings[count, 4] = result
        count, result = count + 1, result + 1
    return count, result


@jit(inline="always")
def nearest_turn(model: KernelModel, z: Vector, row: int, y: float) -> float:
    """A reading that wraps, moved to where it is nearest to what z gives."""
    e = y
    for i in range(len(z) if model.periods[row] else 0):
        e -= model.rows[row, i] * z[i]
    return y - turns(e, model.periods[row])


@jit(inline="always")
def is_wild(innovation: float, variance: float) -> bool:
    """Whether the innovation's rounding alone exceeds the reading's noise."""
    return (EPS * innovation) ** 2 > variance


@jit(inline="always")
def failed_variance(y: float, e: float) -> float:
    """For a wild innovation: infinite if the reading is to blame, and NaN if the belief is."""
    return math.inf if abs(y) > 1e3 * abs(y - e) else math.nan


@jit(inline="always", error_model="numpy")
def log_density(e: float, s: float) -> float:
    """Of an innovation e with variance s."""
    return -math.inf if s == math.inf else -0.5 * (LOG_TWO_PI + math.log(s) + e * e / s)


@jit()
def product_for(F: Matrix) -> int:
    """The quickest way to F Z F'."""
    nonzero = diagonal = 0
    for i in range(F.shape[0]):
        diagonal += F[i, i] != 0.0
        for j in range(F.shape[1]):
            nonzero += F[i, j] != 0.0
    if nonzero == diagonal:
        return _DIAGONAL
    return _BLAS if len(F) >= _BLAS_FROM and nonzero > _BLAS_DENSITY * F.size else _SPARSE


@jit(inline="always")
def predict_mean(model: KernelModel, z: Vector, drive: Matrix, k: int, x: Vector) -> None:
    F = model.F
    for i in range(len(F)):
        total = offset(model.B, model.d, i, drive, k)
        for j in range(F.shape[1]):
            total += F[i, j] * z[j]
        x[i] = total


@jit(inline="always")
def multiply(F: Matrix, Z: Matrix, columns: int, product: Matrix) -> None:
    """The first `columns` of F Z, skipping the zeros of F. Z may have rows to spare."""
    for i in range(len(F)):
        for j in range(columns):
            product[i, j] = 0.0
        for m in range(F.shape[1]):
            a = F[i, m]
            if a != 0.0:
                for j in range(columns):
                    product[i, j] += a * Z[m, j]


@jit()
def predict(
    model: KernelModel,
    z: Vector,
    Z: Matrix,
    drive: Matrix,
    k: int,
    x: Vector,
    P: Matrix,
    product: Matrix,
    way: int,
) -> None:
    """x = F z + B u + d, and P = F Z F' + G Q G'."""
    F, GQGt = model.F, model.GQGt
    n, width = F.shape
    if way == _DIAGONAL:
        for i in range(n):
            product[0, i] = F[i, i]
            x[i] = offset(model.B, model.d, i, drive, k) + F[i, i] * z[i]
        for i in range(n):
            a = F[i, i]
            for j in range(n):
                P[i, j] = (a * product[0, j]) * Z[i, j] + GQGt[i, j]
        return
    predict_mean(model, z, drive, k, x)
    if way == _BLAS:
        np.dot(F, np.ascontiguousarray(Z[:width, :width]), product)
        np.dot(product, F.T, P)
    else:
        multiply(F, Z, width, product)
        for i in range(n):
            for j in range(i + 1):
                P[i, j] = 0.0
            for m in range(width):
                a = F[i, m]
                if a != 0.0:
                    for j in range(i + 1):
                        P[i, j] += a * product[j, m]
    for i in range(n):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] + GQGt[i, j]


@jit(inline="always")
def close_sample(
    model: KernelModel,
    x: Vector,
    P: Matrix,
    z: Vector,
    Z: Matrix,
    data: KernelInput,
    k: int,
    log_likelihood: float,
    out: KernelOutput,
    is_root: bool,
) -> float:
    """Report sample k, unless it failed. Returns the log-likelihood that counts."""
    size = 0.0
    for i in range(len(x)):  # a covariance is bounded by its diagonal
        size += abs(x[i]) + (P[i, i] ** 2 if is_root else abs(P[i, i]))
    if not record_outcome(out, k, size, log_likelihood):
        extend(model.x0, model.P0, model.carried[:0], x, P)
    if out.failed[k]:
        return 0.0
    if len(out.trace_z):
        extend(z, Z, model.carried[:0], out.trace_z[k], out.trace_Z[k])
        extend(x, P, model.carried[:0], x, out.trace_P_next[k])
    if k >= out.first:
        mean, cov_or_root = z, Z
        if out.ahead:  # with the inputs held, whatever acts later
            mean, cov_or_root = out.values[k - out.first], P
            predict_mean(model, z, data.u, k, mean)
        set_terms(model.rows, data.term_rows, data.next_terms, k)
        _report(model, mean, cov_or_root, is_root, data.u, k, out.values, out.stds, k - out.first)
    return log_likelihood


@jit(fastmath={"reassoc"})  # so that its sums use vector instructions
def _report(
    model: KernelModel,
    x: Vector,
    P: Matrix,
    is_root: bool,
    u: Matrix,
    k: int,
    values: Matrix,
    variances: Matrix,
    out: int,
) -> None:
    """The states, measurements and outputs of sample k, with their variances."""
    rows, n = model.rows, len(model.F)
    for i in range(n):
        variance = 0.0 if is_root else P[i, i]
        for j in range(len(P) if is_root else 0):
            variance += P[i, j] ** 2
        values[out, i], variances[out, i] = x[i], variance
    for row in range(len(rows)):
        mean, variance = offset(model.D, model.f, row, u, k), 0.0
        for i in range(n):
            mean += rows[row, i] * x[i]
        for j in range(len(P) if is_root else n):
            if is_root or rows[row, j] != 0.0:
                total = 0.0
                if is_root:
                    for i in range(n):
                        total += rows[row, i] * P[i, j]
                else:
                    for i in range(n):
                        total += rows[row, i] * P[j, i]
                variance += total * (total if is_root else rows[row, j])
        values[out, n + row], variances[out, n + row] = mean, variance
