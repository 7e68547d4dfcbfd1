"""The backward pass of the Bryson-Frazier smoother. It inverts nothing, so P may be singular.

From r = 0 and N = 0 at the end, back through each time update and then each reading:

    r <- A' r,                    N <- A' N A
    x(k|all) = x(k|k) + P r,      P(k|all) = P - P N P,      with P = P(k|k)
    r <- (I - K c)' r + c' e / s, N <- (I - K c)' N (I - K c) + c' c / s
"""

from typing import NamedTuple

import numpy as np

from softsense.estimation.core.arrays import EPS, Flags, Integers, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.filter_steps import KernelModel, set_terms


class Trace(NamedTuple):
    """A forward pass in full; see `KernelOutput`. A failed sample is NaN."""

    z: Matrix
    Z: Matrix
    P_next: Matrix
    readings: Matrix
    gains: Matrix
    failed: Flags
    term_rows: Integers
    terms: Matrix


class Adjoint(NamedTuple):
    """What later readings say of a predicted state: it moves by P r, and P shrinks by P N P."""

    r: Vector
    N: Matrix

    @staticmethod
    def none(n: int) -> "Adjoint":
        return Adjoint(np.zeros(n), np.zeros((n, n)))


def smooth_backward(kernel_model: KernelModel, trace: Trace, later: Adjoint) -> Adjoint:
    """Smooth `trace.z` and `trace.Z` in place, and return the adjoint for the block before."""
    F = np.zeros((len(kernel_model.F), kernel_model.rows.shape[1]))
    F[:, : kernel_model.F.shape[1]] = kernel_model.F
    return Adjoint(*_run(F, kernel_model.rows.copy(), trace, later.r, later.N))


@jit(nogil=True, error_model="numpy")
def _run(F: Matrix, rows: Matrix, trace: Trace, r: Vector, N: Matrix) -> tuple[Vector, Matrix]:
    n, size = F.shape
    reading = len(trace.readings) - 1
    for k in range(len(trace.z) - 1, -1, -1):
        r, N = np.dot(r, F), np.dot(F.T, np.dot(N, F))
        Z = trace.Z[k]
        move, shrink = np.dot(Z, r), np.dot(Z, np.dot(N, Z))
        for i in range(size):
            trace.z[k, i] += move[i]
            for j in range(i):
                Z[i, j] = Z[j, i] = Z[i, j] - (shrink[i, j] + shrink[j, i]) / 2
            # A difference says nothing below the rounding of its terms, so claim no less.
            Z[i, i] = max(Z[i, i] - shrink[i, i], 4 * EPS * Z[i, i])
        set_terms(rows, trace.term_rows, trace.terms, k)
        while reading >= 0 and trace.readings[reading, 0] == k:
            c, K = rows[int(trace.readings[reading, 1])], trace.gains[reading]
            _pass_reading(r, N, c, K, trace.readings[reading, 2], trace.readings[reading, 3])
            reading -= 1
        if trace.failed[k]:  # the filter started again here, so nothing later bears on earlier
            r, N = np.zeros(n), np.zeros((n, n))
        else:
            r, N = r[:n].copy(), N[:n, :n].copy()
    return r, N


@jit(error_model="numpy")
def _pass_reading(r: Vector, N: Matrix, c: Vector, K: Vector, e: float, s: float) -> None:
    """r = (I - K c)' r + c' e / s, and N = (I - K c)' N (I - K c) + c' c / s."""
    pull, NK = e / s - np.dot(K, r), np.dot(N, K)
    for i in range(len(r)):
        r[i] += c[i] * pull
        for j in range(len(r)):
            N[i, j] -= NK[i] * c[j]
    KN = np.dot(K, N)
    for i in range(len(r)):
        for j in range(len(r)):
            N[i, j] += c[i] * (c[j] / s - KN[j])
