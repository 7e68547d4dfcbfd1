"""The measurement update for one reading in Joseph's form, which keeps P's precision.

K = P c' / (c P c' + r),   x <- x + K (y - c x),   P <- (I - K c) P (I - K c)' + K r K'
"""

import math

from softsense.estimation.core.arrays import EPS, Matrix, Vector
from softsense.estimation.core.jit import jit
from softsense.estimation.kernels.filter_steps import failed_variance, is_wild

_CANCELS_FROM = 1e10  # innovation variance over reading variance


@jit(error_model="numpy")
def joseph_update(
    z: Vector, Z: Matrix, C: Matrix, row: int, y: float, r: float, r_total: float, work: Matrix
) -> tuple[float, float]:
    """Condition on one reading. Returns its innovation and variance: NaN if precision ran out."""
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
    if is_wild(e, r_total):
        return e, failed_variance(y, e)
    if not s > 0.5 * r:
        return e, math.nan
    for i in range(size):
        work[1, i] = work[0, i] / s
        work[2, i] = 0.0
        z[i] += work[1, i] * e
    cancels = s > _CANCELS_FROM * r_total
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
                return e, math.nan
    return e, s


@jit()
def _bound_rounding(Z: Matrix, C: Matrix, row: int, work: Matrix) -> None:
    """How much of each variance after the update may be the rounding of `Z` before it."""
    for i in range(len(Z)):
        reach = 0.0
        for j in range(len(Z)):
            reach += abs((i == j) - work[1, i] * C[row, j]) * math.sqrt(abs(Z[j, j]))
        work[3, i] = 16 * EPS * reach * reach
